"""The detector's noise: its level and spectrum, from what is new in each view.

An object changes smoothly from one view to the next, and stripes do not change. So high differences between
views leave the noise, with whatever correlation a scintillator or a filter has given it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from . import spectrum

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
    """A scan's noise. The default is white, and of an unknown level.

    The spectra run from 0 to Nyquist along a row, in units of the noise's variance.
    """

    level: float | None = None  # the standard deviation of a line integral in the richest row
    in_row: tuple[float, ...] = (1.0,)
    between_rows: tuple[float, ...] | None = None  # of the difference of two rows; None if it is unknown

    def shape(self, columns: int) -> np.ndarray:
        """The power at each frequency of a view, for a variance of 1."""
        return _resampled(self.in_row, columns)

    def change_share(self, columns: int) -> np.ndarray:
        """The power of two rows' difference over their own, at each frequency: 1 if they share no noise."""
        if self.between_rows is None:
            return np.ones(columns)
        return np.minimum(_resampled(self.between_rows, columns) / (2 * self.shape(columns)), 1)

    @property
    def column_correlation(self) -> float:
        """Between neighbouring columns."""
        return float(np.mean(self.shape(_TILE) * np.cos(np.pi * (np.arange(_TILE) + 0.5) / _TILE)))

    @property
    def row_correlation(self) -> float | None:
        """Between neighbouring rows."""
        return None if self.between_rows is None else 1 - float(np.mean(self.between_rows)) / 2

    def power_in(self, sinogram: np.ndarray, order: np.ndarray) -> np.ndarray:
        """The noise's power at each frequency of this sinogram, whose views are in that `order` of angle.

        Sparse views also differ by the object's detail. That is weak in the lowest band of frequencies, or
        else confined to edges. So the level is the least that any band, or the rays between edges, show.
        """
        shape, f = self.shape(sinogram.shape[-1]), spectrum.frequencies(sinogram.shape[-1])
        if len(order) <= _ORDER or len(f) < 3:
            return 0 * shape
        starts = _starts(len(order), _MOST_VIEWS)
        novelties = _novelties(sinogram, order, starts)
        views, bands = sinogram[..., order[starts + _ORDER // 2], :], np.digitize(f, _BAND_EDGES)
        power, ripple = spectrum.power(novelties), (2 * np.sin(np.pi * f / 2)) ** 4
        # Each is a power that was measured, and that of noise of variance 1.
        pairs = [(power[band].mean(), shape[band].mean()) for k in (1, 2, 3, 4) if (band := bands == k).any()]
        for noisy in novelties, views:
            pairs.append((_ripple_power(noisy, views) / ripple.mean(), np.average(shape, weights=ripple)))
        return min((own / unit for own, unit in pairs if unit > _FAINT_SHAPE), default=power.mean()) * shape


def measure_noise(sinogram: np.ndarray, neighbour: np.ndarray | None, order: np.ndarray) -> Noise:
    """The noise of a sinogram without gaps. `neighbour` is that of the next row, if there is one."""
    if len(order) <= _ORDER:
        return Noise()
    starts = _starts(len(order), 4 * _MOST_VIEWS)
    novelties = _novelties(sinogram, order, starts)
    own = _tile_spectra(novelties)
    other = None if neighbour is None else _novelties(neighbour, order, starts)
    powers = own.sum(axis=1)
    # Borders that were filled in, and air that was clipped, hold no noise.
    noisy = powers > (_ROUNDING * np.abs(sinogram).max()) ** 2 * own.shape[1]
    if not noisy.any():
        return Noise(0.0)
    quiet = noisy & (powers <= _QUIET_RATIO * np.percentile(powers[noisy], 10))
    in_row = _smoothed(own[quiet].mean(axis=0))
    unit, between = in_row.mean(), None
    if other is not None:
        difference = _smoothed(_tile_spectra(novelties - other)[quiet].mean(axis=0))
        both = in_row + _smoothed(_tile_spectra(other)[quiet].mean(axis=0))
        between = tuple((2 * in_row / unit * difference / both).tolist())
    noise = Noise(None, tuple((in_row / unit).tolist()), between)
    return Noise(math.sqrt(noise.power_in(sinogram, order).mean()), noise.in_row, between)


def _starts(view_count: int, most: int) -> np.ndarray:
    """The first views of at most so many differences."""
    return np.arange(0, view_count - _ORDER, math.ceil(view_count / most))


def _ripple_power(noisy: np.ndarray, views: np.ndarray) -> float:
    """The noise's mean square in second differences along the detector, by medians, which ignore edges.

    Darker rays are noisier, so each class of the `views`' values has its own median.
    """
    every = np.s_[:: 1 + 2 * (views.size // 2**16)]
    ripples, values = np.diff(noisy, 2).ravel()[every], views[..., 1:-1].ravel()[every]
    classes = np.array_split(np.square(ripples[np.argsort(values)], dtype=float), min(_CLASSES, len(values)))
    return float(np.mean(list(map(np.median, classes)))) / _MEDIAN_SQUARE


def _novelties(sinogram: np.ndarray, order: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Differences between neighbouring views, scaled so that noise keeps its size."""
    gain = math.sqrt(math.comb(2 * _ORDER, _ORDER))
    taps = [np.float32((-1) ** k * math.comb(_ORDER, k) / gain) for k in range(_ORDER + 1)]
    return np.sum([tap * sinogram[..., order[starts + k], :] for k, tap in enumerate(taps)], axis=0)


def _tile_spectra(views: np.ndarray) -> np.ndarray:
    """The power spectrum of each tile, as (tiles, frequencies). Narrow detectors have narrower tiles."""
    width, height = min(_TILE, max(views.shape[1] // 4, 1)), math.ceil(len(views) / _TILE)
    starts = np.unique(np.linspace(0, views.shape[1] - width, -(-views.shape[1] // width)).astype(int))
    tiles = views[: len(views) // height * height, starts[:, None] + np.arange(width)]
    powers = np.square(spectrum.cosines(np.ascontiguousarray(tiles)), dtype=float)
    powers[..., 0] = powers[..., min(1, width - 1)]  # a tile's mean holds the flicker
    return powers.reshape(-1, height, len(starts), width).mean(axis=1).reshape(-1, width)


def _smoothed(power: np.ndarray) -> np.ndarray:
    """A spectrum with less scatter. Its logarithm is smoothed, which keeps a steep fall."""
    from scipy.ndimage import gaussian_filter1d

    logarithm = np.log(np.maximum(power, 1e-12 * power.max() + 1e-300))
    return np.exp(gaussian_filter1d(logarithm, 1.5, mode="mirror"))


def _resampled(power: Sequence[float], columns: int) -> np.ndarray:
    return np.exp(np.interp(np.arange(columns) / columns, np.arange(len(power)) / len(power), np.log(power)))
