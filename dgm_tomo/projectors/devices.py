"""ASTRA, the GPUs and CuPy, each loaded on first use. Without CuPy, arrays stay in host memory."""

import contextlib
import ctypes
import functools
import importlib.util
import itertools
import logging
import math
import os
from collections.abc import Iterator
from typing import Any

import array_api_compat
import numpy as np

from ..errors import DeviceError, InputError
from ..solver.arrays import Array

_FFT_PLANS = 4  # CuPy keeps them for each thread, each with a work area


def load_astra() -> Any:
    """The astra module. An error that says what to install if it cannot be imported."""
    try:
        import astra.experimental
    except ImportError as error:
        raise InputError(
            f"ASTRA cannot be imported ({error}): install astra-toolbox 2.5 or later, or use backend auto"
        ) from None
    return astra


def cupy() -> Any:
    """The cupy module if it works here, else None."""
    return probed_cupy()[0]


@functools.cache
def probed_cupy() -> tuple[Any, str | None]:
    """The cupy module and None, or else None and why it cannot be used."""
    try:
        import cupy

        # A sum alone is precompiled. A product needs the kernel compiler, and a transform cuFFT.
        twos = cupy.ones(8, dtype=cupy.float32) * 2
        if abs(float(cupy.fft.rfft(twos)[0].real) - 16) > 1e-3:
            raise ArithmeticError("its results are wrong")
    except Exception as error:  # a broken install raises anything
        if isinstance(error, ImportError) and not importlib.util.find_spec("cupy"):
            return None, "not installed"
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        logging.getLogger("dgm_tomo").warning(
            "CuPy cannot run here (%s), so arrays stay in host memory, which is slower: "
            "install 'cupy-cuda12x[ctk]'",
            cause,
        )
        return None, cause
    return cupy, None


def gpu_count() -> int:
    info = load_astra().get_gpu_info
    # For an index past the last, ASTRA returns an error text rather than raising.
    return max(1, next(i for i in itertools.count() if "compute capability" not in info(i)))


def current_gpu() -> int:
    """The calling thread's GPU, which `astra.set_gpu_index` sets too."""
    return cupy().cuda.Device().id if cupy() else 0


def unused_bytes() -> float:
    """The memory that ASTRA can still take on the calling thread's GPU. Infinite if that cannot be told."""
    if cupy():
        return cupy().cuda.Device().mem_info[0]
    free, total = ctypes.c_size_t(), ctypes.c_size_t()
    with contextlib.suppress(OSError):  # ASTRA has loaded CUDA's runtime, but does not pass this call on
        runtime = ctypes.CDLL("cudart64_12.dll" if os.name == "nt" else "libcudart.so.12")
        if runtime.cudaMemGetInfo(ctypes.byref(free), ctypes.byref(total)) == 0:
            return free.value
    return math.inf


def least_free_bytes() -> float:
    """The free memory of the GPU that has least, counting what CuPy's pool holds for reuse.

    It is infinite without CuPy, as host arrays need next to none.
    """

    def free(gpu: int) -> float:
        with using(gpu):
            pool = cupy().get_default_memory_pool()
            allowed = (pool.get_limit() or math.inf) - pool.used_bytes()
            return min(cupy().cuda.Device(gpu).mem_info[0] + pool.free_bytes(), allowed)

    return min(map(free, range(gpu_count()))) if cupy() else math.inf


def release_memory(*gpus: int) -> None:
    """Give back what CuPy keeps for reuse on those GPUs, by default all.

    ASTRA allocates beside CuPy's pool, and cannot use what that keeps.
    """
    for gpu in (gpus or range(gpu_count())) if cupy() else ():
        with using(gpu):
            cupy().fft.config.get_plan_cache().clear()
            cupy().get_default_memory_pool().free_all_blocks()


def is_device_error(error: BaseException) -> bool:
    return isinstance(error, DeviceError) or type(error).__module__.startswith("cupy")


@contextlib.contextmanager
def own_errors() -> Iterator[None]:
    """Turn any failure of a GPU into a `DeviceError` that says what to do."""
    try:
        yield
    except Exception as error:
        if not is_device_error(error) or getattr(error, "has_remedy", False):
            raise
        cause = " ".join(str(error).split()).rstrip(".")
        failure = DeviceError(
            f"the GPU failed ({cause}): free its memory, give --no-couple-slices or a --backend for the CPU, "
            "and run dgm-tomo check"
        )
        failure.has_remedy = True
        raise failure from error


@contextlib.contextmanager
def using(gpu: int | None) -> Iterator[None]:
    """Make `gpu` the calling thread's device."""
    if gpu is None or not cupy():
        yield
        return
    with cupy().cuda.Device(gpu):
        cupy().fft.config.get_plan_cache().set_size(_FFT_PLANS)
        yield


def upload(array: np.ndarray, gpu: int | None) -> Array:
    """The array on that GPU, or as it is without a GPU or CuPy."""
    if gpu is None or not cupy():
        return array
    with cupy().cuda.Device(gpu):
        return cupy().asarray(array)


def zeros(shape: tuple[int, ...], gpu: int | None) -> Array:
    """float32 zeros where `upload` would put them, but made there."""
    if gpu is None or not cupy():
        return np.zeros(shape, np.float32)
    with cupy().cuda.Device(gpu):
        return cupy().zeros(shape, dtype=np.float32)


def is_on_gpu(array: Array) -> bool:
    return array_api_compat.is_cupy_array(array)


def contiguous(array: Array) -> Array:
    return cupy().ascontiguousarray(array)


def synchronize(array: Array) -> None:
    """Wait for the GPU if the array is on one.

    ASTRA takes no stream with a DLPack array, so each side must wait for the other.
    """
    if is_on_gpu(array):
        cupy().cuda.Device().synchronize()
