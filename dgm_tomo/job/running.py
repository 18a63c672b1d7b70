"""A run on files: solve what is left of the plan, and publish the volume."""

import dataclasses
import json
import logging
import math
import os
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..cone.slabs import THINNEST_SLAB
from ..errors import Notice, warn
from ..files.writers.preview import SliceStop, draw_preview
from ..files.writers.volume import Scale, Volume
from ..inputs.opening import open_input
from ..options import Options
from ..run.execution import run_task
from ..run.memory import ROWS_PER_READ, free_bytes
from ..run.schedule import Limits, Schedule, in_groups, make_schedule, with_guide
from . import cluster
from .destination import Destination
from .plan import Plan
from .report import report_of, slice_notices
from .resuming import begin_or_resume, is_published, require_free, volume_in
from .workspace import PREVIEW, DiskSink, Workspace

log = logging.getLogger("dgm_tomo")

# A resumed run keeps its slabs if they were cut for up to this times the free memory.
_MEMORY_TOLERANCE = 1.15


def run_job(
    input: str | os.PathLike,
    output: str | os.PathLike,
    options: Options,
    client: Any,
    progress: Callable[[int, int], object] | None,
) -> dict[str, Any]:
    """Do the work of `reconstruct_file`, whose options are already checked, and return the report."""
    path, destination = Path(input), Destination(Path(output), options.dtype)
    destination.require_apart_from([path])
    if not options.resume:
        destination.require_free(options.overwrite)
    workspace = Workspace(destination.workspace)
    with cluster.connect(options.scheduler, client) as client:
        on_gpus = None if client is None else cluster.workers_have_gpus(client, options.backend)
        # A login node has no GPU of its own.
        opened = open_input(path, dataclasses.replace(options, backend="auto") if on_gpus else options)
        destination.require_apart_from(opened.files)
        with workspace.lock():
            plan = dataclasses.replace(
                begin_or_resume(path, opened, options, destination, workspace), workers_have_gpus=on_gpus
            )
            if is_published(destination, workspace):
                return json.loads(destination.report.read_text())
            notices = _solve_what_is_left(plan, destination, workspace, client, progress or (lambda *_: None))
            records = workspace.finished()[1]
            report = report_of(path, plan, options, records)
            report["warnings"] += map(str, notices)
            publish(report, volume_in(workspace, destination, plan), options, destination, workspace)
    for notice in slice_notices(records):
        warn(notice)
    return report


def _solve_what_is_left(
    plan: Plan,
    destination: Destination,
    workspace: Workspace,
    client: Any,
    progress: Callable[[int, int], object],
) -> Sequence[Notice]:
    """Schedule and solve the slices that are not yet on disk. Returns the schedule's warnings."""
    source, options, done = plan.input.source, plan.options, workspace.finished()[0]
    limits, at_once = _make_engine(plan, workspace, client)
    schedule = make_schedule(source, plan.survey, options, plan.slices, limits, done)
    tasks, reads = schedule.tasks, len(schedule.tasks)
    if is_local := bool(tasks) and client is None:
        scan = tasks[0].scan(source)
        capacity = tasks[0].capacity(scan, limits.memory, limits.stored_row_bytes)
        capacity = dataclasses.replace(capacity, rows_per_read=options.slab_size or capacity.rows_per_read)
        reads = len(in_groups(tasks[0].blocks, capacity.rows_per_read))
    if tasks and tasks[0].slabs:
        reads = math.ceil(len(schedule.rows) / ROWS_PER_READ)

    # Compressed projections would be decoded whole for each read.
    sinograms, rows = plan.input.sinograms, schedule.rows
    unpack = sinograms.needs_unpacking and reads > 1
    copy = workspace.folder / f"unpacked-{rows.start}-{rows.stop}.tif"
    copy_bytes = len(rows) * sinograms.slice_bytes if unpack and not copy.exists() else 0
    scratch_bytes = schedule.scratch_bytes * min(at_once, len(tasks))
    destination.require_space(
        voxels=plan.survey.size**2,
        slices=len(plan.slices),
        done=len(done),
        other_bytes=copy_bytes + scratch_bytes,
    )
    _announce(plan, schedule, scratch_bytes, len(done))
    if unpack:
        log.info("Making a working copy of the projections, so that each is decoded and prepared once")
        source = dataclasses.replace(source, read=sinograms.working_copy(rows, copy).read)

    tasks = with_guide(tasks, plan.input.source)
    volume = volume_in(workspace, destination, plan)
    sink = DiskSink(volume, workspace.folder, _preview_slice(plan, workspace, done), source.geometry.angles)
    advance = _progress_counter(len(done), len(plan.slices), progress)
    if is_local:
        run_task(tasks[0], source, scan, lambda *solved: advance(sink.keep(*solved)), capacity)
    elif tasks:
        backend = options.backend if plan.workers_have_gpus is None else plan.backend
        tasks = [
            dataclasses.replace(task, options=dataclasses.replace(task.options, backend=backend))
            for task in tasks
        ]
        cluster.run_on_cluster(tasks, source, sink, client, advance)
    return schedule.notices


def _make_engine(plan: Plan, workspace: Workspace, client: Any) -> tuple[Limits, int]:
    """This machine or the cluster, as the schedule sees it, and the number of tasks that it runs at once."""
    free, slab_size = free_bytes(plan.options.memory_cap), plan.options.slab_size
    at_once, for_a_slab, thickest, rows_per_task = 1, free, slab_size, None
    if client is not None:
        at_once, on_a_worker = cluster.threads_and_memory(client)
        for_a_slab = min(free, on_a_worker)
        thickest = slab_size or max(math.ceil(len(plan.slices) / at_once), THINNEST_SLAB)
        rows_per_task = slab_size or 1 + 4 * plan.survey.conversion.halo
    limits = Limits(
        memory=free,
        slab_memory=workspace.keep_value(
            "slab_memory", for_a_slab, lambda before: before <= _MEMORY_TOLERANCE * for_a_slab
        ),
        scratch=workspace.folder,
        stored_row_bytes=plan.input.sinograms.slice_bytes,
        thickest_slab=thickest,
        rows_per_task=rows_per_task,
    )
    return limits, at_once


def _announce(plan: Plan, schedule: Schedule, scratch_bytes: int, done: int) -> None:
    """Log the plan, and raise its warnings."""
    for line in plan.in_words():
        log.info(line)
    for notice in *plan.notices, *schedule.notices:
        warn(notice)
    if scratch_bytes:
        log.info(
            "Slabs that do not fit the memory use %.2g GB of disk beside the output", scratch_bytes / 1e9
        )
    if done:
        log.info("Resuming: %d of %d slices are done", done, len(plan.slices))


def _preview_slice(plan: Plan, workspace: Workspace, done: set[int]) -> int:
    """The slice for the preview: the plan's, unless a resumed run passed it while meaning to show another."""
    if plan.preview_slice not in done or (workspace.folder / PREVIEW).exists():
        return plan.preview_slice
    return next((index for index in plan.slices if index not in done), plan.preview_slice)


def _progress_counter(done: int, total: int, progress: Callable[[int, int], object]) -> Callable[[int], None]:
    """A function that any thread may call with a number of new slices, and that tells `progress` the sum."""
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
    """Give the volume its data type, write the report and the preview, and move all to their final names.

    The output's name, data type, range and clipped share are added to `report`.
    """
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
            workspace.folder / "picture",
            solved,
            SliceStop(str(kept["title"]), *arrays, float(kept["target"])),
        )
    require_free(destination, workspace)
    assert workspace.state
    workspace.state["publishing"] = True
    workspace.commit()
    destination.publish(workspace.folder)


def _scale_for(solved: Volume, options: Options) -> Scale:
    """The integer scale for the user's --range, or else for the volume's least and greatest value."""
    if options.range:
        return Scale(options.dtype, *map(float, options.range.split(":")))
    ends = np.array([(image.min(), image.max()) for image in map(solved.read, solved.slices)], float)
    low, high = float(ends.min()), float(ends.max())
    return Scale(options.dtype, low, high if high > low else low + 1)


def _encode(solved: Volume, final: Volume, scale: Scale) -> float:
    """Write the float32 volume as integers, and return the share of the voxels that lie outside the scale."""
    final.create()
    clipped = 0
    for index in solved.slices:
        image = solved.read(index)
        final.write(index, scale.encode(image))
        clipped += int(np.count_nonzero((image < scale.low) | (image > scale.high)))
    return float(clipped / np.prod(solved.shape, dtype=float))
