"""Missing values: filling them, and telling which gaps are too wide for that."""

from typing import Any

import numpy as np

from .stacks import for_each_slice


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
    result, columns = np.where(missing, np.float32(0), sinogram), np.arange(sinogram.shape[1])
    empty = missing.all(axis=1)
    for view in np.flatnonzero(missing.any(axis=1) & ~empty):
        known = ~missing[view]
        result[view] = np.interp(columns, columns[known], sinogram[view, known])
    usable = np.flatnonzero(~empty)
    for view in np.flatnonzero(empty) if len(usable) else []:
        result[view] = result[usable[np.argmin(np.abs(usable - view))]]
    return result


def wide_gaps(missing: np.ndarray) -> np.ndarray:
    """A mask of the gaps of four columns or more, which interpolation cannot be trusted to bridge."""
    from scipy.ndimage import binary_opening

    return binary_opening(missing, np.ones((1,) * (missing.ndim - 1) + (4,), bool))
