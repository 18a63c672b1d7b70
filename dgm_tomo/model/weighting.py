"""The inner product of the data space: a damped ramp filter between two layers of ray weights."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..prepare import spectrum
from ..prepare.air import in_bands
from ..solver.arrays import Array, like
from ..threads import ForEach, by_rows

# Logarithms of the largest variance over the smallest. Ray weights slow the iteration, so they fade in
# between the first two, where they begin to pay, and their range ends at the third.
_FADE_IN, _FULL, _WIDEST = math.log(10), math.log(40), math.log(150)


@dataclass(frozen=True, eq=False)
class Weighting:
    """P = S F S, with S the square roots of the ray weights and F the filter's response."""

    amplitudes: Array
    response: np.ndarray | None

    def __call__(self, residual: Array) -> Array:
        weighted = residual * self.amplitudes
        if self.response is not None:
            weighted = spectrum.filtered(weighted, self.response)
        weighted *= self.amplitudes
        return weighted


class CoupledWeighting:
    """P = S F (1 + ∇* C ∇)⁻¹ S, with ∇ the difference between neighbouring rows.

    `stiffness`, C, has a value for each pair of neighbours at each frequency along the detector. The new
    factor is at most 1, and is 1 for equal rows, so ‖A*PA‖ is that of a single slice.
    """

    def __init__(self, flat: Weighting, stiffness: np.ndarray, each: ForEach) -> None:
        self._flat, self._each = flat, each
        # Thomas's algorithm: each row's own share, and those of its neighbours before and after it.
        links = np.pad(stiffness.astype(float), ((1, 1), (0, 0)))
        own = np.zeros_like(links[1:])
        for row in range(len(own)):
            own[row] = 1 / (1 + links[row] + links[row + 1] - links[row] ** 2 * own[row - 1])
        shares = own * flat.response, own * links[:-1], own * links[1:]
        self._shares = [like(share[:, None], flat.amplitudes[0, ...]) for share in shares]

    def __call__(self, residual: Array) -> Array:
        own, before, after = self._shares

        def amplitudes(row: int) -> Array:
            return (
                self._flat.amplitudes[row, ...] if self._flat.amplitudes.ndim == 3 else self._flat.amplitudes
            )

        def transform(row: int) -> Array:
            return spectrum.cosines(residual[row, ...] * amplitudes(row)) * own[row, ...]

        def transform_back(row: int) -> None:
            spectra[row, ...] = spectrum.from_cosines(spectra[row, ...]) * amplitudes(row)

        spectra, rows = by_rows(transform, residual.shape, residual, self._each), residual.shape[0]
        for row in range(1, rows):
            spectra[row, ...] += before[row, ...] * spectra[row - 1, ...]
        for row in range(rows - 2, -1, -1):
            spectra[row, ...] += after[row, ...] * spectra[row + 1, ...]
        self._each(transform_back, rows)
        return spectra


@dataclass(frozen=True)
class Ramp:
    """Rises like the ramp up to `knee` and falls beyond, so that the noisiest frequencies are fitted last.

    It sinks towards zero at the Nyquist of `columns`, where a view holds as much aliasing as signal.
    """

    columns: int
    knee: float
    falloff: float = 2.0

    def damping(self, f: Any) -> Any:
        return (1 - f**2) / (1 + (f / self.knee) ** self.falloff)

    def response(self, columns: int) -> np.ndarray:
        """For a detector of the same width, scaled so that a misfit does not depend on its `columns`."""
        f = spectrum.frequencies(self.columns)[:columns]
        return (f * self.damping(f) * self.columns / columns).astype(np.float32)


def knee_for(data_power: np.ndarray, sampled: float, share: float) -> float:
    """A `share` of the useful band. A lower knee gives a slightly better image in more iterations."""
    knee = min(share * spectrum.useful_band(data_power, sampled), math.hypot(0.25, 0.7 * sampled), 0.5)
    return max(knee, 2 / len(data_power))


@dataclass(frozen=True)
class NoiseModel:
    """The variance grows by a factor exp(`spread`) from values of `low` to values of `high`."""

    low: float
    high: float
    spread: float

    def weights(self, sinogram: np.ndarray) -> np.ndarray:
        """Inverse variances, of at most 1."""
        from scipy.ndimage import gaussian_filter1d

        smooth = gaussian_filter1d(sinogram, max(1.5, sinogram.shape[-1] / 128), axis=-1, mode="nearest")
        shares = np.clip((smooth - self.low) / (self.high - self.low), 0, 1)
        return np.exp(-self.spread * shares).astype(np.float32)


def noise_model(sinogram: np.ndarray, forced: bool) -> NoiseModel | None:
    """None if the noise is too even for weights to help.

    Counting noise has variance a·exp(b·y). Fitting b, rather than taking 1, keeps the data's scale out.
    """
    views = sinogram.reshape(-1, sinogram.shape[-1])
    sample = views[:: max(1, views.size // 100_000)]
    levels = (sample[:, 1:-3] + sample[:, 2:-2] + sample[:, 3:-1]).ravel() / 3
    ripples = np.abs(np.diff(sample, 4, axis=1)).ravel() * (1.4826 / math.sqrt(70))  # their median is σ
    low, high = np.percentile(in_bands(sample), [1, 99])
    if not high > low:
        return None
    classes = np.floor((levels - low) / (high - low) * 8).clip(0, 7)
    members = [member for k in range(8) if np.count_nonzero(member := classes == k) >= 50]
    if len(members) < 3:
        return None
    # Ripples finer than this are the object's own, or too small to matter.
    spreads = np.hypot([np.median(ripples[member]) for member in members], 0.002 * (high - low))
    slope = np.polyfit([np.median(levels[member]) for member in members], 2 * np.log(spreads), 1)[0]
    spread = slope * (high - low)
    spread = min(spread, _WIDEST) * (1 if forced else np.clip((spread - _FADE_IN) / (_FULL - _FADE_IN), 0, 1))
    return NoiseModel(low, high, spread) if spread > 0 else None
