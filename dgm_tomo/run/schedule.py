"""The one schedule of blocks: which rows are solved together, for every engine.

Blocks are fixed by row number, so that a row's image is the same in any run that includes it. A cone goes
in slabs where its options allow, and is otherwise one block.
"""

import dataclasses
import functools
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..cone.guide import GUIDE_ROWS, Guide, fan_of, guide_from
from ..cone.orbit_guide import GUIDE_SLICES, guide_from_slab
from ..cone.slabs import Slab, overlap
from ..errors import Notice
from ..files.frames import runs
from ..model.coupling import FEWEST_ROWS, halo_for
from ..model.data import SAMPLE_ROWS, ProblemData
from ..model.scan import Scan
from ..options import Options
from ..projectors import devices
from ..recon.leader import Leader, leader_from
from ..survey.conversion import PreparedRows, with_halo
from ..survey.source import Source
from ..survey.survey import Survey
from ..threads import Executor
from .memory import (
    ROWS_PER_READ,
    Capacity,
    capacity_for,
    scratch_bytes,
    slabs_at_once,
    slabs_within,
    solve_bytes,
)
from .scaling import scaled_options

_PART_OF_A_CONE = Notice(
    "part-of-a-cone",
    "only the chosen rows of the cone were used, as the whole does not fit the memory or the mask: slices "
    "whose rays leave those rows are wrong",
    "Widen --slices, or allow more memory",
)


@dataclass(frozen=True)
class Block:
    """Rows that may depend on each other and on no others, and the slices that are wanted of them."""

    rows: range  # with any halo, whose slices other blocks deliver
    wanted: Sequence[int]
    coupled: bool = False
    slab: Slab | None = None  # if it is part of a cone


@dataclass(frozen=True)
class Limits:
    """What the schedule must know of whatever will run it. Memory is in bytes."""

    memory: float  # free, for a cone that must be solved whole
    slab_memory: float  # free, for one slab
    scratch: Path | None = None  # a folder for slabs that do not fit the memory
    stored_row_bytes: int = 0  # that reading a row takes
    thickest_slab: int | None = None
    rows_per_task: int | None = None  # None keeps all blocks in one task, for this process


@dataclass(frozen=True, eq=False)
class Task:
    """Blocks, with all but the source that a process needs to solve them."""

    blocks: list[Block]
    survey: Survey
    options: Options
    scratch: Path | None
    guide: Guide | None = None  # of slabs; `with_guide` adds it
    guide_slab: Slab | None = None  # in an orbit, the one on which the guide is measured
    leader: Leader | None = None  # of coupled blocks; likewise

    @property
    def slabs(self) -> list[Slab]:
        return [block.slab for block in self.blocks if block.slab]

    @property
    def slices(self) -> list[int]:
        """The slices that it delivers."""
        return [index for block in self.blocks for index in block.wanted]

    def rows(self, source: Source) -> range:
        """The rows that are read for it."""
        return _rows_read(self.blocks, source, self.survey)

    def scan(self, source: Source) -> Scan:
        """The scan of which its blocks are parts. A cone that is one block has only that block's rows."""
        options = scaled_options(self.options, self.survey.conversion.scale)
        return self.survey.scan(source, options, None if self.slabs else self.blocks[0].rows)

    def capacity(self, source: Source, scan: Scan, free: float, stored_row_bytes: int = 0) -> Capacity:
        """How much of it may be under way within `free` bytes. Slabs were cut to fit."""
        if self.slabs:
            at_once = slabs_at_once(self.slabs, source, scan, self.survey, free)
            return Capacity(threads=scan.cores, blocks=at_once, rows_per_read=ROWS_PER_READ)
        return capacity_for(scan, self.survey, free, stored_row_bytes)


@dataclass(frozen=True)
class Schedule:
    """The tasks that are left of a run."""

    tasks: list[Task]
    rows: range  # that the run reads
    scratch_bytes: int = 0  # that one task keeps on disk
    notices: Sequence[Notice] = ()


def make_schedule(
    source: Source,
    survey: Survey,
    options: Options,
    slices: range,
    limits: Limits,
    done: Collection[int] = (),
) -> Schedule:
    """The tasks that give those `slices`, but for any that are `done`."""
    left, on_disk, notices, guide_slab = set(slices).difference(done), 0, [], None
    if not left:
        return Schedule([], slices)
    if _goes_in_slabs(source, options):
        scan, may_page = survey.scan(source, options), limits.scratch is not None
        slabs = slabs_within(
            limits.slab_memory,
            source,
            scan,
            survey,
            slices=runs(sorted(left)),
            may_page=may_page,
            thickest=limits.thickest_slab,
        )
        blocks = [Block(slab.rows, slab.slices, slab=slab) for slab in slabs]
        if source.geometry.is_orbit:
            count = source.slice_count(options)
            first = max(min(survey.richest_row - GUIDE_SLICES // 2, count - GUIDE_SLICES), 0)
            near = [range(count)[first : first + GUIDE_SLICES]]
            guide_slab = slabs_within(limits.slab_memory, source, scan, survey, near, may_page, GUIDE_SLICES)[
                0
            ]
            slabs = [*slabs, guide_slab]
        rows, on_disk = _rows_read(blocks, source, survey), scratch_bytes(slabs, scan, survey)
    else:
        blocks = _blocks_of_rows(source, survey, options, left)
        # Counted from the run's beginning, so that a resumed run finds its working copy of them.
        rows = _rows_read(_blocks_of_rows(source, survey, options, slices), source, survey)
        if source.geometry.is_3d and not _can_solve_whole_cone(source, survey, options, slices, limits):
            blocks, notices = [Block(slices, slices)], [_PART_OF_A_CONE]

    groups, options = [blocks], options.for_solving()
    if limits.rows_per_task:
        groups = [[block] for block in blocks] if blocks[0].slab else in_groups(blocks, limits.rows_per_task)
        if len(groups) > 1 or not source.geometry.is_3d:  # the engine's own threads fill the cores
            options = dataclasses.replace(options, workers=options.workers or 1)
    return Schedule(
        [Task(group, survey, options, limits.scratch, guide_slab=guide_slab) for group in groups],
        rows,
        scratch_bytes=on_disk,
        notices=notices,
    )


def with_guide(tasks: list[Task], source: Source) -> list[Task]:
    """The tasks with what their slabs or coupled blocks follow. That solves a few rows, so call this last."""
    if not tasks:
        return tasks
    survey, options, count = tasks[0].survey, tasks[0].options, source.shape[0]

    def around_richest(scan: Scan, rows: int) -> list[ProblemData]:
        first = max(min(survey.richest_row - rows // 2, count - rows), 0)
        return PreparedRows(source, survey.conversion).slices(scan, range(count)[first : first + rows])

    if slab := tasks[0].guide_slab:
        guide = _guide_of_orbit(slab, tasks[0], source)
        return [dataclasses.replace(task, guide=guide) for task in tasks]
    if tasks[0].slabs:
        slices = around_richest(fan_of(tasks[0].scan(source)), GUIDE_ROWS)
        guide = guide_from(slices, survey.extent, survey.richest_row)
        return [dataclasses.replace(task, guide=guide) for task in tasks]
    # One material's slices each have a start of their own.
    if not (0 < survey.coupled_rows < count and options.stops_itself) or survey.material:
        return tasks
    leader = leader_from(around_richest(tasks[0].scan(source), SAMPLE_ROWS))
    return [dataclasses.replace(task, leader=leader) for task in tasks]


@devices.own_errors()
def _guide_of_orbit(slab: Slab, task: Task, source: Source) -> Guide:
    """The guide that is measured on that slab."""
    scan = task.scan(source)
    prepared = functools.partial(PreparedRows.of_views, source, task.survey.conversion, slab.views)
    middle = slab.rows.start + len(slab.rows) // 2
    rows = overlap(range(middle - GUIDE_ROWS // 2, middle + GUIDE_ROWS // 2 + 1), slab.rows)
    fans = prepared().slices(fan_of(scan, slab.views), rows)
    with Executor(scan.cores) as executor:
        streamed = prepared().stream(slab.rows, ROWS_PER_READ, executor.for_each)
        return guide_from_slab(slab, streamed, fans, scan, task.survey.extent, task.scratch, executor)


def in_groups(blocks: list[Block], rows: int) -> list[list[Block]]:
    """The blocks in consecutive groups, each of just enough blocks to hold that many rows."""
    count = -(-rows // len(blocks[0].rows)) if blocks else 1
    return [blocks[start : start + count] for start in range(0, len(blocks), count)]


def _goes_in_slabs(source: Source, options: Options) -> bool:
    """Whether this is a cone whose options tie no voxel to all others, or to one whole grid."""
    is_local = options.penalty_description.halo is not None and options.precondition and not options.proved
    has_grid = (
        source.projector
        or (options.thickness and not source.geometry.is_laminography)
        or any(np.ndim(image) == 3 for image in options.images.values())
    )
    return source.geometry.has_slabs and source.shape[0] >= FEWEST_ROWS and is_local and not has_grid


def _blocks_of_rows(source: Source, survey: Survey, options: Options, wanted: Collection[int]) -> list[Block]:
    """The blocks that hold any `wanted` slice, for a scan that does not go in slabs."""
    rows = range(source.shape[0])
    if source.geometry.is_3d:
        return [Block(rows, sorted(wanted))]
    halo = halo_for(options.penalty_description) if survey.coupled_rows else survey.smoothing_rows
    length = survey.coupled_rows or source.block_rows
    blocks = (
        Block(
            rows[max(start - halo, 0) : start + length + halo],
            [row for row in rows[start : start + length] if row in wanted],
            bool(survey.coupled_rows),
        )
        for start in rows[::length]
    )
    return [block for block in blocks if block.wanted]


def _can_solve_whole_cone(
    source: Source, survey: Survey, options: Options, slices: range, limits: Limits
) -> bool:
    """Whether some slices of a cone can be cut from the whole, which must fit the memory and any mask."""
    rows = source.shape[0]
    if len(slices) == rows or source.geometry.is_orbit:  # whose slices each need many rows
        return True
    if any(np.ndim(image) == 3 and len(image) != rows for image in options.images.values()):
        return False
    return solve_bytes(survey.scan(source, options), survey) + rows * limits.stored_row_bytes <= limits.memory


def _rows_read(blocks: list[Block], source: Source, survey: Survey) -> range:
    """The rows from the first block to the last, with the neighbours that their corrections need."""
    return with_halo(
        range(min(block.rows.start for block in blocks), max(block.rows.stop for block in blocks)),
        survey.conversion.halo,
        source.shape[0],
    )
