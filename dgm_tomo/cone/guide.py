"""The weighting, step and stop of all a cone's slabs, from a few rows solved as fan-beam slices.

A row is only nearly a fan, but its noise and detail are the cone's. As every slab takes the same steps,
the volume has no seams, and does not depend on how it is divided.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import Notice
from ..model import coarse
from ..model.coupling import changes_along
from ..model.data import ProblemData, stack_slices
from ..model.problem import problem_for
from ..model.scan import Extent, Scan
from ..model.tuning import Tuning, noise_model_for
from ..model.weighting import NoiseModel
from ..projectors import devices
from ..recon.outcome import stack_outcomes
from ..recon.stop import SolveState, solve_in_steps

GUIDE_ROWS = 5  # neighbouring rows that are solved as coupled fan-beam slices


@dataclass(frozen=True, eq=False)
class Guide:
    """What a few rows, solved as fan-beam slices, fix for all of a cone's slabs."""

    row: int  # the detector row that it was made around
    extent: Extent
    tuning: Tuning  # for the full grid, and without ray weights
    noise: NoiseModel | None
    noise_power: np.ndarray  # at each frequency
    max_weight: float  # of the user's weights
    steps: int  # that every slab takes
    end: SolveState  # of the fan-beam slices, without their arrays
    notices: list[Notice]


def fan_of(scan: Scan) -> Scan:
    """The scan of one of a cone's rows, taken as a fan."""
    backend = "fourier" if scan.backend == "cone-cpu" else scan.backend
    options = dataclasses.replace(scan.options, backend=backend)
    return Scan(
        scan.geometry.central_fan(),
        scan.setup.data_shape[1:],
        options,
        summary=scan.summary,
        material=scan.material,
        detector=scan.detector,
    )


def guide_from(slices: Sequence[ProblemData], extent: Extent, row: int) -> Guide:
    """The guide from solving `slices`, the rows around `row`, as one stack of fan-beam slices."""
    slices = [dataclasses.replace(data, extent=extent) for data in slices]
    changes = changes_along(slices)
    stack = stack_slices(slices, changes, gpu=slices[0].gpu)
    with devices.using(stack.gpu):
        end = next(state for state in solve_in_steps(stack) if state.reason)
        notices = stack_outcomes(stack, end)(len(slices) // 2).notices if stack.scan.material else []
        tuning, steps = _slab_tuning(stack, end)
    end = dataclasses.replace(end, x=None, xi=None, residual=None, tuning=tuning)
    max_weight = 1.0 if stack.weights is None else float(stack.weights.max())
    return Guide(
        row=row,
        extent=extent,
        tuning=tuning,
        noise=noise_model_for(stack),
        noise_power=stack.noise,
        max_weight=max_weight,
        steps=steps,
        end=end,
        notices=notices,
    )


def _slab_tuning(stack: ProblemData, end: SolveState) -> tuple[Tuning, int]:
    """The tuning and number of steps that take any slab, on the full grid, as far as the fan's solve went."""
    tuning, options, columns = end.tuning, stack.scan.options, stack.scan.setup.columns
    weight = tuning.penalty_weight
    if weight is None:
        weight = getattr(problem_for(stack, tuning).penalty, "weight", None)
    # Other rows have other ray weights, so only the norm without any is safe for all.
    grid = stack.scan.coarsened(tuning.columns).grid_for(
        coarse.coarse_extent(stack, tuning.columns), stack.gpu
    )
    squared_norm = max(grid.squared_norm(tuning.ramp), tuning.squared_norm)
    squared_norm *= cone_norm_factor(stack.scan, stack.extent)
    steps = math.ceil(count := max(end.steps, 1))
    if not options.iterations:
        # Whole steps, shortened so that they go as far as the fan's did.
        wanted = _summed_gain(count, options.accelerate) * squared_norm / tuning.squared_norm
        enough = (
            n for n in range(steps, options.cap) if _summed_gain(n, options.accelerate) >= 0.98 * wanted
        )
        steps = next(enough, options.cap)
        squared_norm *= max(_summed_gain(steps, options.accelerate) / wanted, 1)
    squared_norm *= (tuning.columns / columns) ** 2
    changes = {"columns": columns, "amplitudes": None, "squared_norm": squared_norm, "penalty_weight": weight}
    return dataclasses.replace(tuning, **changes), steps  # type: ignore[arg-type]


def cone_norm_factor(fan: Scan, extent: Extent) -> float:
    """The largest factor by which a cone's ‖A*PA‖ exceeds its fan's.

    In a fan, the two rays that see a wave are opposite, and their weights add up to one. Off the middle row
    they are any two, so where some rays have the full weight, both can.
    """
    return 1.0 if fan.coverage.turn.closed and not extent.half_acquisition else 2.0


def _summed_gain(steps: float, accelerated: bool) -> float:
    """How far `steps` steps move a component that is hardly fitted, in units of the first step."""
    return coarse.gain_after(steps) if accelerated else steps
