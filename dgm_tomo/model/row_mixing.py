"""The blur, its sharpening and the coupling, applied across the rows of a stack's spectra in one pass."""

import numpy as np

from ..machine import compiled
from .detector import Blur
from .weighting import thomas_shares

_TILE = 128  # frequencies that are mixed together, so that all rows stay in the cache
_compiled = compiled(fastmath=True, error_model="numpy")


class RowMixing:
    """B Q (1 + ∇*C∇)⁻¹ Q, without the part of B that acts along a row. `stiffness` is C."""

    def __init__(self, blur: float, stiffness: np.ndarray) -> None:
        taps = Blur(blur).taps if blur else np.ones(1)
        sharpening = Blur(blur).sharpening(stiffness.shape[1])
        # Each value twice: for the real and the imaginary part.
        shares = (np.array(table * (1 + 1j), np.complex64) for table in thomas_shares(stiffness))
        self._tables: tuple = (
            taps.astype(np.float32),
            np.float32(blur**2 / 2),
            sharpening.astype(np.float32),
            *shares,
        )

    def __call__(
        self, spectra: np.ndarray, gains: np.ndarray, cosines: np.ndarray, blurs_first: bool
    ) -> None:
        """Mix the spectra in place, after one more B if it `blurs_first`, and multiply them by the `gains`.

        `cosines` has the number of the nearest of a view's cosines, for each point of a row's spectrum.
        """
        values = spectra.reshape(len(spectra), -1).view(np.float32)
        if len(values) == 1:
            _scale(values[0], gains.ravel(), cosines.ravel(), self._tables[2])
        else:
            _mix(values, gains.ravel(), cosines.ravel(), blurs_first, *self._tables)


@_compiled
def _scale(values: np.ndarray, gains: np.ndarray, cosines: np.ndarray, sharpening: np.ndarray) -> None:
    """`_mix` for a single row."""
    for j in range(len(gains)):
        gain = gains[j] * sharpening[np.uint32(cosines[j])] ** 2
        values[2 * j] *= gain
        values[2 * j + 1] *= gain


@_compiled
def _mix(
    values: np.ndarray,
    gains: np.ndarray,
    cosines: np.ndarray,
    blurs_first: bool,
    taps: np.ndarray,
    share: float,
    sharpening: np.ndarray,
    own: np.ndarray,
    links: np.ndarray,
) -> None:
    """`values` are complex numbers as pairs, with a row for each slice."""
    rows, size = len(values), 2 * _TILE
    a, b = np.zeros((rows, size), np.float32), np.zeros((rows, size), np.float32)
    gain, sharp = np.zeros(size, np.float32), np.zeros(size, np.float32)
    after, factors = np.zeros((rows, _TILE), np.complex64), np.zeros((3, _TILE), np.complex64)
    after_pairs, factor_pairs = after.view(np.float32), factors.view(np.float32)
    for start in range(0, len(gains), _TILE):
        count = min(_TILE, len(gains) - start)
        numbers = cosines[start : start + count]
        for j in range(count):
            gain[2 * j] = gain[2 * j + 1] = gains[start + j]
            sharp[2 * j] = sharp[2 * j + 1] = sharpening[np.uint32(numbers[j])]
        for row in range(rows):
            source, copy = values[row, 2 * start : 2 * (start + count)], a[row]
            for j in range(len(source)):
                copy[j] = source[j] * gain[j]
        if share and blurs_first:
            _blur_rows(a, taps, b)
            a, b = b, a
        if share:
            _sharpen_rows(a, sharp, share, b)
            a, b = b, a
        for row in range(rows):  # Thomas's algorithm
            for j in range(count):
                number = np.uint32(numbers[j])
                factors[0, j], factors[1 + row % 2, j] = own[row, number], links[row + 1, number]
            mine, link, link_before = factor_pairs[0], factor_pairs[1 + row % 2], factor_pairs[2 - row % 2]
            here, before, onward = a[row], a[max(row - 1, 0)] if row else b[0], after_pairs[row]
            is_inner = np.float32(row > 0)
            for j in range(size):
                here[j] = mine[j] * (here[j] + is_inner * link_before[j] * before[j])
                onward[j] = mine[j] * link[j]
        for row in range(rows - 2, -1, -1):
            here, beyond, onward = a[row], a[row + 1], after_pairs[row]
            for j in range(size):
                here[j] += onward[j] * beyond[j]
        if share:
            _sharpen_rows(a, sharp, share, b)
            _blur_rows(b, taps, a)
        for row in range(rows):
            out, result = values[row, 2 * start : 2 * (start + count)], a[row]
            for j in range(len(out)):
                out[j] = result[j]


@_compiled
def _blur_rows(values: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """B across the rows, which are mirrored at their ends."""
    count = len(values)
    for row in range(count):
        total, own, tap = out[row], values[row], taps[0]
        for j in range(len(total)):
            total[j] = tap * own[j]
        for step in range(1, len(taps)):
            low, high, tap = (
                values[_mirrored(row - step, count)],
                values[_mirrored(row + step, count)],
                taps[step],
            )
            for j in range(len(total)):
                total[j] += tap * (low[j] + high[j])


@_compiled
def _sharpen_rows(values: np.ndarray, along: np.ndarray, share: float, out: np.ndarray) -> None:
    """Q, given its gain `along` the rows."""
    for row in range(len(values)):
        own, low, high = values[row], values[max(row - 1, 0)], values[min(row + 1, len(values) - 1)]
        total = out[row]
        for j in range(len(total)):
            total[j] = along[j] * own[j] + share * (own[j] + own[j] - low[j] - high[j])


@_compiled
def _mirrored(row: int, count: int) -> int:
    return row if 0 <= row < count else min(row % (2 * count), (-1 - row) % (2 * count))
