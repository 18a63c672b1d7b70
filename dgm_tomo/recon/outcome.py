"""A solve's last step as the user sees it: the full-size image, how it ended, and what may be wrong."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import Notice
from ..model.coarse import fitting_rates, summed_gain
from ..model.data import ProblemData
from ..model.problem import build_penalty, mass_limited
from ..model.scan import Extent
from ..model.start import constraint_of
from ..model.tuning import Tuning, weighting_for
from ..model.weighting import Weighting
from ..penalties.description import Ingredients
from ..results import SliceResult
from ..solver.arrays import Array, norm, to_host
from ..solver.penalties import Box, Nonnegative
from ..solver.stopping import StopReason
from . import diagnosis
from .diagnosis import check_priors
from .stop import SolveState

_HAIR = 1.0001  # so that residual ≤ target survives rounding when a user checks it

_LOBES = 6


@dataclass(frozen=True, eq=False)
class Outcome:
    image: np.ndarray
    residual: np.ndarray
    result: SliceResult
    gaps: int
    notices: list[Notice]


def outcome_of(data: ProblemData, progress: SolveState) -> Outcome:
    """An unfinished solve has the reason max-iterations."""
    return _outcome(data, progress, _beyond_band(data, progress), coupled=False)


def outcomes_of(stack: ProblemData, progress: SolveState) -> Callable[[int], Outcome]:
    """A function that finishes one of the stack's slices."""
    beyond = _beyond_band(stack, progress)

    def of_row(row: int) -> Outcome:
        whole = progress.x, progress.xi, progress.residual, beyond
        x, xi, residual, own_beyond = (None if array is None else array[row, ...] for array in whole)
        residuals = tuple(norms[row] for norms in progress.residuals)
        own = dataclasses.replace(progress, x=x, xi=xi, residual=residual, residuals=residuals)
        return _outcome(stack.slices[row], own, own_beyond, coupled=True)

    return of_row


def _beyond_band(data: ProblemData, progress: SolveState) -> Array:
    is_coarse = progress.tuning.columns < len(data.power)
    return beyond_band(data, progress.tuning, progress.steps) if is_coarse else None


def _outcome(data: ProblemData, progress: SolveState, beyond: Array, coupled: bool) -> Outcome:
    x, residual = progress.x, progress.residual
    residuals = np.array(progress.residuals)
    if (columns := progress.tuning.columns) < len(data.power):
        x, residual = refined(data, progress.tuning, progress.xi, beyond)
        unfitted = len(data.sinogram) * data.power[columns:].sum()
        residuals = np.sqrt(residuals**2 * len(data.power) / columns + unfitted)
        residuals[-1] = norm(residual)
    notices = check_priors(data, progress.tuning, x, residual) if progress.reason else []
    image, residual = data.scan.cropped(to_host(x)), to_host(residual)
    result = result_of(progress, residuals, data.delta(1), data.scan.options.tau, data.extent, coupled)
    return Outcome(
        image, residual, result, data.gaps, notices + diagnosis.diagnose_slice(data, result, residual)
    )


def result_of(
    progress: SolveState, residuals: np.ndarray, unit_delta: float, tau: float, extent: Extent, coupled: bool
) -> SliceResult:
    """`unit_delta` is the norm of noise of level 1."""
    level, reason = progress.noise_level, progress.reason or StopReason.MAX_ITERATIONS
    if level is None and reason in (StopReason.DISCREPANCY, StopReason.HELD_OUT):
        level = float(_HAIR * residuals[-1] / tau / unit_delta)
    return SliceResult(
        len(residuals) - 1,
        reason,
        level,
        residuals,
        None if level is None else tau * (level * unit_delta),
        extent.truncated,
        progress.why_unproved,
        np.array(progress.misfits),
        progress.threshold,
        coupled,
    )


def beyond_band(data: ProblemData, tuning: Tuning, steps: float) -> Array:
    """The views whose back projection is what ξ would hold beyond the coarse band after `steps` steps."""
    weighting = data.grid.weighting(tuning.ramp, tuning.amplitudes)
    assert tuning.ramp and isinstance(weighting, Weighting)
    rates = tuning.stretch * tuning.gain * fitting_rates(data, tuning.ramp)
    step = tuning.stretch / tuning.squared_norm * (len(rates) / tuning.columns) ** 2
    response = (step * summed_gain(rates, steps) * weighting.response).astype(np.float32)
    response[: tuning.columns] = 0
    flat = dataclasses.replace(weighting, response=response)
    return weighting_for(data, flat, tuning.ramp)(data.grid.upload(data.sinogram))


def refined(data: ProblemData, tuning: Tuning, xi: Array, beyond: Array) -> tuple[Array, Array]:
    """One slice's image on the full grid, and its residual."""
    grid = data.grid
    views, share = grid.upload(data.sinogram), tuning.columns / data.scan.setup.columns
    full_xi = grid.projector.adjoint(beyond)
    full_xi += grid.upload(enlarged(to_host(xi), data.extent.size, share))
    bounds = build_penalty(data, Ingredients(constraint_of(data)))
    assert isinstance(bounds, Box | Nonnegative)  # only such a penalty is solved on a coarse grid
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
