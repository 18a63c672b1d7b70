"""The weighting, step and stop of all a cone's slabs, from a few rows solved as fan-beam slices.

A row is only nearly a fan, but its noise and detail are the cone's. As every slab takes the same steps,
the volume has no seams, and does not depend on how it is divided.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import DivergenceError, Notice
from ..model import coarse
from ..model.coupling import changes_along
from ..model.data import ProblemData, stack_slices
from ..model.problem import problem_for
from ..model.scan import Extent, Scan
from ..model.start import run_steps
from ..model.tuning import Tuning, noise_model_for
from ..model.weighting import NoiseModel
from ..options import Options
from ..recon.outcome import stack_outcomes
from ..recon.stop import SolveState, solve_in_steps
from ..solver.iteration import Problem

GUIDE_ROWS = 5  # neighbouring rows that are solved as coupled fan-beam slices
_MOST_SUBSET_MISFIT = 1.1  # of a run on halves of the views, over that of the run on all
_FULL_SHARE = 1 / 3  # of the steps, at least, that are taken on the full grid after a coarse start
_FEWEST_COARSE_STEPS, _FEWEST_COLUMNS = 3, 96  # below these, such a start saves no time


@dataclass(frozen=True, eq=False)
class Guide:
    """What a few rows, solved as fan-beam slices, fix for all of a cone's slabs."""

    row: int  # the slice that it was made around
    extent: Extent
    tuning: Tuning  # for the full grid, and without ray weights
    noise: NoiseModel | None
    noise_power: np.ndarray  # at each frequency
    max_weight: float  # of the user's weights
    steps: int  # that every slab takes
    subsets: list[np.ndarray] | None  # of the views, which those steps use in turn; None is all at once
    end: SolveState  # of the fan-beam slices, without their arrays
    notices: list[Notice]
    coarse_steps: int = 0  # the first of the steps, which a slab may take on a coarse grid


def fan_of(scan: Scan, views: range | None = None) -> Scan:
    """The scan of one of a cone's rows, taken as a fan. A few such rows need no GPU."""
    options = dataclasses.replace(scan.options, backend="fourier")
    beam = (scan.geometry if views is None else scan.geometry.for_views(views)).central_fan()
    return Scan(
        beam,
        (len(beam.angles), scan.setup.columns),
        options,
        summary=scan.summary,
        material=scan.material,
        detector=scan.detector,
    )


def guide_from(slices: Sequence[ProblemData], extent: Extent, row: int) -> Guide:
    """The guide from solving `slices`, the rows around `row`, as one stack of fan-beam slices."""
    slices = [dataclasses.replace(data, extent=extent) for data in slices]
    changes = changes_along(slices)
    stack = stack_slices(slices, changes)
    end = next(state for state in solve_in_steps(stack) if state.reason)
    notices = stack_outcomes(stack, end)(len(slices) // 2).notices if stack.scan.material else []
    (tuning, steps), subsets = _slab_tuning(stack, end), _subsets(stack, end)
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
        subsets=subsets,
        end=end,
        notices=notices,
        coarse_steps=_coarse_steps(stack, steps) if subsets else 0,
    )


def _coarse_steps(stack: ProblemData, steps: int) -> int:
    """How many of the steps may be coarse: none unless the finest detail is nearly linear in the data.

    The rest use each half of the views equally often.
    """
    scan, count = stack.scan, steps - 2 * math.ceil(_FULL_SHARE * steps / 2)
    is_plain = scan.penalty.only_clips and scan.options.accelerate and not (scan.fixed_grid or scan.material)
    pays = count >= _FEWEST_COARSE_STEPS and scan.setup.columns >= _FEWEST_COLUMNS
    # What only some views see, as beyond a truncated view or in a short scan, is fitted at other rates.
    is_whole = cone_norm_factor(scan, stack.extent) == 1 and not stack.extent.truncated
    return count if is_plain and pays and is_whole else 0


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
    steps, shortening = in_whole_steps(max(end.steps, 1), squared_norm / tuning.squared_norm, options)
    squared_norm *= shortening * (tuning.columns / columns) ** 2
    changes = {"columns": columns, "amplitudes": None, "squared_norm": squared_norm, "penalty_weight": weight}
    return dataclasses.replace(tuning, **changes), steps  # type: ignore[arg-type]


def in_whole_steps(count: float, slowness: float, options: Options) -> tuple[int, float]:
    """The whole steps that go as far as `count` steps that are `slowness` times as long, and a factor by
    which they must be shortened for that.
    """
    if options.iterations:
        return math.ceil(count), 1.0
    wanted = _summed_gain(count, options.accelerate) * slowness
    enough = (
        n
        for n in range(math.ceil(count), options.cap)
        if _summed_gain(n, options.accelerate) >= 0.98 * wanted
    )
    steps = next(enough, options.cap)
    return steps, max(_summed_gain(steps, options.accelerate) / wanted, 1)


def _subsets(stack: ProblemData, end: SolveState) -> list[np.ndarray] | None:
    """Two interleaved halves of the views, if steps on each in turn fit the fan as well. Otherwise all views.

    Such a step costs half and goes as far, but with sparse views momentum builds up their streaks.
    """
    ranks = np.argsort(stack.scan.coverage.turn.order)
    # A count or a noise level that was given is for all the views.
    if not stack.scan.options.stops_itself or end.noise_level:
        return None
    # Opposite views are nearly the same rays, so they go to different halves.
    half_turn, whole = len(ranks) // 2, problem_for(stack, end.tuning)
    is_odd = (ranks % half_turn + ranks // half_turn) % 2 == 1

    def on_half(views: np.ndarray) -> Problem:
        twice = 2 * views[:, None].astype(np.float32)
        return dataclasses.replace(whole, weighting=lambda residual: whole.weighting(residual) * twice)

    try:
        in_turn = dataclasses.replace(on_half(~is_odd), others=[on_half(is_odd)])
        misfit = whole.misfit(run_steps(in_turn, math.ceil(end.steps)).current.residual)
    except DivergenceError:
        misfit = math.inf
    if misfit > _MOST_SUBSET_MISFIT * end.misfits[-1]:
        return None
    return [np.flatnonzero(~is_odd), np.flatnonzero(is_odd)]


def cone_norm_factor(fan: Scan, extent: Extent) -> float:
    """The largest factor by which a cone's ‖A*PA‖ exceeds its fan's.

    In a fan, the two rays that see a wave are opposite, and their weights add up to one. Off the middle row
    they are any two, so where some rays have the full weight, both can.
    """
    return 1.0 if fan.coverage.turn.closed and not extent.half_acquisition else 2.0


def _summed_gain(steps: float, accelerated: bool) -> float:
    """How far `steps` steps move a component that is hardly fitted, in units of the first step."""
    return coarse.gain_after(steps) if accelerated else steps
