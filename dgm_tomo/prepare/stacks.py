"""Sinogram stacks as pipelines hold them: checked without being read, and read a slice at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..limits import MAX_SIDE, MAX_VIEWS
from ..solver.arrays import to_host
from ..solver.errors import InputError

_SAMPLES = 5
_LARGEST = 1e15  # beyond this a value is a fill value, and its square would overflow


def checked_stack(sinograms: Any, views: int | None = None, name: str = "sinograms") -> Any:
    """Something with `shape` and indexing, which stays on disk if it is there."""
    if not hasattr(sinograms, "shape"):
        try:
            sinograms = np.asarray(sinograms)
        except ValueError:
            raise InputError(f"the {name} must all have one shape") from None
    shape = tuple(sinograms.shape)
    if len(shape) not in (2, 3) or 0 in shape or shape[-1] < 4:
        raise InputError(
            f"expected {name} of shape (slices, angles, columns) or (angles, columns), "
            f"with at least 4 columns; got {shape}"
        )
    if getattr(sinograms.dtype, "kind", "f") not in "fiub":
        raise InputError(f"the {name} must hold real numbers; got {sinograms.dtype}")
    if shape[-1] > MAX_SIDE or shape[-2] > MAX_VIEWS:
        raise InputError(
            f"the limits are {MAX_VIEWS} views and {MAX_SIDE} columns; got {shape}: bin the data"
        )
    if views is not None and shape[-2] != views:
        swapped = ". These look like projections: swap the first two axes" if shape[0] == views else ""
        raise InputError(
            f"there are {views} angles but {shape[-2]} views in {name} of shape {shape}{swapped}"
        )
    return sinograms


def as_float32(values: Any) -> np.ndarray:
    """A new array, with NaN for every masked or unusable value."""
    if not isinstance(values, np.ndarray):
        values = to_host(values) if hasattr(values, "__dlpack__") else np.asarray(values)
    with np.errstate(over="ignore", invalid="ignore"):
        copy = np.array(values, np.float32, order="C")
    copy[~(np.abs(copy) < _LARGEST) | np.ma.getmask(values)] = np.nan
    return copy


def read_slice(sinograms: Any, index: int) -> np.ndarray:
    return as_float32(sinograms[index, ...] if len(sinograms.shape) == 3 else sinograms[...])


def slice_count(sinograms: Any) -> int:
    return sinograms.shape[0] if len(sinograms.shape) == 3 else 1


def sample_indices(count: int, samples: int = _SAMPLES) -> list[int]:
    """The slices from which a whole stack is judged, evenly spread."""
    return sorted({int((k + 0.5) * count / samples) for k in range(samples)})


def for_each_slice(step: Callable[[np.ndarray], np.ndarray], sinograms: Any) -> np.ndarray:
    sinograms = checked_stack(sinograms)
    results = np.empty((slice_count(sinograms), *sinograms.shape[-2:]), np.float32)
    for index, result in enumerate(results):
        result[...] = step(read_slice(sinograms, index))
    return results.reshape(sinograms.shape)
