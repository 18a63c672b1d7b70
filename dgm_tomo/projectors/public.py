"""`projector`: a scan's forward and back projection, for the user's own algorithms."""

from typing import Any

from ..errors import InputError, require_count, warn
from ..geometry.beams import as_geometry
from ..geometry.setup import Setup
from ..machine import usable_cores
from .astra_bridge import from_astra
from .backends import build, choose_backend
from .base import Projector
from .gpu_check import check_gpus


def projector(
    geometry: Any,
    columns: int | None = None,
    backend: str = "auto",
    *,
    center: float | None = None,
    size: int | None = None,
    rows: int | None = None,
    workers: int | None = None,
) -> Projector:
    """The forward projection of a scan and its transpose, as `.forward(image)` and `.adjoint(sinogram)`.

    Parameters
    ----------
    geometry
        `ParallelBeam`, `FanBeam`, `ConeBeam`, angles in radians, or an ASTRA projection geometry.
    columns, rows
        The detector's size; `rows` for a cone, a helix or a lean only. An ASTRA geometry has its own.
    backend
        "auto", "astra-cuda", "astra-cpu", "fourier" or "cone-cpu".
    center
        The rotation axis as a column index, by default the middle.
    size
        The side of the image, by default `columns`. A volume has one slice for each row, and a helix more.
    workers
        Threads for "cone-cpu", by default all cores.
    """
    if isinstance(geometry, dict):
        geometry, own_rows, own_columns = from_astra(geometry)
        if columns not in (None, own_columns) or rows not in (None, own_rows):
            raise InputError("the ASTRA geometry has another detector size: leave columns and rows out")
        rows, columns = own_rows, own_columns
    require_count("the number of columns", columns)
    assert columns is not None
    if workers is not None:
        require_count("workers", workers)
    center = (columns - 1) / 2 if center is None else center
    geometry = as_geometry(geometry)
    added = geometry.added_slices
    setup = Setup(geometry, columns, center, columns if size is None else size, rows, (added, added))
    chosen = choose_backend(geometry, backend)
    for notice in check_gpus(geometry, only=0) if chosen == "astra-cuda" != backend else ():
        warn(notice)
        chosen = geometry.cpu_backends[0]
    return build(setup, chosen, workers or usable_cores())
