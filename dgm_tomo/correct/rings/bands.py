"""Stripes in profiles across the detector, told from the object one octave of widths at a time.

Stripes on the two sides of the axis are unrelated, while whatever is concentric with it is alike on both.
So a profile's odd part measures the stripes' power, and what both sides have beyond that is the object's.
"""

import functools
from typing import Any

import numpy as np

from ...machine import compiled
from ...prepare import spectrum
from ...prepare.air import median_of
from ...prepare.resampling import lanczos_taps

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
    (count, columns), shortness = profiles.shape, max(np.pi / arc, 1)
    peaks = profiles - _median_of_five(profiles)
    narrow = _median(peaks)
    found = narrow * stands_alone(np.abs(narrow), axis) * (np.abs(narrow) > 2 * peaks.std(axis=0))
    widths, octaves, filters, nearby, at_edges = _octaves(columns)
    spectra = spectrum.cosines(np.vstack([profiles - found, patterns], dtype=np.float32))
    spectra *= high_pass(columns, _BROADEST_HALF_WAVES * (shortness**2 - 1) + 1e-9)
    # From here on, the last axis but one is that of the octaves.
    bands, likes = np.split(spectrum.from_cosines(filters * spectra[:, None]), [count])
    scatter = np.abs(spectrum.filtered((bands - _median(bands)) ** 2, nearby))
    weights = 1 / (scatter + _median(scatter) + np.float32(1e-30))
    total = weights.sum(axis=0, dtype=float)
    band, error = np.einsum("poc,poc->oc", bands, weights) / total, 2 * shortness**2 / total
    odd, odd_likes = odd_part(band, axis), odd_part(likes, axis).astype(float)
    independent = columns / widths / (2 * np.pi)
    shares = np.array(list(map(_resemblance, odd, odd_likes.swapaxes(0, 1), independent)))
    rest, odd = (
        own - np.einsum("op,poc->oc", shares, like) for own, like in ((band, likes), (odd, odd_likes))
    )
    power, even, uneven = np.abs(spectrum.filtered(np.array([rest, rest - odd, odd]) ** 2, nearby))
    error += 2 * power * at_edges  # an object may be cut off there
    doubt = error * (1 + sigmas / np.sqrt(independent[:, None])) + _WALL_ASYMMETRY * even
    usual = np.array(list(map(_usual_power, 2 * odd**2, doubt)))
    # A stripe that stands above the usual ones must also stand out in each profile alone.
    local = np.maximum(usual[:, None], 2 * (uneven - 2 * doubt - count / 2 * error))
    shared = np.minimum(power, _peak_opposite(power, axis, np.inf))
    stripes = np.maximum(local, power - shared - count / 2 * error)
    concentric = np.maximum(shared - 2 * (local + error), 0)
    missed = 1 - stripes / (stripes + error + _CONCENTRIC_WEIGHT * concentric)  # by Wiener's gain
    # What is missed for the error's sake is lost in the object's own texture.
    variances = np.array([usual, np.mean(local * missed * (concentric > 0), axis=1)])
    found = found + np.sum(band - missed * rest, axis=0)
    return np.vstack([found, variances / np.mean(filters**2, axis=1) @ octaves])


@functools.lru_cache(maxsize=1)
def _octaves(columns: int) -> tuple[np.ndarray, ...]:
    """Each octave's width, gains, gains for stripes, gains of a local mean, and nearness to the edges."""
    widths = _FINEST_WIDTH * 2 ** np.arange(int(np.log2(columns / _BROADEST_HALF_WAVES / _FINEST_WIDTH)))
    blurs = np.exp(-0.5 * np.minimum(np.pi * np.outer(widths, np.arange(columns)) / columns, 6) ** 2)
    octaves = -np.diff(blurs[:-1], axis=0, prepend=1, append=0)
    filters = (octaves * high_pass(columns, _BROADEST_HALF_WAVES)).astype(np.float32)
    inside = np.minimum(np.arange(columns), np.arange(columns)[::-1])
    nearby = np.where(blurs**4 > 1e-8, blurs**4, 0).astype(np.float32)  # subnormal numbers are slow
    return widths, octaves, filters, nearby, np.exp(-((inside / widths[:, None] / 2) ** 2))


def _median(values: np.ndarray) -> np.ndarray:
    """The median over a short first axis."""
    return middle_mean(values, (len(values) - 1) // 2)


def middle_mean(values: Any, extremes: int) -> np.ndarray:
    """The mean of a few arrays, without so many of the highest and of the lowest values at each place."""
    ordered = np.array(values, np.float32)
    _sort_across(ordered.reshape(len(ordered), -1))
    return ordered[extremes : len(ordered) - extremes].mean(axis=0)


@compiled(fastmath=True)
def _sort_across(rows: np.ndarray) -> None:
    """Sort each column by exchanging neighbours. Whole rows go at once, so it beats NumPy for a few."""
    for turn in range(len(rows)):
        for k in range(turn % 2, len(rows) - 1, 2):
            low, high = rows[k], rows[k + 1]
            for j in range(len(low)):
                low[j], high[j] = min(low[j], high[j]), max(low[j], high[j])


def _median_of_five(profiles: np.ndarray) -> np.ndarray:
    """The running median of five columns."""
    padded = np.pad(profiles, ((0, 0), (2, 2)), "edge")
    a, b, c, d, e = (padded[:, k : k + profiles.shape[1]] for k in range(5))
    # Neither the least nor the greatest of four is the median of five.
    low, high = np.maximum(np.minimum(a, b), np.minimum(c, d)), np.minimum(np.maximum(a, b), np.maximum(c, d))
    return np.clip(e, np.minimum(low, high), np.maximum(low, high))


def _usual_power(squares: np.ndarray, errors: np.ndarray) -> float:
    """The variance that most values have beyond their own `errors`, by a step of Fisher's scoring."""
    squares, errors = squares[squares != 0], errors[squares != 0]
    if not len(squares):
        return 0.0
    expected = errors + max(2 * median_of(squares) - median_of(errors), 0)
    weights = expected**-2
    return max(weights @ (np.minimum(squares, _ALONE_RATIO**2 * expected) - errors) / weights.sum(), 0)


def _resemblance(profile: np.ndarray, patterns: np.ndarray, independent: float) -> np.ndarray:
    """Each pattern's share in a profile of so many `independent` values, less what chance would give."""
    if not len(patterns):
        return np.zeros(0)
    shares = np.linalg.lstsq(patterns.T, profile)[0]
    explained = np.sum((shares @ patterns) ** 2) + 1e-60
    chance = (profile @ profile - explained) * len(patterns) / max(independent - len(patterns), 1e-9)
    return shares * np.clip(1 - 2 * chance / explained, 0, 1)


def high_pass(columns: int, half_waves: float) -> np.ndarray:
    """The gain of each cosine in a filter that drops those of fewer half waves."""
    return 1 - 1 / (1 + (np.arange(columns) / half_waves) ** 4)


def odd_part(profiles: np.ndarray, axis: float) -> np.ndarray:
    """Half of each profile less its mirror image about the axis, or 0 where that is off the detector."""
    columns = profiles.shape[-1]
    return (_odd_matrix(float(axis), columns) @ profiles.reshape(-1, columns).T).T.reshape(profiles.shape)


@functools.lru_cache(maxsize=4)
def _odd_matrix(axis: float, columns: int) -> Any:
    """`odd_part` as a sparse matrix."""
    from scipy.sparse import csr_array

    places = 2 * axis - np.arange(columns)
    indices, weights = lanczos_taps(places, columns)
    weights = (
        np.vstack([np.ones(columns, np.float32), -weights]) / 2 * ((places >= 0) & (places <= columns - 1))
    )
    entries = weights.T.ravel(), np.vstack([np.arange(columns), indices]).T.ravel()
    return csr_array((*entries, len(weights) * np.arange(columns + 1)), shape=(columns, columns))


def stands_alone(sizes: np.ndarray, axis: float) -> np.ndarray:
    """A mask of the narrow peaks that tower over the mean, the columns nearby and their mirror image."""
    from scipy.ndimage import maximum_filter

    beside = maximum_filter(sizes, footprint=np.abs(np.arange(-5, 6)) > 2, mode="mirror")
    return sizes > _ALONE_RATIO * np.maximum(beside, _peak_opposite(sizes, axis, 0)).clip(sizes.mean())


def _peak_opposite(sizes: np.ndarray, axis: float, beyond: float) -> np.ndarray:
    """The largest size next to each column's mirror image, or `beyond` if that is off the detector."""
    columns, peaks = np.arange(sizes.shape[-1]), np.max([np.roll(sizes, k, -1) for k in (-1, 0, 1)], axis=0)
    each = (np.interp(2 * axis - columns, columns, own, beyond, beyond) for own in np.atleast_2d(peaks))
    return np.reshape(list(each), sizes.shape)
