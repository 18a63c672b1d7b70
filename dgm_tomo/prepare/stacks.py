"""Sinogram stacks as pipelines hold them: checked without being read, and read a slice at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import MAX_SIDE, MAX_VIEWS, InputError
from ..solver.arrays import to_host

_SAMPLED_SLICES = 5
FEWEST_COLUMNS = 8
_LARGEST_VALUE = 1e15  # beyond this a value is a fill value, and its square would overflow


def checked_stack(sinograms: Any, view_count: int | None = None, name: str = "sinograms") -> Any:
    """The sinograms, checked for shape and type without being read. Nested lists become an array."""
    if not hasattr(sinograms, "shape"):
        try:
            sinograms = np.asarray(sinograms)
        except ValueError:
            raise InputError(f"the {name} must all have one shape") from None
    require_stack_shape(tuple(sinograms.shape), view_count, f"the {name}")
    if getattr(sinograms.dtype, "kind", "f") not in "fiub":
        raise InputError(f"the {name} must hold real numbers; got {sinograms.dtype}")
    return sinograms


def with_views(sinograms: Any, views: list[int]) -> Any:
    """Only those views of a stack. One on disk is not read for that."""
    if isinstance(sinograms, np.ndarray) or hasattr(sinograms, "compute"):
        return sinograms[..., views, :]
    return _SomeViews(sinograms, views)


class _SomeViews:
    """Sinograms that give only some views, a slice at a time."""

    def __init__(self, sinograms: Any, views: list[int]) -> None:
        self._sinograms, self._views = sinograms, views
        self.shape = (*sinograms.shape[:-2], len(views), sinograms.shape[-1])

    def __getitem__(self, key: tuple) -> np.ndarray:
        first = len(self.shape) - 2
        return as_float32(self._sinograms[(*key[:first], ...)])[self._views][key[first:]]


def require_stack_shape(shape: tuple[int, ...], view_count: int | None, name: str) -> None:
    """Refuse a shape that is not that of sinograms with `view_count` views, or that is too large."""
    if len(shape) not in (2, 3) or 0 in shape or shape[-1] < FEWEST_COLUMNS:
        raise InputError(
            f"expected {name} to be (slices, angles, columns) or (angles, columns), "
            f"with at least {FEWEST_COLUMNS} columns; got {shape}"
        )
    if shape[-1] > MAX_SIDE or shape[-2] > MAX_VIEWS:
        raise InputError(
            f"the limits are {MAX_VIEWS} views and {MAX_SIDE} columns; got {shape}: bin the data"
        )
    if view_count is not None and shape[-2] != view_count:
        remedy = "give one angle for each view"
        if view_count in shape:
            remedy = "the axes seem transposed. They must be (slices, angles, columns): swap them"
        raise InputError(
            f"there are {view_count} angles, but {shape[-2]} views in {name} of shape {shape}: {remedy}"
        )


def as_float32(values: Any) -> np.ndarray:
    """A new float32 array in host memory, with NaN for every masked or unusable value."""
    if not isinstance(values, np.ndarray):
        values = to_host(values) if hasattr(values, "__dlpack__") else np.asarray(values)
    with np.errstate(over="ignore", invalid="ignore"):
        copy = np.array(values, np.float32, order="C")
    are_usable = copy.size and copy.min() > -_LARGEST_VALUE and copy.max() < _LARGEST_VALUE
    if np.ma.is_masked(values) or not are_usable:
        copy[~(np.abs(copy) < _LARGEST_VALUE) | np.ma.getmask(values)] = np.nan
    return copy


def read_slice(sinograms: Any, index: int) -> np.ndarray:
    return as_float32(sinograms[index, ...] if len(sinograms.shape) == 3 else sinograms[...])


def slice_count(sinograms: Any) -> int:
    return sinograms.shape[0] if len(sinograms.shape) == 3 else 1


def sample_indices(count: int, samples: int = _SAMPLED_SLICES) -> list[int]:
    """Up to `samples` indices, evenly spread over `count`, from which a whole stack is judged."""
    return sorted({int((k + 0.5) * count / samples) for k in range(samples)})


def for_each_slice(step: Callable[[np.ndarray], np.ndarray], sinograms: Any) -> np.ndarray:
    """The float32 stack that `step` makes of each sinogram, reading one at a time."""
    sinograms = checked_stack(sinograms)
    results = np.empty((slice_count(sinograms), *sinograms.shape[-2:]), np.float32)
    for index, result in enumerate(results):
        result[...] = step(read_slice(sinograms, index))
    return results.reshape(sinograms.shape)
