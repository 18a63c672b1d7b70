"""Compiled TV denoising within bounds. An image is treated as a volume of one slice."""

import numba
import numpy as np

# Finite-math flags stay off: a missing bound is infinite.
_compiled = numba.njit(nogil=True, cache=True, error_model="numpy", fastmath={"contract", "arcp", "nsz"})


def denoise(
    xi: np.ndarray,
    field: np.ndarray,
    weight: float,
    momenta: list[float],
    lower: np.ndarray,
    upper: np.ndarray,
) -> np.ndarray:
    """Take one step for each momentum, updating `field` in place, and return the image."""
    shape = (1, *xi.shape)[-3:]
    volume = np.ascontiguousarray(xi).reshape(shape)
    field = field.reshape(xi.ndim, *shape)
    lower, upper = _as_rows(lower, shape), _as_rows(upper, shape)
    x, ahead, real = np.empty_like(volume), field.copy(), xi.dtype.type
    for momentum in momenta:
        _image(volume, ahead, lower, upper, x)
        _ascend(x, ahead, field, real(1 / (4 * xi.ndim)), real(weight), real(momentum))
    _image(volume, field, lower, upper, x)
    return x


def _as_rows(bound: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Whole rows, so the inner loops vectorise; the other axes stay at length 1 where they can."""
    bound = bound.reshape((1, 1, 1, *bound.shape)[-3:])
    return np.array(np.broadcast_to(bound, (*bound.shape[:2], shape[2])), order="C")


@_compiled
def _image(xi: np.ndarray, field: np.ndarray, lower: np.ndarray, upper: np.ndarray, x: np.ndarray) -> None:
    """x = clip(ξ + div field)."""
    slices, rows, columns = xi.shape
    nothing = np.zeros(columns, xi.dtype)
    for k in range(slices):
        for i in range(rows):
            out, source, along, down = x[k, i], xi[k, i], field[-1, k, i], field[-2, k, i]
            above = field[-2, k, i - 1] if i else nothing
            out[0] = source[0] + along[0] + down[0] - above[0]
            for j in range(columns - 1):
                out[j + 1] = source[j + 1] + along[j + 1] - along[j] + down[j + 1] - above[j + 1]
            if len(field) == 3:
                deep, behind = field[0, k, i], field[0, k - 1, i] if k else nothing
                for j in range(columns):
                    out[j] += deep[j] - behind[j]
            low = lower[k % lower.shape[0], i % lower.shape[1]]
            high = upper[k % upper.shape[0], i % upper.shape[1]]
            for j in range(columns):
                value = out[j] if out[j] > low[j] else low[j]
                out[j] = value if value < high[j] else high[j]


@_compiled
def _ascend(
    x: np.ndarray, ahead: np.ndarray, field: np.ndarray, step: float, weight: float, momentum: float
) -> None:
    """Move the field up the gradient of x, shrink it to length `weight`, and extrapolate."""
    slices, rows, columns = x.shape
    axes = len(field)
    moved, shrink = np.zeros((3, columns), x.dtype), np.empty(columns, x.dtype)
    deep, down, along = moved[0], moved[1], moved[2]
    for k in range(slices):
        for i in range(rows):
            here, below, start = x[k, i], x[k, min(i + 1, rows - 1)], ahead[-2, k, i]
            for j in range(columns):
                down[j] = start[j] + step * (below[j] - here[j])
            start = ahead[-1, k, i]
            for j in range(columns - 1):
                along[j] = start[j] + step * (here[j + 1] - here[j])
            if axes == 3:
                behind, start = x[min(k + 1, slices - 1), i], ahead[0, k, i]
                for j in range(columns):
                    deep[j] = start[j] + step * (behind[j] - here[j])
            for j in range(columns):
                length = np.sqrt(deep[j] * deep[j] + down[j] * down[j] + along[j] * along[j])
                shrink[j] = weight / (length if length > weight else weight)
            for axis in range(axes):
                component, old, next_ = moved[3 - axes + axis], field[axis, k, i], ahead[axis, k, i]
                for j in range(columns):
                    value = component[j] * shrink[j]
                    next_[j] = value + momentum * (value - old[j])
                    old[j] = value
