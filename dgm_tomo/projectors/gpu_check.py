"""Whether `auto` may use the GPU for a scan. No GPU path has run on hardware, so each run tries it first."""

import dataclasses

import numpy as np

from ..errors import Notice
from ..geometry.beams import Geometry
from ..geometry.setup import Setup
from ..options import Options
from ..prepare.stacks import sample_indices
from ..solver.arrays import norm, to_host
from . import astra_bridge, backends, devices
from .astra_batches import BatchedParallel
from .base import Projector

_SIDE, _VIEWS = 24, 7  # of the tiny scan
_TOLERANCE = 0.08  # the models differ by a few per cent, and a shift of half a pixel gives twice this


def with_checked_backend(
    options: Options, geometry: Geometry, gpu: int | None = None
) -> tuple[Options, list[Notice]]:
    """The options with the CPU's back end in place of `auto` if the GPU is unfit, and any warning.

    The theorems need a true transpose, which the GPU lacks.
    """
    if options.backend != "auto" or not astra_bridge.has_gpu():
        return options, []
    notices = [] if options.proved else check_gpus(geometry, gpu)
    on_cpu = dataclasses.replace(options, backend=geometry.cpu_backends[0])
    return on_cpu if notices or options.proved else options, notices


def check_gpus(geometry: Geometry, only: int | None = None) -> list[Notice]:
    """A warning if a GPU's projections of a tiny scan in this geometry are not the CPU's."""
    tiny = geometry.for_views(sample_indices(len(geometry.angles), _VIEWS)).in_miniature(_SIDE)
    setup = Setup(tiny, _SIDE, (_SIDE - 1) / 2 + 1.3, _SIDE, _SIDE // 2 if tiny.is_3d else None)
    for gpu in range(devices.gpu_count()) if only is None else [only]:
        with devices.using(gpu), devices.own_errors():
            difference = _difference(setup, gpu)
        if not difference < _TOLERANCE:
            text = (
                f"the projections of GPU {gpu} differ from the CPU's by {difference:.0%} on a tiny scan, "
                "so the CPU is used, which is slower"
            )
            return [Notice("gpu-differs", text, "run dgm-tomo check, and report it")]
    return []


def _difference(setup: Setup, gpu: int) -> float:
    """The largest relative difference from the CPU, forward or back, of any projector that a run uses."""
    on_cpu, image = backends.build(setup, setup.geometry.cpu_backends[0]), _blobs(setup.image_shape)
    views = on_cpu.forward(image)
    on_gpu: list[Projector] = [backends.build(setup, "astra-cuda", gpu=gpu)]
    if BatchedParallel.suits(setup.geometry):
        on_gpu.append(BatchedParallel(setup, gpu))
    pairs = [(A.forward(devices.upload(image, gpu)), views) for A in on_gpu]
    pairs += [(A.adjoint(devices.upload(views, gpu)), on_cpu.adjoint(views)) for A in on_gpu]
    return float(np.max([norm(to_host(found) - wanted) / (norm(wanted) or 1) for found, wanted in pairs]))


def _blobs(shape: tuple[int, ...]) -> np.ndarray:
    """A smooth image with no symmetry."""
    places = np.moveaxis(np.indices(shape), 0, -1)[..., ::-1]
    middles = np.array([[0.35, 0.4, 0.42], [0.62, 0.7, 0.6]])[:, : len(shape)] * shape[::-1]
    first, second = (np.exp(-np.sum((places - middle) ** 2, axis=-1) / 8) for middle in middles)
    return (first + second / 2).astype(np.float32)
