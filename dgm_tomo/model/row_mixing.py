"""The blur, its sharpening and the coupling, applied across the rows of a stack's spectra in one pass."""

import numpy as np

from ..machine import compiled
from .detector import Blur, mirrored
from .weighting import thomas_shares

_TILE = 128  # frequencies that are mixed together, so that all rows stay in the cache
_compiled = compiled(fastmath=True, error_model="numpy")


class RowMixing:
    """B Q (1 + ∇*C∇)⁻¹ Q, without the part of B that acts along a row. `stiffness` is C."""

    def __init__(self, blur: float, stiffness: np.ndarray) -> None:
        taps = Blur(blur).taps if blur else np.ones(1)
        sharpening = Blur(blur).sharpening(stiffness.shape[1])
        own, links = thomas_shares(stiffness)
        # Each value twice: for the real and the imaginary part.
        shares = (np.array(table * (1 + 1j), np.complex64) for table in (own, own * links[1:]))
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
    onward: np.ndarray,
) -> None:
    """`values` are complex numbers as pairs, with a row for each slice."""
    # Slices of arrays would cost as much as the sums, so all is indexed, by numbers that cannot be negative.
    rows = len(values)
    a, b = np.zeros((rows, 2 * _TILE), np.float32), np.zeros((rows, 2 * _TILE), np.float32)
    gain, sharp = np.zeros(2 * _TILE, np.float32), np.zeros(2 * _TILE, np.float32)
    factors = np.zeros((2, _TILE), np.complex64)
    pairs, numbers = factors.view(np.float32), np.zeros(_TILE, np.uint32)
    for start in range(0, len(gains), _TILE):
        count, first = min(_TILE, len(gains) - start), np.uint64(2 * start)
        for j in range(count):
            numbers[j] = cosines[start + j]
            gain[2 * j] = gain[2 * j + 1] = gains[start + j]
            sharp[2 * j] = sharp[2 * j + 1] = sharpening[numbers[j]]
        for row in range(rows):
            for j in range(np.uint64(2 * count)):
                a[row, j] = values[row, first + j] * gain[j]
        if share and blurs_first:
            _blur_rows(a, taps, b)
            a, b = b, a
        if share:
            _sharpen_rows(a, sharp, share, b)
            a, b = b, a
        # Thomas's algorithm, as L D Lᵀ. `b` keeps the share that each row passes on to the next.
        for row in range(rows):
            for j in range(_TILE):
                factors[0, j], factors[1, j] = own[row, numbers[j]], onward[row, numbers[j]]
            if row + 1 < rows:
                for j in range(2 * _TILE):
                    a[row + 1, j] += pairs[1, j] * a[row, j]
            for j in range(2 * _TILE):
                a[row, j] *= pairs[0, j]
                b[row, j] = pairs[1, j]
        for back in range(1, rows):
            here, beyond = np.uint64(rows - 1 - back), np.uint64(rows - back)
            for j in range(2 * _TILE):
                a[here, j] += b[here, j] * a[beyond, j]
        if share:
            _sharpen_rows(a, sharp, share, b)
            _blur_rows(b, taps, a)
        for row in range(rows):
            for j in range(np.uint64(2 * count)):
                values[row, first + j] = a[row, j]


@_compiled
def _blur_rows(values: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """B across the rows, which are mirrored at their ends."""
    for row in range(len(values)):
        tap = taps[0]
        for j in range(2 * _TILE):
            out[row, j] = tap * values[row, j]
        for step in range(1, len(taps)):
            low, high, tap = (
                mirrored(row - step, len(values)),
                mirrored(row + step, len(values)),
                taps[step],
            )
            for j in range(2 * _TILE):
                out[row, j] += tap * (values[low, j] + values[high, j])


@_compiled
def _sharpen_rows(values: np.ndarray, along: np.ndarray, share: float, out: np.ndarray) -> None:
    """Q, given its gain `along` the rows."""
    for row in range(len(values)):
        low, high = mirrored(row - 1, len(values)), mirrored(row + 1, len(values))
        for j in range(2 * _TILE):
            own = values[row, j]
            out[row, j] = along[j] * own + share * (own + own - values[low, j] - values[high, j])
