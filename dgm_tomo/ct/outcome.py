"""A solve's last step as the user sees it: the image, how it ended, and what may be wrong."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..solver.arrays import Array, norm, to_host
from ..solver.stopping import StopReason
from . import diagnosis
from .contradictions import contradictions
from .refining import beyond_band, refined
from .results import SliceResult
from .scan import Extent
from .slice_data import SliceData
from .solving import Progress

_HAIR = 1.0001  # so that residual ≤ target survives rounding when a user checks it


@dataclass(frozen=True, eq=False)
class Outcome:
    image: np.ndarray
    residual: np.ndarray
    result: SliceResult
    gaps: int
    warnings: list[str]


def outcome_of(data: SliceData, progress: Progress) -> Outcome:
    """An unfinished solve has the reason max-iterations."""
    return _outcome(data, progress, _beyond_band(data, progress), coupled=False)


def outcomes_of(stack: SliceData, progress: Progress) -> Callable[[int], Outcome]:
    """A function that finishes one of the stack's slices."""
    beyond = _beyond_band(stack, progress)

    def of_row(row: int) -> Outcome:
        whole = progress.x, progress.xi, progress.residual, beyond
        x, xi, residual, own_beyond = (None if array is None else array[row, ...] for array in whole)
        residuals = tuple(norms[row] for norms in progress.residuals)
        own = dataclasses.replace(progress, x=x, xi=xi, residual=residual, residuals=residuals)
        return _outcome(stack.slices[row], own, own_beyond, coupled=True)

    return of_row


def _beyond_band(data: SliceData, progress: Progress) -> Array:
    is_coarse = progress.tuning.columns < len(data.power)
    return beyond_band(data, progress.tuning, progress.steps) if is_coarse else None


def _outcome(data: SliceData, progress: Progress, beyond: Array, coupled: bool) -> Outcome:
    x, residual = progress.x, progress.residual
    residuals = np.array(progress.residuals)
    if (columns := progress.tuning.columns) < len(data.power):
        x, residual = refined(data, progress.tuning, progress.xi, beyond)
        unfitted = len(data.sinogram) * data.power[columns:].sum()
        residuals = np.sqrt(residuals**2 * len(data.power) / columns + unfitted)
        residuals[-1] = norm(residual)
    doubts = contradictions(data, progress.tuning, x, residual) if progress.reason else []
    image, residual = data.scan.cropped(to_host(x)), to_host(residual)
    result = result_of(progress, residuals, data.delta(1), data.scan.settings.tau, data.extent, coupled)
    return Outcome(image, residual, result, data.gaps, doubts + diagnosis.of_slice(data, result, residual))


def result_of(
    progress: Progress, residuals: np.ndarray, unit_delta: float, tau: float, extent: Extent, coupled: bool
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
