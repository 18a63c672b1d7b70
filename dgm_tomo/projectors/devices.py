"""The GPUs, and CuPy where it is installed. Without it, arrays stay in host memory."""

import contextlib
import functools
import itertools
from typing import Any

import array_api_compat
import numpy as np

from ..solver.arrays import Array
from .astra_library import load_astra


@functools.cache
def cupy() -> Any:
    """The module if it works here, else None."""
    try:
        import cupy

        cupy.zeros(1).sum().item()  # needs the driver and the kernel compiler
    except Exception:  # a broken install raises anything; the host path still works
        return None
    return cupy


def gpu_count() -> int:
    info = load_astra().get_gpu_info
    # For an index past the last, ASTRA returns an error text rather than raising.
    return max(1, next(i for i in itertools.count() if "compute capability" not in info(i)))


def least_free_bytes() -> int:
    """Of any GPU, with what CuPy's pool holds for reuse. Needs CuPy."""

    def free(gpu: int) -> int:
        with using(gpu):
            return cupy().cuda.Device(gpu).mem_info[0] + cupy().get_default_memory_pool().free_bytes()

    return min(map(free, range(gpu_count())))


def using(gpu: int | None) -> contextlib.AbstractContextManager:
    """Make `gpu` the calling thread's device."""
    return cupy().cuda.Device(gpu) if gpu is not None and cupy() else contextlib.nullcontext()


def upload(array: np.ndarray, gpu: int | None) -> Array:
    return cupy().asarray(array) if gpu is not None and cupy() else array


def is_on_gpu(array: Array) -> bool:
    return array_api_compat.is_cupy_array(array)


def contiguous(array: Array) -> Array:
    return cupy().ascontiguousarray(array)


def synchronize(array: Array) -> None:
    """ASTRA takes no stream with a DLPack array, so each side must wait for the other."""
    if is_on_gpu(array):
        cupy().cuda.Device().synchronize()
