"""A cone's slabs as blocks: how thick they may be, and their way from a source to a sink."""

import datetime
import functools
import logging
import math
import time
from collections.abc import Collection
from pathlib import Path

from ..cone.reach import in_parts
from ..cone.slabs import Divider, Slab
from ..cone.solving import solve_slab
from ..ct.scan import Scan
from ..errors import InputError
from ..files.frames import runs
from ..machine import held_memory
from ..survey.prepared import Prepared
from ..survey.source import Source
from ..survey.survey import Survey
from .blocks import Block, Sink
from .capacity import free_on_each_gpu
from .retrying import ran_out
from .workers import Workers

ROWS_PER_READ = 8
_QUIET_SECONDS = 20
_ALLOWANCE = 4e7  # bytes for the compiled code, and for what the allocator keeps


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
    divider = Divider(scan, found.extent, 14 if scan.settings.is_tv else 9, 6 + weighted)
    # Each row as stored, and at each stage of its mending.
    row_bytes = (8 + 4 * len(found.conversion.moving_faults)) * math.prod(source.shape[1:])
    aside = _ALLOWANCE + (2 * ROWS_PER_READ + 2 * found.conversion.halo) * row_bytes
    parts = runs(sorted(wanted))
    needed = max(aside + divider.least_bytes(parts, may_page), _ALLOWANCE / 2 + _guide_bytes(scan, found))
    if needed > free:
        raise InputError(_refusal(needed, free, may_page))
    room = free - aside
    room = max(min(room, free_on_each_gpu(scan)), divider.least_bytes(parts, may_page))
    return [
        Block(slab.rows, slab.slices, slab=slab) for slab in divider.divided(parts, room, may_page, thickest)
    ]


def _guide_bytes(scan: Scan, found: Survey) -> int:
    """Five fan-beam slices, and their transform's grids."""
    images = 5 * (14 if scan.settings.is_tv else 7) + 52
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
    divider = Divider(scan, found.extent, 22 if scan.settings.is_tv else 9, 8)
    return max((divider.array_bytes(b.slab) for b in blocks if b.slab and b.slab.paged), default=0)


def run_slabs(
    source: Source, found: Survey, scan: Scan, blocks: list[Block], sink: Sink, scratch: Path | None
) -> None:
    """One at a time, each on all cores."""
    slabs, guide = [block.slab for block in blocks if block.slab], found.guide
    clock, divider = _Clock(slabs), Divider(scan, found.extent, 0, 0)

    def solve(slab: Slab) -> None:
        assert guide
        rows = Prepared(source, found.conversion).streamed(slab.rows, ROWS_PER_READ, workers.for_each)
        on_step = functools.partial(clock.tell, slab)
        sink(slab.slices, solve_slab(slab, rows, scan, guide, scratch, workers, on_step))

    with Workers(scan.cores) as workers:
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
