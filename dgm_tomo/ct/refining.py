"""From a coarse grid's iterate to the full-size image.

ξ is linear in the residuals, and beyond the coarse band those are hardly touched by the constraint. So
that part of ξ follows from the data in one back projection, with the gain that the steps would have had.
"""

import dataclasses
import functools
from typing import Any

import numpy as np

from ..solver.arrays import Array, to_host
from ..solver.penalties import Box, Nonnegative
from .coarse import fitting_rates, summed_gain
from .priors import constraint_of
from .problems import mass_limited
from .slice_data import SliceData
from .tuning import Tuning, weighting_for
from .weighting import Weighting

_LOBES = 6


def beyond_band(data: SliceData, tuning: Tuning, steps: float) -> Array:
    """The views whose back projection is what ξ would hold beyond the coarse band after `steps` steps."""
    weighting = data.grid.weighting(tuning.ramp, tuning.amplitudes)
    assert tuning.ramp and isinstance(weighting, Weighting)
    rates = tuning.stretch * tuning.gain * fitting_rates(data, tuning.ramp)
    step = tuning.stretch / tuning.squared_norm * (len(rates) / tuning.columns) ** 2
    response = (step * summed_gain(rates, steps) * weighting.response).astype(np.float32)
    response[: tuning.columns] = 0
    flat = dataclasses.replace(weighting, response=response)
    return weighting_for(data, flat, tuning.ramp)(data.grid.upload(data.sinogram))


def refined(data: SliceData, tuning: Tuning, xi: Array, beyond: Array) -> tuple[Array, Array]:
    """One slice's image on the full grid, and its residual."""
    settings, grid = data.scan.settings, data.grid
    views, share = grid.upload(data.sinogram), tuning.columns / data.scan.setup.columns
    full_xi = grid.projector.adjoint(beyond)
    full_xi += grid.upload(enlarged(to_host(xi), data.extent.size, share))
    is_named = not isinstance(settings.penalty, Box | Nonnegative)
    bounds: Any = constraint_of(data) if is_named else settings.penalty
    x = mass_limited(data, bounds).primal(full_xi)
    residual = grid.projector.forward(x)
    residual -= views
    return x, residual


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
