"""Array helpers that work on any array-API library, so GPU arrays stay on the GPU."""

import math
import operator
from typing import Any, Protocol, TypeAlias

import array_api_compat
import numpy as np

from .paged import Paged

Array: TypeAlias = Any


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


def empty(shape: tuple[int, ...], model: Array) -> Array:
    """Kept where `model` is."""
    if isinstance(model, Paged):
        return Paged(shape, model.folder)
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
    ahead = operator.isub(before, now) if overwrite else before - now
    ahead *= -factor
    ahead += now
    return ahead


def noise_like(model: Array, seed: int = 0) -> Array:
    return like(np.random.default_rng(seed).standard_normal(model.shape, dtype=np.float32), model)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values), dtype=float))) if values.size else 0.0
