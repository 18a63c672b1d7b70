"""The inner product of the data space: a damped ramp filter between two layers of ray weights."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..prepare import spectrum
from ..prepare.air import band_means
from ..solver.arrays import Array, ForEach, like
from ..threads import by_rows

# A spread is the logarithm of the largest variance over the smallest. Ray weights slow the iteration, so they
# fade in between the first two, where they begin to pay, and their range ends at the third.
_FADE_IN_SPREAD, _FULL_SPREAD, _WIDEST_SPREAD = math.log(10), math.log(40), math.log(150)
_PIXEL_LIMIT = 0.7  # of Nyquist: where a view holds as much aliasing as signal, if the views are sparse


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

    def __init__(self, slice_weighting: Weighting, stiffness: np.ndarray, run_tasks: ForEach) -> None:
        self._slice_weighting, self._run_tasks = slice_weighting, run_tasks
        own, links = _thomas_shares(stiffness)
        # Each row's own share, and those of its neighbours before and after it.
        shares = own * slice_weighting.response, own * links[:-1], own * links[1:]
        self._shares = [like(share[:, None], slice_weighting.amplitudes[0, ...]) for share in shares]

    def __call__(self, residual: Array) -> Array:
        own, before, after = self._shares

        def amplitudes(row: int) -> Array:
            return (
                self._slice_weighting.amplitudes[row, ...]
                if self._slice_weighting.amplitudes.ndim == 3
                else self._slice_weighting.amplitudes
            )

        def transform(row: int) -> Array:
            return spectrum.cosines(residual[row, ...] * amplitudes(row)) * own[row, ...]

        def transform_back(row: int) -> None:
            spectra[row, ...] = spectrum.from_cosines(spectra[row, ...]) * amplitudes(row)

        spectra, rows = by_rows(transform, residual.shape, residual, self._run_tasks), residual.shape[0]
        for row in range(1, rows):
            spectra[row, ...] += before[row, ...] * spectra[row - 1, ...]
        for row in range(rows - 2, -1, -1):
            spectra[row, ...] += after[row, ...] * spectra[row + 1, ...]
        self._run_tasks(transform_back, rows)
        return spectra


def _thomas_shares(stiffness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For Thomas's algorithm on 1 + ∇*C∇: each row's inverse pivot, and C with no link beyond either end."""
    links = np.pad(stiffness.astype(float), ((1, 1), (0, 0)))
    own = np.zeros_like(links[1:])
    for row in range(len(own)):
        own[row] = 1 / (1 + links[row] + links[row + 1] - links[row] ** 2 * own[row - 1])
    return own, links


@dataclass(frozen=True)
class Ramp:
    """A filter that rises like the ramp up to `knee` and falls beyond, so that noisy frequencies are fitted
    last.

    Frequencies are shares of the Nyquist of `columns`. The filter sinks towards zero there, where a view
    holds as much aliasing as signal.
    """

    columns: int
    knee: float
    falloff: float = 2.0

    def damping(self, f: Any) -> Any:
        """The factor on the plain ramp at the frequencies `f`."""
        return (1 - f**2) / (1 + (f / self.knee) ** self.falloff)

    def response(self, columns: int) -> np.ndarray:
        """The filter's gain at each frequency of a detector of the same width with `columns` columns.

        It is scaled so that a misfit does not depend on their number.
        """
        f = spectrum.frequencies(self.columns)[:columns]
        return (f * self.damping(f) * self.columns / columns).astype(np.float32)


def knee_for(signal: np.ndarray, noise: np.ndarray, overlap_frequency: float, ratio: float) -> float:
    """The frequency at which the image's signal is down to `ratio` times its error, from a view's spectra.

    A Wiener filter turns down there. The signal is that of an object with edges, a/f³, fitted near the knee.
    Views average the noise where they overlap, and the pixels and the gaps between views add aliasing.
    """
    f, knee = spectrum.frequencies(len(signal)), 0.1
    aliasing = (f / math.hypot(_PIXEL_LIMIT, overlap_frequency)) ** 3
    averaged = noise * np.minimum(1, f / overlap_frequency) * f**3
    for _ in range(3):
        window = np.exp(-0.5 * (np.log(f / np.clip(knee, f[1], 0.2)) / 0.4) ** 2) / f
        edges = max(float(np.average(signal * f**3, weights=window)), 1e-100)
        knee = float(np.interp(1 / ratio, np.maximum.accumulate(averaged / edges + aliasing), f))
    return max(knee, 2 / len(f))


@dataclass(frozen=True)
class NoiseModel:
    """Noise whose variance grows by a factor exp(`spread`) as line integrals go from `low` to `high`."""

    low: float
    high: float
    spread: float

    def weights(self, sinogram: np.ndarray) -> np.ndarray:
        """The rays' weights: their inverse variances, scaled to at most 1."""
        from scipy.ndimage import gaussian_filter1d

        smooth = gaussian_filter1d(sinogram, max(1.5, sinogram.shape[-1] / 128), axis=-1, mode="nearest")
        shares = np.clip((smooth - self.low) / (self.high - self.low), 0, 1)
        return np.exp(-self.spread * shares).astype(np.float32)


def fit_noise_model(sinogram: np.ndarray, forced: bool) -> NoiseModel | None:
    """The sinogram's noise model, or None if the noise is too even for weights to help.

    Counting noise has variance a·exp(b·y). Fitting b, rather than taking 1, keeps the data's scale out. With
    `forced`, the weights do not fade out for even noise.
    """
    views = sinogram.reshape(-1, sinogram.shape[-1])
    sample = views[:: max(1, views.size // 100_000)]
    local_means = (sample[:, 1:-3] + sample[:, 2:-2] + sample[:, 3:-1]).ravel() / 3
    # A fourth difference has the variance 70σ², and the median size of normal noise is σ/1.4826.
    ripples = np.abs(np.diff(sample, 4, axis=1)).ravel() * (1.4826 / math.sqrt(70))  # their median is σ
    low, high = np.percentile(band_means(sample), [1, 99])
    if not high > low:
        return None
    classes = np.floor((local_means - low) / (high - low) * 8).clip(0, 7)
    members = [member for k in range(8) if np.count_nonzero(member := classes == k) >= 50]
    if len(members) < 3:
        return None
    # Ripples finer than this are the object's own, or too small to matter.
    deviations = np.hypot([np.median(ripples[member]) for member in members], 0.002 * (high - low))
    slope = np.polyfit([np.median(local_means[member]) for member in members], 2 * np.log(deviations), 1)[0]
    spread = slope * (high - low)
    spread = min(spread, _WIDEST_SPREAD) * (
        1 if forced else np.clip((spread - _FADE_IN_SPREAD) / (_FULL_SPREAD - _FADE_IN_SPREAD), 0, 1)
    )
    return NoiseModel(low, high, spread) if spread > 0 else None
