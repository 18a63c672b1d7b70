"""One stop for the coupled blocks of a volume: a few rows are solved first, and alike blocks follow them.

Each block's own calibration would scatter, and show as bands in a vertical cut. It would also take as long as
the block itself.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..model import coarse
from ..model.coupling import FEWEST_ROWS, changes_along, linked_runs
from ..model.data import ProblemData, stack_slices
from ..model.tuning import Tuning, choose_tuning, ramp_for
from ..prepare import spectrum
from ..projectors import devices
from ..solver.stopping import StopReason
from ..threads import Executor
from .calibration import can_calibrate
from .stop import SolveState, Watch, follow, solve_in_steps

# The factors by which a follower may differ: in the power of its views, their detail and their noise, which
# its own filter allows for, and in its mean ray weight, which sets the pace.
_TOLERANCES = 2.5, 2.5, 2.5, 1.25


@dataclass(frozen=True, eq=False)
class Leader:
    """How a few neighbouring rows ended, and what they were like."""

    end: SolveState  # without its arrays
    traits: np.ndarray
    truncated: bool


def leader_from(slices: Sequence[ProblemData]) -> Leader | None:
    """The leader from the longest run of linked `slices`. None if they are too few, or do not stop."""
    changes = changes_along(slices)
    run = max(linked_runs(slices, changes), key=len)
    if len(run) < FEWEST_ROWS:
        return None
    gpu, changes = slices[0].gpu, changes[run.start : run.stop - 1]
    with devices.using(gpu), Executor(slices[0].scan.cores if gpu is None else 1) as executor:
        stack = stack_slices(slices[run.start : run.stop], changes, executor.share_out, gpu)
        if not can_calibrate(stack):
            return None
        end = next(state for state in solve_in_steps(stack) if state.reason)
    if end.reason == StopReason.MAX_ITERATIONS:
        return None
    traits, tuning = _traits(stack, end.tuning), dataclasses.replace(end.tuning, amplitudes=None)
    return Leader(
        dataclasses.replace(end, x=None, xi=None, residual=None, tuning=tuning),
        traits,
        stack.extent.truncated,
    )


def solve_stack_in_steps(stack: ProblemData, leader: Leader | None, watch: Watch) -> Iterator[SolveState]:
    """As `solve_in_steps`, but a stack that is like the `leader` takes its count of steps."""
    if leader and leader.truncated == stack.extent.truncated:
        end = leader.end
        columns = coarse.columns_for(stack, ramp_for(stack), end.steps, end.tuning.gain)
        tuning = choose_tuning(stack, columns, may_convolve=end.tuning.convolves)
        if np.all(np.abs(_traits(stack, tuning) - leader.traits) <= np.log(_TOLERANCES)):
            return follow(stack, dataclasses.replace(tuning, penalty_weight=end.tuning.penalty_weight), end)
    return solve_in_steps(stack, watch)


def _traits(stack: ProblemData, tuning: Tuning) -> np.ndarray:
    """The logarithms of what `_TOLERANCES` names."""
    weight = 1.0 if tuning.amplitudes is None else float(np.mean(tuning.amplitudes**2))
    return np.log(
        np.maximum([stack.power.mean(), spectrum.detail(stack.power), stack.noise.mean(), weight], 1e-300)
    )
