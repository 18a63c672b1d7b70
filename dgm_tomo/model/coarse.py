"""A grid with larger pixels, for data that support no finer detail.

The filter is the full grid's, cut off where a run has only begun to fit; `refining` adds that rest. So
the coarse grid saves time and leaves the image nearly as it is.
"""

import dataclasses
import math

import ducc0
import numpy as np

from ..prepare import spectrum
from .data import ProblemData
from .scan import Extent
from .weighting import Ramp

ALPHA = 3.0  # of the momentum
_SHARES = (1 / 4, 3 / 8, 1 / 2, 5 / 8, 3 / 4)  # of the columns; few, so that slices share projectors
_FEWEST_COLUMNS = 128  # below this there is no time to save
_MOST_FITTED = 0.45  # the steps' summed gain at the cut-off
_STACK_SHARE = 0.4  # of a slice's rates: a stack damps all that differs from row to row


def columns_for(data: ProblemData, ramp: Ramp | None, count: float, gain: float = 1.0) -> int:
    """The fewest that serve a run of `count` steps, each fitting the share `gain` of a low frequency."""
    columns = data.scan.setup.columns
    if ramp is None or not can_coarsen(data):
        return columns
    gain_so_far = gain * gain_after(count)
    rates = fitting_rates(data, ramp) * (_STACK_SHARE if data.is_stack else 1)
    for share in _SHARES:
        fewer = ducc0.fft.good_size(math.ceil(share * columns), True)
        allowed = _MOST_FITTED * min(1, 4 * share**2)  # the wider the rest, the more its small gains add up
        if fewer >= _FEWEST_COLUMNS and gain_so_far * rates[fewer:].max(initial=0) <= allowed:
            return fewer
    return columns


def gain_after(count: float) -> float:
    """How far so many steps with momentum move a component that is hardly fitted, in first steps."""
    return (count**2 + 7 * count) / 8.5


def can_coarsen(data: ProblemData) -> bool:
    scan, options = data.scan, data.scan.options
    has_pixels = scan.fixed_grid or scan.material or scan.sheet or data.ray_weights is not None
    return scan.penalty.only_clips and options.accelerate and scan.backend == "fourier" and not has_pixels


def fitting_rates(data: ProblemData, ramp: Ramp) -> np.ndarray:
    """How fast each frequency is fitted, beside the lowest. It is faster where the views do not overlap."""
    f = spectrum.frequencies(ramp.columns)
    return ramp.damping(f) * np.maximum(1, f / data.scan.coverage.sampled)


def summed_gain(rates: np.ndarray, steps: float) -> np.ndarray:
    """ξ̂ in units of the first step, for components of which one step fits the share `rates`."""
    before = ahead = plain = np.zeros_like(rates)
    for n in range(math.ceil(steps)):
        moved = ahead + 1 - rates * ahead
        before, ahead, plain = ahead, moved + n / (n + 1 + ALPHA) * (moved - plain), moved
    return ahead + (before - ahead) * (math.ceil(steps) - steps)


def coarsened(data: ProblemData, columns: int) -> ProblemData:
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


def extent_on(data: ProblemData, columns: int) -> Extent:
    size = max(1, data.extent.size * columns // data.scan.setup.columns)
    return dataclasses.replace(data.extent, size=size)


def thinned(smooth: np.ndarray | None, columns: int) -> np.ndarray | None:
    """Values that vary slowly along the detector, at the coarse columns."""
    if smooth is None or columns == smooth.shape[-1]:
        return smooth
    return smooth.take(((np.arange(columns) + 0.5) * smooth.shape[-1] / columns).astype(int), axis=-1)
