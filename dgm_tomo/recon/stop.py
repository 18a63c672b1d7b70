"""One slice from its data to its stop, a step at a time."""

import dataclasses
import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import Any

from ..model.data import ProblemData
from ..model.problem import problem_for, problem_for_stop
from ..model.tuning import Tuning, choose_tuning
from ..prepare.air import pixel_noise
from ..solver.arrays import Array, extrapolated, norm
from ..solver.iteration import Problem
from ..solver.stopping import (
    DEFAULT_TAU,
    Discrepancy,
    Iterations,
    Run,
    Stall,
    StopReason,
    WeightedDiscrepancy,
)
from .calibration import Calibration, calibrate, can_calibrate

STALL = Stall(patience=12, share=0.1)
_PROVED_STALL = Stall(patience=500, share=0.002)  # a proved step can be very short
_LEAST_LEVEL = 0.002  # of the data's RMS: no grid of pixels fits an object better
_EARLIEST = 0.67  # of the calibration's count: a slice that crosses sooner is unlike it after all
_STACK_LATEST = 1.3  # of the same count
_MEASURED = "the noise level was measured, not given"

Watch = Callable[[], None]


@dataclass(frozen=True, eq=False)
class SolveState:
    """Where a solve stands, on its tuning's grid. `reason` is None until the stop."""

    tuning: Tuning
    threshold: float | None
    noise_level: float | None  # None unless the run stops at a level of the unweighted residual
    why_unproved: str | None
    steps: float = 0
    x: Array = None
    xi: Array = None  # on a coarse grid only
    residual: Array = None
    residuals: tuple[Any, ...] = ()  # in a stack, each step has a list with each slice's
    misfits: tuple[float, ...] = ()
    reason: StopReason | None = None


Steps = Generator[SolveState, None, SolveState]  # yields the unfinished steps, and returns the last


def solve_in_steps(
    data: ProblemData, shared: Calibration | None = None, watch: Watch = lambda: None
) -> Iterator[SolveState]:
    """Every step up to the stop. `shared` is the calibration of an alike slice."""
    options = data.scan.options
    if options.iterations:
        end = yield from _to_given_stop(data, Iterations(options.iterations), None)
    elif options.noise_level or not can_calibrate(data):
        level = options.noise_level or _level_from_pixels(data)
        end = yield from _to_given_stop(data, Discrepancy(data.delta(level), options.tau), level)
        if end.reason == StopReason.STALLED and can_calibrate(data):
            # The run has gone into the noise by now: return to what the data support.
            end = yield from _to_own_threshold(data, calibrate(data, watch))
            end = dataclasses.replace(end, reason=StopReason.STALLED, noise_level=level)
    else:
        crossed = (yield from _to_shared_threshold(data, shared)) if shared else None
        end = crossed or (yield from _to_own_threshold(data, calibrate(data, watch)))
    yield end


def solving_with(data: ProblemData, own: Calibration) -> Iterator[SolveState]:
    """`solve_in_steps` for the slice on which `own` was measured."""
    yield (yield from _to_own_threshold(data, own))


def _level_from_pixels(data: ProblemData) -> float:
    views = data.sinogram.reshape(-1, data.sinogram.shape[-1])
    return max(pixel_noise(views), _LEAST_LEVEL * math.sqrt(data.power.mean()))


def _to_given_stop(data: ProblemData, stop: Discrepancy | Iterations, level: float | None) -> Steps:
    options = data.scan.options
    tuning = choose_tuning(data, given_level=level is not None)
    problem, why_unproved = problem_for_stop(data, tuning, stop)
    threshold = stop.tau * stop.delta if isinstance(stop, Discrepancy) else None
    run = Run(problem, stop, options.cap, _PROVED_STALL if options.proved else STALL)
    return (yield from _steps(data, run, SolveState(tuning, threshold, level, why_unproved), weighted=False))


def _to_shared_threshold(
    data: ProblemData, shared: Calibration
) -> Generator[SolveState, None, SolveState | None]:
    """Returns None if the slice turns out to need a calibration of its own."""
    options = data.scan.options
    if shared.count >= options.cap:
        return None
    end = yield from _to_crossing(data, shared, problem_for(data, shared.tuning))
    early = end and len(end.misfits) - 1 < _EARLIEST * shared.count and options.tau <= DEFAULT_TAU
    return None if early else end


def _to_own_threshold(data: ProblemData, own: Calibration) -> Steps:
    problem, options = problem_for(data, own.tuning), data.scan.options
    problem = dataclasses.replace(problem, own_misfit=own.misfit)
    found_minimum = own.count < options.cap
    if found_minimum and data.is_stack:
        return (yield from _to_stacks_stop(data, own, problem))
    if found_minimum and (crossed := (yield from _to_crossing(data, own, problem))):
        return crossed
    run = Run(problem, None, math.ceil(own.count))
    threshold = options.tau * own.delta if found_minimum else None
    end = yield from _steps(data, run, SolveState(own.tuning, threshold, None, _MEASURED))
    if not found_minimum:
        return end
    end = _stepped_back(data, end, run, problem, run.current.n - own.count)
    return dataclasses.replace(end, reason=StopReason.HELD_OUT)


def _to_stacks_stop(data: ProblemData, own: Calibration, problem: Problem) -> Steps:
    """A stack is too dear to solve twice, so without a crossing it ends soon after its count."""
    options, threshold = data.scan.options, data.scan.options.tau * own.delta
    last = min(math.ceil(_STACK_LATEST * own.count), options.cap)
    run = Run(problem, WeightedDiscrepancy(threshold), last)
    end = yield from _steps(data, run, SolveState(own.tuning, threshold, None, _MEASURED))
    if end.reason == StopReason.DISCREPANCY:
        return _at_crossing(data, end, run, problem, threshold)
    end = _stepped_back(data, end, run, problem, min(run.current.n - own.count, 1))
    return dataclasses.replace(end, reason=StopReason.HELD_OUT)


def _to_crossing(
    data: ProblemData, calibration: Calibration, problem: Problem
) -> Generator[SolveState, None, SolveState | None]:
    """Returns None if the misfit stays above τδ."""
    threshold = data.scan.options.tau * calibration.delta
    run = Run(problem, WeightedDiscrepancy(threshold), min(calibration.last_step, data.scan.options.cap))
    end = yield from _steps(data, run, SolveState(calibration.tuning, threshold, None, _MEASURED))
    return _at_crossing(data, end, run, problem, threshold) if end.reason == StopReason.DISCREPANCY else None


def _at_crossing(
    data: ProblemData, end: SolveState, run: Run, problem: Problem, threshold: float
) -> SolveState:
    if not run.current.n:
        return end
    before, after = run.misfits[-2:]
    between = _stepped_back(data, end, run, problem, (threshold - after) / (before - after))
    # A norm is convex, so only rounding can lift the misfit between two steps above the straight line.
    return between if between.misfits[-1] <= threshold else end


def _norms(data: ProblemData, residual: Array) -> float | list[float]:
    return [norm(residual[row, ...]) for row in range(len(data.slices))] or norm(residual)


def _steps(data: ProblemData, run: Run, start: SolveState, weighted: bool = True) -> Steps:
    by_rows = [_norms(data, run.current.residual)] if data.is_stack else []

    def now() -> SolveState:
        misfits = tuple(run.misfits if weighted else run.residuals)
        arrays = {
            "steps": run.current.n,
            "x": run.current.x,
            "xi": run.current.xi,
            "residual": run.current.residual,
        }
        if 0 < len(by_rows) <= run.current.n:
            by_rows.append(_norms(data, run.current.residual))
        return dataclasses.replace(
            start, **arrays, residuals=tuple(by_rows or run.residuals), misfits=misfits, reason=run.reason
        )

    run.advance(1)
    while run.reason is None:
        yield now()
        run.advance(1)
    return now()


def _stepped_back(data: ProblemData, end: SolveState, run: Run, problem: Problem, share: float) -> SolveState:
    """The point `share` of a step before the last, so that similar slices get similar images."""
    if not share:
        return end
    before, after = run.previous, run.current
    x = extrapolated(before.x, after.x, -share)
    xi = None if after.xi is None else extrapolated(before.xi, after.xi, -share)
    residual = extrapolated(before.residual, after.residual, -share)
    residuals = (*end.residuals[:-1], _norms(data, residual))
    misfits = (*end.misfits[:-1], problem.misfit(residual))
    return dataclasses.replace(
        end, steps=after.n - share, x=x, xi=xi, residual=residual, residuals=residuals, misfits=misfits
    )
