"""ASTRA's projectors, on the CPU and the GPU, with guards against its silent failures."""

import contextlib
import importlib.util
import threading
import weakref
from collections import defaultdict
from typing import Any

import numpy as np

from ..errors import InputError
from ..solver.arrays import Array, namespace
from . import devices
from .astra_geometry import to_astra
from .astra_library import load_astra
from .base import Projector
from .geometry import Setup

# ASTRA's kernels keep their geometry in the GPU's constant memory, so calls must take turns.
_turns: dict[int, threading.Lock] = defaultdict(threading.Lock)


def astra_installed() -> bool:
    return importlib.util.find_spec("astra") is not None


def has_gpu() -> bool:
    try:
        return bool(load_astra().use_cuda())
    except InputError:
        return False


def require_gpu() -> None:
    # Without a GPU, ASTRA's 3D calls kill the process and its 2D ones do nothing.
    if not load_astra().use_cuda():
        raise InputError("ASTRA finds no CUDA GPU: use a CPU back end (backend auto picks one)")


class AstraProjector(Projector):
    """`gpu` is the device's index, or None on the CPU. `mirrored` undoes ASTRA's 3D row order."""

    def __init__(
        self, identity: int, three_d: bool, gpu: int | None, voxel_size: float, mirrored: bool
    ) -> None:
        astra = load_astra()
        self._module = astra.projector3d if three_d else astra.projector
        self._identity, self._gpu, self._mirrored = identity, gpu, mirrored
        super().__init__(
            "astra-cpu" if gpu is None else "astra-cuda",
            tuple(astra.geom_size(self._module.volume_geometry(identity))),
            tuple(astra.geom_size(self._module.projection_geometry(identity))),
            voxel_size,
        )

    def _stays_on_device(self, array: Array) -> bool:
        return self._gpu is not None and devices.is_on_gpu(array)

    def _forward(self, image: Array) -> Array:
        return self._run(self._module.direct_FP, self._mirror(image), self.data_shape)

    def _adjoint(self, sinogram: Array) -> Array:
        return self._mirror(self._run(self._module.direct_BP, sinogram, self.image_shape))

    def _mirror(self, volume: Array) -> Array:
        return namespace(volume).flip(volume, axis=1) if self._mirrored else volume

    def _run(self, call: Any, source: Array, shape: tuple[int, ...]) -> Array:
        xp = namespace(source)
        # ASTRA needs contiguous, writeable input, and does not always check the first.
        if isinstance(source, np.ndarray):
            source = np.require(source, requirements=["C", "W"])
        else:
            source = devices.contiguous(source)
        out = xp.full(shape, xp.nan, dtype=xp.float32)  # a failed call leaves it untouched, and says nothing
        with contextlib.nullcontext() if self._gpu is None else _turns[self._gpu]:
            devices.synchronize(source)
            call(self._identity, source, out=out)
            devices.synchronize(source)
        if xp.any(xp.isnan(out)) and xp.all(xp.isfinite(source)):
            raise RuntimeError("ASTRA's projection failed: check the GPU's memory and run `dgm-tomo check`")
        return out


def astra_projector(setup: Setup, gpu: int | None, stacked: int | None = None) -> AstraProjector:
    """A new ASTRA projector, freed with the returned object."""
    astra = load_astra()
    geometry = to_astra(setup, stacked)
    slices = (stacked,) if stacked else setup.image_shape[:-2]
    options: dict[str, Any] | None
    if gpu is None:
        kind, options = "linear" if geometry["type"] == "parallel_vec" else "line_fanflat", None
    else:
        require_gpu()
        kind, options = ("cuda3d", {"GPUindex": [gpu]}) if slices else ("cuda", {"GPUindex": gpu})
    identity = astra.create_projector(
        kind, geometry, astra.create_vol_geom(setup.size, setup.size, *slices), options
    )
    projector = AstraProjector(identity, bool(slices), gpu, setup.geometry.voxel_size, mirrored=bool(slices))
    weakref.finalize(projector, projector._module.delete, identity)
    return projector


def borrowed_projector(identity: int) -> AstraProjector:
    """A projector that the user made, in ASTRA's own units and orientation. It stays theirs to free."""
    astra = load_astra()
    for module in astra.projector, astra.projector3d:
        try:
            module.volume_geometry(identity)
        except astra.log.AstraError:
            continue
        on_gpu = module.is_cuda(identity)
        if on_gpu:
            require_gpu()
        return AstraProjector(identity, module is astra.projector3d, 0 if on_gpu else None, 1, mirrored=False)
    raise InputError(f"{identity} is not the id of an ASTRA projector: use astra.create_projector's result")
