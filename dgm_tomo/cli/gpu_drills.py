"""What can go wrong only on a GPU, tried on purpose. Each drill returns a few words, or raises."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import click
import numpy as np

from ..errors import DgmWarning
from ..geometry.setup import Setup
from ..options import Options
from ..plugins.for_astra import register_astra
from ..projectors import backends, devices
from ..projectors.astra_batches import BATCH, BatchedParallel
from ..projectors.devices import load_astra
from ..run.arrays import reconstruct_arrays
from ..solver.arrays import norm, to_host
from ..solver.penalties import Box, ConvexSet
from .check import CENTER, GEOMETRIES, ROWS, SIZE, integrals, true_image

_BEAM = GEOMETRIES["parallel"]
_SPARE_BYTES = 2**21  # less than a cone's projection needs


class DrillError(Exception):
    pass


def _require_near(found: Any, expected: np.ndarray, what: str) -> None:
    error = norm(to_host(found) - expected) / norm(np.broadcast_to(expected, found.shape))
    if not error < 0.1:
        raise DrillError(f"{what} is off by {error:.0%}")


def _solved(slices: int = 1, **keywords: Any) -> np.ndarray:
    options = Options(center=CENTER, backend="astra-cuda", iterations=15, couple_slices=False, **keywords)
    return reconstruct_arrays(np.stack([integrals(_BEAM)] * slices), _BEAM, options, pilots=False)[0].volume


def _through_plugin(link: Callable[[np.ndarray], Any] = np.asarray, **keywords: Any) -> np.ndarray:
    astra, image = load_astra(), np.zeros((SIZE, SIZE), np.float32)
    register_astra()
    grid = astra.create_vol_geom(SIZE)
    detector = astra.create_proj_geom("parallel", 1, SIZE, _BEAM.angles)
    detector = astra.geom_postalignment(detector, (SIZE - 1) / 2 - CENTER)
    with contextlib.ExitStack() as made:

        def kept(module: Any, identity: int) -> int:
            made.callback(module.delete, identity)
            return identity

        cfg = astra.astra_dict("DGM") | {
            "ProjectorId": kept(astra.projector, astra.create_projector("cuda", detector, grid)),
            "ProjectionDataId": kept(
                astra.data2d, astra.data2d.link("-sino", detector, link(integrals(_BEAM)))
            ),
            "ReconstructionDataId": kept(astra.data2d, astra.data2d.link("-vol", grid, image)),
            "option": {"iterations": 15, **keywords},
        }
        astra.algorithm.run(kept(astra.algorithm, astra.algorithm.create(cfg)), -1)
    return image


def each_gpu() -> str:
    for gpu in range(devices.gpu_count()):
        _require_near(_through_plugin(GPUindex=gpu), true_image(False), f"the plugin's image on GPU {gpu}")
    return f"GPUindex 0 to {devices.gpu_count() - 1}"


def penalties() -> str:
    mask = true_image(False) > 1e-3
    for keywords in (
        {"support": mask},
        {"penalty": Box(support=mask)},
        {"penalty": ConvexSet(lambda x: np.maximum(x, 0) * mask)},
    ):
        _require_near(_solved(**keywords), true_image(False), "a constrained image")
    return "a mask, Box and ConvexSet"


def linked_data() -> str:
    try:
        _through_plugin(lambda array: devices.upload(array, 0))
    except load_astra().log.AstraError as error:
        if "linked to GPU memory" in str(error):
            return "refused by name"
        raise
    raise DrillError("data that are linked to the GPU were not refused")


def batches() -> str:
    A, image = BatchedParallel(Setup(_BEAM, SIZE, CENTER, SIZE), 0), devices.upload(true_image(False), 0)

    def work(_: int) -> None:
        with devices.using(0):
            for _ in range(5):
                A.adjoint(views := A.forward(image))
            _require_near(views, integrals(_BEAM), "a batched projection")

    with ThreadPoolExecutor(BATCH) as pool:
        list(pool.map(work, range(BATCH)))
    if (mean := 10 * BATCH / A.batches) < 2:
        raise DrillError(f"they hold only {mean:.1f} slices")
    return f"{mean:.1f} slices in each"


@contextlib.contextmanager
def _filled_gpu() -> Iterator[None]:
    cupy, held = devices.cupy(), []
    devices.release_memory(0)
    size = cupy.cuda.Device(0).mem_info[0]
    while size > _SPARE_BYTES:
        try:
            held.append(cupy.empty(size, cupy.uint8))
        except MemoryError:
            size //= 2
    try:
        yield
    finally:
        held.clear()
        devices.release_memory(0)


def full_memory() -> str:
    beam = GEOMETRIES["cone"]
    A = backends.build(Setup(beam, SIZE, CENTER, SIZE, ROWS), "astra-cuda")
    with devices.using(0):
        image = devices.upload(true_image(True), 0)
        with _filled_gpu():
            try:
                views = to_host(A.forward(image))
            except Exception as error:
                if not devices.is_device_error(error):
                    raise
                return "a 3D projection fails with an error"
    _require_near(views, integrals(beam), "a 3D projection in a full GPU")
    return "a 3D projection is still right"


def little_memory() -> str:
    """Room for about two slices at once."""
    with devices.using(0):
        pool = devices.cupy().get_default_memory_pool()
        before = pool.get_limit()
        devices.release_memory(0)
        pool.set_limit(size=pool.used_bytes() + 64 * 4 * SIZE**2)
        try:
            _require_near(_solved(2 * BATCH), true_image(False), "a stack solved in little memory")
        finally:
            pool.set_limit(size=before)
    return "a stack is still solved"


def drills() -> dict[str, Callable[[], str]]:
    """Those that this machine allows, by name."""
    found = [each_gpu, penalties]
    if devices.cupy():
        found += [linked_data, batches, full_memory, little_memory]
    return {drill.__name__.replace("_", " "): functools.partial(_quiet, drill) for drill in found}


def _quiet(drill: Callable[[], str]) -> str:
    with warnings.catch_warnings(action="ignore", category=DgmWarning):
        return drill()


def run_drills() -> bool:
    """Print how each drill went, and say whether all passed."""
    click.echo()
    passed = True
    for name, drill in drills().items():
        try:
            click.echo(f"{name:<15}ok: {drill()}")
        except Exception as error:  # one failure must not hide the others
            click.echo(f"{name:<15}FAILED: {type(error).__name__}: {' '.join(str(error).split())[-300:]}")
            passed = False
    return passed
