"""A plan carried out: solve what is left, and publish."""

import dataclasses
import json
import logging
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import warn
from ..files.preview import draw_preview
from ..projectors.geometry import is_3d
from ..survey.source import Source
from . import cluster
from .capacity import bytes_per_solve, capacity_for, free_bytes
from .destination import Destination
from .flow import Block, blocks_for, run_blocks, slabs_of, span_of
from .on_disk import OnDisk
from .plan import Plan
from .resuming import require_free, volume_in
from .workspace import PREVIEW, Workspace

log = logging.getLogger("dgm_tomo")

_PART_OF_A_CONE = (
    "only the chosen rows of the cone were used, as the whole does not fit the memory or the mask: slices "
    "whose rays leave those rows are wrong. Widen --slices, or allow more memory"
)


def solve_what_is_left(
    plan: Plan,
    destination: Destination,
    workspace: Workspace,
    client: Any,
    max_memory: float | None,
    slab_size: int | None,
    progress: Callable[[int, int], object],
) -> list[str]:
    """Returns warnings of its own. `max_memory` counts the whole process."""
    source, settings, found = plan.input.source, plan.settings, plan.survey
    volume, done = volume_in(workspace, destination, plan), workspace.finished()[0]
    free, row_bytes = free_bytes(max_memory), plan.input.sinograms.slice_bytes
    blocks, warnings = blocks_for(source, found, set(plan.slices) - done), []
    if blocks and is_3d(source.geometry) and not _whole_cone_serves(plan, free):
        blocks, warnings = [Block(plan.slices, plan.slices)], [_PART_OF_A_CONE]
    if client is not None and not is_3d(source.geometry):  # Dask's own threads fill a worker's cores
        settings = dataclasses.replace(settings, workers=settings.workers or 1)
    scan = found.scan(source, settings, blocks[0].rows if blocks else plan.slices)
    capacity = capacity_for(scan, found, free, row_bytes) if client is None else None
    rows_per_read = slab_size or (capacity.rows_per_read if capacity else 1 + 4 * found.conversion.halo)
    slabs = slabs_of(blocks, rows_per_read)

    unpack = plan.input.sinograms.needs_unpacking and len(slabs) > 1
    source = _ready_to_write(plan, destination, workspace, len(done), unpack, warnings)
    sink = OnDisk(volume, workspace.folder, _shown(plan, workspace, blocks), source.geometry.angles)
    advance = _counter(len(done), len(plan.slices), progress)
    if capacity:
        capacity = dataclasses.replace(capacity, rows_per_read=rows_per_read)
        run_blocks(source, found.conversion, scan, blocks, lambda *end: advance(sink.keep(*end)), capacity)
    else:
        tasks = [
            cluster.Slab(slab, source.trimmed_to(span_of(slab, source, found)), settings, found, sink)
            for slab in slabs
        ]
        cluster.run_on_cluster(tasks, client, advance)
    return warnings


def _whole_cone_serves(plan: Plan, free: float) -> bool:
    source, rows = plan.input.source, plan.input.source.shape[0]
    if len(plan.slices) == rows:
        return True
    if any(np.ndim(image) == 3 and len(image) != rows for image in plan.settings.images.values()):
        return False
    needed = bytes_per_solve(plan.survey.scan(source, plan.settings), plan.survey.grid_size)
    return needed + rows * plan.input.sinograms.slice_bytes <= free


def _ready_to_write(
    plan: Plan,
    destination: Destination,
    workspace: Workspace,
    done: int,
    unpack: bool,
    warnings: list[str],
) -> Source:
    """Checks the disk's room, says what will be done, and gives the source to read from."""
    source, sinograms = plan.input.source, plan.input.sinograms
    rows = span_of(blocks_for(source, plan.survey, plan.slices), source, plan.survey)
    copy = workspace.folder / f"unpacked-{rows.start}-{rows.stop}.tif"
    copy_bytes = len(rows) * sinograms.slice_bytes if unpack and not copy.exists() else 0
    destination.require_space((len(plan.slices) - done) * 4 * plan.survey.size**2 + copy_bytes)
    for line in plan.in_words():
        log.info(line)
    for message in plan.warnings + warnings:
        warn(message)
    if done:
        log.info("Resuming: %d of %d slices are done", done, len(plan.slices))
    if not unpack:
        return source
    log.info("Unpacking the compressed projections, once")
    return dataclasses.replace(source, read=sinograms.unpacked(rows, copy).read)


def _shown(plan: Plan, workspace: Workspace, blocks: list[Block]) -> int:
    """A resumed run may have passed the plan's slice while it meant to show another."""
    left = [row for block in blocks for row in block.wanted]
    return plan.shown if plan.shown in left or not left or (workspace.folder / PREVIEW).exists() else left[0]


def publish(report: dict[str, Any], destination: Destination, workspace: Workspace) -> None:
    (workspace.folder / destination.report.name).write_text(json.dumps(report, indent=1) + "\n")
    with np.load(workspace.folder / PREVIEW) as kept:
        arrays = kept["image"], kept["residual"], kept["residuals"]
        draw_preview(
            workspace.folder / destination.preview.name, str(kept["title"]), *arrays, float(kept["target"])
        )
    require_free(destination, workspace)
    assert workspace.state
    workspace.state["publishing"] = True
    workspace.commit()
    destination.publish(workspace.folder)


def _counter(done: int, total: int, progress: Callable[[int, int], object]) -> Callable[[int], None]:
    lock = threading.Lock()

    def advance(count: int) -> None:
        nonlocal done
        with lock:
            done += count
            progress(done, total)

    advance(0)
    return advance
