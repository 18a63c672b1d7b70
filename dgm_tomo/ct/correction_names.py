"""The option `correct`."""

import difflib
from dataclasses import dataclass

from ..errors import InputError

NAMES = ("zingers", "flats", "beam", "borders", "rings", "tilt", "motion", "hardening", "starvation")
_AUTOMATIC = frozenset(NAMES) - {"hardening"}  # it changes all values, on an assumption about the object


@dataclass(frozen=True)
class Chosen:
    wanted: frozenset[str]
    named: frozenset[str]  # one by one, rather than through auto


def chosen(correct: object) -> Chosen:
    """From a text such as "auto,-rings"."""
    if not isinstance(correct, str):
        raise InputError(f'correct must be a text such as "auto", "none" or "auto,-rings"; got {correct!r}')
    words = [word.strip().lower() for word in correct.split(",")]
    for word in words:
        if word not in ("auto", "none") and word.removeprefix("-") not in NAMES:
            close = difflib.get_close_matches(word, ["auto", "none", *NAMES], 1)
            hint = f"did you mean {close[0]}?" if close else f"give auto, none, or some of {', '.join(NAMES)}"
            raise InputError(f"correct has the unknown name {word!r}: {hint}")
    dropped = {word[1:] for word in words if word.startswith("-")}
    if dropped and "auto" not in words:
        raise InputError(f"correct={correct} takes names away from nothing: write auto,{correct}")
    if "none" in words and len(words) > 1:
        raise InputError(f"correct={correct} contradicts itself: give none alone")
    named = frozenset(words).intersection(NAMES) - dropped
    return Chosen((named | _AUTOMATIC if "auto" in words else named) - dropped, named)
