"""`Fault`, the base class of every correction."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from ..errors import Notice
from ..prepare.resampling import LANCZOS_REACH
from .rows import Row, Rows
from .sampled import SampledRows


@dataclass(frozen=True)
class Fault(ABC):
    """A fault that was found in a scan, with all that is needed to mend any row.

    Its fields are plain values, as the resume state keeps them.
    """

    name: ClassVar[str]  # as the option `correct` has it
    unit: ClassVar[str]  # of `size`
    treatment: ClassVar[str] = "corrected"  # what is done about it, in the printed line
    other_remedy: ClassVar[str] = ""  # ends the advice that is given when it is not mended
    in_frames: ClassVar[bool] = False  # found without a pilot, and mended before the air is measured

    size: float

    @classmethod
    def find(cls, sampled: SampledRows) -> Self | None:
        """The fault as the sampled rows show it, or None unless the evidence is clear.

        A fault of the geometry leaves this to the judge.
        """
        return None

    @abstractmethod
    def in_words(self) -> str:
        """The fault and its size, as the user is told of them."""

    @abstractmethod
    def mend_row(self, rows: Rows, index: int) -> Row:
        """Row `index` of `rows` with this fault mended."""

    @property
    def halo(self) -> int:
        """The number of rows on each side that `mend_row` reads."""
        return 0

    @property
    def reach(self) -> int:
        """The number of rows by which mending moves the data: the halo without the interpolation's."""
        return max(self.halo - LANCZOS_REACH, 0)

    @property
    def harms(self) -> bool:
        """Whether it is worth a warning if it is not mended."""
        return True

    def notices(self) -> list[Notice]:
        """The warnings that stand though it is mended."""
        return []

    def for_views(self, views: range) -> Self:
        """The fault as it shows in only those views."""
        return self

    def offsets(self, row: int) -> np.ndarray | float:
        """How far the axis stands from its usual column in that row, in each view."""
        return 0.0


def in_ranges(numbers: Sequence[int], most: int = 6) -> str:
    """Rising numbers as text, such as "3, 7 to 9". Beyond `most` ranges, the rest are only counted."""
    parts = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    words = [
        f"{part[0]}{', ' if len(part) == 2 else ' to '}{part[-1]}" if len(part) > 1 else str(part[0])
        for part in parts
    ]
    return ", ".join(words[:most]) + (f" and {sum(map(len, parts[most:]))} more" if len(parts) > most else "")
