"""A grid with larger pixels, for data that support no finer detail.

The filter is the full grid's, cut off where a run would hardly have begun to fit. So the coarse grid
saves time and leaves the image nearly as it is.
"""

import dataclasses
import functools
import math
from typing import Any

import ducc0
import numpy as np

from . import spectrum
from .scan import Extent
from .slice_data import SliceData
from .weighting import Ramp

_SHARES = (1 / 4, 3 / 8, 1 / 2, 5 / 8, 3 / 4)  # of the columns; few, so that slices share projectors
_FEWEST_COLUMNS = 128  # below this there is no time to save
_MOST_FITTED = 0.33  # the steps' summed gain at the cut-off
_LOBES = 5


def columns_for(data: SliceData, ramp: Ramp | None, count: float, gain: float = 1.0) -> int:
    """The fewest that serve a run of `count` steps, each fitting the share `gain` of a low frequency."""
    scan, columns = data.scan, data.scan.setup.columns
    settings = scan.settings
    suits = settings.only_clips and settings.accelerate and scan.backend == "fourier" and not scan.fixed_grid
    if ramp is None or not suits or data.trust is not None:
        return columns
    summed_gain = gain * (count**2 + 7 * count) / 8.5  # with momentum
    for share in _SHARES:
        fewer = ducc0.fft.good_size(math.ceil(share * columns), True)
        if fewer >= _FEWEST_COLUMNS and summed_gain * ramp.damping(fewer / columns) <= _MOST_FITTED:
            return fewer
    return columns


def coarsened(data: SliceData, columns: int) -> SliceData:
    """`data` as a detector of the same width with fewer columns would have measured them."""
    share = columns / data.scan.setup.columns
    if share == 1:
        return data
    return dataclasses.replace(
        data,
        scan=data.scan.coarsened(columns),
        sinogram=spectrum.band_limited(data.sinogram, columns),
        extent=extent_on(data, columns),
        power=share * data.power[:columns],
        mass=share * data.mass,
    )


def extent_on(data: SliceData, columns: int) -> Extent:
    size = max(1, data.extent.size * columns // data.scan.setup.columns)
    return dataclasses.replace(data.extent, size=size)


def thinned(smooth: np.ndarray, columns: int) -> np.ndarray:
    """Values that vary slowly along the detector, at the coarse columns."""
    if columns == smooth.shape[-1]:
        return smooth
    return smooth.take(((np.arange(columns) + 0.5) * smooth.shape[-1] / columns).astype(int), axis=-1)


def enlarged(image: np.ndarray, size: int, share: float) -> np.ndarray:
    """On a grid about the same middle, whose pixels are `share` as wide."""
    taps = _lanczos(len(image), size, share)
    return taps @ np.ascontiguousarray((taps @ np.ascontiguousarray(image.T)).T)


@functools.lru_cache(maxsize=8)
def _lanczos(coarse_size: int, size: int, share: float) -> Any:
    from scipy.sparse import csr_array

    places = (np.arange(size)[:, None] - (size - 1) / 2) * share + (coarse_size - 1) / 2
    sources = np.floor(places).astype(int) + np.arange(1 - _LOBES, _LOBES + 1)
    taps = np.sinc(sources - places) * np.sinc((sources - places) / _LOBES)
    taps /= taps.sum(axis=1, keepdims=True)
    starts = np.arange(0, taps.size + 1, 2 * _LOBES)
    entries = taps.ravel().astype(np.float32), sources.clip(0, coarse_size - 1).ravel(), starts
    return csr_array(entries, shape=(size, coarse_size))
