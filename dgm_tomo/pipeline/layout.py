"""Whether a stack's pages are sinograms or projections."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..files.frames import Frames
from ..prepare.air import in_bands, pixel_noise
from ..prepare.counts import INTENSITIES, brightest, kind_of_values, minus_log
from ..prepare.gaps import filled
from ..prepare.stacks import as_float32, sample_indices
from .options import PROJECTIONS, SINOGRAMS

_FEWEST_VIEWS = 5
_SAMPLED = 48


def guess_layout(frames: Frames, angle_count: int | None, flats: Any) -> tuple[str, str]:
    """The layout and the reason for it."""
    pages, rows, _ = frames.shape
    name = f"the series that starts with {frames.paths[0]}" if len(frames.paths) > 1 else frames.paths[0]
    if angle_count is not None and angle_count not in (pages, rows):
        raise InputError(
            f"there are {angle_count} angles, but {name} has {pages} pages of {rows} rows: "
            "give one angle for each view"
        )
    if angle_count is not None and pages != rows:
        return PROJECTIONS if angle_count == pages else SINOGRAMS, f"there are {angle_count} angles"
    if len(flat_shape := getattr(flats, "shape", ())) > 1 and pages != rows:
        flat_pages, flat_rows, _ = (1, *flat_shape)[-3:]
        as_sinograms = flat_pages == pages or (flat_pages == 1 and flat_rows == pages)
        if as_sinograms != (flat_rows == rows):
            return SINOGRAMS if as_sinograms else PROJECTIONS, "the flats' shape"
    if min(pages, rows) < _FEWEST_VIEWS <= max(pages, rows):
        return SINOGRAMS if pages < rows else PROJECTIONS, "the other axis is too short for views"
    some_pages, some_rows = sample_indices(pages, _SAMPLED), sample_indices(rows, _SAMPLED)
    block = as_float32(frames.read(some_pages, some_rows))
    down, across = (
        _drift([part[k] for k in sample_indices(len(part))]) for part in (block, block.swapaxes(0, 1))
    )
    if min(down, across) < min(0.35, max(down, across) / 2.5):
        return SINOGRAMS if down < across else PROJECTIONS, "the views' sums are constant along that axis"
    raise InputError(f"the pages of {name} could be sinograms or projections: give --layout")


def _drift(planes: list[np.ndarray]) -> float:
    """How much of the change from row to row is a change of sum.

    Turning moves mass and keeps its sum, so this is near 0 for sinograms. It is 1 if nothing moves.
    """
    moved = drifted = 0.0
    for plane in map(filled, planes):
        if kind_of_values(plane) == INTENSITIES:
            plane = filled(minus_log(plane, brightest(plane), 0))
        bands = in_bands(plane, 16)
        change = bands - bands.mean(axis=0)
        noise = pixel_noise(plane) * np.sqrt(bands.shape[1] / plane.shape[1])
        if change.std() > 2 * noise + 1e-4 * np.abs(bands).max():
            moved, drifted = moved + np.abs(change).mean(), drifted + np.abs(change.mean(axis=1)).mean()
    return drifted / moved if moved else 1.0
