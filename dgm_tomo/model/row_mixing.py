"""The blur, its sharpening and the coupling, applied across the rows of a stack's spectra in one pass."""

from typing import Any

import numba
import numpy as np

from ..kernels.lanes import LANES, aligned, all_of, load, store
from ..machine import compiled
from .detector import Blur, mirrored

_TILE = 4 * LANES  # frequencies that are mixed together, so that all rows stay in the first cache
_compiled = compiled(error_model="numpy")
_inlined = numba.njit(inline="always", error_model="numpy")


class RowMixing:
    """B Q (1 + ∇*C∇)⁻¹ Q, without the part of B that acts along a row. `stiffness` is C.

    If it `blurs_first`, there is one more B before all that.
    """

    def __init__(self, blur: float, stiffness: np.ndarray, blurs_first: bool) -> None:
        self._sharpening = Blur(blur).sharpening(stiffness.shape[1]).astype(np.float32)
        self._links = np.ascontiguousarray(np.pad(stiffness, ((0, 1), (0, 0))).T, np.float32)
        taps = np.pad(Blur(blur).taps, (0, 1)) if blur else np.ones(1)

        def with_sharpening(taps: np.ndarray) -> np.ndarray:
            """The taps that Q's gain along a row multiplies, and those of its part across the rows."""
            across = np.convolve(np.concatenate([taps[:0:-1], taps]), [-1, 2, -1])[len(taps) : -1]
            return np.array([taps, blur**2 / 2 * across], np.float32)

        self._before = with_sharpening(taps if blurs_first else np.eye(min(len(taps), 2))[0])
        self._after = with_sharpening(taps)

    def __call__(self, spectra: np.ndarray, gains: np.ndarray, cosines: np.ndarray) -> None:
        """Mix the spectra (strips, rows, points, 8) in place, and multiply them by the `gains`.

        `cosines` has the number of the nearest of a view's cosines, which must rise along the last axis. Like
        the gains it is (strips, points, 8), and may leave out the last points.
        """
        if spectra.shape[1] == 1:
            _scale(spectra, gains, cosines, self._sharpening)
        else:
            _mix(spectra, gains, cosines, self._sharpening, self._links, self._before, self._after)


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
def _mix(
    spectra: np.ndarray,
    gains: np.ndarray,
    cosines: np.ndarray,
    sharpening: np.ndarray,
    links: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
) -> None:
    """C changes slowly with the frequency, so among eight it is interpolated between the outer two."""
    rows, apart, count, reach = spectra.shape[1], spectra[0, 0].size, gains[0].size, after.shape[1] - 1
    # A tile of all rows, with mirrored ones beyond both ends.
    a, b = (
        aligned((rows + 2 * reach) * _TILE, np.complex64),
        aligned((rows + 2 * reach) * _TILE, np.complex64),
    )
    onward, along, shares = (
        np.empty(rows * _TILE, np.float32),
        np.empty(_TILE, np.float32),
        np.empty(_TILE, np.float32),
    )
    numbers, first_row, behind = cosines.ravel(), reach * _TILE, np.empty((2, _TILE), np.float32)
    for strip in range(len(gains)):
        for start in range(0, count, _TILE):
            width, point, place = (
                min(_TILE, count - start),
                strip * count + start,
                strip * rows * apart + start,
            )
            own = numbers[point : point + width]
            for j in range(width):
                low, high = np.float32(own[j & -LANES]), np.float32(own[j | (LANES - 1)])
                along[j], shares[j] = (
                    sharpening[own[j]],
                    (np.float32(own[j]) - low) / max(high - low, np.float32(1)),
                )
            for row in range(rows):
                for j in range(0, width, LANES):
                    store(
                        a,
                        first_row + row * _TILE + j,
                        load(spectra, place + row * apart + j) * load(gains, point + j),
                    )
            _mirror_ends(a, rows, reach)
            # Thomas's algorithm. `behind` has the last row's link, and what is left of that in this row's pivot.
            behind[:] = 0
            for row in range(rows):
                for j in range(0, width, LANES):
                    i, low, high = (
                        first_row + row * _TILE + j,
                        links[own[np.uint64(j)], row],
                        links[own[np.uint64(j + LANES - 1)], row],
                    )
                    link, value = (
                        low + (high - low) * load(shares, j),
                        _filtered(a, i, load(along, j), before),
                    )
                    last_link, inverse = load(behind, j), all_of(1) / (1 + link + load(behind, _TILE + j))
                    store(b, i, (value + load(b, i - _TILE) * last_link if row else value) * inverse)
                    store(onward, row * _TILE + j, link * inverse)
                    store(behind, j, link)
                    store(behind, _TILE + j, link - link * link * inverse)
            for row in range(rows - 2, -1, -1):
                for j in range(0, width, LANES):
                    i = first_row + row * _TILE + j
                    store(b, i, load(b, i) + load(b, i + _TILE) * load(onward, row * _TILE + j))
            _mirror_ends(b, rows, reach)
            for row in range(rows):
                for j in range(0, width, LANES):
                    mixed = _filtered(b, first_row + row * _TILE + j, load(along, j), after)
                    store(spectra, place + row * apart + j, mixed)


@_compiled
def _mirror_ends(tile: np.ndarray, rows: int, reach: int) -> None:
    """Fill the `reach` rows before a tile's own, and those after them."""
    for step in range(1, reach + 1):
        for row in -step, rows - 1 + step:
            source = (reach + np.int64(mirrored(row, rows))) * _TILE
            for j in range(0, _TILE, LANES):
                store(tile, (reach + row) * _TILE + j, load(tile, source + j))


@_inlined
def _filtered(tile: np.ndarray, i: int, along: Any, taps: np.ndarray) -> Any:
    """Q B across the rows at index `i`, given Q's gain `along` them."""
    scaled, added = load(tile, i) * taps[0, 0], load(tile, i) * taps[1, 0]
    for step in range(1, taps.shape[1]):
        pair = load(tile, i - step * _TILE) + load(tile, i + step * _TILE)
        scaled, added = scaled + pair * taps[0, step], added + pair * taps[1, step]
    return scaled * along + added
