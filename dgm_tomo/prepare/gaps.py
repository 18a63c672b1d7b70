"""Missing values: filling them, and telling which gaps are too wide for that."""

import bisect
from typing import Any

import numpy as np

from .stacks import for_each_slice

Runs = tuple[tuple[int, int, int], ...]  # a sparse mask: the line, first column and end of each run, in order


def repair(sinograms: Any) -> np.ndarray:
    """Replace NaN and infinite values by interpolation along the detector.

    A view with no usable value takes the nearest usable view, and a slice with none becomes zeros.
    """
    return for_each_slice(fill_gaps, sinograms)


def fill_gaps(sinogram: np.ndarray) -> np.ndarray:
    """One sinogram with its NaNs filled as in `repair`. It is the same array if it has none."""
    missing = np.isnan(sinogram)
    if not missing.any():
        return sinogram
    result, empty, columns = np.where(missing, np.float32(0), sinogram), missing.all(axis=1), missing.shape[1]
    views, places = np.divmod(np.flatnonzero(missing & ~empty[:, None]), columns)
    # Each gap lies between two known columns, or at the detector's edge beside one.
    begins = (np.diff(places, prepend=-2) != 1) | (np.diff(views, prepend=-1) != 0)
    gaps = np.cumsum(begins) - 1
    before, after = places[begins][gaps] - 1, places[np.roll(begins, -1)][gaps] + 1
    low = result[views, np.where(before < 0, after, before)]
    high = result[views, np.where(after == columns, before, after)]
    result[views, places] = low + (high.astype(float) - low) / (after - before) * (places - before)
    usable = np.flatnonzero(~empty)
    for view in np.flatnonzero(empty) if len(usable) else []:
        result[view] = result[usable[np.argmin(np.abs(usable - view))]]
    return result


def wide_gaps(missing: np.ndarray) -> np.ndarray:
    """A mask of the gaps of four columns or more, which interpolation cannot be trusted to bridge."""
    from scipy.ndimage import binary_opening

    return binary_opening(missing, np.ones((1,) * (missing.ndim - 1) + (4,), bool))


def runs_of(mask: np.ndarray) -> Runs:
    """A 2D mask as its runs along the detector."""
    lines, ends = np.nonzero(np.diff(mask, axis=1, prepend=False, append=False))
    return tuple(zip(lines[::2].tolist(), ends[::2].tolist(), ends[1::2].tolist(), strict=True))


def mask_of(runs: Runs, lines: range, columns: int) -> np.ndarray:
    """Some consecutive lines of the mask that has those `runs`."""
    first, end = (
        bisect.bisect_left(runs, line, key=lambda run: run[0]) for line in (lines.start, lines.stop)
    )
    mask = np.zeros((len(lines), columns), bool)
    for line, start, stop in runs[first:end]:
        mask[line - lines.start, start:stop] = True
    return mask


def whole_lines(runs: Runs, columns: int) -> list[int]:
    """The lines that one of the `runs` covers from end to end."""
    return [line for line, start, stop in runs if stop - start == columns]
