"""A solve's last step as the user sees it: the full-size image, how it ended, and what may be wrong."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..errors import Notice
from ..model.coarse import enlarge_image, fitting_rates, summed_gain
from ..model.data import ProblemData
from ..model.detector import Blur
from ..model.problem import build_penalty, with_mass_limit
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

_ROUNDING_MARGIN = 1.0001  # so that residual ≤ target survives rounding when a user checks it


@dataclass(frozen=True, eq=False)
class Outcome:
    """A finished slice or slab: its image, a sinogram of its residual, its result and its warnings."""

    image: np.ndarray
    residual: np.ndarray
    result: SliceResult
    gaps: int  # the number of values that were missing
    notices: list[Notice]


def outcome_of(data: ProblemData, state: SolveState) -> Outcome:
    """The outcome of one slice's solve at `state`. An unfinished solve has the reason max-iterations."""
    state = _with_whole_residual(data, state)
    return _slice_outcome(data, state, _high_band_if_coarse(data, state), coupled=False)


def stack_outcomes(stack: ProblemData, state: SolveState) -> Callable[[int], Outcome]:
    """A function that returns the outcome of one of the stack's slices, given its index."""
    high_band, state = _high_band_if_coarse(stack, state), _with_whole_residual(stack, state)

    def outcome_of_row(row: int) -> Outcome:
        whole = state.x, state.xi, state.residual, high_band
        x, xi, residual, own_high_band = (None if array is None else array[row, ...] for array in whole)
        residuals = state.residuals if state.tuning.convolves else tuple(own[row] for own in state.residuals)
        own = dataclasses.replace(state, x=x, xi=xi, residual=residual, residuals=residuals)
        return _slice_outcome(stack.slices[row], own, own_high_band, coupled=True)

    return outcome_of_row


def _with_whole_residual(data: ProblemData, state: SolveState) -> SolveState:
    """The state with the residual of all views and rows. On a coarse grid, that waits for the full image."""
    if not state.tuning.convolves:
        return state
    if state.tuning.columns < len(data.power):
        return dataclasses.replace(state, residual=None)
    residual = data.operator(data.grid).forward(state.x)
    if width := data.scan.detector.blur:
        residual = Blur(width, data.run_tasks).blurred(residual)
    residual -= data.sinogram
    return dataclasses.replace(state, residual=residual)


def _scaled_to_ends(norms: np.ndarray, first: float, last: float) -> np.ndarray:
    """A sample's residual norms as estimates of all the data's, of which the first and the last are known."""
    shares = (norms**2 - norms[-1] ** 2) / (norms[0] ** 2 - norms[-1] ** 2 or 1)
    return np.sqrt(np.maximum(last**2 + shares * (first**2 - last**2), 0))


def _slice_outcome(data: ProblemData, state: SolveState, high_band: Array, coupled: bool) -> Outcome:
    """One slice's outcome: its image taken to the full grid, cropped and diagnosed."""
    x, residual = state.x, state.residual
    residuals, columns = np.array(state.residuals), state.tuning.columns
    if is_coarse := columns < len(data.power):
        x, residual = _full_grid_image(data, state.tuning, state.xi, high_band)
    if state.tuning.convolves:
        first = math.sqrt(len(data.sinogram) * data.power.sum())
        residuals = _scaled_to_ends(residuals, first, norm(residual))
    elif is_coarse:
        # Parseval: the coarse band's residual at the full scale, plus all the data beyond that band.
        unfitted = len(data.sinogram) * data.power[columns:].sum()
        residuals = np.sqrt(residuals**2 * len(data.power) / columns + unfitted)
        residuals[-1] = norm(residual)
    notices = check_priors(data, state.tuning, x, residual) if state.reason else []
    image, residual = data.scan.cropped(to_host(x)), to_host(residual)
    result = result_of(data, state, residuals, unit_delta=data.delta(1), coupled=coupled)
    return Outcome(
        image=image,
        residual=residual,
        result=result,
        gaps=data.gaps,
        notices=notices + diagnosis.diagnose_slice(data, result, residual),
    )


def result_of(
    data: ProblemData, state: SolveState, residuals: np.ndarray, unit_delta: float, coupled: bool
) -> SliceResult:
    """The `SliceResult` for a solve's last state. `unit_delta` is the norm of noise of level 1.

    If held-out views set the stop, the noise level is the one whose target is the last residual.
    """
    tau, has_noise = data.scan.options.tau, bool(data.noise.any())
    noise_level, reason = state.noise_level, state.reason or StopReason.MAX_ITERATIONS
    if noise_level is None and reason in (StopReason.DISCREPANCY, StopReason.HELD_OUT):
        noise_level = float(_ROUNDING_MARGIN * residuals[-1] / tau / unit_delta)
    return SliceResult(
        iterations=len(residuals) - 1,
        stop_reason=reason,
        noise_level=noise_level,
        residuals=residuals,
        target=None if noise_level is None else tau * (noise_level * unit_delta),
        truncated=data.extent.truncated,
        why_unproved=state.why_unproved,
        misfits=np.array(state.misfits),
        threshold=state.threshold,
        coupled=coupled,
        measured_noise=float(np.sqrt(data.noise.mean())) if has_noise else None,
    )


# From a coarse grid to the full one.


def _high_band_if_coarse(data: ProblemData, state: SolveState) -> Array:
    """`_high_band_views` for a solve on a coarse grid, and otherwise None."""
    is_coarse = state.tuning.columns < len(data.power)
    return _high_band_views(data, state.tuning, state.steps) if is_coarse else None


def _high_band_views(data: ProblemData, tuning: Tuning, steps: float) -> Array:
    """The views whose back projection is what ξ would hold beyond the coarse band after `steps` steps."""
    weighting = data.grid.weighting(tuning.ramp, tuning.amplitudes)
    assert tuning.ramp and isinstance(weighting, Weighting)
    rates = tuning.stretch * tuning.gain * fitting_rates(data, tuning.ramp)
    step = tuning.stretch / tuning.squared_norm * (len(rates) / tuning.columns) ** 2
    response = (step * summed_gain(rates, steps) * weighting.response).astype(np.float32)
    response[: tuning.columns] = 0
    slice_weighting = dataclasses.replace(weighting, response=response)
    return weighting_for(data, slice_weighting, tuning.ramp)(data.grid.upload(data.sinogram))


def _full_grid_image(data: ProblemData, tuning: Tuning, xi: Array, high_band: Array) -> tuple[Array, Array]:
    """One slice's image on the full grid, and its residual, from the coarse ξ and the `high_band` views."""
    grid = data.grid
    views, share = grid.upload(data.sinogram), tuning.columns / data.scan.setup.columns
    full_xi = grid.projector.adjoint(high_band)
    full_xi += grid.upload(enlarge_image(to_host(xi), data.extent.size, share))
    bounds = build_penalty(data, Ingredients(constraint_of(data)))
    assert isinstance(bounds, Box | Nonnegative)  # only such a penalty is solved on a coarse grid
    x = with_mass_limit(data, bounds).primal(full_xi)
    residual = grid.projector.forward(x)
    residual -= views
    return x, residual
