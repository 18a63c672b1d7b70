"""A run on files: solve what is left of the plan, and publish the volume."""

import dataclasses
import json
import logging
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..cone.slabs import THINNEST_SLAB
from ..errors import Notice, warn
from ..files.writers.preview import SliceStop, draw_preview
from ..files.writers.saving import require_time_axis, write_as
from ..files.writers.volume import Volume
from ..inputs.opening import open_input
from ..options import Options
from ..projectors import devices
from ..run.execution import run_task
from ..run.memory import ROWS_PER_READ, free_bytes
from ..run.progress import Progress, counter, logging_unless
from ..run.schedule import Limits, Schedule, in_groups, make_schedule, with_guide
from ..threads import blas_on_one_thread
from . import cluster
from .destination import Destination
from .earlier import for_later_runs, read_report
from .plan import Plan
from .report import report_of, slice_notices
from .resuming import begin_or_resume, finished_report, is_published, require_free, volume_in
from .workspace import PREVIEW, DiskSink, Workspace

log = logging.getLogger("dgm_tomo")

# A resumed run keeps its slabs if they were cut for up to this times the free memory.
_MEMORY_TOLERANCE = 1.15


def run_job(
    input: str | os.PathLike,
    output: str | os.PathLike,
    options: Options,
    client: Any,
    progress: Progress,
) -> dict[str, Any]:
    """Do the work of `reconstruct_file`, whose options are already checked, and return the report."""
    path, destination = Path(input).expanduser(), Destination(output, options.dtype)
    if options.skip_existing and destination.is_finished and not destination.workspace.exists():
        return _skipped(path, destination, options)
    with logging_unless(options.quiet):
        report, notices = _run(path, destination, options, client, progress)
    for notice in notices:
        warn(notice)
    return report


def _skipped(path: Path, destination: Destination, options: Options) -> dict[str, Any]:
    """The report of an output that is kept, with a warning if it is another input's."""
    report = read_report(destination.report)
    made_from = Path(report.get("folder", ""), report["input"])  # an earlier release gives no folder
    if made_from.resolve() != path.resolve():
        text = f"{destination.volume} is kept, but it was made from {made_from}, not from {path}"
        warn(Notice("other-input", text, "give each input an output of its own"))
    elif not options.quiet:
        log.info("%s is finished already", destination.volume)
    return report


@devices.own_errors()
@blas_on_one_thread()
def _run(
    path: Path, destination: Destination, options: Options, client: Any, progress: Progress
) -> tuple[dict[str, Any], list[Notice]]:
    """The report, and the warnings that have not been raised yet."""
    options = dataclasses.replace(options, resume=options.resume or options.skip_existing)
    destination.require_apart_from([path])
    if options.views_per_frame:
        require_time_axis(destination.volume)
    if not options.resume:
        destination.require_free(options.overwrite)
    workspace = Workspace(destination.workspace)
    with cluster.connect(options.scheduler, client) as client:
        on_gpus = None if client is None else cluster.workers_have_gpus(client, options)
        # A login node has no GPU of its own.
        opened = open_input(path, dataclasses.replace(options, backend="auto") if on_gpus else options)
        destination.require_apart_from(opened.files)
        if (
            on_gpus
            and options.backend == "auto"
            and (wrong := cluster.check_their_gpus(client, opened.source.geometry))
        ):
            on_gpus, opened = False, dataclasses.replace(opened, notices=opened.notices + wrong)
        with workspace.lock():
            if options.resume and (report := finished_report(opened, options, destination, workspace)):
                return report, []
            plan = dataclasses.replace(
                begin_or_resume(path, opened, options, destination, workspace), workers_have_gpus=on_gpus
            )
            if is_published(destination, workspace):
                return read_report(destination.report), []
            notices = _solve_what_is_left(plan, destination, workspace, client, progress)
            records = workspace.finished()[1]
            report = report_of(path, plan, options, records) | for_later_runs(plan, options)
            report["warnings"] += map(str, notices)
            report = publish(report, volume_in(workspace, destination, plan), options, destination, workspace)
    return report, slice_notices(records)


def _solve_what_is_left(
    plan: Plan,
    destination: Destination,
    workspace: Workspace,
    client: Any,
    progress: Progress,
) -> Sequence[Notice]:
    """Solve the slices that are not yet on disk, frame by frame. Returns the schedule's warnings."""
    done, count = workspace.finished()[0], len(plan.slices)
    advance: Callable[[int], object] | None = None
    for k, views in enumerate(plan.frames):
        own = {index for index in plan.slices if index + k * count in done}
        frame = _Frame(plan, k, views, own, workspace, client)
        if advance is None:
            destination.require_space(
                voxels=math.prod(plan.image_shape),
                slices=len(plan.frames) * count,
                done=len(done),
                other_bytes=frame.copy_bytes + frame.scratch_bytes,
            )
            _announce(plan, frame.schedule, frame.scratch_bytes, len(done))
            advance = counter(len(done), len(plan.frames) * count, progress)
        frame.solve(volume_in(workspace, destination, plan), advance)
    return frame.schedule.notices


class _Frame:
    """The work on one volume: the whole scan's, or that of some `views` in a time series."""

    def __init__(
        self, plan: Plan, number: int, views: range, done: set[int], workspace: Workspace, client: Any
    ) -> None:
        self._plan, self._number, self._views, self._done = plan, number, views, done
        self._workspace, self._client = workspace, client
        self._source, options = plan.input.source.for_views(views), plan.options
        self._limits, at_once = _make_engine(plan, workspace, client)
        self.schedule = make_schedule(
            self._source, plan.survey.for_views(views), options, plan.slices, self._limits, done
        )
        tasks, rows = self.schedule.tasks, self.schedule.rows
        reads = len(tasks)
        if tasks and client is None:
            self._scan = tasks[0].scan(self._source)
            capacity = tasks[0].capacity(
                self._source, self._scan, self._limits.memory, self._limits.stored_row_bytes
            )
            self._capacity = dataclasses.replace(
                capacity, rows_per_read=options.slab_size or capacity.rows_per_read
            )
            reads = len(in_groups(tasks[0].blocks, self._capacity.rows_per_read))
        if tasks and tasks[0].slabs:
            reads = math.ceil(len(rows) / ROWS_PER_READ)

        # Compressed projections would be decoded whole for each read.
        sinograms, self._copy = (
            plan.input.sinograms,
            workspace.folder / f"unpacked-{rows.start}-{rows.stop}.tif",
        )
        self._unpacks = sinograms.needs_unpacking and reads > 1
        self.copy_bytes = (
            len(rows) * sinograms.slice_bytes if self._unpacks and not self._copy.exists() else 0
        )
        self.scratch_bytes = self.schedule.scratch_bytes * min(at_once, len(tasks))

    def solve(self, volume: Volume, advance: Callable[[int], object]) -> None:
        plan, workspace, source = self._plan, self._workspace, self._source
        if self._unpacks:
            if not self._copy.exists():
                log.info(
                    "Making a working copy of the projections, so that each is decoded and prepared once"
                )
            read = plan.input.sinograms.working_copy(self.schedule.rows, self._copy).read
            source = dataclasses.replace(plan.input.source, read=read).for_views(self._views)
        if not (tasks := with_guide(self.schedule.tasks, self._source)):
            return
        number = self._number if plan.options.views_per_frame else None
        shown = _preview_slice(plan, workspace, self._done)
        sink = DiskSink(volume, workspace.folder, shown, source.geometry.angles, number)
        if self._client is None:
            run_task(
                tasks[0], source, self._scan, lambda *solved: advance(sink.keep(*solved)), self._capacity
            )
            return
        backend = plan.options.backend if plan.workers_have_gpus is None else plan.backend
        tasks = [
            dataclasses.replace(task, options=dataclasses.replace(task.options, backend=backend))
            for task in tasks
        ]
        cluster.run_on_cluster(tasks, source, sink, self._client, advance)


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
        stored_row_bytes=plan.input.sinograms.slice_bytes // len(plan.frames),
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
        log.info("Resuming: %d of %d slices are done", done, len(plan.frames) * len(plan.slices))


def _preview_slice(plan: Plan, workspace: Workspace, done: set[int]) -> int:
    """The slice for the preview: the plan's, unless a resumed run passed it while meaning to show another."""
    if plan.preview_slice not in done or (workspace.folder / PREVIEW).exists():
        return plan.preview_slice
    return next((index for index in plan.slices if index not in done), plan.preview_slice)


def publish(
    report: dict[str, Any], solved: Volume, options: Options, destination: Destination, workspace: Workspace
) -> dict[str, Any]:
    """Give the volume its data type, write the report and the preview, and move all to their final names.

    Returns the report as it was written: with the output's name, data type, range and clipped share.
    """
    final = dataclasses.replace(solved, path=workspace.folder / destination.volume.name)
    report |= {"output": destination.volume.name, "dtype": options.dtype, "range": None, "clipped": 0.0}
    if options.dtype != "float32":
        final, clipped = write_as(final, solved.read, options.dtype, options.range)
        assert final.scale
        report |= {"range": [final.scale.low, final.scale.high], "clipped": clipped}
    final.finish()
    (workspace.folder / "report").write_text(text := json.dumps(report, indent=1) + "\n")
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
    return json.loads(text)
