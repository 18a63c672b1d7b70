"""Fourier and cosine transforms of many lines at once, in single precision.

Each lane of a vector holds another line, so the butterflies are the textbook's, with nothing to shuffle. Two
real lines go as one complex line. Padding, shifts and shading happen as the lines are copied in and out. All
that takes about half the time of a library's transforms with array operations around them.

Spectra are held in *strips* of eight frequencies, as (strips, lines, 8), with any strides on the first two
axes. A strip of an image's rows is thus eight columns, ready for the second transform.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import ducc0
import numpy as np

from ..machine import compiled
from .lanes import LANES, aligned, conjugate, load, product, store, times_i, transpose

GROUP = 2 * LANES  # real lines that are transformed together
_RADICES = 4, 2, 3, 5
_CACHED_POINTS = 400  # of eight complex values each, that stay in the first cache
_SIN_60, _COS_72, _SIN_72, _COS_144, _SIN_144 = np.sin(np.radians([60, 18, 72, -54, 144])).tolist()
_compiled = compiled(error_model="numpy")


def good_length(least: float) -> int:
    """The shortest length that can be transformed, of at least so many points."""
    return ducc0.fft.good_size(max(math.ceil(least), LANES), True)


def in_strips(spectra: np.ndarray) -> np.ndarray:
    """A view in strips of spectra that are (lines, frequencies)."""
    return spectra.reshape(len(spectra), -1, LANES).swapaxes(0, 1)


class Transform:
    """X[k] = Σⱼ x[j] · shading[j] · exp(−2πi k (j − origin) / length), and its transpose.

    A line x has `count` values, and the first frequency of a spectrum is k = `lowest`. A spectrum may have
    any number of frequencies, since they repeat.
    """

    def __init__(self, length: int, count: int, origin: int = 0, lowest: int = 0, shading: Any = 1) -> None:
        self.length, self._count, (self._plan, places) = length, count, _plan_for(length)
        positions, k = (np.arange(length) - origin) % length, np.arange(lowest, 2 * length + GROUP) % length
        factors = np.zeros(len(k), np.float32)
        factors[:count] = shading
        ones = np.ones_like(factors)
        # For each value, where it enters the butterflies or leaves them, and its factor.
        self._values_in, self._values_out = (LANES * positions, factors), (places[-positions], factors)
        self._spectra_in, self._spectra_out = (LANES * k, ones), (places[k], ones)
        self._opposites_in, self._opposites_out = LANES * (-k % length), places[-k]

    def of_rows(self, rows: np.ndarray, strips: np.ndarray) -> None:
        """Fill `strips` with the spectra of real rows. It must have room for `GROUP` lines at least."""
        if len(rows) < GROUP or self._count < LANES:
            rows = np.pad(rows, ((0, max(GROUP - len(rows), 0)), (0, max(LANES - self._count, 0))))
        rows, places = np.ascontiguousarray(rows, np.float32), self._spectra_out[0]
        _rows_to_strips(rows, self._values_in, self._plan, places, self._opposites_out, strips)

    def to_rows(self, strips: np.ndarray, rows: np.ndarray) -> None:
        """The transpose of `of_rows`, which fills contiguous `rows`."""
        is_small = len(rows) < GROUP or self._count < LANES
        room = np.empty((max(len(rows), GROUP), max(self._count, LANES)), np.float32) if is_small else rows
        _strips_to_rows(strips, self._spectra_in[0], self._opposites_in, self._plan, self._values_out, room)
        if is_small:
            rows[:] = room[: len(rows), : self._count]

    def of_columns(self, strips: np.ndarray, spectra: np.ndarray) -> None:
        """Fill `spectra`, which may overlap the `strips`, with the transforms along their middle axis."""
        _along_strips(strips[:, : self._count], self._values_in, self._plan, self._spectra_out, spectra)

    def to_columns(self, spectra: np.ndarray, strips: np.ndarray) -> None:
        """The transpose of `of_columns`, for spectra of `length` frequencies."""
        lines = spectra[:, : self.length]
        _along_strips(lines, self._spectra_in, self._plan, self._values_out, strips[:, : self._count])


def has_quick_cosines(rows: np.ndarray) -> bool:
    """Whether `cosine_transform` takes this array."""
    is_plain = rows.dtype == np.float32 and rows.flags.c_contiguous and rows.flags.writeable
    return is_plain and rows.size >= GROUP * rows.shape[-1] and good_length(rows.shape[-1]) == rows.shape[-1]


def cosine_transform(rows: np.ndarray, out: np.ndarray, inverse: bool = False) -> np.ndarray:
    """Fill `out`, which may be `rows`, with their orthonormal cosine transforms, or the inverse."""
    shape = -1, rows.shape[-1]
    _cosines(rows.reshape(shape), _cosine_tables(shape[1], inverse), inverse, out.reshape(shape))
    return out


@functools.lru_cache(32)
def _cosine_tables(length: int, inverse: bool) -> tuple:
    """The tables of `_cosines`, by Makhoul's method: the even values go first, then the odd ones reversed.

    With Z the FFT of that, the cosine transform is u[k] Z[k] + conj(u[k]) Z[−k].
    """
    (plan, places), k, ones = _plan_for(length), np.arange(length), np.ones(length, np.float32)
    positions = np.where(k % 2, length - 1 - k // 2, k // 2)
    u = (np.exp(-0.5j * np.pi * k / length) / np.sqrt(np.where(k, 2, 4) * length)).astype(np.complex64)
    if inverse:
        return (LANES * k, ones), plan, (LANES * k, u, u[-k].conj()), (places[positions], ones)
    return (LANES * positions, ones), plan, (places, u, u.conj()), (LANES * k, ones)


@functools.lru_cache(64)
def _plan_for(length: int) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """The stages and the waves of `_butterflies`, and the index at which it leaves each frequency."""
    radices: list[int] = []
    for radix in _RADICES:
        while length // math.prod(radices) % radix == 0:
            radices.append(radix)
    assert math.prod(radices) == length

    def stages(first: int, points: int, left: list[int]) -> Iterator[tuple[int, int, int, int]]:
        """Yield each stage's radix, first point, butterflies and span, a cached part at a time."""
        span = points
        for k, radix in enumerate(left):
            yield radix, first, points // radix, (span := span // radix)
            if points > _CACHED_POINTS:
                for start in range(first, first + points, span):
                    yield from stages(start, span, left[k + 1 :])
                return

    places = np.arange(length).reshape(radices).T.ravel()  # the digits reversed
    waves = np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64)
    return (np.array(list(stages(0, length, radices))), waves), LANES * places


@_compiled
def _butterflies(z: np.ndarray, plan: tuple) -> None:
    """The FFT of eight interleaved lines in place, by Gentleman and Sande's decimation in frequency."""
    stages, waves = plan
    for stage in range(len(stages)):
        radix, span = stages[stage, 0], stages[stage, 3]
        i, apart, turn = LANES * stages[stage, 1], LANES * span, np.uint64(len(waves) // (radix * span))
        left, w = span, np.uint64(0)  # the butterflies to go in this block, and their angle
        for _ in range(stages[stage, 2]):
            a, b = load(z, i), load(z, i + apart)
            if radix == 4:
                c, d = load(z, i + 2 * apart), load(z, i + 3 * apart)
                a, b, c, d = a + c, b + d, a - c, times_i(b - d)
                store(z, i, a + b)
                store(z, i + apart, product(c - d, waves[w]))
                store(z, i + 2 * apart, product(a - b, waves[w + w]))
                store(z, i + 3 * apart, product(c + d, waves[w + w + w]))
            elif radix == 2:
                store(z, i, a + b)
                store(z, i + apart, product(a - b, waves[w]))
            elif radix == 3:
                c = load(z, i + 2 * apart)
                store(z, i, a + (b + c))
                a, b = a - 0.5 * (b + c), times_i(b - c) * _SIN_60
                store(z, i + apart, product(a - b, waves[w]) if span > 1 else a - b)
                store(z, i + 2 * apart, product(a + b, waves[w + w]) if span > 1 else a + b)
            else:
                c, d, e = load(z, i + 2 * apart), load(z, i + 3 * apart), load(z, i + 4 * apart)
                b, c, d, e = b + e, c + d, times_i(c - d), times_i(b - e)
                store(z, i, a + b + c)
                b, c = a + _COS_72 * b + _COS_144 * c, a + _COS_144 * b + _COS_72 * c
                d, e = _SIN_144 * e - _SIN_72 * d, _SIN_72 * e + _SIN_144 * d
                b, c, d, e = b - e, c - d, c + d, b + e
                if span > 1:
                    b, c = product(b, waves[w]), product(c, waves[w + w])
                    d, e = product(d, waves[w + w + w]), product(e, waves[w + w + w + w])
                store(z, i + apart, b)
                store(z, i + 2 * apart, c)
                store(z, i + 3 * apart, d)
                store(z, i + 4 * apart, e)
            i, left, w = i + LANES, left - 1, w + turn
            if not left:
                i, left, w = i + (radix - 1) * apart, span, np.uint64(0)


# In the loops below, the last group of rows or of columns overlaps the one before it, so all are whole.


@_compiled
def _take_rows(rows: np.ndarray, top: int, entries: tuple, tile: np.ndarray, z: np.ndarray) -> None:
    """Fill `z` from a group of rows. Of each two, the first is the real part and the second the imaginary."""
    (positions, factors), count, floats = entries, rows.shape[1], tile.view(np.float32)
    for start in range(0, count, LANES):
        first = min(start, count - LANES)
        for half in 0, LANES:
            transpose(rows, (top + half) * count + first, count, floats, half, GROUP)
        for k in range(LANES):
            j = np.uint64(first + k)
            store(z, positions[j], load(tile, LANES * k) * factors[j])
    for k in range(count, len(positions)):
        store(z, positions[k], 0)


@_compiled
def _give_rows(z: np.ndarray, exits: tuple, tile: np.ndarray, top: int, rows: np.ndarray) -> None:
    """The reverse of `_take_rows`."""
    (places, factors), count, floats = exits, rows.shape[1], tile.view(np.float32)
    for start in range(0, count, LANES):
        first = min(start, count - LANES)
        for k in range(LANES):
            j = np.uint64(first + k)
            store(tile, LANES * k, load(z, places[j]) * factors[j])
        for half in 0, LANES:
            transpose(floats, half, GROUP, rows, (top + half) * count + first, count)


@_compiled
def _rows_to_strips(
    rows: np.ndarray,
    entries: tuple,
    plan: tuple,
    places: np.ndarray,
    opposites: np.ndarray,
    strips: np.ndarray,
) -> None:
    z, tile = aligned(LANES * len(plan[1]), np.complex64), aligned(LANES * GROUP, np.complex64)
    to_next, down = strips.strides[0] // strips.itemsize, strips.strides[1] // strips.itemsize
    for start in range(0, len(rows), GROUP):
        top = min(start, len(rows) - GROUP)
        _take_rows(rows, top, entries, tile, z)
        _butterflies(z, plan)
        for strip in range(len(strips)):
            # The real line's spectrum is the part with conjugate symmetry, and the rest is the other line's.
            for k in range(LANES):
                j = np.uint64(LANES * strip + k)
                a, b = load(z, places[j]) * 0.5, conjugate(load(z, opposites[j])) * 0.5
                store(tile, GROUP * k, a + b)
                store(tile, GROUP * k + LANES, times_i(b - a))
            for odd in range(2):
                transpose(tile, LANES * odd, GROUP, strips, strip * to_next + (top + odd) * down, 2 * down)


@_compiled
def _strips_to_rows(
    strips: np.ndarray,
    positions: np.ndarray,
    opposites: np.ndarray,
    plan: tuple,
    exits: tuple,
    rows: np.ndarray,
) -> None:
    z, tile = aligned(LANES * len(plan[1]), np.complex64), aligned(LANES * GROUP, np.complex64)
    to_next, down = strips.strides[0] // strips.itemsize, strips.strides[1] // strips.itemsize
    for start in range(0, len(rows), GROUP):
        top = min(start, len(rows) - GROUP)
        for i in range(0, len(z), LANES):
            store(z, i, 0)
        for strip in range(len(strips)):
            for odd in range(2):
                transpose(strips, strip * to_next + (top + odd) * down, 2 * down, tile, LANES * odd, GROUP)
            for k in range(LANES):
                j = np.uint64(LANES * strip + k)
                a, b = load(tile, GROUP * k) * 0.5, times_i(load(tile, GROUP * k + LANES)) * 0.5
                store(z, positions[j], load(z, positions[j]) + (a + b))
                store(z, opposites[j], load(z, opposites[j]) + conjugate(a - b))
        _butterflies(z, plan)
        _give_rows(z, exits, tile, top, rows)


@_compiled
def _along_strips(strips: np.ndarray, entries: tuple, plan: tuple, exits: tuple, out: np.ndarray) -> None:
    (positions, factors), (places, out_factors), length = entries, exits, len(plan[1])
    z = aligned(LANES * length, np.complex64)
    to_next, down = strips.strides[0] // strips.itemsize, strips.strides[1] // strips.itemsize
    out_next, out_down = out.strides[0] // out.itemsize, out.strides[1] // out.itemsize
    for strip in range(len(strips)):
        for j in range(strips.shape[1]):
            store(z, positions[j], load(strips, strip * to_next + j * down) * factors[j])
        for j in range(strips.shape[1], length):
            store(z, positions[j], 0)
        _butterflies(z, plan)
        for j in range(out.shape[1]):
            store(out, strip * out_next + j * out_down, load(z, places[j]) * out_factors[j])


@_compiled
def _cosines(rows: np.ndarray, tables: tuple, inverse: bool, out: np.ndarray) -> None:
    entries, plan, (places, own, opposite), exits = tables
    length, last = len(plan[1]), len(rows) - GROUP
    z, paired = aligned(LANES * length, np.complex64), aligned(LANES * length, np.complex64)
    tile, last_rows = aligned(LANES * LANES, np.complex64), rows[last:].copy()  # before `out` overwrites some
    for start in range(0, len(rows), GROUP):
        _take_rows(rows if start < last else last_rows, start if start < last else 0, entries, tile, z)
        if not inverse:
            _butterflies(z, plan)
        for k in range(length):
            a, b = load(z, places[k]), load(z, places[length - k if k else 0])
            store(paired, LANES * k, product(a, own[k]) + product(b, opposite[k]))
        if inverse:
            _butterflies(paired, plan)
        _give_rows(paired, exits, tile, min(start, last), out)
