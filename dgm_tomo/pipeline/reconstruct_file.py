"""`reconstruct_file`: file in, file out."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import require_count, warn
from . import engines, report
from .destination import Destination
from .job import Job
from .options import bytes_from, split_options
from .plan import make_plan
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
        A TIFF stack, a folder or glob of TIFF files, or an HDF5 file.
    output
        A name ending in .tif or .zarr, or one with no suffix for a folder of slices.
    angles
        Radians, a geometry, an angle file's path, or "START:STOP" in degrees. HDF5 files have their own.
    overwrite, resume
        Replace an existing output; continue an interrupted run.
    scheduler, client
        The address of a Dask scheduler, or a `distributed.Client`.
    max_memory, slab_size
        A cap in bytes, or a text such as "4G"; the slices read at once.
    progress
        Called with the number of finished slices and their total, from any thread.
    **options
        Those of `reconstruct`, and every other flag of `dgm-tomo reconstruct` with underscores for
        hyphens: `flats`, `darks`, `values`, `layout`, `slices`, `remove_stripes`, `geometry` and so on.
        `flats`, `darks`, `support` and `weights` are paths or arrays; `weights` is (angles, columns).

    Returns
    -------
    dict
        The report, as written beside the volume. Its warnings are also raised as `DgmWarning`.
    """
    reading, settings = split_options({"angles": angles, **options})
    if slab_size is not None:
        require_count("slab_size", slab_size)
    memory = None if max_memory is None else bytes_from(max_memory)
    source, destination = Path(input), Destination(Path(output))
    destination.require_apart_from([source])
    if not resume:
        destination.require_free(overwrite)
    plan = make_plan(source, reading, settings)
    destination.require_apart_from(plan.files)

    workspace = Workspace(destination.workspace)
    with engines.connected(scheduler, client) as client, workspace.held():
        job = Job(plan, destination, workspace)
        job.start(report.identity_of(plan, reading, settings), overwrite, resume)
        if job.is_published:
            return json.loads(destination.report.read_text())
        job.solve(client, memory, slab_size, progress or (lambda done, total: None))
        records = workspace.finished()[1]
        result = report.report_of(source, job.plan, reading, settings, records)
        job.publish(result)
    for message in report.slice_warnings(records):
        warn(message)
    return result
