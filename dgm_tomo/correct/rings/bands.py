"""Stripes in profiles across the detector, told from the object one octave of widths at a time.

Stripes on the two sides of the axis are unrelated, while whatever is concentric with it is alike on both.
So a profile's odd part measures the stripes' power, and what both sides have beyond that is the object's.
"""

import numpy as np

from ...prepare import spectrum
from ...prepare.resampling import at_columns

_FINEST_WIDTH = 0.7  # in pixels, of the blur that removes the first octave
_BROADEST_HALF_WAVES = 5  # across the detector: a profile alone cannot tell smoother stripes from the object
_CONCENTRIC_WEIGHT = 3.0  # of the object's power against the stripes': a damaged wall is worse than a ring
_WALL_ASYMMETRY = 0.05  # the share of a wall's power that is odd, as it falls on the pixels unevenly
_ALONE_RATIO = 2.5  # of a lone stripe's size to that of the others


def stripes_in(
    profiles: np.ndarray, axis: float, patterns: np.ndarray, arc: float, sigmas: float
) -> np.ndarray:
    """The stripes that all `profiles` share, the spectrum of the usual ones, and that of those it misses.

    Each profile is from another part of an `arc` of views, over which the object changes less if it is short.
    `patterns` are what the stripes may resemble. An octave's power must exceed its error's by `sigmas`.
    """
    from scipy.ndimage import median_filter

    (count, columns), shortness = profiles.shape, max(np.pi / arc, 1)
    peaks = profiles - median_filter(profiles, (1, 5), mode="nearest")
    narrow, variances = np.median(peaks, axis=0), []
    found = narrow * stands_alone(np.abs(narrow), axis) * (np.abs(narrow) > 2 * peaks.std(axis=0))
    widths = _FINEST_WIDTH * 2 ** np.arange(int(np.log2(columns / _BROADEST_HALF_WAVES / _FINEST_WIDTH)))
    blurs = np.exp(-0.5 * (np.pi * np.outer(widths, np.arange(columns)) / columns) ** 2)
    octaves = -np.diff(blurs[:-1], axis=0, prepend=1, append=0)
    filters = octaves * high_pass(columns, _BROADEST_HALF_WAVES)
    spectra = spectrum.cosines(np.vstack([profiles - found, patterns]))
    spectra *= high_pass(columns, _BROADEST_HALF_WAVES * (shortness**2 - 1) + 1e-9)
    inside = np.minimum(np.arange(columns), np.arange(columns)[::-1])
    for width, gains, nearby in zip(widths, filters, blurs**4, strict=True):
        bands, likes = np.split(spectrum.from_cosines(gains * spectra), [count])
        scatter = np.abs(spectrum.filtered((bands - np.median(bands, axis=0)) ** 2, nearby))
        weights = 1 / (scatter + np.median(scatter, axis=0) + 1e-30)
        band, error = (
            np.average(bands, axis=0, weights=weights),
            2 * shortness**2 / weights.sum(axis=0),
        )
        odds = odd_part(np.vstack([band, likes]), axis)
        shares = _resemblance(odds[0], odds[1:], independent := columns / width / (2 * np.pi))
        rest, odd = band - shares @ likes, odds[0] - shares @ odds[1:]
        power, even, uneven = np.abs(spectrum.filtered(np.array([rest, rest - odd, odd]) ** 2, nearby))
        error += 2 * power * np.exp(-((inside / width / 2) ** 2))  # an object may be cut off there
        doubt = error * (1 + sigmas / np.sqrt(independent)) + _WALL_ASYMMETRY * even
        usual = _usual_power(2 * odd[odd != 0] ** 2, doubt[odd != 0]) if odd.any() else 0.0
        # A stripe that stands above the usual ones must also stand out in each profile alone.
        local = np.maximum(usual, 2 * (uneven - 2 * doubt - count / 2 * error))
        shared = np.minimum(power, _peak_opposite(power, axis, np.inf))
        stripes = np.maximum(local, power - shared - count / 2 * error)
        concentric = np.maximum(shared - 2 * (local + error), 0)
        missed = 1 - stripes / (stripes + error + _CONCENTRIC_WEIGHT * concentric)  # by Wiener's gain
        found += band - missed * rest
        # What is missed for the error's sake is lost in the object's own texture.
        variances.append((usual, np.mean(local * missed * (concentric > 0))))
    return np.vstack([found, np.transpose(variances) / np.mean(filters**2, axis=1) @ octaves])


def _usual_power(squares: np.ndarray, errors: np.ndarray) -> float:
    """The variance that most values have beyond their own `errors`, by a step of Fisher's scoring."""
    expected = errors + max(2 * np.median(squares) - np.median(errors), 0)
    return max(np.average(np.minimum(squares, _ALONE_RATIO**2 * expected) - errors, weights=expected**-2), 0)


def _resemblance(profile: np.ndarray, patterns: np.ndarray, independent: float) -> np.ndarray:
    """Each pattern's share in a profile of so many `independent` values, less what chance would give."""
    shares = np.linalg.lstsq(patterns.T, profile)[0]
    explained = np.sum((shares @ patterns) ** 2) + 1e-60
    chance = (profile @ profile - explained) * len(patterns) / max(independent - len(patterns), 1e-9)
    return shares * np.clip(1 - 2 * chance / explained, 0, 1)


def high_pass(columns: int, half_waves: float) -> np.ndarray:
    """The gain of each cosine in a filter that drops those of fewer half waves."""
    return 1 - 1 / (1 + (np.arange(columns) / half_waves) ** 4)


def odd_part(profiles: np.ndarray, axis: float) -> np.ndarray:
    """Half of each profile less its mirror image about the axis, or 0 where that is off the detector."""
    places = 2 * axis - np.arange(profiles.shape[-1])
    return (profiles - at_columns(profiles, places)) / 2 * ((places >= 0) & (places <= len(places) - 1))


def stands_alone(sizes: np.ndarray, axis: float) -> np.ndarray:
    """A mask of the narrow peaks that tower over the mean, the columns nearby and their mirror image."""
    from scipy.ndimage import maximum_filter

    beside = maximum_filter(sizes, footprint=np.abs(np.arange(-5, 6)) > 2, mode="mirror")
    return sizes > _ALONE_RATIO * np.maximum(beside, _peak_opposite(sizes, axis, 0)).clip(sizes.mean())


def _peak_opposite(sizes: np.ndarray, axis: float, beyond: float) -> np.ndarray:
    """The largest size next to each column's mirror image, or `beyond` if that is off the detector."""
    columns, peaks = np.arange(len(sizes)), np.max([np.roll(sizes, k) for k in (-1, 0, 1)], axis=0)
    return np.interp(2 * axis - columns, columns, peaks, beyond, beyond)
