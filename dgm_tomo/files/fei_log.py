"""The log of FEI's tomography software, which holds the tilt scheme but not the angles."""

import re
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..limits import MAX_VIEWS
from .text import sections_of

_STAMP = re.compile(r"^[ \t]*\d+[-/.]\d+[-/.]\d+[ \t]+\d+:\d+:\d+( [AP]M)?", re.MULTILINE)
_UNIT = re.compile(r"\[[^][\n]*\]")


def angles_in(path: Path, text: str) -> np.ndarray | None:
    """In degrees and rising, as the stack is sorted. None for another kind of text."""
    if "max negative tilt" not in text.lower():
        return None
    log = sections_of(path, _UNIT.sub("", _STAMP.sub("", text)), ":")[0]
    if "linear tilt scheme" not in text.lower():
        raise InputError(f"{path} has no linear tilt scheme, so its angles are not known: give the .rawtlt")
    low, high = -abs(log.number("Max negative tilt")), log.number("Max positive tilt")
    step = log.number("Low tilt step", above=0)
    switch, high_step = (
        abs(log.number("High tilt switch", 360.0)),
        log.number("High tilt step", step, above=0),
    )
    if not 0 < (high - low) / min(step, high_step) < MAX_VIEWS or high < 0:
        raise InputError(f"{path} tilts from {low:g} to {high:g} in steps of {step:g}: check it")

    def outwards(end: float) -> list[float]:
        angles = [0.0]
        while (angle := angles[-1] + (step if angles[-1] < switch - 1e-6 else high_step)) <= end + 1e-6:
            angles.append(angle)
        return angles

    if high_step == step or switch >= max(-low, high):
        return low + step * np.arange(int((high - low) / step + 1e-6) + 1)
    return np.array([-angle for angle in outwards(-low)[:0:-1]] + outwards(high))
