"""The stripes in one sinogram, from the residual of a TV pilot that is slow to take up the mean view."""

import dataclasses
import functools

import ducc0
import numpy as np

from ...model.coarse import thinned
from ...model.pilot import Bins, Pilot
from ...model.scan import Scan
from ...prepare import spectrum
from ...prepare.gaps import filled, wide_gaps
from ...prepare.resampling import shifted

_ROUNDS, _STEPS = 2, 9
_KEPT = 0.35  # of the mean view's weight
_BROADEST = 5  # half waves across the detector; anything smoother is taken for the object
_PILOT_COLUMNS = 160, 512  # half the detector's, within these
_BOTH_SIDES = 2.0  # times the stripes' power: more than this on both sides of the axis is the object's
_CAUTION = 5.0  # a damaged edge is worse than a ring that is left beside it
_SPIKE = 4.0  # standard deviations
_ERRATIC = 3.0  # times the neighbours' scatter


def without_stripes(
    values: np.ndarray, angles: np.ndarray, source: float, center: float, offsets: np.ndarray
) -> np.ndarray:
    """`offsets` is how far the axis stands from `center` in each view. NaNs stay."""
    missing, whole = np.isnan(values), filled(values)
    if not np.ptp(whole):
        return values
    bins, scan = _pilot_scan(angles.tobytes(), source, values.shape[1], center)
    pilot, axis = None, center + float(offsets.mean())
    for _ in range(_ROUNDS):
        views = bins.average(shifted(whole, offsets) if offsets.any() else whole)
        if pilot:
            unexplained = pilot.fitted(views)[1]
        else:  # its first data have their gaps filled again after binning
            pilot = _stripe_pilot(bins, scan, views, missing)
            unexplained = pilot.fitted(pilot.problem.data)[1]
        model = _enlarged(views - unexplained, values.shape[1])
        residual = np.where(missing, 0, whole - (shifted(model, -offsets) if offsets.any() else model))
        if (erratic := erratic_columns(residual, axis)).any():
            sound = filled(np.where(erratic, np.float32(np.nan), residual))
            whole, residual = whole + (sound - residual), sound
        whole = whole - _stripes_in(residual.mean(axis=0), axis).astype(np.float32)
    return np.where(missing, values, whole)


@functools.lru_cache(maxsize=1)
def _pilot_scan(packed_angles: bytes, source: float, columns: int, center: float) -> tuple[Bins, Scan]:
    """The pilot's detector and scan, kept from row to row for the sake of the scan's projector."""
    count = min(columns, ducc0.fft.good_size(int(np.clip(columns / 2, *_PILOT_COLUMNS)), True))
    bins = Bins.band_limited(columns, center, count)
    return bins, bins.scan(np.frombuffer(packed_angles), source, penalty="tv", size=count)


def _stripe_pilot(bins: Bins, scan: Scan, views: np.ndarray, missing: np.ndarray) -> Pilot:
    """A TV pilot that gives the mean view's detail little weight, so that stripes stay in its residual."""
    usable = thinned(~wide_gaps(missing), bins.count) if missing.any() else None
    plain = Pilot.like_a_run(bins, scan, views, _STEPS, usable).problem
    dropped = 1 - np.sqrt(1 - (1 - _KEPT) * _high_pass(bins.count))

    def damped(residual: np.ndarray) -> np.ndarray:
        return residual - spectrum.filtered(residual.mean(axis=0, keepdims=True), dropped)

    def weighting(residual: np.ndarray) -> np.ndarray:
        return damped(plain.weighting(damped(residual)))

    return Pilot(bins, dataclasses.replace(plain, weighting=weighting), _STEPS)


def _high_pass(columns: int) -> np.ndarray:
    return (1 - 1 / (1 + (np.arange(columns) / _BROADEST) ** 4)).astype(np.float32)


def _enlarged(views: np.ndarray, columns: int) -> np.ndarray:
    spectra = np.pad(spectrum.cosines(views), ((0, 0), (0, columns - views.shape[1])))
    return spectrum.from_cosines(spectra * np.float32(np.sqrt(columns / views.shape[1])))


def mirrored(profile: np.ndarray, axis: float) -> np.ndarray:
    """About the axis, with NaN where that falls off the detector."""
    from scipy.interpolate import CubicSpline

    columns = np.arange(profile.shape[-1])
    return CubicSpline(columns, profile, axis=-1, extrapolate=False)(2 * axis - columns)


def opposite_peak(
    profile: np.ndarray, axis: float, otherwise: np.ndarray | float, width: int = 3
) -> np.ndarray:
    """The largest value near each column's mirror image."""
    from scipy.ndimage import maximum_filter1d

    columns = np.arange(len(profile))
    found = np.interp(2 * axis - columns, columns, maximum_filter1d(profile, width), np.nan, np.nan)
    return np.where(np.isnan(found), otherwise, found)


def _beside(profile: np.ndarray) -> np.ndarray:
    """The largest value three to five columns away."""
    from scipy.ndimage import maximum_filter

    return maximum_filter(profile, footprint=np.abs(np.arange(-5, 6)) > 2, mode="mirror")


def erratic_columns(views: np.ndarray, axis: float) -> np.ndarray:
    """Pixels whose error changes from view to view, so that no offset mends them."""
    from scipy.ndimage import maximum_filter1d

    ripples = np.diff(views[:: len(views) // 400 + 1], 2, axis=1)
    scatter = np.pad(np.abs(ripples - ripples.mean(axis=0)).mean(axis=0), 1, "edge")
    usual = np.maximum(_beside(scatter), np.median(scatter))
    is_peak = (scatter > _ERRATIC * usual) & (scatter > 0.7 * maximum_filter1d(scatter, 3))
    found = is_peak & (scatter > 2 * opposite_peak(scatter, axis, 0.0, 5))
    for column in np.flatnonzero(found):  # an edge that lingers there lies between its neighbours
        spikes = views[:, column] - np.median(views[:, max(column - 2, 0) : column + 3], axis=1)
        found[column] = np.abs(spikes).mean() > 0.2 * scatter[column]
    return found


def _stripes_in(profile: np.ndarray, axis: float) -> np.ndarray:
    """What is not the object's in a mean residual.

    An object that is concentric with the axis is there too, but alike on both sides. So the two sides'
    difference measures the stripes, and where both hold more than that, little is removed.
    """
    from scipy.ndimage import gaussian_filter1d, median_filter

    narrow = profile - median_filter(profile, 7, mode="nearest")
    usual = np.median(np.abs(np.diff(profile))) + 1e-30
    # With no mirror image to compare, an edge gives itself away by its slopes.
    unmirrored = 2 * _beside(np.abs(np.gradient(profile))) + np.abs(
        np.roll(profile, 1) + np.roll(profile, -1) - 2 * (profile - narrow)
    )
    is_spike = np.abs(narrow) > np.maximum(
        _SPIKE * usual, 2 * opposite_peak(np.abs(narrow), axis, unmirrored, 5)
    )
    found = narrow * is_spike
    rest, width = spectrum.filtered((profile - found)[None], _high_pass(len(profile)))[0], 0.7
    while width < len(profile) / 2:
        band = rest - (rest := gaussian_filter1d(rest, width))
        differences = band - mirrored(band, axis)
        level = np.nanmedian(np.append(differences, 0) ** 2) / 0.91  # the median of twice a χ²
        power = gaussian_filter1d(band**2, 2 * width)
        shared = np.minimum(power, opposite_peak(power, axis, power))
        stripes, concentric = np.maximum(level, power - shared), np.maximum(shared - _BOTH_SIDES * level, 0)
        found += band * stripes / (stripes + _CAUTION * concentric + 1e-60)
        width *= 2
    return found
