"""The grid, the weighting and the step for a slice: all that a run needs but its stop."""

import math
from dataclasses import dataclass

import numpy as np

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


@dataclass(frozen=True)
class _Pace:
    knee_share: float  # of the useful band
    knee_lift: float
    falloff: float
    stretch: float  # of the step beyond 1/L; momentum is stable below 4/3


_STEADY = _Pace(knee_share=0.4, knee_lift=1, falloff=2, stretch=1)
_FOR_TV = _Pace(knee_share=0.55, knee_lift=1, falloff=2, stretch=1)
# Without a threshold in the penalty, a higher and sharper knee gives the same image in fewer steps.
_BRISK = _Pace(knee_share=0.4, knee_lift=1.3, falloff=2.5, stretch=1.25)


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
    return Tuning(columns, ramp, amplitudes, squared_norm, gain, stretch, scan.settings.penalty_weight)


def ramp_for(data: ProblemData, given_level: bool = False) -> Ramp | None:
    scan, pace = data.scan, _pace(data, given_level)
    if scan.settings.is_plain or not scan.settings.precondition:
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


def _pace(data: ProblemData, given_level: bool) -> _Pace:
    settings = data.scan.settings
    if settings.is_tv:
        return _FOR_TV
    brisk = settings.only_clips and settings.precondition and not (settings.proved or given_level)
    return _BRISK if brisk else _STEADY


def noise_model_for(data: ProblemData) -> NoiseModel | None:
    settings, wanted = data.scan.settings, data.scan.settings.noise_weights
    if data.weights is not None or settings.is_plain:
        return None
    return (
        noise_model(data.sinogram, bool(wanted))
        if wanted or (wanted is None and settings.precondition)
        else None
    )


def _final_weights(data: ProblemData) -> np.ndarray | None:
    if not (model := noise_model_for(data)):
        return data.ray_weights
    by_noise = model.weights(data.sinogram.mean(axis=0) if data.is_stack else data.sinogram)
    return by_noise if data.left_out is None else by_noise * ~data.left_out
