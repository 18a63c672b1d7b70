"""TV denoising within bounds, by relaxed ADMM. An image is treated as a volume of one slice.

With w the multiplier of the gradient and v that of the bounds, a step is

    p = shrink(w + ρ∇x)                    s = v + κx − κ clip(x + v/κ)
    x += λ M⁻¹ (ξ − x + div(2p − w) − (2s − v))        w += λ (p − w)        v += λ (s − v)

M stands in for 1 + κ + ρ∇*∇. It is a product of one such factor for each axis, so M⁻¹ is solved exactly
along each line, and a step reaches far beyond a pixel's neighbours.
"""

import numpy as np

from ..machine import compiled

# Finite-math flags stay off: a missing bound is infinite.
_compiled = compiled(error_model="numpy", fastmath={"contract", "arcp", "nsz"})

_KAPPA = 0.05
_LAMBDA = 1.8
# x takes this share of a change in ξ at once. With none or all of it, the outer momentum builds up ripples.
_LEAD = 0.5


class Denoiser:
    """Each call goes on from where the last one ended."""

    def __init__(
        self, like: np.ndarray, weight: float, rho: float, lower: np.ndarray, upper: np.ndarray
    ) -> None:
        self._shape, real = (1, *like.shape)[-3:], like.dtype.type
        self.field = np.zeros((like.ndim, *like.shape), real)  # w
        self._v, self._kept = np.zeros(self._shape, real), np.zeros(self._shape, real)
        self._bounds = _as_rows(lower, like.shape), _as_rows(upper, like.shape)
        self._constants = tuple(map(real, (weight, rho, _KAPPA, _LAMBDA, _LEAD)))
        self._lines = tuple(_factored(n, rho / (1 + _KAPPA)).astype(real) for n in self._shape)

    def __call__(self, xi: np.ndarray, steps: int) -> np.ndarray:
        volume, x = np.ascontiguousarray(xi).reshape(self._shape), np.empty(self._shape, xi.dtype)
        w = self.field.reshape(-1, *self._shape)
        _steps(volume, x, self._kept, w, self._v, *self._bounds, self._lines, self._constants, steps)
        return x.reshape(xi.shape)


def _as_rows(bound: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Whole rows, so the inner loops vectorise; the other axes stay at length 1 where they can."""
    bound = bound.reshape((1, 1, 1, *bound.shape)[-3:])
    return np.array(np.broadcast_to(bound, (*bound.shape[:2], shape[-1])), order="C")


def _factored(length: int, rho: float) -> np.ndarray:
    """Thomas's algorithm for 1 + ρ∇*∇ on a line: each point's own share, and its neighbour's."""
    shares = np.empty(length)
    for j in range(length):
        neighbours = (j > 0) + (j < length - 1)
        shares[j] = 1 / (1 + rho * neighbours - (rho**2 * shares[j - 1] if j else 0))
    return np.stack([shares, rho * shares])


@_compiled
def _steps(
    xi: np.ndarray,
    x: np.ndarray,
    kept: np.ndarray,
    w: np.ndarray,
    v: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    lines: tuple,
    constants: tuple,
    steps: int,
) -> None:
    """`kept` is x less its share of ξ between calls, and holds the move within one."""
    slices, rows, columns = xi.shape
    lead = constants[-1]
    for k in range(slices):
        for i in range(rows):
            start, old, source = x[k, i], kept[k, i], xi[k, i]
            for j in range(columns):
                start[j] = old[j] + lead * source[j]
    carried = np.empty((rows if len(w) == 3 else 1, columns), xi.dtype)  # from slice to slice
    for step in range(steps):
        carried[:] = 0
        for k in range(slices):
            _forward(xi, x, kept, w, v, lower, upper, lines, constants, carried, k)
        for k in range(slices - 1, -1, -1):
            _backward(xi, x, kept, lower, upper, lines, constants, carried, k, step == steps - 1)


@_compiled
def _forward(
    xi: np.ndarray,
    x: np.ndarray,
    move: np.ndarray,
    w: np.ndarray,
    v: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    lines: tuple,
    constants: tuple,
    behind: np.ndarray,
    k: int,
) -> None:
    """Slice k's multipliers, and its move solved along the rows and eliminated along the other axes."""
    slices, rows, columns = x.shape
    weight, rho, kappa, relaxation, _ = constants
    one = x.dtype.type(1)
    deep, down, along = lines
    slopes, above, eliminated = (
        np.zeros(columns, x.dtype),
        np.zeros(columns, x.dtype),
        np.zeros(columns, x.dtype),
    )
    flux, spare = np.zeros(columns + 1, x.dtype), np.zeros(columns, x.dtype)
    for i in range(rows):
        here, below, beyond = x[k, i], x[k, min(i + 1, rows - 1)], x[min(k + 1, slices - 1), i]
        w_deep, w_down, w_along, out = w[0, k, i], w[-2, k, i], w[-1, k, i], move[k, i]
        for j in range(columns - 1):
            slopes[j] = here[j + 1] - here[j]
        if len(w) == 2:
            for j in range(columns):
                b, c = w_down[j] + rho * (below[j] - here[j]), w_along[j] + rho * slopes[j]
                shrink = _shrink(b * b + c * c, weight)
                flux[j + 1] = _relax(w_along, j, c * shrink, relaxation)
                falling = _relax(w_down, j, b * shrink, relaxation)
                out[j], above[j] = falling - above[j], falling
        else:
            before = behind[i]
            for j in range(columns):
                a = w_deep[j] + rho * (beyond[j] - here[j])
                b, c = w_down[j] + rho * (below[j] - here[j]), w_along[j] + rho * slopes[j]
                spare[j] = _shrink(a * a + b * b + c * c, weight)
            for j in range(columns):
                flux[j + 1] = _relax(w_along, j, (w_along[j] + rho * slopes[j]) * spare[j], relaxation)
            for j in range(columns):
                falling = _relax(w_down, j, (w_down[j] + rho * (below[j] - here[j])) * spare[j], relaxation)
                out[j], above[j] = falling - above[j], falling
            for j in range(columns):
                sinking = _relax(w_deep, j, (w_deep[j] + rho * (beyond[j] - here[j])) * spare[j], relaxation)
                out[j], before[j] = out[j] + sinking - before[j], sinking
        source, push, low, high = xi[k, i], v[k, i], _row_of(lower, k, i), _row_of(upper, k, i)
        for j in range(columns):
            pushed = here[j] + push[j] / kappa
            held = _relax(push, j, kappa * (pushed - _clip(pushed, low[j], high[j])), relaxation)
            out[j] = (out[j] + flux[j + 1] - flux[j] + source[j] - here[j] - held) / (one + kappa)
        if i % 4 == 3 or i == rows - 1:
            _solve_along(move[k], i - i % 4, i, along)
            for row in range(i - i % 4, i + 1):
                out, own, share = move[k, row], down[0, row], down[1, row]
                for j in range(columns):
                    eliminated[j] = out[j] = own * out[j] + share * eliminated[j]
                if slices > 1:
                    _combine(out, deep[0, k], move[max(k - 1, 0), row], deep[1, k] if k else one - one)


@_compiled
def _backward(
    xi: np.ndarray,
    x: np.ndarray,
    move: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    lines: tuple,
    constants: tuple,
    beyond: np.ndarray,
    k: int,
    is_last: bool,
) -> None:
    """Completes slice k's move by substituting back, and makes it."""
    slices, rows, columns = x.shape
    deep, down, _ = lines
    relaxation, lead = constants[3:]
    solved, one = np.zeros(columns, x.dtype), x.dtype.type(1)
    for i in range(rows - 1, -1, -1):
        row, out, source, share = move[k, i], x[k, i], xi[k, i], down[1, i]
        if k < slices - 1:
            _combine(row, one, beyond[i], deep[1, k])
        if k:
            _combine(beyond[i], one - one, row, one)
        _combine(solved, share, row, one)
        if not is_last:
            _combine(out, one, solved, relaxation)
            continue
        for j in range(columns):
            row[j] = out[j] + relaxation * solved[j] - lead * source[j]
        low, high = _row_of(lower, k, i), _row_of(upper, k, i)
        for j in range(columns):
            out[j] = _clip(out[j] + solved[j], low[j], high[j])


@_compiled
def _solve_along(image: np.ndarray, first: int, last: int, line: np.ndarray) -> None:
    """Up to four rows at once, as each point must wait for the one before it. A repeated row does no harm."""
    a, b, c, d = image[first], image[min(first + 1, last)], image[min(first + 2, last)], image[last]
    own, other = line[0], line[1]
    p = q = r = s = image.dtype.type(0)
    for j in range(len(a)):
        u, n = own[j], other[j]
        p, q, r, s = u * a[j] + n * p, u * b[j] + n * q, u * c[j] + n * r, u * d[j] + n * s
        a[j], b[j], c[j], d[j] = p, q, r, s
    p = q = r = s = image.dtype.type(0)
    for back in range(len(a)):
        k = np.uint64(len(a) - 1 - back)
        n = other[k]
        p, q, r, s = a[k] + n * p, b[k] + n * q, c[k] + n * r, d[k] + n * s
        a[k], b[k], c[k], d[k] = p, q, r, s


@_compiled
def _combine(row: np.ndarray, own: float, neighbour: np.ndarray, share: float) -> None:
    for j in range(len(row)):
        row[j] = own * row[j] + share * neighbour[j]


@_compiled
def _row_of(bound: np.ndarray, k: int, i: int) -> np.ndarray:
    return bound[k % bound.shape[0], i % bound.shape[1]]


@_compiled
def _clip(value: float, low: float, high: float) -> float:
    value = value if value > low else low
    return value if value < high else high


@_compiled
def _shrink(squared_length: float, weight: float) -> float:
    length = np.sqrt(squared_length)
    return weight / (length if length > weight else weight)


@_compiled
def _relax(multiplier: np.ndarray, j: int, wanted: float, relaxation: float) -> float:
    """Moves the multiplier towards `wanted`, and returns its reflection there."""
    old = multiplier[j]
    multiplier[j] = old + relaxation * (wanted - old)
    return wanted + wanted - old
