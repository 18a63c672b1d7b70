"""The detector's noise: its level and spectrum, from what is new in each view.

An object changes smoothly from one view to the next, and stripes do not change. So high differences between
views leave the noise, with whatever correlation a scintillator or a filter has given it.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from . import spectrum
from .air import median_of, shadow_columns

_ORDER = 4  # of the differences between views
_TILE = 32  # columns in which a spectrum is taken
_QUIET_RATIO = 2.5  # a tile's power over that of the quietest tenth, beyond which it holds the object
_ROUNDING = 1e-6  # of the largest value
_MOST_VIEWS = 128  # differences that are taken in one sinogram
_FAINT_SHAPE = 0.15  # below this, the spectrum is too faint to be known well
_CLASSES = 8  # of rays, by their line integrals
_MEDIAN_SQUARE = 0.455  # of a standard normal variable
_BAND_EDGES = 0.02, 0.08, 0.2, 0.45, 0.9  # of Nyquist; flicker lies below the first


@dataclass(frozen=True)
class Noise:
    """A scan's noise, as its richest row shows it. What is None could not be measured."""

    level: float | None = None  # the root mean square in a line integral
    column_correlation: float | None = None  # between neighbours
    row_correlation: float | None = None
    shared: tuple[float, ...] = (0.0,)  # the same, at frequencies from 0 to Nyquist along a row

    def change_share(self, columns: int) -> np.ndarray:
        """The power of two rows' difference over their own, at each frequency: 1 if they share no noise."""
        return 1 - np.maximum(_resampled(self.shared, columns), 0)


def measure_noise(sinogram: np.ndarray, neighbour: np.ndarray | None, order: np.ndarray) -> Noise:
    """The noise of a sinogram without gaps, whose views are in that `order` of angle.

    `neighbour` is the sinogram of the next row, if there is one.
    """
    if len(order) <= _ORDER:
        return Noise()
    starts = _starts(len(order), 4 * _MOST_VIEWS)
    novelties, power = _novelties(sinogram, order, starts), noise_power(sinogram, order)
    own, shared = _tile_spectra(novelties), None
    if not (quiet := _quiet_tiles(own, sinogram)).any():
        return Noise(0.0)
    if neighbour is not None:
        other = _novelties(neighbour, order, starts)
        apart, both = _tile_spectra(novelties - other), own + _tile_spectra(other)
        shared = tuple(
            (1 - _smoothed(apart[quiet].mean(axis=0)) / _smoothed(both[quiet].mean(axis=0))).tolist()
        )
    shape = _smoothed(own[quiet].mean(axis=0))
    return Noise(
        level=math.sqrt(power.mean()),
        column_correlation=float(
            np.average(np.cos(np.pi * (np.arange(len(shape)) + 0.5) / len(shape)), weights=shape)
        ),
        row_correlation=float(np.average(shared, weights=shape)) if shared else None,
        shared=shared or (0.0,),
    )


def correlation_in_air(sinograms: Iterable[np.ndarray], order: np.ndarray) -> tuple[float, float]:
    """The noise's correlation between neighbouring columns beside the object, and its standard error.

    There no detail can pass for noise. Differences between columns leave out the flicker. If a Gaussian blur
    correlates neighbours by ρ, those two columns apart have 1 + ρ + ρ² + ρ³ times the neighbours' power.
    """
    powers, starts = [], _starts(len(order), 4 * _MOST_VIEWS)
    for sinogram in sinograms:
        if len(starts) and (shadow := shadow_columns(sinogram)):
            # The shadow's own blur reaches a little beyond it.
            for air in sinogram[:, : max(shadow[0] - 2, 0)], sinogram[:, shadow[1] + 3 :]:
                new = _novelties(air, order, starts).astype(float)
                apart = new[:, 1:-1] - new[:, :-2], new[:, 2:] - new[:, :-2]
                powers.append(np.square(apart).reshape(2, -1))
    near, far = np.hstack([np.zeros((2, 0)), *powers])
    if not near.any():
        return 0.0, math.inf
    tried = np.linspace(0, 1, 101)
    # Overlapping differences between views share most of their noise.
    error = 2 * math.sqrt((_ORDER + 1) / len(near))
    return float(np.interp(far.sum() / near.sum(), np.polyval(np.ones(4), tried), tried)), error


def noise_power(sinogram: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The noise's power at each frequency of a sinogram. Of a stack, it is that of the middle row.

    Its shape is that of the quietest parts. Sparse views also differ by the object's detail, which is weak in
    the lowest band or confined to edges. So its level is the least that any band, or the rays between edges,
    show. That can still be too high.
    """
    sinogram = sinogram[len(sinogram) // 2] if sinogram.ndim == 3 else sinogram
    f, starts = spectrum.frequencies(sinogram.shape[1]), _starts(len(order), _MOST_VIEWS)
    if not len(starts) or len(f) < 3:
        return 0 * f
    novelties, views = _novelties(sinogram, order, starts), sinogram[order[starts + _ORDER // 2]]
    tiles, shape = _tile_spectra(novelties), np.ones(len(f))
    if (quiet := _quiet_tiles(tiles, views)).any():
        shape = np.exp(_resampled(np.log(_smoothed(tiles[quiet].mean(axis=0))), len(f)))
        shape /= shape.mean()
    power, bands = spectrum.power(novelties), np.digitize(f, _BAND_EDGES)
    # Each is a power that was measured, and what noise of variance 1 would give.
    pairs = [(power[band].mean(), shape[band].mean()) for k in (1, 2, 3, 4) if (band := bands == k).any()]
    ripple = (2 * np.sin(np.pi * f / 2)) ** 4  # the gain of a second difference
    unit = np.average(shape, weights=ripple)
    pairs += [(own / ripple.mean(), unit) for own in _ripple_powers(novelties, views)]
    return min((own / unit for own, unit in pairs if unit > _FAINT_SHAPE), default=power.mean()) * shape


def _quiet_tiles(spectra: np.ndarray, views: np.ndarray) -> np.ndarray:
    """Which tiles hold noise alone. Filled borders and clipped air hold not even that."""
    powers = spectra.mean(axis=1)
    noisy = powers > float(_ROUNDING * np.abs(views).max()) ** 2
    return noisy & (powers <= _QUIET_RATIO * np.percentile(powers[noisy], 10)) if noisy.any() else noisy


def _starts(view_count: int, most: int) -> np.ndarray:
    """The first views of at most so many differences."""
    return np.arange(0, view_count - _ORDER, math.ceil(view_count / most))


def _ripple_powers(novelties: np.ndarray, views: np.ndarray) -> Iterator[float]:
    """Yield the noise's mean square in second differences along the detector, as each of the two shows it.

    Medians ignore the edges. Darker rays are noisier, so each class of the `views`' values has its own.
    """
    every = np.s_[:: 1 + 2 * (views.size // 2**16)]
    values = views[:, 1:-1].ravel()[every]
    steps = (values - values.min()) / (np.ptp(values) or 1) * (2**16 - 1)  # which are sorted by counting
    by_value = np.argsort(steps.astype(np.uint16), kind="stable")
    for noisy in novelties, views:
        sizes = np.abs(np.diff(noisy, 2).ravel()[every][by_value])
        classes = np.array_split(sizes, min(_CLASSES, len(sizes)))
        yield float(np.mean(np.square(list(map(median_of, classes))))) / _MEDIAN_SQUARE


def _novelties(sinogram: np.ndarray, order: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Differences between neighbouring views, scaled so that noise keeps its size."""
    gain = math.sqrt(math.comb(2 * _ORDER, _ORDER))
    taps = [np.float32((-1) ** k * math.comb(_ORDER, k) / gain) for k in range(_ORDER + 1)]
    total = taps[0] * sinogram[order[starts]]
    for k in range(1, len(taps)):
        total += taps[k] * sinogram[order[starts + k]]
    return total


def _tile_spectra(views: np.ndarray) -> np.ndarray:
    """The power spectrum of each tile, as (tiles, frequencies). Narrow detectors have narrower tiles."""
    width, height = min(_TILE, max(views.shape[1] // 4, 1)), math.ceil(len(views) / _TILE)
    starts = np.unique(np.linspace(0, views.shape[1] - width, -(-views.shape[1] // width)).astype(int))
    tiles = views[: len(views) // height * height].take(starts[:, None] + np.arange(width), axis=1)
    spectra = spectrum.cosines(tiles).reshape(-1, height, len(starts) * width)
    powers = np.einsum("thf,thf->tf", spectra, spectra, dtype=float).reshape(-1, width) / height
    powers[:, 0] = powers[:, min(1, width - 1)]  # a tile's mean holds the flicker
    return powers


def _smoothed(power: np.ndarray) -> np.ndarray:
    """A spectrum with less scatter. Its logarithm is smoothed, which keeps a steep fall."""
    from scipy.ndimage import gaussian_filter1d

    logarithm = np.log(np.maximum(power, 1e-12 * power.max() + 1e-300))
    return np.exp(gaussian_filter1d(logarithm, 1.5, mode="mirror"))


def _resampled(values: ArrayLike, columns: int) -> np.ndarray:
    """Values for evenly spaced frequencies, at those of a view."""
    known = np.asarray(values)
    return np.interp(np.arange(columns) / columns, np.arange(len(known)) / len(known), known)
