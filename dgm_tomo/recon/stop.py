"""The stop: a problem's steps until its misfit crosses τδ, or until the count or noise level that was given.

δ comes from the calibration, which has also counted the steps at which held-out views were predicted best.
A run that does not cross soon after that count is taken to be fitting noise. A slice then goes back to the
count, and a stack by at most one step.
"""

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
from ..solver.iteration import Iterate, Problem
from ..solver.stopping import (
    DEFAULT_TAU,
    Discrepancy,
    Iterations,
    Run,
    Stall,
    StopReason,
)
from .calibration import Calibration, calibrate, can_calibrate

STALL = Stall(patience=12, share=0.1)
_PROVED_STALL = Stall(patience=500, share=0.002)  # a proved step can be very short
_LEAST_NOISE_SHARE = 0.002  # of the data's RMS: no grid of pixels fits an object better

# When the misfit may cross the threshold, in multiples of the calibration's count.
_LATEST_CROSSING = 1.5  # a run that has not crossed by then is given up
_STACK_LATEST_CROSSING = 1.3  # a stack's steps cost more
_NEIGHBOURS_SLACK = 1.2  # either way: noise alone moves the crossings of alike slices further than that

_WHY_UNPROVED = "the noise level was measured, not given"

Watch = Callable[[], None]  # called at every step; it raises to cancel the solve


@dataclass(frozen=True, eq=False)
class SolveState:
    """Where a solve stands, on its tuning's grid. `reason` is None until the stop."""

    tuning: Tuning
    threshold: float | None
    noise_level: float | None  # None unless the run stops at a level of the unweighted residual
    why_unproved: str | None
    steps: float = 0  # with a fraction, if the state lies between two steps
    x: Array = None
    xi: Array = None  # on a coarse grid only
    residual: Array = None  # Ax − y now; only a sample of its views and rows, if the tuning convolves
    residuals: tuple[Any, ...] = ()  # its norm after each step; in a stack, a list with each slice's
    misfits: tuple[float, ...] = ()  # what the stop tested after each step
    reason: StopReason | None = None


Steps = Generator[SolveState, None, SolveState]  # yields the unfinished steps, and returns the last


def solve_in_steps(
    data: ProblemData,
    watch: Watch = lambda: None,
    calibration: Calibration | None = None,
    has_neighbours: bool = False,
) -> Iterator[SolveState]:
    """Yield the state after every step. The last has a `reason`.

    The `calibration` may have been made already, on these data or on an alike slice. An uncoupled slice that
    `has_neighbours` must stop near its count, or a band would show.
    """
    options = data.scan.options
    if options.iterations:
        end = yield from _run_without_calibration(data, Iterations(options.iterations), None)
    elif options.noise_level or not can_calibrate(data):
        noise_level = options.noise_level or _pixel_noise_level(data)
        end = yield from _run_without_calibration(
            data, Discrepancy(data.delta(noise_level), options.tau), noise_level
        )
        if end.reason == StopReason.STALLED and can_calibrate(data):
            # The run has gone into the noise by now: return to what the data support.
            end = yield from _run_to_threshold(data, calibrate(data, watch))
            end = dataclasses.replace(end, reason=StopReason.STALLED, noise_level=noise_level)
    else:
        calibration = calibration or calibrate(data, watch)
        slack = _NEIGHBOURS_SLACK if has_neighbours and options.tau <= DEFAULT_TAU else math.inf
        end = yield from _run_to_threshold(data, calibration, slack)
    yield end


def _run_to_threshold(data: ProblemData, calibration: Calibration, slack: float = math.inf) -> Steps:
    """Run a slice, a stack or a whole cone until its weighted misfit crosses the calibration's τδ.

    The last state is interpolated at the crossing. If there is none within a factor `slack` of the
    calibration's count, it is that of the count; in a stack, as near to it as can be.
    """
    options, tuning, count = data.scan.options, calibration.tuning, calibration.count
    problem = problem_for(data, tuning)
    start = SolveState(tuning, threshold=None, noise_level=None, why_unproved=_WHY_UNPROVED)
    if count >= options.cap:  # the held-out views were still gaining, so there is no δ
        return (yield from _run_to_end(_states(data, Run(problem, None, math.ceil(count)), start)))

    threshold = options.tau * calibration.delta
    latest = min(latest_crossing(count, data.is_stack), options.cap)
    last = math.ceil(min(latest, slack * count) if count else latest)
    # A stack has no memory to spare for an earlier iterate, so it can go back only one step.
    kept_step, run = last if data.is_stack else math.ceil(count), Run(problem, None, last)
    has_crossed = False
    for state in _states(data, run, dataclasses.replace(start, threshold=threshold)):
        if state.steps == kept_step:
            kept = run.previous, state
        if not has_crossed and (has_crossed := run.misfits[-1] <= threshold):
            end = _at_crossing(data, problem, run.previous, state)
            if slack == math.inf or count / slack <= end.steps <= count * slack:
                return dataclasses.replace(end, reason=StopReason.DISCREPANCY)
        if has_crossed and state.steps >= kept_step:
            break
        if state.steps and not state.reason:
            yield state
    end = _step_back(data, problem, *kept, min(kept_step - count, 1))
    return dataclasses.replace(end, reason=StopReason.HELD_OUT)


def follow(data: ProblemData, tuning: Tuning, leader: SolveState) -> Iterator[SolveState]:
    """Yield a stack's state after every step, up to the `leader`'s stop, whose misfits the last has."""
    middle, last = len(data.slices) // 2, math.ceil(leader.steps)
    problem = problem_for(data, tuning, rows=slice(middle, middle + 1))
    start = SolveState(tuning, leader.threshold, noise_level=None, why_unproved=_WHY_UNPROVED)
    state = yield from _run_to_end(_states(data, run := Run(problem, None, last), start))
    end = _step_back(data, problem, run.previous, state, last - leader.steps)
    yield dataclasses.replace(end, misfits=leader.misfits, reason=leader.reason)


def _at_crossing(data: ProblemData, problem: Problem, before: Iterate, after: SolveState) -> SolveState:
    """The state between two steps at which the misfit falls to the threshold."""
    if not after.steps:
        return after
    assert after.threshold is not None
    higher, lower = after.misfits[-2:]
    crossing = _step_back(data, problem, before, after, (after.threshold - lower) / (higher - lower))
    # A norm is convex, so only rounding can lift the misfit between two steps above the straight line.
    return crossing if crossing.misfits[-1] <= after.threshold else after


def latest_crossing(count: float, is_stack: bool) -> float:
    """The step after which a run that has not reached its threshold is given up."""
    return _STACK_LATEST_CROSSING * count if is_stack else _LATEST_CROSSING * count + 1


def _run_without_calibration(
    data: ProblemData, stop: Discrepancy | Iterations, noise_level: float | None
) -> Steps:
    """Run for the user's count, or by the paper's discrepancy principle on the unweighted residual."""
    options = data.scan.options
    tuning = choose_tuning(data, has_noise_level=noise_level is not None)
    problem, why_unproved = problem_for_stop(data, tuning, stop)
    threshold = stop.tau * stop.delta if isinstance(stop, Discrepancy) else None
    run = Run(problem, stop, options.cap, _PROVED_STALL if options.proved else STALL)
    start = SolveState(tuning, threshold, noise_level, why_unproved)
    return (yield from _run_to_end(_states(data, run, start, weighted=False)))


def _pixel_noise_level(data: ProblemData) -> float:
    """The noise between neighbouring pixels, as the noise level of data that cannot be calibrated."""
    views = data.sinogram.reshape(-1, data.sinogram.shape[-1])
    return max(pixel_noise(views), _LEAST_NOISE_SHARE * math.sqrt(data.power.mean()))


def _states(data: ProblemData, run: Run, start: SolveState, weighted: bool = True) -> Iterator[SolveState]:
    """The run's state at its start and after each step. `weighted` says which misfit its stop tests."""
    residuals: tuple[Any, ...] = ()
    while True:
        now = run.current
        residuals += (_residual_norms(data, start, now.residual) if data.is_stack else now.residual_norm,)
        misfits = tuple(run.misfits if weighted else run.residuals)
        yield dataclasses.replace(
            start,
            steps=now.n,
            x=now.x,
            xi=now.xi,
            residual=now.residual,
            residuals=residuals,
            misfits=misfits,
            reason=run.reason,
        )
        run.advance(1)  # which frees the loop's arrays once it has stopped
        if run.current is now:
            return


def _run_to_end(states: Iterator[SolveState]) -> Steps:
    """Yield the states after the start and before the stop, and return the last."""
    for state in states:
        if state.steps and not state.reason:
            yield state
    return state


def _residual_norms(data: ProblemData, state: SolveState, residual: Array) -> float | list[float]:
    """The residual's norm; in a stack, each slice's, unless it is only a sample."""
    rows = () if state.tuning.convolves else range(len(data.slices))
    return [norm(residual[row, ...]) for row in rows] or norm(residual)


def _step_back(
    data: ProblemData, problem: Problem, before: Iterate, after: SolveState, share: float
) -> SolveState:
    """The state `share` of a step before `after`, interpolated linearly.

    Without this, alike slices could differ by a whole step.
    """
    if not share:
        return after
    x = extrapolated(before.x, after.x, -share)
    xi = None if after.xi is None else extrapolated(before.xi, after.xi, -share)
    residual = extrapolated(before.residual, after.residual, -share)
    residuals = (*after.residuals[:-1], _residual_norms(data, after, residual))
    misfits = (*after.misfits[:-1], problem.misfit(residual))
    return dataclasses.replace(
        after, steps=after.steps - share, x=x, xi=xi, residual=residual, residuals=residuals, misfits=misfits
    )
