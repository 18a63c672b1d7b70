"""A choice that was made for the user."""

from dataclasses import dataclass
from typing import Any

GIVEN = "given"


@dataclass(frozen=True)
class Guess:
    value: Any
    basis: str
    override: str
