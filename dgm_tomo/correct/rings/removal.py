"""Removal of the stripes in one sinogram.

They stay in the residual of a TV pilot that gives the mean view little weight.
"""

import dataclasses
import functools

import ducc0
import numpy as np

from ...model.coarse import at_coarse_columns
from ...model.pilot import Bins, Pilot
from ...model.scan import Scan
from ...prepare import spectrum
from ...prepare.gaps import fill_gaps, wide_gaps
from ...prepare.resampling import shift_views

_REMOVAL_ROUNDS, _PILOT_STEPS = 2, 9  # of fitting and subtracting, and of the pilot in each round
_MEAN_VIEW_WEIGHT = 0.35  # the share of its usual weight that the mean view's detail keeps
_BROADEST_HALF_WAVES = 5  # across the detector; anything smoother is taken for the object
_PILOT_BIN_LIMITS = 160, 512  # the pilot has half the detector's columns, within these
_CONCENTRIC_POWER_RATIO = 2.0  # times the stripes' power: more on both sides of the axis is the object's
_CONCENTRIC_WEIGHT = 5.0  # of that power against the stripes': a damaged edge is worse than a ring beside it
_SPIKE_HEIGHT_RATIO = 4.0  # a lone stripe's least height, in median steps between neighbouring columns
_ERRATIC_SCATTER_RATIO = 3.0  # an erratic pixel's scatter over its neighbours'


def without_stripes(
    values: np.ndarray, angles: np.ndarray, source_distance: float, center: float, offsets: np.ndarray
) -> np.ndarray:
    """The sinogram less its stripes, and with erratic pixels replaced.

    `offsets` is how far the axis stands from `center` in each view. NaNs stay.
    """
    missing, sinogram = np.isnan(values), fill_gaps(values)
    if not np.ptp(sinogram):
        return values
    bins, scan = _pilot_scan(angles.tobytes(), source_distance, values.shape[1], center)
    pilot, axis = None, center + float(offsets.mean())
    for _ in range(_REMOVAL_ROUNDS):
        views = bins.average(shift_views(sinogram, offsets) if offsets.any() else sinogram)
        if pilot:
            unexplained = pilot.fitted(views)[1]
        else:  # its first data have their gaps filled again after binning
            pilot = _stripe_pilot(bins, scan, views, missing)
            unexplained = pilot.fitted(pilot.problem.data)[1]
        model = _upsample_views(views - unexplained, values.shape[1])
        residual = np.where(missing, 0, sinogram - (shift_views(model, -offsets) if offsets.any() else model))
        if (erratic := erratic_columns(residual, axis)).any():
            repaired = fill_gaps(np.where(erratic, np.float32(np.nan), residual))
            sinogram, residual = sinogram + (repaired - residual), repaired
        sinogram = sinogram - _estimate_stripes(residual.mean(axis=0), axis).astype(np.float32)
    return np.where(missing, values, sinogram)


def _estimate_stripes(profile: np.ndarray, axis: float) -> np.ndarray:
    """The stripes in a mean residual: lone spikes first, and then each octave of widths in turn.

    An object that is concentric with the axis is there too, but alike on both sides. So the two sides'
    difference measures the stripes, and where both hold more than that, little is removed.
    """
    from scipy.ndimage import gaussian_filter1d, median_filter

    narrow = profile - median_filter(profile, 7, mode="nearest")
    usual_step = np.median(np.abs(np.diff(profile))) + 1e-30
    # With no mirror image to compare, an edge gives itself away by its slopes.
    unmirrored = 2 * _peak_beside(np.abs(np.gradient(profile))) + np.abs(
        np.roll(profile, 1) + np.roll(profile, -1) - 2 * (profile - narrow)
    )
    is_spike = np.abs(narrow) > np.maximum(
        _SPIKE_HEIGHT_RATIO * usual_step, 2 * _peak_opposite(np.abs(narrow), axis, unmirrored, 5)
    )
    found = narrow * is_spike
    rest, width = spectrum.filtered((profile - found)[None], _high_pass(len(profile)))[0], 0.7
    while width < len(profile) / 2:
        band = rest - (rest := gaussian_filter1d(rest, width))
        differences = band - mirror_profile(band, axis)
        # 0.91 is the median of 2χ² with one degree of freedom.
        usual_power = np.nanmedian(np.append(differences, 0) ** 2) / 0.91
        power = gaussian_filter1d(band**2, 2 * width)
        shared = np.minimum(power, _peak_opposite(power, axis, power))
        stripes = np.maximum(usual_power, power - shared)
        concentric = np.maximum(shared - _CONCENTRIC_POWER_RATIO * usual_power, 0)
        # A Wiener gain, with the concentric object in the place of the noise.
        found += band * stripes / (stripes + _CONCENTRIC_WEIGHT * concentric + 1e-60)
        width *= 2
    return found


def erratic_columns(views: np.ndarray, axis: float) -> np.ndarray:
    """A mask of the pixels whose error changes from view to view, so that no offset mends them."""
    from scipy.ndimage import maximum_filter1d

    ripples = np.diff(views[:: len(views) // 400 + 1], 2, axis=1)
    scatter = np.pad(np.abs(ripples - ripples.mean(axis=0)).mean(axis=0), 1, "edge")
    usual = np.maximum(_peak_beside(scatter), np.median(scatter))
    is_peak = (scatter > _ERRATIC_SCATTER_RATIO * usual) & (scatter > 0.7 * maximum_filter1d(scatter, 3))
    found = is_peak & (scatter > 2 * _peak_opposite(scatter, axis, 0.0, 5))
    for column in np.flatnonzero(found):  # an edge that lingers there lies between its neighbours
        spikes = views[:, column] - np.median(views[:, max(column - 2, 0) : column + 3], axis=1)
        found[column] = np.abs(spikes).mean() > 0.2 * scatter[column]
    return found


# The pilot


@functools.lru_cache(maxsize=1)
def _pilot_scan(
    packed_angles: bytes, source_distance: float, columns: int, center: float
) -> tuple[Bins, Scan]:
    """The pilot's detector and scan, kept from row to row for the sake of the scan's projector."""
    bin_count = min(columns, ducc0.fft.good_size(int(np.clip(columns / 2, *_PILOT_BIN_LIMITS)), True))
    bins = Bins.band_limited(columns, center, bin_count)
    return bins, bins.scan(np.frombuffer(packed_angles), source_distance, penalty="tv", size=bin_count)


def _stripe_pilot(bins: Bins, scan: Scan, views: np.ndarray, missing: np.ndarray) -> Pilot:
    """A TV pilot that gives the mean view's detail little weight, so that stripes stay in its residual."""
    usable = at_coarse_columns(~wide_gaps(missing), bins.count) if missing.any() else None
    plain = Pilot.like_a_run(bins, scan, views, _PILOT_STEPS, usable).problem
    # `damped` acts on both sides of the weighting, hence the root.
    dropped = 1 - np.sqrt(1 - (1 - _MEAN_VIEW_WEIGHT) * _high_pass(bins.count))

    def damped(residual: np.ndarray) -> np.ndarray:
        return residual - spectrum.filtered(residual.mean(axis=0, keepdims=True), dropped)

    def weighting(residual: np.ndarray) -> np.ndarray:
        return damped(plain.weighting(damped(residual)))

    return Pilot(bins, dataclasses.replace(plain, weighting=weighting), _PILOT_STEPS)


def _high_pass(columns: int) -> np.ndarray:
    """The gain of each cosine in a filter that drops what is broader than any stripe."""
    return (1 - 1 / (1 + (np.arange(columns) / _BROADEST_HALF_WAVES) ** 4)).astype(np.float32)


def _upsample_views(views: np.ndarray, columns: int) -> np.ndarray:
    """The views on more columns, by padding their cosine spectra with zeros."""
    spectra = np.pad(spectrum.cosines(views), ((0, 0), (0, columns - views.shape[1])))
    return spectrum.from_cosines(spectra * np.float32(np.sqrt(columns / views.shape[1])))


# Comparisons of a column with its mirror image and its neighbours


def mirror_profile(profile: np.ndarray, axis: float) -> np.ndarray:
    """The profile's mirror image about the axis, with NaN where that falls off the detector."""
    from scipy.interpolate import CubicSpline

    columns = np.arange(profile.shape[-1])
    return CubicSpline(columns, profile, axis=-1, extrapolate=False)(2 * axis - columns)


def _peak_opposite(
    profile: np.ndarray, axis: float, otherwise: np.ndarray | float, width: int = 3
) -> np.ndarray:
    """The largest value near each column's mirror image, or `otherwise` if that is off the detector."""
    from scipy.ndimage import maximum_filter1d

    columns = np.arange(len(profile))
    found = np.interp(2 * axis - columns, columns, maximum_filter1d(profile, width), np.nan, np.nan)
    return np.where(np.isnan(found), otherwise, found)


def _peak_beside(profile: np.ndarray) -> np.ndarray:
    """For each column, the largest value three to five columns away."""
    from scipy.ndimage import maximum_filter

    return maximum_filter(profile, footprint=np.abs(np.arange(-5, 6)) > 2, mode="mirror")
