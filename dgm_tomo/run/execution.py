"""The one way through: blocks of rows from a source, solved, to a sink."""

import dataclasses
import datetime
import functools
import gc
import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from pathlib import Path

from ..cone.slabs import Divider, Slab, in_parts
from ..cone.solving import solve_slab
from ..errors import DeviceError, InputError
from ..files.frames import runs
from ..machine import held_memory
from ..model.scan import Scan
from ..projectors import devices
from ..recon.block import solve_block, solve_coupled_block
from ..recon.outcome import Outcome
from ..survey.prepared import PreparedRows
from ..survey.source import Source
from ..survey.survey import Survey
from ..threads import POLL_SECONDS, Executor
from .memory import Capacity, free_on_each_gpu, within_the_gpus
from .schedule import Block, Sink, slabs_of

ROWS_PER_READ = 8
_QUIET_SECONDS = 20
_ALLOWANCE = 4e7  # bytes for the compiled code, and for what the allocator keeps


def run_blocks(
    source: Source, found: Survey, scan: Scan, blocks: list[Block], sink: Sink, capacity: Capacity
) -> None:
    """If a GPU's memory runs out, what is left is tried again with half as much at once."""
    if any(block.slab for block in blocks):
        return run_slabs(source, found, scan, blocks, sink, capacity.scratch)
    capacity, delivered = within_the_gpus(capacity, scan, found), set[int]()

    def deliver(rows: range, outcome: Outcome) -> None:
        sink(rows, outcome)
        delivered.update(rows)

    while ran_out(
        scan,
        functools.partial(_run, source, found, scan, blocks, deliver, capacity),
        capacity.threads * capacity.blocks > 1,
    ):
        capacity = dataclasses.replace(
            capacity, threads=max(capacity.threads // 2, 1), blocks=max(capacity.blocks // 2, 1)
        )
        left = (
            dataclasses.replace(b, wanted=[row for row in b.wanted if row not in delivered]) for b in blocks
        )
        blocks, scan = [block for block in left if block.wanted], scan.afresh()


def _run(
    source: Source, found: Survey, scan: Scan, blocks: list[Block], sink: Sink, capacity: Capacity
) -> None:
    """Reads on the caller's thread, while earlier blocks are being solved."""
    conversion = found.conversion
    running: set[Future] = set()

    def wait_until(most_running: int) -> None:
        while len(running) > most_running:
            for task in wait(running, POLL_SECONDS, return_when=FIRST_COMPLETED).done:
                running.remove(task)
                task.result()

    prepared, lock = PreparedRows(source, conversion), threading.Lock()
    uses = Counter(row for block in blocks for row in prepared.needed_for(block.rows))

    def solve(block: Block) -> None:
        # The rows of a cone that does not go in slabs are one problem.
        parts = [block.rows] if scan.geometry.is_3d else [range(row, row + 1) for row in block.rows]
        together, needed = {part.start: part for part in parts}, prepared.needed_for(block.rows)
        wanted = [part.start for part in parts if any(row in part for row in block.wanted)]
        if conversion.faults:  # first, or the threads would wait for each other at the same neighbours
            executor.for_each(prepared.unmoved, needed)
        prepared_rows = executor.for_each(lambda start: prepared.slice_data(scan, together[start]), together)
        slices = dict(zip(together, prepared_rows, strict=True))
        del prepared_rows
        with lock:
            uses.subtract(needed)
            for row in needed:
                if not uses[row]:
                    prepared.release(row)
        solver = solve_coupled_block if block.coupled else solve_block
        solver(slices, wanted, lambda k, outcome: sink(together[k], outcome), executor)

    # Each block in flight has a thread that only hands out its tasks and waits.
    with ThreadPoolExecutor(capacity.blocks) as foremen, Executor(capacity.threads) as executor:
        for slab in slabs_of(blocks, capacity.rows_per_read):
            prepared.read(row for block in slab for row in prepared.needed_for(block.rows))
            for block in slab:
                wait_until(capacity.blocks - 1)
                running.add(foremen.submit(solve, block))
        wait_until(0)


def cone_blocks(
    source: Source,
    scan: Scan,
    found: Survey,
    wanted: Collection[int],
    free: float,
    may_page: bool,
    thickest: int | None = None,
) -> list[Block]:
    """Within `free` bytes, and a GPU's memory. An error if not even one slab fits."""
    weighted = 2 if source.weights is not None or found.conversion.faults else 1
    divider = Divider(scan, found.extent, 9 + scan.penalty.state_images, 6 + weighted)
    # Each row as stored, and at each stage of its mending.
    row_bytes = (8 + 4 * len(found.conversion.moving_faults)) * math.prod(source.shape[1:])
    aside = _ALLOWANCE + (2 * ROWS_PER_READ + 2 * found.conversion.halo) * row_bytes
    parts = runs(sorted(wanted))
    needed = max(aside + divider.least_bytes(parts, may_page), _ALLOWANCE / 2 + _guide_bytes(scan, found))
    if needed > free:
        raise InputError(_refusal(needed, free, may_page))
    for_slabs = free - aside
    for_slabs = max(min(for_slabs, free_on_each_gpu(scan)), divider.least_bytes(parts, may_page))
    return [
        Block(slab.rows, slab.slices, slab=slab)
        for slab in divider.divided(parts, for_slabs, may_page, thickest)
    ]


def _guide_bytes(scan: Scan, found: Survey) -> int:
    """Five fan-beam slices, and their transform's grids."""
    images = 5 * (7 + scan.penalty.state_images) + 52
    return 4 * (images * found.grid_size**2 + 54 * math.prod(scan.setup.data_shape[1:]))


def _refusal(needed: float, free: float, may_page: bool) -> str:
    cap = math.ceil((1.05 * needed + held_memory()) / 1e7) * 10
    other = (
        ". Fewer --slices save time and disk, but no memory"
        if may_page
        else ", or use reconstruct_file, which works on disk and takes --slices"
    )
    return (
        f"one slab of this cone-beam problem needs about {needed / 1e9:.3g} GB of memory and "
        f"{max(free, 0) / 1e9:.3g} GB may be used, beside the {held_memory() / 1e9:.2g} GB that the program "
        f"holds: allow --max-memory {cap}M, or bin the projections{other}"
    )


def scratch_bytes(blocks: list[Block], scan: Scan, found: Survey) -> int:
    """On disk, for the largest slab that is paged."""
    divider = Divider(scan, found.extent, 9 + 2 * scan.penalty.state_images, 8)
    return max((divider.array_bytes(b.slab) for b in blocks if b.slab and b.slab.paged), default=0)


def run_slabs(
    source: Source, found: Survey, scan: Scan, blocks: list[Block], sink: Sink, scratch: Path | None
) -> None:
    """One at a time, each on all cores."""
    slabs, guide = [block.slab for block in blocks if block.slab], found.guide
    clock, divider = _Clock(slabs), Divider(scan, found.extent, 0, 0)

    def solve(slab: Slab) -> None:
        assert guide
        rows = PreparedRows(source, found.conversion).streamed(slab.rows, ROWS_PER_READ, executor.for_each)
        on_step = functools.partial(clock.tell, slab)
        sink(slab.slices, solve_slab(slab, rows, scan, guide, scratch, executor, on_step))

    with Executor(scan.cores) as executor:
        for k, slab in enumerate(slabs):
            if ran_out(scan, functools.partial(solve, slab), can_shrink=len(slab.slices) > 1):
                halves = in_parts(slab.slices, math.ceil(len(slab.slices) / 2))
                slabs[k + 1 : k + 1] = (
                    divider.around(half, slab.piece_bytes / 2, slab.paged) for half in halves
                )


class _Clock:
    """A slab's slices finish all at once, so a long one says how far it is."""

    def __init__(self, slabs: list[Slab]) -> None:
        self._slabs = slabs
        self._started = self._told = time.monotonic()

    def tell(self, slab: Slab, share: float) -> None:
        if (now := time.monotonic()) - self._told < _QUIET_SECONDS:
            return
        self._told, rows = now, [len(other.rows) for other in self._slabs]
        done = (sum(rows[: self._slabs.index(slab)]) + share * len(slab.rows)) / sum(rows)
        left = datetime.timedelta(seconds=round((now - self._started) * (1 - done) / done))
        logging.getLogger("dgm_tomo").info(
            "Slices %d to %d: %.0f%% of their steps; about %s left in all",
            *(slab.slices[0], slab.slices[-1], 100 * share, left),
        )


def ran_out(scan: Scan, work: Callable[[], object], can_shrink: bool) -> bool:
    """Does the work, and says whether it must be tried again in smaller parts."""
    try:
        work()
        return False
    except Exception as error:
        if not devices.is_device_error(error):
            raise
        cause = " ".join(str(error).split()).rstrip(".")
        if not can_shrink or scan.backend != "astra-cuda":
            raise DeviceError(
                f"the GPU failed, even with the least work at once ({cause}): give --no-couple-slices or "
                "--bin, or a --backend for the CPU, and run dgm-tomo check"
            ) from error
    logging.getLogger("dgm_tomo").info("The GPU failed (%s): going on with less at once", cause)
    gc.collect()  # the error's frames held the arrays
    devices.release_memory()
    return True
