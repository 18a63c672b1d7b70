"""Carry out a task in this process: read its blocks from the source, solve them, and deliver to a sink."""

import dataclasses
import datetime
import functools
import gc
import logging
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

from ..cone.slabs import Slab, halves_of
from ..cone.solving import solve_slab
from ..kernels.recycling import empty_array, recycling
from ..machine import return_freed_memory
from ..model.data import ProblemData
from ..model.scan import Scan
from ..projectors import devices
from ..recon.block import solve_block, solve_coupled_block
from ..recon.outcome import Outcome
from ..solver.arrays import Array, in_turn
from ..survey.conversion import PreparedRows
from ..survey.source import Source
from ..threads import POLL_SECONDS, Executor, blas_on_one_thread, by_rows
from .memory import ROWS_PER_READ, Capacity, within_the_gpus
from .scaling import unscaled_outcome
from .schedule import Block, Task, in_groups

_QUIET_SECONDS = 20  # between two messages about a slab's progress


Sink = Callable[[range, Outcome], object]  # takes slices that were solved together, from any thread


@devices.own_errors()
@blas_on_one_thread()
def run_task(task: Task, source: Source, scan: Scan, sink: Sink, capacity: Capacity) -> None:
    """Solve the task's blocks. If a GPU's memory runs out, the rest is tried with half as much at once."""
    blocks, delivered = task.blocks, set[int]()

    def deliver(rows: range, outcome: Outcome) -> None:
        if task.options.region:
            outcome = dataclasses.replace(
                outcome, image=_cut_to(outcome.image, task.options.region_of(task.survey.size))
            )
        sink(rows, unscaled_outcome(outcome, task.survey.conversion.scale))
        delivered.update(rows)

    if task.slabs:
        return _run_slabs(task, source, scan, deliver, capacity.blocks)
    capacity = within_the_gpus(capacity, scan, task.survey)
    while not _try_solving(
        scan,
        functools.partial(_run_blocks, source, task, scan, blocks, deliver, capacity),
        can_shrink=capacity.threads * capacity.blocks > 1,
    ):
        capacity = dataclasses.replace(
            capacity, threads=max(capacity.threads // 2, 1), blocks=max(capacity.blocks // 2, 1)
        )
        left = (
            dataclasses.replace(b, wanted=[row for row in b.wanted if row not in delivered]) for b in blocks
        )
        blocks, scan = [block for block in left if block.wanted], scan.without_cached_grids()


def _cut_to(image: Array, region: tuple[slice, slice]) -> Array:
    """That region of a slice, or of each in a slab, which may be on disk."""
    if image.ndim == 2:
        return image[region]
    shape = len(image), *image[0, ...][region].shape
    return by_rows(lambda k: image[k, ...][region], shape, image, in_turn)


def _run_blocks(
    source: Source, task: Task, scan: Scan, blocks: list[Block], sink: Sink, capacity: Capacity
) -> None:
    """Solve blocks of rows on a pool of threads. The caller's thread reads while earlier ones are solved."""
    running: set[Future] = set()
    prepared, lock = PreparedRows(source, task.survey.conversion), threading.Lock()
    # One block fewer is solved than is in flight, as the last one's rows are still being mended.
    solving = threading.Semaphore(max(capacity.blocks - bool(task.survey.coupled_rows), 1))

    def parts_of(block: Block) -> dict[int, range]:
        """The rows of each problem, by its first. A cone that does not go in slabs is one problem."""
        if scan.geometry.is_3d:
            return {block.rows.start: block.rows}
        return {row: range(row, row + 1) for row in block.rows}

    uses = Counter(
        row for block in blocks for part in parts_of(block).values() for row in prepared.needed_for(part)
    )

    def prepare(rows: range) -> ProblemData:
        """A problem's data. Rows that no other needs are released at once, so that few are held."""
        data = prepared.slice_data(scan, rows)
        with lock:
            uses.subtract(needed := prepared.needed_for(rows))
            for row in needed:
                if not uses[row]:
                    prepared.release(row)
        return data

    def solve_coupled(block: Block) -> None:
        sinograms = empty_array((len(block.rows), *source.shape[1:]))

        def prepare_in_place(row: int) -> ProblemData:
            data, place = prepare(range(row, row + 1)), sinograms[row - block.rows.start]
            place[...] = data.sinogram
            return dataclasses.replace(data, sinogram=place)

        def deliver(row: int, outcome: Outcome) -> None:
            sink(range(row, row + 1), outcome)

        slices = dict(zip(block.rows, executor.for_each(prepare_in_place, block.rows), strict=True))
        with solving:
            return_freed_memory()  # that of the rows' mending
            solve_coupled_block(slices, sinograms, block.wanted, deliver, executor, task.leader)

    def solve_uncoupled(block: Block) -> None:
        parts = parts_of(block)
        if scan.geometry.is_3d:  # one task would take all the rows in turn
            executor.for_each(prepared.before_resampling, prepared.needed_for(block.rows))
        slices = dict(zip(parts, executor.for_each(lambda first: prepare(parts[first]), parts), strict=True))
        # An orbit's volume has slices of its own.
        delivered = {0: range(scan.image_shape[0])} if scan.geometry.is_orbit else parts
        wanted = list(parts) if scan.geometry.is_3d else block.wanted
        return_freed_memory()  # that of the rows' mending
        solve_block(slices, wanted, lambda first, outcome: sink(delivered[first], outcome), executor)

    # Each block in flight has a thread that only hands out its tasks and waits.
    with recycling(), ThreadPoolExecutor(capacity.blocks) as foremen, Executor(capacity.threads) as executor:
        for group in in_groups(blocks, capacity.rows_per_read):
            prepared.read(row for block in group for row in prepared.needed_for(block.rows))
            for block in group:
                _wait_until(running, capacity.blocks - 1)
                running.add(foremen.submit(solve_coupled if block.coupled else solve_uncoupled, block))
        _wait_until(running, 0)


def _run_slabs(task: Task, source: Source, scan: Scan, sink: Sink, at_once: int) -> None:
    """Solve a cone's slabs: one on all cores, or one on each GPU. One that overfills a GPU is halved."""
    waiting, survey, progress = deque(task.slabs), task.survey, _SlabProgress(task.slabs)

    def solve(slab: Slab, gpu: int | None) -> None:
        assert task.guide
        rows = PreparedRows.of_views(source, survey.conversion, slab.views).stream(
            slab.rows, ROWS_PER_READ, executor.for_each
        )
        on_step = functools.partial(progress.tell, slab)
        sink(slab.slices, solve_slab(slab, rows, scan, task.guide, task.scratch, gpu, executor, on_step))

    def take_slabs(turn: int) -> None:
        while True:
            try:
                slab = waiting.popleft()
            except IndexError:
                return
            # A lone thread, as on a cluster's worker, gives the GPUs turns.
            gpu = scan.gpu_for(turn if at_once > 1 else slab.slices.start)
            can_shrink = len(slab.slices) > 1 or slab.on_gpu
            if not _try_solving(scan, functools.partial(solve, slab, gpu), can_shrink):
                waiting.extendleft(reversed(halves_of(slab, scan, survey.extent)))

    with ThreadPoolExecutor(at_once) as foremen, Executor(scan.cores) as executor:
        if at_once == 1:
            return take_slabs(0)
        running = {foremen.submit(take_slabs, turn) for turn in range(at_once)}
        _wait_until(running, 0)


def _wait_until(running: set[Future], most: int) -> None:
    """Take finished work out of `running` until at most so much is left, and raise its errors."""
    while len(running) > most:
        for work in wait(running, POLL_SECONDS, return_when=FIRST_COMPLETED).done:
            running.remove(work)
            work.result()


class _SlabProgress:
    """Logs how far a long slab is, and the time left.

    Its slices finish all at once, so they cannot show it.
    """

    def __init__(self, slabs: list[Slab]) -> None:
        self._total, self._done = sum(len(slab.slices) for slab in slabs), dict[int, float]()
        self._started = self._told = time.monotonic()

    def tell(self, slab: Slab, share: float) -> None:
        """Log that this `share` of the slab's steps is done, unless the last message was recent."""
        self._done[slab.slices.start] = share * len(slab.slices)
        if (now := time.monotonic()) - self._told < _QUIET_SECONDS:
            return
        self._told, done = now, sum(list(self._done.values())) / self._total
        left = datetime.timedelta(seconds=round((now - self._started) * (1 - done) / done))
        logging.getLogger("dgm_tomo").info(
            "Slices %d to %d: %.0f%% of their steps; about %s left in all",
            *(slab.slices[0], slab.slices[-1], 100 * share, left),
        )


def _try_solving(scan: Scan, work: Callable[[], object], can_shrink: bool) -> bool:
    """Do the work. False if a GPU's memory ran out, so that it must be tried again in smaller parts."""
    try:
        work()
        return True
    except Exception as error:
        if not devices.is_device_error(error):
            raise
        cause = " ".join(str(error).split()).rstrip(".")
        if not can_shrink or scan.backend != "astra-cuda":
            raise
    logging.getLogger("dgm_tomo").info("The GPU failed (%s): going on with less at once", cause)
    gc.collect()  # the error's frames held the arrays
    devices.release_memory()
    return False
