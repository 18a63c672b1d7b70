"""How an input's pages lie: what the user says, else what the data show or the file records."""

from typing import Any

import numpy as np

from ..files.contents import HORIZONTAL, PROJECTIONS, VERTICAL, Contents
from ..files.frames import Frames
from ..prepare.stacks import as_float32
from .axis import guess_axis
from .guess import GIVEN, Guess
from .layout import guess_layout
from .options import Reading
from .scan_geometry import Angles


def arrangement_of(reading: Reading, contents: Contents, angles: Angles, flats: Any) -> tuple[Guess, Guess]:
    """The layout and the axis."""
    frames, layout = contents.frames, (reading.layout, GIVEN)
    if not reading.layout and (contents.layout or reading.axis == HORIZONTAL):
        layout = (
            (PROJECTIONS, "--axis is given")
            if reading.axis == HORIZONTAL
            else (contents.layout, "the file's format")
        )
    elif not reading.layout:
        layout = guess_layout(frames, angles, flats)
    axis, why = reading.axis, GIVEN
    if not axis:
        # A lab scanner's axis is upright for certain.
        may_lie = layout[0] == PROJECTIONS and contents.reversed_angles is None
        views = angles.for_views(frames.shape[0])
        axis, why = guess_axis(frames, views, mean_frame(flats, frames, 1)) if may_lie else (None, "")
    if not axis and contents.axis:
        axis, why = contents.axis, "from the file"
    elif not axis:
        contents.warnings += [why] * bool(why)
        axis, why = VERTICAL, "as usual, and the data show no other"
    if layout[0] == PROJECTIONS and reading.pixel_size is None:
        _take_pitch_across(contents, axis)
    return Guess(*layout, "--layout"), Guess(axis, why, "--axis")


def _take_pitch_across(contents: Contents, axis: str) -> None:
    sizes = contents.pixel_size, contents.pixel_height
    if sizes[0] and sizes[1] and abs(sizes[0] / sizes[1] - 1) > 0.01:
        contents.pixel_size, along = sizes[::-1] if axis == HORIZONTAL else sizes
        contents.warnings.append(
            f"the pixels are not square: the slices are {along:g} {contents.length_unit} apart, but the "
            f"volume will say {contents.pixel_size:g}. Correct its spacing in your viewer"
        )


def mean_frame(flats: Any, frames: Frames, most: int | None = None) -> np.ndarray | None:
    """Of the first few. None unless they have the shape of the frames."""
    if getattr(flats, "shape", ())[-2:] != frames.shape[1:]:
        return None
    if not isinstance(flats, Frames):
        return as_float32(np.array(flats, ndmin=3)[:most].mean(axis=0))
    chosen, rows = range(flats.shape[0])[:most], range(flats.shape[1])
    return as_float32(sum(as_float32(flats.read([k], rows)[0]) for k in chosen) / len(chosen))
