"""The grid, the weighting and the step for a slice: all that a run needs but its stop."""

import math
from dataclasses import dataclass

import numpy as np

from ..penalties.description import Pace
from ..prepare import spectrum
from ..prepare.air import pixel_noise
from ..solver.iteration import Weighting as AnyWeighting
from . import coarse
from .coupling import stiffness_of
from .data import ProblemData
from .weighting import CoupledWeighting, NoiseModel, Ramp, Weighting, knee_for, noise_model

# A given level is compared with the unweighted residual, which a high knee keeps above the noise.
_GIVEN_LEVEL_SLOWDOWN = 3.0
_EVEN_NOISE = 0.4  # the typical variance over the mean one, below which more than noise is at work
_MOST_CLEANNESS = 1.5
_STACK_LIFT = 1.25  # of the knee: neighbours average the noise, which widens the useful band


# Without a threshold in the penalty, a higher and sharper knee gives the same image in fewer steps.
_BRISK = Pace(knee_lift=1.3, falloff=2.5, stretch=1.25)


@dataclass(frozen=True, eq=False)
class Tuning:
    """Holds host arrays only, so that slices on other GPUs can share it."""

    columns: int  # of the detector that is solved for: fewer than the real one's on a coarse grid
    ramp: Ramp | None
    amplitudes: np.ndarray | None  # square roots of the ray weights
    squared_norm: float  # ‖A*PA‖
    gain: float  # the share of a low frequency that a step of 1/L fits: less where views are sparse
    stretch: float
    penalty_weight: float | None


def weighting_for(data: ProblemData, flat: AnyWeighting, ramp: Ramp | None) -> AnyWeighting:
    """P, given that of each slice alone."""
    if not (data.is_stack and ramp and isinstance(flat, Weighting) and flat.response is not None):
        return flat
    return CoupledWeighting(
        flat, stiffness_of(data.changes, data.scan, ramp)[:, : len(flat.response)], data.each
    )


def choose_tuning(data: ProblemData, columns: int | None = None, given_level: bool = False) -> Tuning:
    columns = columns or data.scan.setup.columns
    ramp, weights = ramp_for(data, given_level), _final_weights(data)
    amplitudes = None if weights is None else np.sqrt(weights / weights.max())
    scan = data.scan.coarsened(columns)
    grid = scan.grid_for(coarse.extent_on(data, columns), data.gpu)
    if data.is_stack and amplitudes is not None and amplitudes.ndim == 3:
        weighting = weighting_for(data, grid.weighting(ramp, amplitudes), ramp)
        squared_norm = grid.measure(weighting, data.operator(grid))
    else:
        squared_norm = grid.squared_norm(ramp, coarse.thinned(amplitudes, columns))
    views_per_radian = len(scan.geometry.angles) / min(scan.coverage.directions.length, math.pi)
    gain = min(1.0, 2 * views_per_radian * scan.geometry.voxel_size**2 / squared_norm)
    # The margin beyond 1/L is too thin for a back projection that is not the exact transpose.
    stretch = 1 if scan.backend == "astra-cuda" else _pace(data, given_level).stretch
    return Tuning(columns, ramp, amplitudes, squared_norm, gain, stretch, scan.options.penalty_weight)


def ramp_for(data: ProblemData, given_level: bool = False) -> Ramp | None:
    scan, pace = data.scan, _pace(data, given_level)
    if scan.options.is_plain or not scan.options.precondition:
        return None
    share = pace.knee_share * (_cleanness(data) if pace is _BRISK else 1)
    share *= _STACK_LIFT if data.is_stack else 1
    knee = pace.knee_lift * knee_for(data.power, scan.coverage.sampled, share)
    return Ramp(scan.setup.columns, knee / (_GIVEN_LEVEL_SLOWDOWN if given_level else 1), pace.falloff)


def _cleanness(data: ProblemData) -> float:
    """Above 1 where the high frequencies hold mostly edges, which make the useful band seem narrow."""
    noise = pixel_noise(data.sinogram.reshape(-1, len(data.power))) ** 2
    excess = _EVEN_NOISE * spectrum.noise_variance(data.power) / noise if noise else math.inf
    return min(max(excess, 1) ** (1 / 3), _MOST_CLEANNESS)


def _pace(data: ProblemData, given_level: bool) -> Pace:
    options, penalty = data.scan.options, data.scan.penalty
    is_brisk = penalty.only_clips and options.precondition and not (options.proved or given_level)
    return _BRISK if is_brisk else penalty.pace


def noise_model_for(data: ProblemData) -> NoiseModel | None:
    options, wanted = data.scan.options, data.scan.options.noise_weights
    if data.weights is not None or options.is_plain:
        return None
    return (
        noise_model(data.sinogram, bool(wanted))
        if wanted or (wanted is None and options.precondition)
        else None
    )


def _final_weights(data: ProblemData) -> np.ndarray | None:
    if not (model := noise_model_for(data)):
        return data.ray_weights
    by_noise = model.weights(data.sinogram.mean(axis=0) if data.is_stack else data.sinogram)
    return by_noise if data.left_out is None else by_noise * ~data.left_out
