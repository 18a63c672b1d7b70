"""The data and their tuning as a problem for the solver."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..penalties.description import Ingredients
from ..solver import steps, theory
from ..solver.arrays import Array, like, namespace, to_host
from ..solver.iteration import Problem
from ..solver.penalties import L1, Box, Entropy, Nonnegative, Penalty, Unconstrained, fresh_primal
from ..solver.stopping import Discrepancy, Stop
from ..solver.total_variation import TotalVariation
from . import coarse
from .coarse import MOMENTUM_ALPHA
from .convolution import Convolution, projector_for_views
from .coupling import stiffness_of
from .data import ProblemData, inner_rows, sample_rows
from .detector import Blur, with_blur
from .grid import RowwiseProjector
from .held_out import HeldOutViews
from .mass_limit import MassLimit, WithinMass
from .start import constraint_of, has_start, run_steps, start_of
from .tuning import Tuning, weighting_for
from .weighting import CoupledWeighting, Weighting

ROUGH_STEPS = 5  # for the image from which a penalty's weight is chosen


def problem_for(
    data: ProblemData, tuning: Tuning, held_out: HeldOutViews | None = None, rows: slice | None = None
) -> Problem:
    """The solver's problem for these data, on the tuning's grid, which may be a coarse one.

    If its steps are convolutions, the projector measures the residual only in the views that `held_out`
    watches, and in a stack only in some `rows`. By default both are those of the calibration.
    """
    full, data, options = data, coarse.coarse_data(data, tuning.columns), data.scan.options
    if tuning.convolves:
        parts = _convolved(full, data, tuning, held_out or full.held_out, rows or sample_rows(full))
    else:
        parts = _projected(full, data, tuning)
    constraint, step = constraint_of(data), steps.constant_step(1 / tuning.squared_norm)
    constraint_only = Problem(penalty=constraint, step=step, alpha=MOMENTUM_ALPHA, **parts)

    damped = tuning.ramp is not None and not options.proved
    if blur := data.scan.detector.blur:
        constraint_only = with_blur(constraint_only, blur, data.noise if damped else None, data.run_tasks)
    ingredients = Ingredients(
        constraint=constraint,
        weight=tuning.penalty_weight,
        rough_image=lambda: _rough_image(constraint_only),
        data_power=full.power if full.sinogram.ndim == 2 else None,
        knee=tuning.ramp.knee if tuning.ramp and damped else None,
        hurries=tuning.hurries,
        run_tasks=data.run_tasks,
    )
    penalty = build_penalty(data, ingredients)
    if damped and (isinstance(penalty, Box | Nonnegative) or data.scan.penalty.leaves_haze):
        penalty = with_mass_limit(data, penalty)
    step = steps.longest_step(penalty, tuning.squared_norm / tuning.stretch)
    alpha = MOMENTUM_ALPHA if options.accelerate and not options.is_plain else None
    return dataclasses.replace(
        constraint_only,
        penalty=penalty,
        step=step,
        alpha=alpha,
        shows_xi=data is not full,
        primal_keeps_xi=not isinstance(penalty, WithinMass),
    )


def _projected(full: ProblemData, data: ProblemData, tuning: Tuning) -> dict[str, Any]:
    """The parts of a problem whose steps use the projector. `data` are the `full` ones on its grid."""
    grid = data.grid
    slice_weighting = grid.weighting(tuning.ramp, coarse.at_coarse_columns(tuning.amplitudes, tuning.columns))
    return {
        "operator": data.operator(grid),
        "data": grid.upload(data.sinogram),
        "start": start_of(data),
        "weighting": weighting_for(full, slice_weighting, tuning.ramp),
        "measured": None if data.left_out is None else grid.upload(~data.left_out),
        "misfit_rows": inner_rows(sample_rows(full)) if full.is_stack else None,
    }


def _convolved(
    full: ProblemData, data: ProblemData, tuning: Tuning, held_out: HeldOutViews, rows: slice
) -> dict[str, Any]:
    """The parts of a problem whose steps are convolutions. Its misfit is scaled up to all views."""
    assert tuning.ramp
    views, fitted = held_out.watched, held_out.fitted_among_watched
    projector, values = projector_for_views(data, views), data.sinogram
    amplitudes = data.grid.amplitudes[views[fitted]] * math.sqrt(values.shape[-2] / len(fitted))
    weighting: Any = Weighting(amplitudes, tuning.ramp.response(tuning.columns))
    operator, stiffness, misfit_rows = projector, np.zeros((0, tuning.columns)), None
    if full.is_stack:
        stiffness = stiffness_of(full.changes, full, tuning.ramp)[:, : tuning.columns]
        weighting = CoupledWeighting(weighting, stiffness[rows.start : rows.stop - 1], data.run_tasks)
        operator, values = RowwiseProjector(projector, rows, data.run_tasks), values[rows]
        misfit_rows = inner_rows(slice(0, len(values)))

    def of_fitted_views(residual: np.ndarray) -> np.ndarray:
        weighted = np.zeros_like(residual)
        weighted[..., fitted, :] = weighting(residual.take(fitted, axis=-2))
        return weighted

    return {
        "operator": operator,
        "data": values.take(views, axis=-2),
        "start": data.grid.zeros(data.operator(data.grid)),
        "weighting": of_fitted_views,
        "misfit_rows": misfit_rows,
        "descent": Convolution(data, tuning.ramp, stiffness),
    }


def problem_for_stop(data: ProblemData, tuning: Tuning, stop: Stop) -> tuple[Problem, str | None]:
    """The problem for a stop that the user gave, and why no theorem covers it (None if one does)."""
    problem = problem_for(data, tuning)
    if data.scan.options.proved:
        return _with_proved_step(data, tuning, problem, stop), None
    if isinstance(problem.penalty, Entropy):
        return problem, "the theorems take a constant step"
    if isinstance(problem.penalty, WithinMass) or has_start(data):
        return problem, "the limit on the image's mass, or its start, comes from noisy data"
    return problem, _why_unproved(data, tuning, problem, stop, tuning.stretch)


def build_penalty(data: ProblemData, ingredients: Ingredients) -> Penalty:
    """The scan's penalty, built to work on the device that holds the data's arrays."""
    penalty = data.scan.penalty.build(ingredients)
    is_users = penalty is data.scan.options.penalty
    on_device = data.gpu is not None and data.scan.has_device_arrays
    return penalty_on_device(penalty, data.grid.upload) if is_users and on_device else penalty


def with_mass_limit(data: ProblemData, penalty: Penalty) -> Penalty:
    """The penalty with a limit on the mass; in a stack, each slice's own. A mass ≤ 0 sets no limit."""
    grid, parts = data.grid, data.slices or [data]
    only_clips = isinstance(penalty, Box | Nonnegative)
    shared = penalty if isinstance(penalty, Box | Nonnegative) else constraint_of(data)
    all_bounds = map(constraint_of, parts) if data.is_stack and data.scan.material else [shared] * len(parts)
    weights, masses = data.ray_weights, np.atleast_1d(data.mass)
    if data.is_stack and (blur := data.scan.detector.blur):
        # The blur takes mass from a row that is heavier than its neighbours. Sharpening gives back only part.
        gains = Blur(blur).sharpened(masses[:, None, None])[:, 0, 0] - masses
        masses = masses + 2 * np.maximum(gains, 0)

    def lengths_of(row: int) -> Array:
        if weights is None:
            return grid.lengths
        own = np.broadcast_to(weights, data.sinogram.shape)
        return grid.projector.adjoint(grid.upload(own[row] if data.is_stack else own))

    limits = [
        MassLimit(bounds, lengths_of(k), mass if mass > 0 else math.inf)
        for k, (bounds, mass) in enumerate(zip(all_bounds, masses.tolist(), strict=True))
    ]
    return WithinMass(limits, None if only_clips else penalty, data.run_tasks if data.is_stack else None)


def _rough_image(problem: Problem) -> np.ndarray:
    """The image after a few steps, scaled so that its projections sum to the data's."""
    run = run_steps(problem, ROUGH_STEPS)
    xp = namespace(problem.data)
    wanted = float(xp.sum(problem.data))
    projected = wanted + float(xp.sum(run.current.residual))
    return to_host(run.current.x) * (wanted / projected if min(wanted, projected) > 0 else 0.0)


def _with_proved_step(data: ProblemData, tuning: Tuning, problem: Problem, stop: Stop) -> Problem:
    """`problem` with a constant step that a theorem covers. Raises `InputError` if there is none."""
    squared_norm = tuning.squared_norm
    if isinstance(problem.penalty, Entropy):
        if tuning.ramp:
            raise InputError("the proved entropic step is for unweighted data: turn precondition off")
        squared_norm = steps.squared_column_norm(problem.operator, problem.start, problem.data)
    lipschitz = steps.lipschitz(problem.penalty, squared_norm)
    step = theory.proved_step(problem.penalty, stop, lipschitz)
    theory.require_proved(_why_unproved(data, tuning, problem, stop, step * lipschitz))
    return dataclasses.replace(problem, step=steps.constant_step(step))


def _why_unproved(
    data: ProblemData, tuning: Tuning, problem: Problem, stop: Stop, step_times_lipschitz: float
) -> str | None:
    """The condition of the theorems that these settings break, or None."""
    if data.scan.backend == "astra-cuda":
        return "the back projection is not the exact adjoint"
    if isinstance(stop, Discrepancy) and tuning.amplitudes is not None and data.scan.options.is_plain:
        return "the residual is not measured with the ray weights"
    return theory.why_unproved(problem.penalty, stop, problem.alpha is not None, step_times_lipschitz)


def penalty_on_device(penalty: Any, upload: Callable[[np.ndarray], Array]) -> Any:
    """A penalty object made fit for device arrays.

    Our own penalties have their masks and bounds uploaded. The user's own code gets host arrays.
    """
    if type(penalty) not in (Box, L1, Entropy, TotalVariation, Nonnegative, Unconstrained):
        return _OnHost(penalty)
    parts = vars(penalty)
    images = {name: upload(parts[name]) for name in ("lower", "upper", "support") if np.ndim(parts.get(name))}
    inner = {"constraint": penalty_on_device(own, upload)} if (own := parts.get("constraint")) else {}
    return dataclasses.replace(penalty, **images, **inner)


@dataclass(frozen=True)
class _OnHost:
    """A penalty whose primal map is run on the host, for arrays that live on a device."""

    penalty: Penalty

    @property
    def modulus(self) -> float:
        return getattr(self.penalty, "modulus", 0.5)

    def primal(self, xi: Array) -> Array:
        return like(self.penalty.primal(to_host(xi)), xi)

    def _warm_started(self) -> Callable[[Array], Array]:
        primal = fresh_primal(self.penalty)
        return lambda xi: like(primal(to_host(xi)), xi)
