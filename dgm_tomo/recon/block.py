"""A block of rows: couple those that are one volume, calibrate once for those that are alike, and solve."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence

import numpy as np

from ..files.frames import runs
from ..model.coupling import FEWEST_ROWS, change_between, linked_runs, related_runs
from ..model.data import ProblemData, stack_slices
from ..priors.material import with_material_prior
from ..projectors import devices
from ..threads import Executor
from .calibration import Calibration, calibrate, can_calibrate, choose_leaders, smoothed_counts, with_count
from .leader import Leader, solve_stack_in_steps
from .outcome import Outcome, outcome_of, stack_outcomes
from .stop import SolveState, Watch, solve_in_steps

Deliver = Callable[[int, Outcome], object]  # takes a finished row and its outcome


def solve_coupled_block(
    slices: dict[int, ProblemData],
    sinograms: np.ndarray,
    wanted: Collection[int],
    deliver: Deliver,
    executor: Executor,
    leader: Leader | None = None,
) -> None:
    """Solve a block and deliver its `wanted` rows: linked rows as stacks, and the rest by `solve_block`.

    `slices` has consecutive rows, whose `sinograms` are one array. The coupled ones are taken out of it.
    """
    rows, stacks = sorted(slices), {}
    changes = executor.for_each(lambda row: change_between(slices[row], slices[row + 1]), rows[:-1])

    def run_on_gpu(task: Callable[[int], object], count: int) -> None:
        def on_device(k: int) -> None:
            with devices.using(gpu):
                task(k)

        executor.share_out(on_device, count)

    gpu = slices[rows[len(rows) // 2]].gpu
    for run in linked_runs([slices[row] for row in rows], changes):
        if len(run) >= FEWEST_ROWS:
            stacks[rows[run.start]] = stack_slices(
                [slices.pop(rows[k]) for k in run],
                changes[run.start : run.stop - 1],
                run_on_gpu,
                gpu,
                sinograms[run.start : run.stop],
            )

    def solve_stack(first: int) -> None:
        stack = stacks.pop(first)
        if chosen := [k for k in range(len(stack.slices)) if first + k in wanted]:
            with devices.using(gpu):
                stack = with_material_prior(stack)
                end = _final_state(solve_stack_in_steps(stack, leader, executor.watch), executor.watch)
                outcome = stack_outcomes(stack, end)
            run_on_gpu(lambda k: deliver(first + chosen[k], outcome(chosen[k])), len(chosen))

    executor.for_each(solve_stack, list(stacks))
    solve_block(slices, [row for row in wanted if row in slices], deliver, executor)


def solve_block(
    slices: dict[int, ProblemData], wanted: Collection[int], deliver: Deliver, executor: Executor
) -> None:
    """Solve each `wanted` slice, or whole cone, as a problem of its own. Alike ones share a calibration.

    The counts of related neighbours are evened out. A row's outcome is the same whichever others are wanted.
    """
    for_each, watch = executor.for_each, executor.watch
    self_stopping = {row: d for row, d in slices.items() if d.scan.options.stops_itself and can_calibrate(d)}
    leader_of = choose_leaders(self_stopping) if len(self_stopping) > 1 else {}
    families = [rows for rows in _families(slices, leader_of) if any(row in wanted for row in rows)]
    with_neighbours = {row for rows in families if len(rows) > 1 for row in rows}
    needed = sorted({leader_of[row] for rows in families for row in rows})

    def calibrate_row(row: int, count: float | None = None) -> Calibration:
        with devices.using(slices[row].gpu):
            slices[row] = with_material_prior(slices[row])
            return calibrate(slices[row], watch, count)

    calibrations, counts = dict(zip(needed, for_each(calibrate_row, needed), strict=True)), dict[int, float]()
    for rows in families:
        counts |= zip(
            rows, smoothed_counts([calibrations[leader_of[row]].count for row in rows]), strict=True
        )

    def solve_row(row: int) -> None:
        found = None
        if row in counts:
            found = with_count(calibrations[leader_of[row]], slices[row], counts[row])
            found = found or calibrate_row(row, counts[row])
        data = with_material_prior(slices[row])
        with devices.using(data.gpu):
            steps = solve_in_steps(data, watch, found, has_neighbours=row in with_neighbours)
            outcome = outcome_of(data, _final_state(steps, watch))
        deliver(row, outcome)

    for_each(solve_row, wanted)


def _families(slices: dict[int, ProblemData], leader_of: dict[int, int]) -> Iterator[Sequence[int]]:
    """Yield the rows that have a leader, in runs of neighbours that are of one object."""
    for rows in runs(sorted(leader_of)):
        if len({leader_of[row] for row in rows}) == 1:  # there is nothing to even out
            yield rows
        else:
            yield from (rows[run.start : run.stop] for run in related_runs([slices[row] for row in rows]))


def _final_state(steps: Iterable[SolveState], watch: Watch) -> SolveState:
    """The state at which a solve stops. `watch` is called at each step before it."""
    for state in steps:
        if state.reason:
            break
        watch()
    return state
