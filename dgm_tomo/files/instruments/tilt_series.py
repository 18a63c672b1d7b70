"""The logs of electron microscopes: SerialEM's .mdoc, and the tilt scheme of FEI's tomography software."""

import re
from pathlib import Path

import numpy as np

from ...errors import MAX_VIEWS, InputError
from ..contents import HORIZONTAL, VERTICAL
from ..text import Section, sections_of

_SECTION = re.compile(r"ZValue\s*=\s*(\d{1,9})", re.IGNORECASE)
_AXIS = re.compile(r"Tilt ?axis ?angle *[=:] *([-+]?\d{1,3}(\.\d+)?)", re.IGNORECASE)

_TIME_STAMP = re.compile(r"^[ \t]*\d+[-/.]\d+[-/.]\d+[ \t]+\d+:\d+:\d+( [AP]M)?", re.MULTILINE)
_UNIT = re.compile(r"\[[^][\n]*\]")


def mdoc_angles(path: Path, text: str) -> np.ndarray | None:
    """An .mdoc's tilt angles in degrees, in the stack's order. None for another kind of text."""
    if not (_SECTION.search(text) or path.suffix.lower() == ".mdoc"):
        return None
    frames: dict[int, Section] = {}
    for section in sections_of(path, text):
        if match := _SECTION.fullmatch(section.name):
            frames[int(match[1])] = section  # a repeated exposure overwrites its section
    lacking = next((k for k in range(max(len(frames), 1)) if k not in frames), None)
    if lacking is not None:
        raise InputError(f"{path} has no [ZValue = {lacking}]: check that it is a whole tilt series' .mdoc")
    if len({tuple(frame.text("PieceCoordinates", "").split()[:2]) for frame in frames.values()}) > 1:
        raise InputError(f"{path} describes a montage, which is not supported: blend it first (blendmont)")
    return np.array([frames[k].number("TiltAngle") for k in range(len(frames))])


def mdoc_pixel_size(path: Path, text: str) -> float | None:
    """An .mdoc's pixel size in ångström, or None."""
    return sections_of(path, text)[0].number("PixelSpacing", 0.0) or None


def mdoc_axis(text: str) -> tuple[str | None, float]:
    """Whether the tilt axis is nearer to vertical or horizontal, and the degrees by which it misses that.

    The recorded angle is from the vertical. Without one, the direction is None.
    """
    if not (match := _AXIS.search(text)):
        return None, 0.0
    quarters, rest = divmod(float(match[1]) + 45, 90)
    return HORIZONTAL if quarters % 2 else VERTICAL, rest - 45


def fei_angles(path: Path, text: str) -> np.ndarray | None:
    """An FEI log's tilt angles in degrees, rising as the stack is sorted. None for another kind of text."""
    if "max negative tilt" not in text.lower():
        return None
    log = sections_of(path, _UNIT.sub("", _TIME_STAMP.sub("", text)), ":")[0]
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
