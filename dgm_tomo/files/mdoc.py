"""SerialEM's .mdoc, which describes each section of an MRC stack."""

import re
from pathlib import Path

import numpy as np

from ..errors import InputError
from .contents import HORIZONTAL, VERTICAL
from .text import Section, sections_of

_SECTION = re.compile(r"ZValue\s*=\s*(\d{1,9})", re.IGNORECASE)
_AXIS = re.compile(r"Tilt ?axis ?angle *[=:] *([-+]?\d{1,3}(\.\d+)?)", re.IGNORECASE)


def angles_in(path: Path, text: str) -> np.ndarray | None:
    """In degrees, in the stack's order. None for another kind of text."""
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


def pixel_size_in(path: Path, text: str) -> float | None:
    """In ångström."""
    return sections_of(path, text)[0].number("PixelSpacing", 0.0) or None


def axis_in(text: str) -> tuple[str | None, float]:
    """The nearer direction, and the degrees by which it is missed. The angle is from the vertical."""
    if not (match := _AXIS.search(text)):
        return None, 0.0
    quarters, rest = divmod(float(match[1]) + 45, 90)
    return HORIZONTAL if quarters % 2 else VERTICAL, rest - 45
