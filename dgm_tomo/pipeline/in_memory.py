"""The sink that gathers a volume in memory."""

import math

import numpy as np

from ..ct.outcome import Outcome
from ..ct.results import Reconstruction, gap_warnings, merged_warnings
from ..ct.settings import Settings
from ..machine import require_memory, usable_memory
from ..survey.source import Source
from ..survey.survey import Survey, in_slabs, with_guide
from .blocks import Block, blocks_for
from .capacity import Capacity, capacity_for
from .cones import cone_blocks
from .flow import run_blocks


def solved_in_memory(
    source: Source, settings: Settings, found: Survey, blocks: list[Block] | None = None
) -> Reconstruction:
    """The volume has three axes, and the warnings are those of its slices."""
    scan = found.scan(source, settings)
    first, end = (blocks[0].wanted[0], blocks[-1].wanted[-1] + 1) if blocks else (0, source.shape[0])
    shape = (end - first, *scan.image_shape[-2:])
    free, needed = usable_memory(), 4 * math.prod(shape)
    remedy = "use reconstruct_file, which streams, or a dask array"
    if in_slabs(source, settings):
        require_memory(
            needed, free, "the volume of this cone-beam problem", f"bin the projections, or {remedy}"
        )
        blocks = blocks or cone_blocks(source, scan, found, range(end), 0.8 * (free - needed), may_page=False)
        found, capacity = with_guide(found, source, settings), Capacity(1, 1, 1)
    else:
        capacity = capacity_for(scan, found, free - needed * (needed < free))
        require_memory(needed, free, "the volume", remedy)
    volume, ends = np.empty(shape, np.float32), {}

    def keep(rows: range, outcome: Outcome) -> None:
        volume[rows.start - first : rows.stop - first] = outcome.image
        ends[rows.start] = outcome.result, outcome.gaps, outcome.warnings

    run_blocks(source, found, scan, blocks or blocks_for(source, found), keep, capacity)
    results, gaps, warnings = zip(*(ends[row] for row in sorted(ends)), strict=True)
    messages = gap_warnings(sum(gaps)) + merged_warnings(
        zip(sorted(ends), warnings, strict=True), len(results)
    )
    return Reconstruction(volume, found.center, list(results), messages)
