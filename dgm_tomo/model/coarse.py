"""A grid with larger pixels, for data that support no finer detail.

The filter is the full grid's, cut off where a run has only begun to fit; `recon.outcome` adds the rest at the
stop. So the coarse grid saves time and leaves the image nearly as it is.
"""

import dataclasses
import functools
import math
from typing import Any

import ducc0
import numpy as np

from ..prepare import spectrum
from .data import ProblemData
from .scan import Extent
from .weighting import Ramp

MOMENTUM_ALPHA = 3.0  # α in the momentum (n − 1)/(n + α)
_COLUMN_SHARES = (1 / 4, 3 / 8, 1 / 2, 5 / 8, 3 / 4)  # few, so that slices share projectors
_FEWEST_COLUMNS = 128  # below this there is no time to save
_MOST_GAIN_AT_CUTOFF = 0.45  # the share of a frequency beyond the cut-off that a whole run may fit
_LANCZOS_LOBES = 6  # on each side of the kernel that enlarges a coarse image
_STACK_RATE_SHARE = 0.4  # of a slice's rates: a stack damps all that differs from row to row


def columns_for(data: ProblemData, ramp: Ramp | None, count: float, gain: float = 1.0) -> int:
    """The fewest detector columns that serve a run of `count` steps.

    Each step fits the share `gain` of a low frequency.
    """
    columns = data.scan.setup.columns
    if ramp is None or not can_coarsen(data):
        return columns
    gain_so_far = gain * gain_after(count)
    rates = fitting_rates(data, ramp) * (_STACK_RATE_SHARE if data.is_stack else 1)
    for share in _COLUMN_SHARES:
        fewer = ducc0.fft.good_size(math.ceil(share * columns), True)
        allowed = _MOST_GAIN_AT_CUTOFF * min(
            1, 4 * share**2
        )  # the wider the rest, the more its small gains add up
        if fewer >= _FEWEST_COLUMNS and gain_so_far * rates[fewer:].max(initial=0) <= allowed:
            return fewer
    return columns


def gain_after(count: float) -> float:
    """How far `count` steps with momentum move a component that is hardly fitted, in units of the first step.

    This is a quadratic close to `summed_gain` at a rate of zero.
    """
    return (count**2 + 7 * count) / 8.5


def can_coarsen(data: ProblemData) -> bool:
    """Whether a coarse grid is allowed: nothing sharpens the image, and nothing is tied to pixels or rays."""
    scan, options = data.scan, data.scan.options
    has_pixels = scan.fixed_grid or scan.material or scan.sheet or data.ray_weights is not None
    is_plain = scan.penalty.only_clips and scan.backend == "fourier" and not scan.detector.blur
    return is_plain and options.accelerate and not has_pixels


def fitting_rates(data: ProblemData, ramp: Ramp) -> np.ndarray:
    """How fast each frequency is fitted, relative to the lowest. It is faster where views do not overlap."""
    f = spectrum.frequencies(ramp.columns)
    return ramp.damping(f) * np.maximum(1, f / data.scan.coverage.overlap_frequency)


def summed_gain(rates: np.ndarray, steps: float) -> np.ndarray:
    """ξ̂ after `steps` steps, in units of the first, for components of which one step fits the share `rates`.

    This runs the accelerated iteration on each component alone, and interpolates for a fraction of a step.
    """
    previous_hat = xi_hat = xi = np.zeros_like(rates)
    for n in range(math.ceil(steps)):
        xi_next = xi_hat + 1 - rates * xi_hat
        previous_hat, xi_hat, xi = xi_hat, xi_next + n / (n + 1 + MOMENTUM_ALPHA) * (xi_next - xi), xi_next
    return xi_hat + (previous_hat - xi_hat) * (math.ceil(steps) - steps)


def coarse_data(data: ProblemData, columns: int) -> ProblemData:
    """`data` as a detector of the same width with fewer columns would have measured them."""
    share = columns / data.scan.setup.columns
    if share == 1:
        return data
    return dataclasses.replace(
        data,
        scan=data.scan.coarsened(columns),
        sinogram=spectrum.band_limited(data.sinogram, columns),
        extent=coarse_extent(data, columns),
        power=share * data.power[:columns],
        noise=share * data.noise[:columns],
        mass=share * data.mass,
    )


def coarse_extent(data: ProblemData, columns: int) -> Extent:
    """The data's extent, with its size in the pixels of a detector of `columns` columns."""
    size = max(1, data.extent.size * columns // data.scan.setup.columns)
    return dataclasses.replace(data.extent, size=size)


def at_coarse_columns(smooth: np.ndarray | None, columns: int) -> np.ndarray | None:
    """Values that vary slowly along the detector, sampled at the middles of `columns` wider columns."""
    if smooth is None or columns == smooth.shape[-1]:
        return smooth
    return smooth.take(((np.arange(columns) + 0.5) * smooth.shape[-1] / columns).astype(int), axis=-1)


def enlarge_image(image: np.ndarray, size: int, share: float) -> np.ndarray:
    """`image` interpolated onto a grid of `size` about the same middle, whose pixels are `share` as wide."""
    taps = _lanczos_matrix(len(image), size, share)
    return taps @ np.ascontiguousarray((taps @ np.ascontiguousarray(image.T)).T)


@functools.lru_cache(maxsize=8)
def _lanczos_matrix(coarse_size: int, size: int, share: float) -> Any:
    """The sparse matrix (size, coarse_size) of Lanczos interpolation along one axis."""
    from scipy.sparse import csr_array

    places = (np.arange(size)[:, None] - (size - 1) / 2) * share + (coarse_size - 1) / 2
    sources = np.floor(places).astype(int) + np.arange(1 - _LANCZOS_LOBES, _LANCZOS_LOBES + 1)
    taps = np.sinc(sources - places) * np.sinc((sources - places) / _LANCZOS_LOBES)
    taps /= taps.sum(axis=1, keepdims=True)
    starts = np.arange(0, taps.size + 1, 2 * _LANCZOS_LOBES)
    entries = taps.ravel().astype(np.float32), sources.clip(0, coarse_size - 1).ravel(), starts
    return csr_array(entries, shape=(size, coarse_size))
