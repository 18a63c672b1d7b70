"""TV denoising within bounds, by relaxed ADMM. An image is treated as a volume of one slice.

With w the multiplier of the gradient and v that of the bounds, a step is

    p = shrink(w + ρ∇x)                    s = v + κx − κ clip(x + v/κ)
    x += λ M⁻¹ (ξ − x + div(2p − w) − (2s − v))        w += λ (p − w)        v += λ (s − v)

M stands in for 1 + κ + ρ∇*∇. It is a product of one such factor for each axis, so M⁻¹ is solved exactly
along each line, and a step reaches far beyond a pixel's neighbours.

A step makes two passes, which threads share: one over the slices, and one over the rows that they have in
common. The result does not depend on the number of threads.
"""

import numpy as np

from ..machine import compiled
from .arrays import ForEach, in_turn
from .total_variation_arrays import KAPPA, LEAD, RELAXATION

# Finite-math flags stay off: a missing bound is infinite.
_compiled = compiled(error_model="numpy", fastmath={"contract", "arcp", "nsz"})

_SLICES, _ROWS = 8, 64  # in one thread's task


class Denoiser:
    """Each call goes on from where the last one ended."""

    def __init__(
        self, like: np.ndarray, weight: float, rho: float, lower: np.ndarray, upper: np.ndarray
    ) -> None:
        self._shape, real = (1, *like.shape)[-3:], like.dtype.type
        self.field = np.zeros((like.ndim, *like.shape), real)  # w
        self._v, self._kept = np.zeros(self._shape, real), np.zeros(self._shape, real)
        self._bounds = _as_rows(lower, like.shape), _as_rows(upper, like.shape)
        self._constants = tuple(map(real, (weight, rho, KAPPA, RELAXATION, LEAD)))
        self._lines = tuple(_factored(n, rho / (1 + KAPPA)).astype(real) for n in self._shape)

    def __call__(self, xi: np.ndarray, steps: int, run_tasks: ForEach = in_turn) -> np.ndarray:
        volume, x = np.ascontiguousarray(xi).reshape(self._shape), np.empty(self._shape, xi.dtype)
        # `kept` is x less its share of ξ between calls, and holds the move within one.
        kept, w, (slices, rows, columns) = self._kept, self.field.reshape(-1, *self._shape), self._shape
        state = volume, x, kept, *self._bounds, self._lines, self._constants
        firsts, bands = range(0, slices, _SLICES), range(0, rows, _ROWS)
        seams = np.zeros((len(firsts), rows if xi.ndim == 3 else 1, columns), xi.dtype)

        def start(n: int) -> None:
            part = np.s_[firsts[n] : firsts[n] + _SLICES]
            _start(volume[part].ravel(), x[part].ravel(), kept[part].ravel(), self._constants[-1])

        def within_slices(n: int) -> None:
            for k in range(slices)[firsts[n] : firsts[n] + _SLICES]:
                _within_slice(*state, w, self._v, seams[n], k)

        def take_step(is_last: bool) -> None:
            seams[0] = 0
            run_tasks(
                lambda n: _seam(x, w, self._constants, seams[n + 1], firsts[n + 1] - 1), len(firsts) - 1
            )
            run_tasks(within_slices, len(firsts))
            run_tasks(lambda n: _across_slices(*state, bands[n], is_last), len(bands))

        run_tasks(start, len(firsts))
        for step in range(steps):
            take_step(step == steps - 1)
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
def _start(xi: np.ndarray, x: np.ndarray, kept: np.ndarray, lead: float) -> None:
    for j in range(len(x)):
        x[j] = kept[j] + lead * xi[j]


@_compiled
def _seam(x: np.ndarray, w: np.ndarray, constants: tuple, behind: np.ndarray, k: int) -> None:
    """What slice k will pass on to the next, so that another thread can begin there."""
    weight, rho = constants[:2]
    rows, columns = behind.shape
    slopes = np.zeros(columns, x.dtype)
    for i in range(rows):
        here, below, beyond, out = x[k, i], x[k, min(i + 1, rows - 1)], x[k + 1, i], behind[i]
        w_deep, w_down, w_along = w[0, k, i], w[1, k, i], w[2, k, i]
        for j in range(columns - 1):
            slopes[j] = here[j + 1] - here[j]
        for j in range(columns):
            a = w_deep[j] + rho * (beyond[j] - here[j])
            b, c = w_down[j] + rho * (below[j] - here[j]), w_along[j] + rho * slopes[j]
            out[j] = (a + a) * _shrink(a * a + b * b + c * c, weight) - w_deep[j]


@_compiled
def _within_slice(
    xi: np.ndarray,
    x: np.ndarray,
    move: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    lines: tuple,
    constants: tuple,
    w: np.ndarray,
    v: np.ndarray,
    behind: np.ndarray,
    k: int,
) -> None:
    """Slice k's multipliers, and its move solved along its rows and columns."""
    slices, rows, columns = x.shape
    weight, rho, kappa, relaxation, _ = constants
    one = x.dtype.type(1)
    _, down, along = lines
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
    for i in range(rows - 2, -1, -1):
        _combine(move[k, i], one, move[k, i + 1], down[1, i])


@_compiled
def _across_slices(
    xi: np.ndarray,
    x: np.ndarray,
    move: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    lines: tuple,
    constants: tuple,
    first: int,
    is_last: bool,
) -> None:
    """Solves the move across the slices, and makes it, in the band of rows from `first` on."""
    slices, rows, columns = x.shape
    deep, (relaxation, lead), one = lines[0], constants[3:], x.dtype.type(1)
    solved = np.zeros((slices + 2, columns), x.dtype)  # with zeros beyond both ends
    for i in range(first, min(first + _ROWS, rows)):
        for k in range(slices):
            row, before, out, own, share = move[k, i], solved[k], solved[k + 1], deep[0, k], deep[1, k]
            for j in range(columns):
                out[j] = own * row[j] + share * before[j]
        for k in range(slices - 1, -1, -1):
            kept, out, source, step = move[k, i], x[k, i], xi[k, i], solved[k + 1]
            _combine(step, one, solved[k + 2], deep[1, k])
            if not is_last:
                _combine(out, one, step, relaxation)
                continue
            for j in range(columns):
                kept[j] = out[j] + relaxation * step[j] - lead * source[j]
            low, high = _row_of(lower, k, i), _row_of(upper, k, i)
            for j in range(columns):
                out[j] = _clip(out[j] + step[j], low[j], high[j])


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
