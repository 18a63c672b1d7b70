"""The blur, its sharpening and the coupling, applied across the rows of a stack's spectra in one pass."""

from typing import Any

import numba
import numpy as np

from ..kernels.lanes import LANES, aligned, all_of, load, store
from ..machine import compiled
from .detector import Blur

_TILE = 4 * LANES  # frequencies that are mixed together, so that all rows stay in the first cache
_compiled = compiled(error_model="numpy")
_inlined = numba.njit(inline="always", error_model="numpy")


class RowMixing:
    """B Q (1 + ∇*C∇)⁻¹ Q, without the part of B that acts along a row. `stiffness` is C.

    If it `blurs_first`, there is one more B before all that.
    """

    def __init__(self, blur: float, stiffness: np.ndarray, blurs_first: bool) -> None:
        taps, rows = np.pad(Blur(blur).taps, (0, 1)) if blur else np.ones(1), len(stiffness) + 1
        reach = len(taps) - 1

        def with_sharpening(taps: np.ndarray) -> np.ndarray:
            """Q B's taps in pairs: one that Q's gain along a row multiplies, and one of its part across."""
            across = np.convolve(np.concatenate([taps[:0:-1], taps]), [-1, 2, -1])[len(taps) : -1]
            return np.stack([taps, blur**2 / 2 * across], axis=1, dtype=np.float32)

        mirrors = np.pad(np.arange(rows) + reach, reach, "symmetric")
        beyond = np.flatnonzero(mirrors != np.arange(len(mirrors)))
        self._sharpening = Blur(blur).sharpening(stiffness.shape[1]).astype(np.float32)
        self._tables = (
            self._sharpening,
            np.ascontiguousarray(np.pad(stiffness, ((0, 1), (0, 0))).T, np.float32),
            with_sharpening(taps if blurs_first else np.eye(min(len(taps), 2))[0]),
            with_sharpening(taps),
            _TILE * np.stack([beyond, mirrors[beyond]], axis=1),
        )

    def __call__(self, spectra: np.ndarray, gains: np.ndarray, cosines: np.ndarray) -> None:
        """Mix the spectra (strips, rows, points, 8) in place, and multiply them by the `gains`.

        `cosines` has the number of the nearest of a view's cosines, which must rise along the last axis. Like
        the gains it is (strips, points, 8), and may leave out the last points.
        """
        if spectra.shape[1] == 1:
            _scale(spectra, gains, cosines, self._sharpening)
        else:
            _mix(spectra, gains, cosines, self._tables)


@_compiled
def _scale(spectra: np.ndarray, gains: np.ndarray, cosines: np.ndarray, sharpening: np.ndarray) -> None:
    """`_mix` for a single row."""
    factors = np.empty(gains[0].size, np.float32)
    for strip in range(len(gains)):
        own, numbers, first = gains[strip].ravel(), cosines[strip].ravel(), strip * spectra[0].size
        for j in range(len(factors)):
            factors[j] = own[j] * sharpening[numbers[j]] * sharpening[numbers[j]]
        for j in range(0, len(factors), LANES):
            store(spectra, first + j, load(spectra, first + j) * load(factors, j))


@_compiled
def _mix(spectra: np.ndarray, gains: np.ndarray, cosines: np.ndarray, tables: tuple) -> None:
    """Mix a tile at a time. Each of its rows is `_TILE` values, with mirrored rows beyond both ends."""
    sharpening, links, before, after, ends = tables
    rows, apart, count = spectra.shape[1], spectra[0, 0].size, gains[0].size
    size, first = (rows + len(ends)) * _TILE, len(ends) // 2 * _TILE
    a, b, onward = aligned(size, np.complex64), aligned(size, np.complex64), np.empty(size, np.float32)
    numbers, along, shares = cosines.ravel(), np.empty(_TILE, np.float32), np.empty(_TILE, np.float32)
    for strip in range(len(gains)):
        for start in range(0, count, _TILE):
            width, point = min(_TILE, count - start), strip * count + start
            own, place = numbers[point : point + width], strip * rows * apart + start
            for j in range(width):
                low, high = np.float32(own[j & -LANES]), np.float32(own[j | (LANES - 1)])
                along[j] = sharpening[own[j]]
                shares[j] = (np.float32(own[j]) - low) / max(high - low, np.float32(1))
            for row in range(rows):
                for j in range(0, width, LANES):
                    scaled = load(spectra, place + row * apart + j) * load(gains, point + j)
                    store(a, first + row * _TILE + j, scaled)
            _mirror_ends(a, ends)
            for j in range(0, width, LANES):
                # Thomas's algorithm. C changes slowly with the frequency, so it is interpolated among eight.
                low, high, share = links[own[j]], links[own[j + LANES - 1]], load(shares, j)
                carried, left = load(a, first + j) * 0, all_of(0)
                for row in range(rows):
                    i, link = first + row * _TILE + j, low[row] + (high[row] - low[row]) * share
                    inverse = 1 / (1 + link + left)
                    solved = (_filtered(a, i, load(along, j), before) + carried) * inverse
                    carried, left = solved * link, link - link * link * inverse
                    store(b, i, solved)
                    store(onward, i, link * inverse)
            for i in range(first + (rows - 1) * _TILE - LANES, first - 1, -LANES):
                store(b, i, load(b, i) + load(b, i + _TILE) * load(onward, i))
            _mirror_ends(b, ends)
            for row in range(rows):
                for j in range(0, width, LANES):
                    mixed = _filtered(b, first + row * _TILE + j, load(along, j), after)
                    store(spectra, place + row * apart + j, mixed)


@_inlined
def _mirror_ends(tile: np.ndarray, ends: np.ndarray) -> None:
    """Copy rows within a tile. Each of the `ends` has the index to fill, and the one to take."""
    for k in range(len(ends)):
        for j in range(0, _TILE, LANES):
            store(tile, ends[k, 0] + j, load(tile, ends[k, 1] + j))


@_inlined
def _filtered(tile: np.ndarray, i: int, along: Any, taps: np.ndarray) -> Any:
    """Q B across the rows at index `i`, given Q's gain `along` them."""
    scaled, added = load(tile, i) * taps[0, 0], load(tile, i) * taps[0, 1]
    for step in range(1, len(taps)):
        pair = load(tile, i - step * _TILE) + load(tile, i + step * _TILE)
        scaled, added = scaled + pair * taps[step, 0], added + pair * taps[step, 1]
    return scaled * along + added
