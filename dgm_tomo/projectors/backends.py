"""Choose a back end and build its projector."""

from typing import Any

from ..errors import InputError, require_count
from ..geometry.beams import Geometry, as_geometry
from ..geometry.setup import Setup
from ..machine import usable_cores
from ..options import BACKENDS
from . import astra_bridge
from .astra_bridge import from_astra
from .base import Projector
from .devices import load_astra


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
        The detector's size; `rows` for cone beam only. An ASTRA geometry has its own.
    backend
        "auto", "astra-cuda", "astra-cpu", "fourier" or "cone-cpu".
    center
        The rotation axis as a column index, by default the middle.
    size
        The side of the image, by default `columns`. A cone-beam volume has one slice for each row.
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
    setup = Setup(as_geometry(geometry), columns, center, columns if size is None else size, rows)
    return build(setup, choose_backend(setup.geometry, backend), workers or usable_cores())


def backends_for(geometry: Geometry) -> list[str]:
    """The back ends that can run a geometry, in order of preference."""
    return ["astra-cuda", *geometry.cpu_backends]


def choose_backend(geometry: Geometry, backend: str) -> str:
    """The back end to use, with "auto" resolved. An error if it cannot run this geometry here."""
    if backend not in BACKENDS:
        raise InputError(f"backend must be one of {', '.join(BACKENDS)}; got {backend!r}")
    on_cpu = geometry.cpu_backends
    if backend == "auto":
        backend = "astra-cuda" if astra_bridge.has_gpu() or not on_cpu else on_cpu[0]
    if backend == "astra-cuda":
        if not on_cpu and not astra_bridge.has_gpu():
            raise InputError(
                "this 3D ASTRA geometry needs a CUDA GPU: without one, use ConeBeam or ParallelBeam"
            )
        astra_bridge.require_gpu()
    elif backend not in on_cpu:
        raise InputError(f"backend {backend} cannot run this geometry: use {' or '.join(['auto', *on_cpu])}")
    elif backend == "astra-cpu":
        load_astra()
    return backend


def build(setup: Setup, backend: str, threads: int = 1, gpu: int = 0) -> Projector:
    """The projector of a back end that `choose_backend` has accepted."""
    if backend == "fourier":
        from .fourier import FourierFan, FourierParallel

        return FourierParallel(setup) if setup.geometry.rays_are_parallel else FourierFan(setup)
    if backend == "cone-cpu":
        from .cone_cpu import ConeCpu

        return ConeCpu(setup, threads)
    return astra_bridge.astra_projector(setup, gpu if backend == "astra-cuda" else None)
