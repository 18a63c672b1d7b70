"""A run on files: solve what is left of the plan, and publish the volume."""

import contextlib
import dataclasses
import json
import logging
import math
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..cone.slabs import THINNEST
from ..errors import Notice, warn
from ..files.writers.preview import Stop, draw_preview
from ..files.writers.volume import Scale, Volume
from ..model.scan import Scan
from ..options import Options
from ..run.execution import ROWS_PER_READ, cone_blocks, run_blocks, scratch_bytes
from ..run.memory import Capacity, bytes_per_solve, capacity_for, free_bytes
from ..run.schedule import Block, blocks_for, slabs_of, span_of
from ..survey.source import Source
from ..survey.survey import in_slabs, with_guide
from . import cluster
from .destination import Destination
from .plan import Plan, make_plan
from .report import report_of, slice_notices
from .resuming import begin_or_resume, is_published, require_free, volume_in
from .workspace import PREVIEW, OnDisk, Workspace

log = logging.getLogger("dgm_tomo")

_WOBBLE = 1.15  # of the free memory: within it, a resumed run keeps its slabs
_PART_OF_A_CONE = Notice(
    "part-of-a-cone",
    "only the chosen rows of the cone were used, as the whole does not fit the memory or the mask: slices "
    "whose rays leave those rows are wrong",
    "Widen --slices, or allow more memory",
)


def run_job(
    input: str | os.PathLike,
    output: str | os.PathLike,
    options: Options,
    client: Any,
    progress: Callable[[int, int], object] | None,
) -> dict[str, Any]:
    """`reconstruct_file`, with its options checked."""
    overwrite, resume, memory = options.overwrite, options.resume, options.memory_cap
    source, destination = Path(input), Destination(Path(output), options.dtype)
    destination.require_apart_from([source])
    if not resume:
        destination.require_free(overwrite)

    workspace = Workspace(destination.workspace)
    with cluster.connected(options.scheduler, client) as client, contextlib.ExitStack() as held:
        on_gpus = None if client is None else cluster.workers_have_gpus(client, options.backend)
        own = dataclasses.replace(options, backend="auto") if on_gpus else options  # a login node has none
        plan = dataclasses.replace(make_plan(source, own), workers_have_gpus=on_gpus)
        destination.require_apart_from(plan.input.files)
        held.enter_context(workspace.held())
        plan = begin_or_resume(plan, options, destination, workspace, overwrite, resume)
        if is_published(destination, workspace):
            return json.loads(destination.report.read_text())
        progress = progress or (lambda done, total: None)
        notices = solve_what_is_left(
            plan, destination, workspace, client, memory, options.slab_size, progress
        )
        records = workspace.finished()[1]
        result = report_of(source, plan, options, records)
        result["warnings"] += map(str, notices)
        publish(result, volume_in(workspace, destination, plan), options, destination, workspace)
    for notice in slice_notices(records):
        warn(notice)
    return result


def solve_what_is_left(
    plan: Plan,
    destination: Destination,
    workspace: Workspace,
    client: Any,
    max_memory: float | None,
    slab_size: int | None,
    progress: Callable[[int, int], object],
) -> list[Notice]:
    """Returns warnings of its own. `max_memory` counts the whole process."""
    source, options = plan.input.source, plan.options.for_solving()
    volume, done = volume_in(workspace, destination, plan), workspace.finished()[0]
    left, free = set(plan.slices) - done, free_bytes(max_memory)
    if in_slabs(source, options):
        work = _cone_work(plan, left, workspace, free, client, slab_size)
    else:
        work = _row_work(plan, left, free, client, slab_size)
    if client is not None and (len(work.reads) > 1 or not source.geometry.is_3d):
        options = dataclasses.replace(options, workers=options.workers or 1)  # Dask's threads fill the cores
    if plan.workers_have_gpus is not None:
        options = dataclasses.replace(options, backend=plan.backend)
    blocks = [block for read in work.reads for block in read]
    source = _ready_to_write(plan, work, destination, workspace, len(done))
    found = with_guide(plan.survey, plan.input.source, plan.options) if blocks else plan.survey
    sink = OnDisk(volume, workspace.folder, _shown(plan, workspace, blocks), source.geometry.angles)
    advance = _counter(len(done), len(plan.slices), progress)
    if client is not None:
        tasks = [
            cluster.Task(read, source.trimmed_to(span_of(read, source, found)), options, found, sink)
            for read in work.reads
        ]
        cluster.run_on_cluster(tasks, client, advance)
    elif work.capacity:
        run_blocks(source, found, work.scan, blocks, lambda *end: advance(sink.keep(*end)), work.capacity)
    return work.notices


@dataclasses.dataclass(frozen=True)
class _Work:
    scan: Scan
    reads: list[list[Block]]
    capacity: Capacity | None  # on this machine
    span: range  # the rows that the run reads, from its very beginning
    reads_often: bool
    notices: list[Notice]
    scratch_bytes: int = 0


def _row_work(plan: Plan, left: set[int], free: float, client: Any, slab_size: int | None) -> _Work:
    source, found = plan.input.source, plan.survey
    blocks, notices = blocks_for(source, found, left), []
    if blocks and source.geometry.is_3d and not _whole_cone_serves(plan, free):
        blocks, notices = [Block(plan.slices, plan.slices)], [_PART_OF_A_CONE]
    scan = found.scan(source, plan.options, blocks[0].rows if blocks else plan.slices)
    capacity = capacity_for(scan, found, free, plan.input.sinograms.slice_bytes) if client is None else None
    rows_per_read = slab_size or (capacity.rows_per_read if capacity else 1 + 4 * found.conversion.halo)
    capacity = capacity and dataclasses.replace(capacity, rows_per_read=rows_per_read)
    reads, span = (
        slabs_of(blocks, rows_per_read),
        span_of(blocks_for(source, found, plan.slices), source, found),
    )
    return _Work(scan, reads, capacity, span, len(reads) > 1, notices)


def _cone_work(
    plan: Plan, left: set[int], workspace: Workspace, free: float, client: Any, slab_size: int | None
) -> _Work:
    source, found, at_once = plan.input.source, plan.survey, 1
    scan = found.scan(source, plan.options)
    if client is not None:
        at_once, each = cluster.threads_and_memory(client)
        free = min(free, each)
        slab_size = slab_size or max(math.ceil(len(plan.slices) / at_once), THINNEST)
    free = workspace.settled("slab_memory", free, lambda before: before <= _WOBBLE * free)
    blocks = cone_blocks(source, scan, found, left, free, True, slab_size)
    span = span_of(blocks, source, found) if blocks else plan.slices
    capacity, scratch = Capacity(1, 1, ROWS_PER_READ, workspace.folder), scratch_bytes(blocks, scan, found)
    reads = [[block] for block in blocks]
    return _Work(
        scan, reads, capacity, span, len(span) > ROWS_PER_READ, [], scratch * min(at_once, len(reads))
    )


def _whole_cone_serves(plan: Plan, free: float) -> bool:
    source, rows = plan.input.source, plan.input.source.shape[0]
    if len(plan.slices) == rows:
        return True
    if any(np.ndim(image) == 3 and len(image) != rows for image in plan.options.images.values()):
        return False
    needed = bytes_per_solve(plan.survey.scan(source, plan.options), plan.survey.grid_size)
    return needed + rows * plan.input.sinograms.slice_bytes <= free


def _ready_to_write(
    plan: Plan, work: _Work, destination: Destination, workspace: Workspace, done: int
) -> Source:
    """Checks the disk's room, says what will be done, and gives the source to read from."""
    source, sinograms, rows = plan.input.source, plan.input.sinograms, work.span
    unpack = sinograms.needs_unpacking and work.reads_often
    copy = workspace.folder / f"unpacked-{rows.start}-{rows.stop}.tif"
    copy_bytes = len(rows) * sinograms.slice_bytes if unpack and not copy.exists() else 0
    destination.require_space(plan.survey.size**2, len(plan.slices), done, copy_bytes + work.scratch_bytes)
    for line in plan.in_words():
        log.info(line)
    for notice in plan.notices + work.notices:
        warn(notice)
    if work.scratch_bytes:
        log.info(
            "Slabs that do not fit the memory use %.2g GB of disk beside the output", work.scratch_bytes / 1e9
        )
    if done:
        log.info("Resuming: %d of %d slices are done", done, len(plan.slices))
    if not unpack:
        return source
    log.info("Making a working copy of the projections, so that each is decoded and prepared once")
    return dataclasses.replace(source, read=sinograms.unpacked(rows, copy).read)


def _shown(plan: Plan, workspace: Workspace, blocks: list[Block]) -> int:
    """A resumed run may have passed the plan's slice while it meant to show another."""
    left = [row for block in blocks for row in block.wanted]
    return plan.shown if plan.shown in left or not left or (workspace.folder / PREVIEW).exists() else left[0]


def _counter(done: int, total: int, progress: Callable[[int, int], object]) -> Callable[[int], None]:
    lock = threading.Lock()

    def advance(count: int) -> None:
        nonlocal done
        with lock:
            done += count
            progress(done, total)

    advance(0)
    return advance


def publish(
    report: dict[str, Any], solved: Volume, options: Options, destination: Destination, workspace: Workspace
) -> None:
    """Adds to the report what storing the volume shows."""
    final = dataclasses.replace(solved, path=workspace.folder / destination.volume.name)
    report |= {"output": destination.volume.name, "dtype": options.dtype, "range": None, "clipped": 0.0}
    if options.dtype != "float32":
        final = dataclasses.replace(final, scale=(scale := _scale_for(solved, options)))
        report |= {"range": [scale.low, scale.high], "clipped": _encode(solved, final, scale)}
    final.finish()
    (workspace.folder / "report").write_text(json.dumps(report, indent=1) + "\n")
    with np.load(workspace.folder / PREVIEW) as kept:
        arrays = kept["image"], kept["residual"], kept["residuals"]
        draw_preview(
            workspace.folder / "picture", solved, Stop(str(kept["title"]), *arrays, float(kept["target"]))
        )
    require_free(destination, workspace)
    assert workspace.state
    workspace.state["publishing"] = True
    workspace.commit()
    destination.publish(workspace.folder)


def _scale_for(solved: Volume, options: Options) -> Scale:
    if options.range:
        return Scale(options.dtype, *map(float, options.range.split(":")))
    ends = np.array([(image.min(), image.max()) for image in map(solved.read, solved.slices)], float)
    low, high = float(ends.min()), float(ends.max())
    return Scale(options.dtype, low, high if high > low else low + 1)


def _encode(solved: Volume, final: Volume, scale: Scale) -> float:
    """Returns the share of the voxels that lie outside the scale."""
    final.create()
    clipped = 0
    for index in solved.slices:
        image = solved.read(index)
        final.write(index, scale.encoded(image))
        clipped += int(np.count_nonzero((image < scale.low) | (image > scale.high)))
    return float(clipped / np.prod(solved.shape, dtype=float))
