"""Compiled TV denoising within bounds. An image is treated as a volume of slices one row high."""

import numba
import numpy as np

from ..machine import compiled

# Finite-math flags stay off: a missing bound is infinite.
_compiled = compiled(error_model="numpy", fastmath={"contract", "arcp", "nsz"})
_inlined = numba.njit(inline="always")


def denoise(
    xi: np.ndarray,
    field: np.ndarray,
    weight: float,
    momenta: list[float],
    lower: np.ndarray,
    upper: np.ndarray,
) -> np.ndarray:
    """Take one step for each momentum, updating `field` in place, and return the image."""
    shape = xi.shape if xi.ndim == 3 else (len(xi), 1, xi.shape[1])
    volume, field = np.ascontiguousarray(xi).reshape(shape), field.reshape(xi.ndim, *shape)
    x, real = np.empty_like(volume), xi.dtype.type
    bounds = _as_rows(lower, xi.shape), _as_rows(upper, xi.shape)
    _sweep(volume, field, *bounds, real(1 / (4 * xi.ndim)), real(weight), np.array(momenta, real), x)
    return x


def _as_rows(bound: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Whole rows, so the inner loops vectorise; the other axes stay at length 1 where they can."""
    bound = bound.reshape((1, 1, 1, *bound.shape)[-len(shape) :])
    bound = bound if len(shape) == 3 else bound[:, None]
    return np.array(np.broadcast_to(bound, (*bound.shape[:2], shape[-1])), order="C")


@_compiled
def _sweep(
    xi: np.ndarray,
    field: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    step: float,
    weight: float,
    momenta: np.ndarray,
    x: np.ndarray,
) -> None:
    """All steps in one pass, each a slice behind the one before, so that their data stay in the cache."""
    slices, steps = len(xi), len(momenta)
    ahead = np.empty((len(field), min(steps + 2, slices), xi.shape[1], xi.shape[2]), xi.dtype)  # a ring
    nothing, slopes = np.zeros(xi.shape[2], xi.dtype), np.zeros(xi.shape[2], xi.dtype)
    for front in range(slices + steps):
        for n in range(min(front + 1, steps + 1)):
            k = front - n
            if k < slices:
                if n == 0:
                    for axis in range(len(field)):
                        for i in range(xi.shape[1]):
                            source, copy = field[axis, k, i], ahead[axis, k % ahead.shape[1], i]
                            for j in range(len(copy)):
                                copy[j] = source[j]
                _image(xi, ahead if n < steps else field, lower, upper, nothing, x, k)
            if n < steps and 0 < k <= slices:
                _ascend(x, ahead, field, slopes, step, weight, momenta[n], k - 1)


@_compiled
def _image(
    xi: np.ndarray,
    field: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    nothing: np.ndarray,
    x: np.ndarray,
    k: int,
) -> None:
    """Slice k of x = clip(ξ + div field)."""
    _, rows, columns = xi.shape
    here, before = k % field.shape[1], (k - 1) % field.shape[1]
    for i in range(rows):
        out, source, along, deep = x[k, i], xi[k, i], field[-1, here, i], field[0, here, i]
        behind = field[0, before, i] if k else nothing
        out[0] = source[0] + along[0] + deep[0] - behind[0]
        for j in range(columns - 1):
            out[j + 1] = source[j + 1] + along[j + 1] - along[j] + deep[j + 1] - behind[j + 1]
        if len(field) == 3:
            down, above = field[1, here, i], field[1, here, i - 1] if i else nothing
            for j in range(columns):
                out[j] += down[j] - above[j]
        low = lower[k % lower.shape[0], i % lower.shape[1]]
        high = upper[k % upper.shape[0], i % upper.shape[1]]
        for j in range(columns):
            value = out[j] if out[j] > low[j] else low[j]
            out[j] = value if value < high[j] else high[j]


@_compiled
def _ascend(
    x: np.ndarray,
    ahead: np.ndarray,
    field: np.ndarray,
    slopes: np.ndarray,
    step: float,
    weight: float,
    momentum: float,
    k: int,
) -> None:
    """Move slice k of the field up the gradient of x, shrink it to length `weight`, and extrapolate."""
    slices, rows, columns = x.shape
    place = k % ahead.shape[1]
    for i in range(rows):
        here, behind, below = x[k, i], x[min(k + 1, slices - 1), i], x[k, min(i + 1, rows - 1)]
        for j in range(columns - 1):
            slopes[j] = here[j + 1] - here[j]
        deep, down, along = ahead[0, place, i], ahead[1, place, i], ahead[-1, place, i]
        old_deep, old_down, old_along = field[0, k, i], field[1, k, i], field[-1, k, i]
        if len(field) == 2:
            for j in range(columns):
                a, c = deep[j] + step * (behind[j] - here[j]), along[j] + step * slopes[j]
                shrink = _shrink(a * a + c * c, weight)
                _move(deep, old_deep, j, a * shrink, momentum)
                _move(along, old_along, j, c * shrink, momentum)
        else:
            for j in range(columns):
                a, c = deep[j] + step * (behind[j] - here[j]), along[j] + step * slopes[j]
                b = down[j] + step * (below[j] - here[j])
                shrink = _shrink(a * a + b * b + c * c, weight)
                _move(deep, old_deep, j, a * shrink, momentum)
                _move(down, old_down, j, b * shrink, momentum)
                _move(along, old_along, j, c * shrink, momentum)


@_inlined
def _shrink(squared_length: float, weight: float) -> float:
    length = np.sqrt(squared_length)
    return weight / (length if length > weight else weight)


@_inlined
def _move(ahead: np.ndarray, field: np.ndarray, j: int, value: float, momentum: float) -> None:
    ahead[j] = value + momentum * (value - field[j])
    field[j] = value
