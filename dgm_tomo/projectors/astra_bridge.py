"""ASTRA's projectors and geometries, on the CPU and the GPU, with guards against its silent failures."""

import contextlib
import importlib.util
import math
import threading
import weakref
from collections import defaultdict
from typing import Any

import numpy as np

from ..errors import DeviceError, InputError
from ..geometry.beams import ConeBeam, FanBeam, Geometry, ParallelBeam, VectorBeam
from ..geometry.setup import Setup
from ..solver.arrays import Array, like, namespace
from . import devices
from .base import Projector
from .devices import load_astra

# ASTRA's kernels keep their geometry in the GPU's constant memory, so calls must take turns.
_turns: dict[int, threading.Lock] = defaultdict(threading.Lock)


_LINE_BYTES = 512  # to a multiple of which CUDA pads a line of values
_FEWEST_PLANES = 64  # of the volume and of the views, that ASTRA should have room for when it cuts them


def astra_installed() -> bool:
    return importlib.util.find_spec("astra") is not None


def has_gpu() -> bool:
    try:
        return bool(load_astra().use_cuda())
    except InputError:
        return False


def require_gpu(index: int | None = None) -> None:
    """Raise unless ASTRA finds a CUDA GPU, and one of that index if it is given."""
    # Without a GPU, ASTRA's 3D calls kill the process and its 2D ones do nothing.
    if not load_astra().use_cuda():
        raise InputError("ASTRA finds no CUDA GPU: use a CPU back end (backend auto picks one)")
    if index is not None and index not in range(count := devices.gpu_count()):
        raise InputError(f"there is no GPU {index!r}: choose one from 0 to {count - 1}")


class AstraProjector(Projector):
    """One of ASTRA's projectors, by its id.

    `gpu` is the device's index, or None on the CPU. `mirrored` undoes ASTRA's 3D row order. `selects` makes
    that GPU ASTRA's for each call, as its 3D calls ignore the projector's own index.
    """

    def __init__(
        self, identity: int, three_d: bool, gpu: int | None, voxel_size: float, mirrored: bool, selects: bool
    ) -> None:
        astra = load_astra()
        self._module = astra.projector3d if three_d else astra.projector
        self._identity, self.gpu, self._mirrored = identity, gpu, mirrored
        self._three_d, self._selects = three_d, selects
        self.is_oblique = False  # whether the back projection is given the rays' obliquity, which it lacks
        self._geometries = self._module.volume_geometry(identity), self._module.projection_geometry(identity)
        image_shape, data_shape = (tuple(astra.geom_size(geometry)) for geometry in self._geometries)
        super().__init__("astra-cpu" if gpu is None else "astra-cuda", image_shape, data_shape, voxel_size)

    def _stays_on_device(self, array: Array) -> bool:
        return self.gpu is not None and devices.is_on_gpu(array)

    def _forward(self, image: Array) -> Array:
        return self._run("FP", self._mirror(image), self.data_shape)

    def _adjoint(self, sinogram: Array) -> Array:
        if self.is_oblique:
            sinogram = sinogram * _obliquity(self._geometries[1], sinogram)
        return self._mirror(self._run("BP", sinogram, self.image_shape))

    def _mirror(self, volume: Array) -> Array:
        return namespace(volume).flip(volume, axis=1) if self._mirrored else volume

    def _run(self, way: str, source: Array, shape: tuple[int, ...]) -> Array:
        """Project forward ("FP") or back ("BP"). A GPU that fails gets a second try, with memory released."""
        xp = namespace(source)
        # ASTRA needs contiguous, writeable input, and does not always check the first.
        if isinstance(source, np.ndarray):
            source = np.require(source, requirements=["C", "W"])
        else:
            source = devices.contiguous(source)
        out = xp.empty(shape, dtype=xp.float32)
        with contextlib.nullcontext() if self.gpu is None else _turns[self.gpu]:
            if self._try_projecting(way, source, out):
                return out
            if self.gpu is not None:
                devices.release_memory(self.gpu)
                if self._try_projecting(way, source, out):
                    return out
        raise DeviceError("ASTRA's projection failed, most likely for want of GPU memory")

    def _try_projecting(self, way: str, source: Array, out: Array) -> bool:
        """Project into `out`, and say whether that worked."""
        astra, xp = load_astra(), namespace(source)
        out[...] = xp.nan  # a failed 2D call leaves it untouched, and says nothing
        if self._selects:
            astra.set_gpu_index(self.gpu)
        if self._three_d and isinstance(source, np.ndarray) and not self._has_room_for_copies():
            return False
        devices.synchronize(source)
        try:
            if self._three_d:
                self._call_3d(way, *((source, out) if way == "FP" else (out, source)))
            else:
                getattr(self._module, f"direct_{way}")(self._identity, source, out=out)
        except astra.log.AstraError:
            return False
        devices.synchronize(source)
        return not xp.any(xp.isnan(out)) or not xp.all(xp.isfinite(source))

    def _has_room_for_copies(self) -> bool:
        """Whether ASTRA can copy host arrays to the GPU. In 3D, an allocation that fails ends the process.

        It cuts the work to nine tenths of the free memory, but forgets that each line of values is padded.
        """
        with devices.using(self.gpu):
            free, shapes = devices.unused_bytes(), (self.image_shape, self.data_shape)
        lines = [_LINE_BYTES * math.ceil(4 * shape[-1] / _LINE_BYTES) for shape in shapes]
        planes = [line * shape[1] for line, shape in zip(lines, shapes, strict=True)]
        whole = sum(plane * shape[0] for plane, shape in zip(planes, shapes, strict=True))
        can_be_cut = all(line < 4 * 1.05 * shape[-1] for line, shape in zip(lines, shapes, strict=True))
        # The input is there twice, once as a texture.
        return free > 2.3 * (min(whole, _FEWEST_PLANES * sum(planes)) if can_be_cut else whole)

    def _call_3d(self, way: str, volume: Array, projections: Array) -> None:
        """Project in 3D by a call that raises on failure.

        The direct 3D calls hide a failure, after zeroing a device array.
        """
        astra, linked = load_astra(), []
        try:
            for kind, geometry, array in zip(
                ("-vol", "-sino"), self._geometries, (volume, projections), strict=True
            ):
                linked.append(astra.data3d.link(kind, geometry, array))
            getattr(astra.experimental, f"do_composite_{way}")(self._identity, linked[:1], linked[1:])
        finally:
            astra.data3d.delete(linked)


def _obliquity(geometry: dict, model: Array) -> Array:
    """Each ray's length from the source to a cone's detector, over the shortest. It is made where `model` is.

    A true transpose has this factor, and ASTRA's back projection does not. A wide cone loses 1 dB by that.
    """
    source, middle, u, v = np.reshape(geometry["Vectors"], (-1, 4, 3)).swapaxes(0, 1)
    normal, (rows, views, columns) = np.cross(u, v), model.shape
    units = np.stack([middle - source, u, v], axis=1) * np.linalg.norm(normal, axis=1)[:, None, None]
    units /= np.sum((middle - source) * normal, axis=1)[:, None, None]
    products = units @ units.swapaxes(1, 2)
    # The views of most orbits are all alike, and then one serves.
    products = like(products[: 1 if np.allclose(products, products[0]) else views, :, :, None], model)
    xp = namespace(model)
    j, i = (xp.arange(count, dtype=xp.float32) - (count - 1) / 2 for count in (columns, rows))
    i = xp.reshape(i, (rows, 1, 1))
    across = products[:, 0, 0] + j * (2 * products[:, 0, 1] + j * products[:, 1, 1])
    return xp.sqrt(across + i * (2 * (products[:, 0, 2] + j * products[:, 1, 2]) + i * products[:, 2, 2]))


def astra_projector(setup: Setup, gpu: int | None, stacked: int | None = None) -> AstraProjector:
    """A new ASTRA projector, freed with the returned object."""
    astra = load_astra()
    geometry = to_astra(setup, stacked)
    slices = (stacked,) if stacked else setup.image_shape[:-2]
    options: dict[str, Any] | None
    if gpu is None:
        kind, options = "strip" if geometry["type"] == "parallel_vec" else "line_fanflat", None
    else:
        require_gpu()
        kind, options = ("cuda3d", {"GPUindex": [gpu]}) if slices else ("cuda", {"GPUindex": gpu})
    identity = astra.create_projector(
        kind, geometry, astra.create_vol_geom(setup.size, setup.size, *slices), options
    )
    selects = gpu is not None and bool(slices) and devices.gpu_count() > 1
    projector = AstraProjector(identity, bool(slices), gpu, setup.geometry.voxel_size, bool(slices), selects)
    projector.is_oblique = geometry["type"] == "cone_vec"
    weakref.finalize(projector, projector._module.delete, identity)
    return projector


def own_blur(setup: Setup, on_gpu: bool) -> np.ndarray | None:
    """The gain (views, frequencies) by which ASTRA's projector blurs more than our own, if it does.

    The powers are a little below those of the kernels, as aliasing gives some of the detail back.
    """
    angles, f = setup.geometry.angles[:, None], np.arange(setup.columns) / (2 * setup.columns)
    cos, sin = np.abs(np.cos(angles)), np.abs(np.sin(angles))
    if setup.geometry.is_3d or not (on_gpu or setup.geometry.rays_are_parallel):
        return None
    if on_gpu:  # a ray steps along the grid's nearer axis, and interpolates linearly across it
        return np.sinc(np.maximum(cos, sin) * f) ** 1.5
    return (np.sinc(f) * np.sinc(cos * f) * np.sinc(sin * f)) ** 0.9  # a strip, through square pixels


def borrowed_projector(identity: int, gpu: int | None = None) -> AstraProjector:
    """A projector that the user made, in ASTRA's own units and orientation. It stays theirs to free.

    Without `gpu`, ASTRA's own choice of device stands.
    """
    astra = load_astra()
    for module in astra.projector, astra.projector3d:
        try:
            module.volume_geometry(identity)
        except astra.log.AstraError:
            continue
        three_d = module is astra.projector3d
        if not module.is_cuda(identity):
            return AstraProjector(identity, three_d, None, 1, mirrored=False, selects=False)
        require_gpu(gpu)
        own = devices.current_gpu() if gpu is None else gpu
        return AstraProjector(identity, three_d, own, 1, mirrored=False, selects=gpu is not None)
    raise InputError(f"{identity} is not the id of an ASTRA projector: use astra.create_projector's result")


def to_astra(setup: Setup, stacked: int | None = None) -> dict:
    """A `_vec` projection geometry in voxels; `stacked` lays that many parallel slices in one 3D problem."""
    rows = stacked or setup.rows
    kind, vectors = setup.vectors_for(rows)
    counts = {"DetectorRowCount": rows, "DetectorColCount": setup.columns}
    counts = counts if rows else {"DetectorCount": setup.columns}
    return {"type": kind, "Vectors": np.ascontiguousarray(vectors), **counts}


def from_astra(geometry: dict) -> tuple[Geometry, int | None, int]:
    """The geometry, detector rows (None in 2D) and columns of an ASTRA projection geometry."""
    try:
        rows = geometry.get("DetectorRowCount")
        return _geometry(geometry), rows, geometry["DetectorColCount" if rows else "DetectorCount"]
    except KeyError as missing:
        raise InputError(f"the geometry lacks {missing}: make it with astra.create_proj_geom") from None


def _geometry(g: dict) -> Geometry:
    """Our own beam for an ASTRA geometry if there is one, or else a `VectorBeam` in voxel units."""
    kind = g["type"]
    if kind == "parallel":
        return ParallelBeam(g["ProjectionAngles"], g["DetectorWidth"])
    if kind == "fanflat" or (kind == "cone" and g["DetectorSpacingX"] == g["DetectorSpacingY"]):
        beam, pitch = (FanBeam, "DetectorWidth") if kind == "fanflat" else (ConeBeam, "DetectorSpacingX")
        return beam(g["ProjectionAngles"], g["DistanceOriginSource"], g["DistanceOriginDetector"], g[pitch])
    if kind in ("cone", "parallel3d"):
        return _geometry(load_astra().geom_2vec(g))
    if kind not in ("parallel_vec", "fanflat_vec", "parallel3d_vec", "cone_vec"):
        raise InputError(f"ASTRA geometry type {kind!r} is not parallel, fanflat, parallel3d, cone or _vec")
    vectors = np.array(g["Vectors"], dtype=float)
    n, width = (2, 6) if kind in ("parallel_vec", "fanflat_vec") else (3, 12)
    if vectors.ndim != 2 or vectors.shape[1] != width or not np.isfinite(vectors).all():
        raise InputError(f"{kind} needs {width} finite numbers for each view; got shape {vectors.shape}")
    first, detector, along = vectors[:, :n], vectors[:, n : 2 * n], vectors[:, 2 * n : 3 * n]
    pitch = np.linalg.norm(along, axis=1)
    if not kind.startswith("parallel"):
        normal = np.cross(along, vectors[:, 9:]) if n == 3 else along[:, ::-1] * [1, -1]
        pitch *= np.abs(np.sum(first * normal, axis=1) / np.sum((first - detector) * normal, axis=1))
    voxel_size = float(np.median(pitch))
    angles = np.unwrap(np.arctan2(first[:, 0], -first[:, 1]))
    vectors[:, n if kind.startswith("parallel") else 0 :] /= voxel_size  # a direction has no unit
    return VectorBeam(kind, vectors, angles, voxel_size)
