"""The one way through: blocks of rows from a source, solved, to a sink."""

import threading
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass

from ..ct.block import solve_block, solve_coupled_block
from ..ct.outcome import Outcome
from ..ct.scan import Scan
from ..projectors.geometry import is_3d
from ..survey.conversion import Conversion
from ..survey.coupling import HALO
from ..survey.prepared import Prepared, around
from ..survey.source import Source
from ..survey.survey import Survey
from .capacity import Capacity
from .workers import Workers

Sink = Callable[[range, Outcome], object]  # takes rows that were solved together, from any thread


@dataclass(frozen=True)
class Block:
    """Rows that may depend on each other and on no others, and those of them that are asked for."""

    rows: range
    wanted: Sequence[int]
    coupled: bool = False  # `rows` then include a halo, which other blocks deliver


def blocks_for(source: Source, found: Survey, wanted: Collection[int] | None = None) -> list[Block]:
    """Fixed by row number, so that a row's image is the same in any run that includes it."""
    rows, halo = range(source.shape[0]), HALO if found.coupled_rows else 0
    length = len(rows) if is_3d(source.geometry) else found.coupled_rows or source.block_rows
    blocks = (
        Block(
            rows[max(start - halo, 0) : start + length + halo],
            [row for row in rows[start : start + length] if wanted is None or row in wanted],
            bool(found.coupled_rows),
        )
        for start in rows[::length]
    )
    return [block for block in blocks if block.wanted]


def span_of(blocks: list[Block], source: Source, found: Survey) -> range:
    """The rows that are read for them."""
    return around(range(blocks[0].rows.start, blocks[-1].rows.stop), found.conversion.halo, source.shape[0])


def slabs_of(blocks: list[Block], rows: int) -> list[list[Block]]:
    """Blocks that are read at once: as few as hold that many rows."""
    count = -(-rows // len(blocks[0].rows)) if blocks else 1
    return [blocks[start : start + count] for start in range(0, len(blocks), count)]


def run_blocks(
    source: Source, conversion: Conversion, scan: Scan, blocks: list[Block], sink: Sink, capacity: Capacity
) -> None:
    """Reads on the caller's thread, while earlier blocks are being solved."""
    running: set[Future] = set()

    def wait_until(most_running: int) -> None:
        while len(running) > most_running:
            for task in wait(running, return_when=FIRST_COMPLETED).done:
                running.remove(task)
                task.result()

    prepared, lock = Prepared(source, conversion), threading.Lock()
    uses = Counter(row for block in blocks for row in prepared.needed_for(block.rows))

    def solve(block: Block) -> None:
        # A cone's rows are one problem.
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
