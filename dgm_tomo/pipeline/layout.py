"""Whether a stack's pages are sinograms or projections."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError
from ..files.contents import PROJECTIONS, SINOGRAMS
from ..files.frames import Frames
from ..prepare.air import in_bands, pixel_noise
from ..prepare.counts import INTENSITIES, brightest, kind_of_values, minus_log
from ..prepare.gaps import filled
from ..prepare.stacks import as_float32, sample_indices
from .scan_geometry import Angles
from .sketches import sketched, unlikeness, view_after

_FEWEST_VIEWS = 5
_SAMPLED = 48
_EMPTY = 0.1  # of the usual relief


def guess_layout(frames: Frames, angles: Angles, flats: Any) -> tuple[str, str]:
    """The layout and the reason for it."""
    pages, rows, _ = frames.shape
    angle_count = None if angles.listed is None else len(angles.listed)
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
    if layout := _by_sums(block):
        return layout, "the views' sums are constant along that axis"
    if layout := _by_closing(frames, angles):
        return layout, "the views repeat along that axis, after a turn or half a turn"
    if layout := _by_ends(block):
        return layout, "the object ends along the other axis"
    if layout := _by_pattern(block):
        return layout, "the detector's own pattern stays along that axis"
    words = {"sino": SINOGRAMS, "proj": PROJECTIONS, "radio": PROJECTIONS, "tilt": PROJECTIONS}
    if len(named := {layout for word, layout in words.items() if word in frames.paths[0].name.lower()}) == 1:
        return named.pop(), "the file's name, as the data do not show it"
    raise InputError(f"the pages of {name} could be sinograms or projections: give --layout")


def _by_sums(block: np.ndarray) -> str | None:
    def drift(views: np.ndarray) -> float:
        """As they are, or without flicker."""
        both = views.swapaxes(0, 1), sketched(list(views)).swapaxes(0, 1)
        return min(_drift([planes[k] for k in sample_indices(len(planes))]) for planes in both)

    down, across = drift(block.swapaxes(0, 1)), drift(block)
    is_clear = min(down, across) < min(0.35, max(down, across) / 2.5)
    return (SINOGRAMS if down < across else PROJECTIONS) if is_clear else None


def _by_closing(frames: Frames, angles: Angles) -> str | None:
    """This holds with flicker, and for an object that leaves the view."""
    pages, rows, _ = frames.shape

    def projection(k: int) -> np.ndarray:
        return frames.read([k], sample_indices(rows, 2 * _SAMPLED))[0]

    def row_of_all(k: int) -> np.ndarray:
        return frames.read(sample_indices(pages, _SAMPLED), [k])[:, 0]

    by_page, by_row = (
        _closing(projection, angles.for_views(pages)),
        _closing(row_of_all, angles.for_views(rows)),
    )
    if min(by_page, by_row) < min(0.5, max(by_page, by_row) / 2):
        return PROJECTIONS if by_page < by_row else SINOGRAMS
    return None


def _closing(view: Callable[[int], np.ndarray], angles: np.ndarray) -> float:
    """How unlike the first view its repeat or its mirror image is, over how unlike the views between are."""
    whole = view_after(2 * np.pi, angles)
    if not (last := whole or view_after(np.pi, angles)):
        return 1.0
    planes = sketched([as_float32(view(round(last * share))) for share in (0, 0.2, 0.4, 0.6, 0.8, 1)])
    first, *others = planes - planes.mean(axis=2, keepdims=True)  # flicker would repeat in every slice
    if first.std() < 2 * _EMPTY * np.median([other.std() for other in others]):
        return 1.0
    *between, end = (unlikeness(first, other if whole else other[:, ::-1], 0.7) for other in others)
    return float((end + 1e-3) / (np.median(between) + 1e-3))


def _by_ends(block: np.ndarray) -> str | None:
    """Every view shows the object, but a slice need not."""

    def has_ends(planes: np.ndarray) -> bool:
        reliefs = np.array([np.ptp(in_bands(filled(plane), 16), axis=1).mean() for plane in planes])
        is_empty = reliefs < _EMPTY * np.percentile(reliefs, 90)
        return bool(is_empty[:2].all() or is_empty[-2:].all())

    by_page, by_row = has_ends(block), has_ends(block.swapaxes(0, 1))
    return None if by_page == by_row else SINOGRAMS if by_page else PROJECTIONS


def _by_pattern(block: np.ndarray) -> str | None:
    """Without flats, each pixel's gain shows in every view."""

    def kept(planes: np.ndarray) -> float:
        ripples = np.sign(np.nan_to_num(np.diff(np.diff(planes, 2, axis=2), axis=1)))
        return float(np.mean(ripples * np.roll(ripples, len(ripples) // 3, axis=0)))

    by_page, by_row = kept(block), kept(block.swapaxes(0, 1))
    if max(by_page, by_row) > max(0.2, 4 * min(by_page, by_row)):
        return PROJECTIONS if by_page > by_row else SINOGRAMS
    return None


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
