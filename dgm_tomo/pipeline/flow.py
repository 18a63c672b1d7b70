"""The one way through: blocks of rows from a source, solved, to a sink."""

import dataclasses
import functools
import threading
from collections import Counter
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

from ..ct.block import solve_block, solve_coupled_block
from ..ct.outcome import Outcome
from ..ct.scan import Scan
from ..projectors.geometry import is_3d
from ..survey.prepared import Prepared
from ..survey.source import Source
from ..survey.survey import Survey
from .blocks import Block, Sink, slabs_of
from .capacity import Capacity, within_the_gpus
from .cones import run_slabs
from .retrying import ran_out
from .workers import POLL_SECONDS, Workers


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

    prepared, lock = Prepared(source, conversion), threading.Lock()
    uses = Counter(row for block in blocks for row in prepared.needed_for(block.rows))

    def solve(block: Block) -> None:
        # The rows of a cone that does not go in slabs are one problem.
        parts = [block.rows] if is_3d(scan.geometry) else [range(row, row + 1) for row in block.rows]
        together, needed = {part.start: part for part in parts}, prepared.needed_for(block.rows)
        wanted = [part.start for part in parts if any(row in part for row in block.wanted)]
        if conversion.faults:  # first, or the threads would wait for each other at the same neighbours
            workers.for_each(prepared.unmoved, needed)
        examined = workers.for_each(lambda start: prepared.slice_data(scan, together[start]), together)
        slices = dict(zip(together, examined, strict=True))
        del examined
        with lock:
            uses.subtract(needed)
            for row in needed:
                if not uses[row]:
                    prepared.release(row)
        solver = solve_coupled_block if block.coupled else solve_block
        solver(slices, wanted, lambda k, outcome: sink(together[k], outcome), workers)

    # Each block in flight has a thread that only hands out its tasks and waits.
    with ThreadPoolExecutor(capacity.blocks) as foremen, Workers(capacity.threads) as workers:
        for slab in slabs_of(blocks, capacity.rows_per_read):
            prepared.read(row for block in slab for row in prepared.needed_for(block.rows))
            for block in slab:
                wait_until(capacity.blocks - 1)
                running.add(foremen.submit(solve, block))
        wait_until(0)
