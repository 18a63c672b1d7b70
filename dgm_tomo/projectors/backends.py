"""Choose a back end and build its projector."""

from ..errors import InputError
from ..geometry.beams import Geometry
from ..geometry.setup import Setup
from ..options import BACKENDS
from . import astra_bridge
from .astra_batches import BatchedParallel
from .base import Projector, Sharpened
from .devices import load_astra


def backends_for(geometry: Geometry) -> list[str]:
    """The back ends that can run a geometry, in order of preference."""
    return ["astra-cuda", *geometry.cpu_backends]


def choose_backend(geometry: Geometry, backend: str) -> str:
    """The back end to use, with "auto" resolved. An error if it cannot run this geometry here."""
    if backend not in BACKENDS:
        raise InputError(f"backend must be one of {', '.join(BACKENDS)}; got {backend!r}")
    on_cpu = geometry.cpu_backends
    if backend == "auto":
        backend = "astra-cuda" if astra_bridge.has_gpu() else on_cpu[0]
    if backend == "astra-cuda":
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
    if setup.geometry.curved:
        from .curved import Curved

        return Curved(setup, lambda flat: build(flat, backend, threads, gpu))
    if backend == "cone-cpu":
        from .cone_cpu import ConeCpu

        return ConeCpu(setup, threads)
    return astra_bridge.astra_projector(setup, gpu if backend == "astra-cuda" else None)


def operator(setup: Setup, backend: str, threads: int = 1, gpu: int | None = None) -> Projector:
    """The A of a run: the back end's projector with its own blur undone, so that all give the same image."""
    geometry = setup.geometry
    if gpu is not None and BatchedParallel.suits(geometry):
        plain: Projector = BatchedParallel(setup, gpu)
    else:
        plain = build(setup, backend, threads, gpu or 0)
    blur = astra_bridge.own_blur(setup, gpu is not None) if backend.startswith("astra") else None
    return plain if blur is None else Sharpened(plain, blur)
