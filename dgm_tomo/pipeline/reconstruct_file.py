"""`reconstruct_file`: file in, file out."""

import contextlib
import dataclasses
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import require_count, warn
from . import cluster, report
from .destination import Destination
from .job import solve_what_is_left
from .options import bytes_from, split_options
from .plan import make_plan
from .publishing import publish
from .resuming import begin_or_resume, is_published, volume_in
from .workspace import Workspace


def reconstruct_file(
    input: str | os.PathLike,
    output: str | os.PathLike,
    angles: Any = None,
    *,
    overwrite: bool = False,
    resume: bool = False,
    scheduler: str | None = None,
    client: Any = None,
    max_memory: str | float | None = None,
    slab_size: int | None = None,
    progress: Callable[[int, int], object] | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Reconstruct a scan on disk, slab by slab, and write the volume with its report and preview.

    Parameters
    ----------
    input
        A TIFF stack, a folder or glob of TIFF files, an HDF5 or MRC file, or a scanner's .xtekct, .txrm
        or .log.
    output
        A name ending in .tif or .zarr, or one with no suffix for a folder of slices.
    angles
        Radians, a geometry, an angle file's path, or "START:STOP" in degrees. By default the input's own.
    overwrite, resume
        Replace an existing output; continue an interrupted run.
    scheduler, client
        The address of a Dask scheduler, or a `distributed.Client`.
    max_memory, slab_size
        A cap in bytes, or a text such as "4G"; the slices read at once, rounded up to whole blocks.
    progress
        Called with the number of finished slices and their total, from any thread.
    **options
        Those of `reconstruct`, and every other flag of `dgm-tomo reconstruct` with underscores for
        hyphens: `flats`, `darks`, `values`, `layout`, `slices`, `remove_stripes`, `geometry`, `axis`, `bin`,
        `dtype`, `range` ("LOW:HIGH" or a pair), `delta_beta` and so on.
        `flats`, `flats_after`, `darks`, `support` and `weights` are paths or arrays; `weights` is
        (angles, columns). `correct` is "auto" by default.

    Returns
    -------
    dict
        The report, as written beside the volume. Its warnings are also raised as `DgmWarning`.
    """
    reading, settings = split_options({"angles": angles, **options})
    if slab_size is not None:
        require_count("slab_size", slab_size)
    memory = None if max_memory is None else bytes_from(max_memory)
    source, destination = Path(input), Destination(Path(output), reading.dtype)
    destination.require_apart_from([source])
    if not resume:
        destination.require_free(overwrite)

    workspace = Workspace(destination.workspace)
    with cluster.connected(scheduler, client) as client, contextlib.ExitStack() as held:
        on_gpus = None if client is None else cluster.workers_have_gpus(client, settings.backend)
        own = dataclasses.replace(settings, backend="auto") if on_gpus else settings  # a login node has none
        plan = dataclasses.replace(make_plan(source, reading, own, memory), workers_have_gpus=on_gpus)
        destination.require_apart_from(plan.input.files)
        held.enter_context(workspace.held())
        plan = begin_or_resume(plan, (reading, settings), destination, workspace, overwrite, resume)
        if is_published(destination, workspace):
            return json.loads(destination.report.read_text())
        progress = progress or (lambda done, total: None)
        doubts = solve_what_is_left(plan, destination, workspace, client, memory, slab_size, progress)
        records = workspace.finished()[1]
        result = report.report_of(source, plan, reading, settings, records)
        result["warnings"] += doubts
        publish(result, volume_in(workspace, destination, plan), reading, destination, workspace)
    for message in report.slice_warnings(records):
        warn(message)
    return result
