"""The grid, the weighting and the step for a slice: all that a run needs but its stop."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ..penalties.description import Pace
from ..solver.iteration import Weighting as AnyWeighting
from . import coarse
from .convolution import can_convolve, dense_norm
from .coupling import stiffness_of
from .data import ProblemData
from .detector import Blur
from .grid import NORM_MARGIN
from .weighting import CoupledWeighting, NoiseModel, Ramp, Weighting, fit_noise_model, knee_for

# A given noise level is compared with the unweighted residual, which a high knee keeps above the noise.
_GIVEN_NOISE_KNEE_RATIO = 300
# Without a threshold in the penalty, a higher and sharper knee gives the same image in fewer steps.
_BRISK_PACE = Pace(knee_ratio=8, falloff=2.5, stretch=1.25)


@dataclass(frozen=True, eq=False)
class Tuning:
    """The grid, filter, ray weights and step length of a run.

    It holds host arrays only, so that slices on other GPUs can share it.
    """

    columns: int  # of the detector that is solved for: fewer than the real one's on a coarse grid
    ramp: Ramp | None
    amplitudes: np.ndarray | None  # square roots of the ray weights
    squared_norm: float  # ‖A*PA‖
    gain: float  # the share of a low frequency that a step of 1/L fits: less where views are sparse
    stretch: float  # the step's length, in units of 1/L
    penalty_weight: float | None  # None leaves it to the penalty
    convolves: bool = False  # whether a step is a convolution
    hurries: bool = True  # whether the penalty's weight may be lowered to save steps


def choose_tuning(
    data: ProblemData, columns: int | None = None, has_noise_level: bool = False, may_convolve: bool = False
) -> Tuning:
    """The tuning for these data, on a detector of `columns` columns: by default all of them.

    `has_noise_level` says that the run is to stop at a level of the unweighted residual. A run that
    `may_convolve` needs only a sample of its residual.
    """
    columns = columns or data.scan.setup.columns
    ramp, weights = ramp_for(data, has_noise_level), _ray_weights_for(data)
    amplitudes = None if weights is None else np.sqrt(weights / weights.max())
    scan = data.scan.coarsened(columns)
    extent = coarse.coarse_extent(data, columns)
    grid = scan.grid_for(extent, data.gpu)
    convolves = bool(may_convolve and ramp and weights is None and can_convolve(data, ramp))
    if (
        convolves
        and ramp
        and (known := dense_norm(dataclasses.replace(data, scan=scan, extent=extent), ramp))
    ):
        squared_norm = NORM_MARGIN * known
    elif data.is_stack and amplitudes is not None and amplitudes.ndim == 3:
        weighting = weighting_for(data, grid.weighting(ramp, amplitudes), ramp)
        squared_norm = grid.measure(weighting, data.operator(grid))
    else:
        squared_norm = grid.squared_norm(ramp, coarse.at_coarse_columns(amplitudes, columns))
    views_per_radian = len(scan.geometry.angles) / min(scan.coverage.directions.length, math.pi)
    gain = min(1.0, 2 * views_per_radian * scan.geometry.voxel_size**2 / squared_norm)
    return Tuning(
        columns=columns,
        ramp=ramp,
        amplitudes=amplitudes,
        squared_norm=squared_norm,
        gain=gain,
        stretch=_pace(data, has_noise_level).stretch,
        penalty_weight=scan.options.penalty_weight,
        convolves=convolves,
        # The knee understates the noise where a blur is undone, and where rows are averaged.
        hurries=not (scan.detector.blur or data.is_stack),
    )


def ramp_for(data: ProblemData, has_noise_level: bool = False) -> Ramp | None:
    """The ramp filter, with a knee that suits the data's spectrum. None if the run is not preconditioned."""
    scan, pace = data.scan, _pace(data, has_noise_level)
    if scan.options.is_plain or not scan.options.precondition:
        return None
    detector, columns = scan.detector, len(data.power)
    signal = data.power - data.noise
    if detector.blur:
        signal = signal / np.maximum(Blur(detector.blur).response(columns), 0.2) ** 2
    # Coupling averages about two rows' noise, as far as they do not share it.
    noise = data.noise / (1 + data.is_stack * detector.noise.change_share(columns))
    ratio = _GIVEN_NOISE_KNEE_RATIO if has_noise_level else pace.knee_ratio
    return Ramp(columns, knee_for(signal, noise, scan.coverage.overlap_frequency, ratio), pace.falloff)


def weighting_for(data: ProblemData, slice_weighting: AnyWeighting, ramp: Ramp | None) -> AnyWeighting:
    """The problem's weighting P: that of each slice alone, with the rows coupled if the data are a stack."""
    if not (
        data.is_stack
        and ramp
        and isinstance(slice_weighting, Weighting)
        and slice_weighting.response is not None
    ):
        return slice_weighting
    return CoupledWeighting(
        slice_weighting,
        stiffness_of(data.changes, data, ramp)[:, : len(slice_weighting.response)],
        data.run_tasks,
    )


def noise_model_for(data: ProblemData) -> NoiseModel | None:
    """The model from which the rays get weights by their noise, or None if they get none."""
    options, wanted = data.scan.options, data.scan.options.noise_weights
    if data.weights is not None or options.is_plain:
        return None
    return (
        fit_noise_model(data.sinogram, bool(wanted))
        if wanted or (wanted is None and options.precondition)
        else None
    )


def _pace(data: ProblemData, has_noise_level: bool) -> Pace:
    """The penalty's pace, which is brisk if it only clips. The paper's own runs keep the plain step."""
    options, penalty = data.scan.options, data.scan.penalty
    if options.proved or has_noise_level or not options.precondition:
        return dataclasses.replace(penalty.pace, stretch=1)
    return _BRISK_PACE if penalty.only_clips else penalty.pace


def _ray_weights_for(data: ProblemData) -> np.ndarray | None:
    """The run's ray weights: the user's, or else those of the noise, and 0 for rays that are left out."""
    if not (model := noise_model_for(data)):
        return data.ray_weights
    by_noise = model.weights(data.sinogram.mean(axis=0) if data.is_stack else data.sinogram)
    return by_noise if data.left_out is None else by_noise * ~data.left_out
