"""From a coarse grid's iterate to the full-size image.

ξ is linear in the residuals, and beyond the coarse band those are hardly touched by the constraint. So
that part of ξ follows from the data in one back projection, with the gain that the steps would have had.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from ..solver.arrays import Array, to_host
from ..solver.penalties import Box, Nonnegative
from .coarse import fitting_rates
from .named_penalties import constraint_of
from .problems import ALPHA, mass_limited
from .slice_data import SliceData
from .tuning import Tuning
from .weighting import Weighting

_LOBES = 6


def refined(data: SliceData, tuning: Tuning, xi: Array, steps: float) -> tuple[Array, Array]:
    """The image on the full grid after `steps` steps, and its residual."""
    settings, grid = data.scan.settings, data.scan.grid_for(data.extent, data.gpu)
    views, share = grid.upload(data.sinogram), tuning.columns / data.scan.setup.columns
    weighting = grid.weighting(tuning.ramp, tuning.amplitudes)
    assert tuning.ramp and isinstance(weighting, Weighting)
    rates = tuning.stretch * tuning.gain * fitting_rates(data, tuning.ramp)
    step = tuning.stretch / tuning.squared_norm / share**2
    response = (step * _summed_gain(rates, steps) * weighting.response).astype(np.float32)
    response[: tuning.columns] = 0

    full_xi = grid.projector.adjoint(dataclasses.replace(weighting, response=response)(views))
    full_xi += grid.upload(_enlarged(to_host(xi), data.extent.size, share))
    is_named = not isinstance(settings.penalty, Box | Nonnegative)
    bounds: Any = constraint_of(settings, grid.upload) if is_named else settings.penalty
    x = mass_limited(data, bounds).primal(full_xi)
    residual = grid.projector.forward(x)
    residual -= views
    return x, residual


def _summed_gain(rates: np.ndarray, steps: float) -> np.ndarray:
    """ξ̂ in units of the first step, for components of which one step fits the share `rates`."""
    before = ahead = plain = np.zeros_like(rates)
    for n in range(math.ceil(steps)):
        moved = ahead + 1 - rates * ahead
        before, ahead, plain = ahead, moved + n / (n + 1 + ALPHA) * (moved - plain), moved
    return ahead + (before - ahead) * (math.ceil(steps) - steps)


def _enlarged(image: np.ndarray, size: int, share: float) -> np.ndarray:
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
