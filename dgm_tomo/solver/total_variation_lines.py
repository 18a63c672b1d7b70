"""TV denoising within bounds, by relaxed ADMM. An image is treated as a volume of one slice.

With w the multiplier of the gradient and v that of the bounds, a step is

    p = shrink(w + ρ∇x)                    s = v + κx − κ clip(x + v/κ)
    x += λ M⁻¹ (ξ − x + div(2p − w) − (2s − v))        w += λ (p − w)        v += λ (s − v)

M stands in for 1 + κ + ρ∇*∇. It is a product of one such factor for each axis, so M⁻¹ is solved exactly
along each line, and a step reaches far beyond a pixel's neighbours.

A step makes two passes, which threads share: one over the slices, and one over the rows that they have in
common. The result does not depend on the number of threads.
"""

from typing import Any

import numba
import numpy as np

from ..kernels.lanes import (
    LANES,
    aligned,
    all_of,
    least,
    load,
    load_one,
    most,
    square_root,
    store,
    store_one,
    transpose,
)
from ..kernels.recycling import empty_array, zero_array
from ..machine import compiled
from .arrays import ForEach, in_turn
from .total_variation_arrays import KAPPA, LEAD, RELAXATION

# Finite-math flags stay off: a missing bound is infinite.
_MATH: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "arcp", "nsz"}}
_compiled, _inlined = compiled(**_MATH), numba.njit(inline="always", **_MATH)

_SLICES, _ROWS = 8, 64  # in one thread's task
_BAND = 2 * LANES  # rows that are solved along their length together
_KAPPA, _INVERSE_KAPPA, _RELAXATION, _LEAD = np.array([KAPPA, 1 / KAPPA, RELAXATION, LEAD], np.float32)


class Denoiser:
    """For float32 images. Each call goes on from where the last one ended."""

    def __init__(
        self, like: np.ndarray, weight: float, rho: float, lower: np.ndarray, upper: np.ndarray
    ) -> None:
        self._shape = (1, *like.shape)[-3:]
        self._axes = like.ndim
        # w, across the slices, down and along. An image has the first for only one row, which stays zero.
        first = self._shape if like.ndim == 3 else (1, 1, like.shape[-1])
        self._w = zero_array(first), zero_array(self._shape), zero_array(self._shape)
        self._v, self._kept = zero_array(self._shape), zero_array(self._shape)
        self._bounds = _as_rows(lower, like.shape), _as_rows(upper, like.shape)
        self._constants = np.float32(weight), np.float32(rho)
        deep, down, along = (_factored(n, rho / (1 + KAPPA)) for n in self._shape)
        down[0] /= 1 + KAPPA
        self._lines = deep, down, np.pad(along, ((0, 0), (0, -along.shape[1] % LANES)))

    @property
    def field(self) -> np.ndarray:
        """w, as gradient projection holds it."""
        return np.stack(self._w) if self._axes == 3 else np.concatenate(self._w[1:])

    def __call__(self, xi: np.ndarray, steps: int, run_tasks: ForEach = in_turn) -> np.ndarray:
        volume, x = np.ascontiguousarray(xi).reshape(self._shape), empty_array(self._shape)
        # `kept` is x less its share of ξ between calls, and holds the move within one.
        kept, w, (slices, rows, columns) = self._kept, self._w, self._shape
        state = volume, x, kept, *self._bounds, self._lines
        firsts, bands = range(0, slices, _SLICES), range(0, rows, _ROWS)
        seams = zero_array((len(firsts), rows if xi.ndim == 3 else 1, columns))

        def start(n: int) -> None:
            part = np.s_[firsts[n] : firsts[n] + _SLICES]
            _start(volume[part].ravel(), x[part].ravel(), kept[part].ravel())

        def within_slices(n: int) -> None:
            for k in range(slices)[firsts[n] : firsts[n] + _SLICES]:
                _within_slice(*state, self._constants, w, self._v, seams[n], k)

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
    return np.array(np.broadcast_to(bound, (*bound.shape[:2], shape[-1])), np.float32, order="C")


def _factored(length: int, rho: float) -> np.ndarray:
    """Thomas's algorithm for 1 + ρ∇*∇ on a line: each point's own share, and its neighbour's."""
    shares = np.empty(length)
    for j in range(length):
        neighbours = (j > 0) + (j < length - 1)
        shares[j] = 1 / (1 + rho * neighbours - (rho**2 * shares[j - 1] if j else 0))
    return np.array([shares, rho * shares], np.float32)


@_compiled
def _start(xi: np.ndarray, x: np.ndarray, kept: np.ndarray) -> None:
    for j in range(len(x)):
        x[j] = kept[j] + _LEAD * xi[j]


@_compiled
def _seam(x: np.ndarray, w: tuple, constants: tuple, behind: np.ndarray, k: int) -> None:
    """What slice k will pass on to the next, so that another thread can begin there."""
    weight, rho = constants
    rows, columns = behind.shape
    slopes = np.zeros(columns, x.dtype)
    for i in range(rows):
        here, below, beyond, out = x[k, i], x[k, min(i + 1, rows - 1)], x[k + 1, i], behind[i]
        w_deep, w_down, w_along = w[0][k, i], w[1][k, i], w[2][k, i]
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
    w: tuple,
    v: np.ndarray,
    behind: np.ndarray,
    k: int,
) -> None:
    """Slice k's multipliers, and its move solved along its rows and columns."""
    slices, rows, columns = x.shape
    _, down, along = lines
    width, whole = along.shape[1], (columns - 1) // LANES * LANES  # the last column has no slope
    band, turned = aligned(_BAND * width, np.float32), aligned(_BAND * width, np.float32)
    above, flux = np.zeros(columns, np.float32), np.zeros(columns + 1, np.float32)
    eliminated = np.zeros(columns, np.float32)
    band[:] = 0
    for top in range(0, rows, _BAND):
        for i in range(top, min(top + _BAND, rows)):
            here, out = x[k, i], band[(i - top) * width :]
            images = here, x[k, min(i + 1, rows - 1)], x[min(k + 1, slices - 1), i], xi[k, i]
            multipliers = _row_of(w[0], k, i), w[1][k, i], w[2][k, i], v[k, i]
            bounds, passed = (
                (_row_of(lower, k, i), _row_of(upper, k, i)),
                (behind[i % len(behind)], above, flux),
            )
            for j in range(0, whole, LANES):
                lack = _update(
                    load, store, j, load(here, j + 1), images, multipliers, bounds, passed, constants
                )
                store(out, j, lack)
            for j in range(whole, columns):
                right = here[min(j + 1, columns - 1)]
                out[j] = _update(
                    load_one, store_one, j, right, images, multipliers, bounds, passed, constants
                )
            for j in range(columns):
                out[j] -= flux[j]
        _solve_along(band, turned, along)
        for i in range(top, min(top + _BAND, rows)):
            solved, out, own, share = band[(i - top) * width :], move[k, i], down[0, i], down[1, i]
            for j in range(columns):
                eliminated[j] = out[j] = own * solved[j] + share * eliminated[j]
    for i in range(rows - 2, -1, -1):
        _add_times(move[k, i], move[k, i + 1], down[1, i])


@_inlined
def _update(
    get: Any,
    put: Any,
    j: int,
    right: Any,
    images: tuple,
    multipliers: tuple,
    bounds: tuple,
    passed: tuple,
    constants: tuple,
) -> Any:
    """Update the multipliers at column `j` of a row, which `get` and `put` do for one pixel or for eight.

    Returns what M⁻¹ is applied to, but for the flux from the left. `passed` are the fluxes into the next
    slice, row and column.
    """
    here, (weight, rho) = get(images[0], j), constants
    deep, down, along, held = (
        get(multipliers[0], j),
        get(multipliers[1], j),
        get(multipliers[2], j),
        get(multipliers[3], j),
    )
    a, b = deep + rho * (get(images[2], j) - here), down + rho * (get(images[1], j) - here)
    c, pushed = along + rho * (right - here), here + held * _INVERSE_KAPPA
    shrink = _shrink(a * a + b * b + c * c, weight)
    a, b, c = a * shrink, b * shrink, c * shrink
    s = _KAPPA * (pushed - least(most(pushed, get(bounds[0], j)), get(bounds[1], j)))
    put(multipliers[0], j, deep + _RELAXATION * (a - deep))
    put(multipliers[1], j, down + _RELAXATION * (b - down))
    put(multipliers[2], j, along + _RELAXATION * (c - along))
    put(multipliers[3], j, held + _RELAXATION * (s - held))
    a, b, c = a + a - deep, b + b - down, c + c - along
    lack = get(images[3], j) - here - (s + s - held) + (a - get(passed[0], j)) + (b - get(passed[1], j)) + c
    put(passed[0], j, a)
    put(passed[1], j, b)
    put(passed[2], j + 1, c)
    return lack


@_compiled
def _across_slices(
    xi: np.ndarray,
    x: np.ndarray,
    move: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    lines: tuple,
    first: int,
    is_last: bool,
) -> None:
    """Solves the move across the slices, and makes it, in the band of rows from `first` on."""
    (slices, rows, columns), deep = x.shape, lines[0]
    solved = np.zeros((slices + 2, columns), np.float32)  # with zeros beyond both ends
    for i in range(first, min(first + _ROWS, rows)):
        for k in range(slices):
            row, before, out, own, share = move[k, i], solved[k], solved[k + 1], deep[0, k], deep[1, k]
            for j in range(columns):
                out[j] = own * row[j] + share * before[j]
        for k in range(slices - 1, -1, -1):
            kept, out, source, step = move[k, i], x[k, i], xi[k, i], solved[k + 1]
            _add_times(step, solved[k + 2], deep[1, k])
            if not is_last:
                _add_times(out, step, _RELAXATION)
                continue
            for j in range(columns):
                kept[j] = out[j] + _RELAXATION * step[j] - _LEAD * source[j]
            low, high = _row_of(lower, k, i), _row_of(upper, k, i)
            for j in range(columns):
                out[j] = least(most(out[j] + step[j], low[j]), high[j])


@_compiled
def _solve_along(band: np.ndarray, turned: np.ndarray, line: np.ndarray) -> None:
    """Solve a band's rows along their length. They are `turned`, as each point waits for the one before."""
    own, other, width = line[0], line[1], line.shape[1]
    p = q = all_of(0)
    for first in range(0, width, LANES):
        for half in 0, LANES:
            transpose(band, half * width + first, width, turned, first * _BAND + half, _BAND)
        for k in range(LANES):
            j, i = np.uint64(first + k), (first + k) * _BAND
            p, q = other[j] * p + own[j] * load(turned, i), other[j] * q + own[j] * load(turned, i + LANES)
            store(turned, i, p)
            store(turned, i + LANES, q)
    p = q = all_of(0)
    for first in range(width - LANES, -1, -LANES):
        for k in range(LANES - 1, -1, -1):
            j, i = np.uint64(first + k), (first + k) * _BAND
            p, q = load(turned, i) + other[j] * p, load(turned, i + LANES) + other[j] * q
            store(turned, i, p)
            store(turned, i + LANES, q)
        for half in 0, LANES:
            transpose(turned, first * _BAND + half, _BAND, band, half * width + first, width)


@_compiled
def _add_times(row: np.ndarray, other: np.ndarray, share: float) -> None:
    for j in range(len(row)):
        row[j] += share * other[j]


@_compiled
def _row_of(bound: np.ndarray, k: int, i: int) -> np.ndarray:
    return bound[k % bound.shape[0], i % bound.shape[1]]


@_inlined
def _shrink(squared_length: Any, weight: float) -> Any:
    return weight / most(square_root(squared_length), weight)
