"""A solve's last step as the user sees it: the image, how it ended, and what may be wrong."""

from dataclasses import dataclass

import numpy as np

from ..solver.arrays import norm, to_host
from ..solver.stopping import StopReason
from . import diagnosis
from .refining import refined
from .results import SliceResult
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
    x, residual = progress.x, progress.residual
    residuals, tau = np.array(progress.residuals), data.scan.settings.tau
    if (columns := progress.tuning.columns) < len(data.power):
        x, residual = refined(data, progress.tuning, progress.xi, progress.steps)
        beyond_band = len(data.sinogram) * data.power[columns:].sum()
        residuals = np.sqrt(residuals**2 * len(data.power) / columns + beyond_band)
        residuals[-1] = norm(residual)
    image, residual = data.scan.cropped(to_host(x)), to_host(residual)
    level, reason = progress.noise_level, progress.reason or StopReason.MAX_ITERATIONS
    if level is None and reason in (StopReason.DISCREPANCY, StopReason.HELD_OUT):
        level = float(_HAIR * residuals[-1] / tau / data.delta(1))
    target = None if level is None else tau * data.delta(level)
    result = SliceResult(
        len(residuals) - 1,
        reason,
        level,
        residuals,
        target,
        data.extent.truncated,
        progress.why_unproved,
        np.array(progress.misfits),
        progress.threshold,
    )
    return Outcome(image, residual, result, data.gaps, diagnosis.of_slice(data, result, residual))
