"""Array helpers that work on any array-API library, so GPU arrays stay on the GPU."""

import math
import operator
import weakref
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import array_api_compat
import numpy as np

from ..kernels.recycling import empty_array
from .paged import Paged

Array: TypeAlias = Any
_constants: dict[tuple, Array] = {}
_CACHED_VALUES = 2**19  # a larger array does not stay in the cache from one operation to the next


class Operator(Protocol):
    """A linear map and its transpose. Neither call may change its argument."""

    def forward(self, x: Array, /) -> Array: ...

    def adjoint(self, y: Array, /) -> Array: ...


def namespace(array: Array) -> Any:
    return np if isinstance(array, np.ndarray) else array_api_compat.array_namespace(array)


def like(values: Any, model: Array) -> Array:
    """`values` with the array type, precision and device of `model`."""
    if isinstance(model, np.ndarray):
        return np.asarray(values, model.dtype)
    return namespace(model).asarray(values, dtype=model.dtype, device=array_api_compat.device(model))


def constant_like(values: np.ndarray, model: Array) -> Array:
    """`values`, which must never change, on the device of `model`. They are copied there only once."""
    if isinstance(model, np.ndarray) or not isinstance(values, np.ndarray):
        return values
    key = id(values), type(model), str(device := array_api_compat.device(model))
    if key not in _constants:
        _constants[key] = namespace(model).asarray(values, device=device, copy=True)
        weakref.finalize(values, _constants.pop, key, None)
    return _constants[key]


def empty(shape: tuple[int, ...], model: Array) -> Array:
    """Kept where `model` is."""
    if isinstance(model, Paged):
        return Paged(shape, model.folder)
    if isinstance(model, np.ndarray):
        return empty_array(shape, model.dtype)
    return namespace(model).empty(shape, dtype=model.dtype)


def to_host(array: Array) -> np.ndarray:
    if isinstance(array, np.ndarray):
        return array
    return array.get() if array_api_compat.is_cupy_array(array) else np.from_dlpack(array)


def dot(a: Array, b: Array) -> float:
    if isinstance(a, Paged):
        return sum(dot(a[page], b[page]) for page in a.pages())
    # Not BLAS: its sums depend on its thread count, and results must not.
    if isinstance(a, np.ndarray) and a.ndim > 1:
        return float(np.einsum("...i,...i", a, b).sum(dtype=float))  # in one pass, with no copy
    return float(namespace(a).sum(a * b))


def norm(a: Array) -> float:
    return math.sqrt(dot(a, a))


def extrapolated(before: Array, now: Array, factor: float, overwrite: bool = False) -> Array:
    """now + factor (now − before), with no temporary: a volume has room for few. May `overwrite` before."""
    if _are_large(before, now):
        return _in_one_pass(before, -factor, now, True, overwrite)
    return stepped(now, -factor, operator.isub(before, now) if overwrite else before - now, overwrite=True)


def stepped(start: Array, step: float, direction: Array, overwrite: bool) -> Array:
    """start + step · direction, with no temporary. May `overwrite` the direction."""
    if _are_large(direction, start):
        return _in_one_pass(direction, step, start, False, overwrite)
    moved = operator.imul(direction, step) if overwrite else direction * step
    moved += start
    return moved


def _are_large(a: Array, b: Array) -> bool:
    """Whether both are plain float32 arrays of one shape, which the cache cannot hold."""
    are_plain = all(
        type(own) is np.ndarray and own.dtype == np.float32 and own.flags.c_contiguous for own in (a, b)
    )
    return are_plain and a.shape == b.shape and a.size >= _CACHED_VALUES


def _in_one_pass(a: np.ndarray, factor: float, b: np.ndarray, from_b: bool, overwrite: bool) -> np.ndarray:
    from .array_kernels import add_scaled

    out = a if overwrite else empty_array(a.shape)
    add_scaled(a.ravel(), np.float32(factor), b.ravel(), from_b, out.ravel())
    return out


def noise_like(model: Array, seed: int = 0) -> Array:
    return like(np.random.default_rng(seed).standard_normal(model.shape, dtype=np.float32), model)


def rms(values: np.ndarray) -> float:
    return norm(values) / math.sqrt(values.size) if values.size else 0.0


ForEach = Callable[[Callable[[int], object], int], None]  # runs a task for 0 to count − 1, perhaps on threads


def in_turn(task: Callable[[int], object], count: int) -> None:
    """Run `task` for 0 to count − 1, one after another: the `ForEach` without threads."""
    for k in range(count):
        task(k)
