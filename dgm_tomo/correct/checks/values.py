"""Checks for values that are not the line integrals of a nonnegative object."""

import numpy as np

from ...errors import Notice
from ...prepare.air import band_means, find_air, pixel_noise
from ...prepare.resampling import unbinned_index
from ...solver.penalties import Box
from ..sampled import SampledRows

_NEGATIVE_SHARE = 0.08  # of the image's greatest magnitude, from which negative values are tested
_MAX_WIDTH_RATIO = 2.2  # the object's over the detector's, up to which the wider grid makes up for truncation
_OPPOSITE_TOLERANCE = 0.04  # of opposite views' sums; also sets their centroids' limit, in shadow widths

_NEGATIVE_VALUES = Notice(
    "negative-values",
    "the object has negative values, which the lower bound of 0 cuts off",
    "give --lower -inf (lower=None), or the least value that it can have",
)


def check_values(sampled: SampledRows) -> list[Notice]:
    """A warning if the values have an unknown offset, or else if the object has negative values."""
    if not sampled.allows_pilots:
        return []
    return _check_offset(sampled) or ([_NEGATIVE_VALUES] if _is_negative(sampled) else [])


def _check_offset(sampled: SampledRows) -> list[Notice]:
    """A warning if no air shows and the flats seem to be of another exposure.

    Such flats look like a wider or narrower object, so only the extremes can be told.
    """
    sinogram = sampled.sinograms[sampled.richest_row]
    has_flats = sampled.by_index[sampled.richest_row].open_beam is not None
    if sampled.options.thickness or not has_flats or find_air(sinogram):
        return []
    bands = band_means(sinogram, 16)
    if np.percentile(bands, 5) < -0.03 * sampled.contrast - pixel_noise(sinogram):
        return [_offset_notice("the flats are darker than the projections")]
    # A cylinder's squared shadow is proportional to R² − s².
    places = (np.arange(16) + 0.5) / 8 - 2 * (sampled.center + 0.5) / sinogram.shape[1]
    fall, top = np.polyfit(places**2, np.mean(bands**2, axis=0), 1)
    if sampled.extent.truncated and 0 < -fall * _MAX_WIDTH_RATIO**2 < top:
        return [_offset_notice("they fit only a far wider object, or flats that are too bright")]
    return []


def _offset_notice(symptom: str) -> Notice:
    return Notice(
        "unknown-offset",
        f"no air shows beside the object, so the offset of the values is unknown, and {symptom}",
        "Use flats of the projections' exposure, or scan with air in view; otherwise trust only "
        "differences within the image",
    )


def _is_negative(sampled: SampledRows) -> bool:
    """Whether the lower bound is 0, and some row is fitted clearly better without it."""
    options, pilot = sampled.options, sampled.quick_pilot()
    if not isinstance(options.penalty, str) or np.ndim(options.lower) or options.lower != 0:
        return False
    for sinogram in sampled.pilot_sinograms.values():
        image, residual = pilot.fitted(values := pilot.binned(sinogram))
        if -np.percentile(image, 0.2) > _NEGATIVE_SHARE * np.abs(image).max():
            free = max(map(pilot.problem.misfit, (residual, sampled.noise(pilot))))
            free /= pilot.problem.misfit(values)
            # A missing wedge or noise makes a free image negative too, but a bounded one fits them as well.
            if pilot.misfit(values, steps=60, penalty=Box()) > max(1.6 * free, 0.03):
                return True
    return False


def check_opposite_views(sampled: SampledRows, least_pairs: int) -> list[Notice]:
    """A warning if opposite parallel views are not mirror images of each other.

    Their shadows are compared wherever they stand, so motion does not count. It takes `least_pairs` pairs.
    """
    if not (sampled.allows_pilots and sampled.geometry.rays_are_parallel):
        return []
    angles, sinogram = sampled.geometry.angles, sampled.pilot_sinograms[sampled.richest_row]
    tested = np.arange(0, len(angles), len(angles) // 200 + 1)
    tested = np.union1d(tested, np.argmin(angles))
    apart = np.abs((angles - angles[tested, None]) % (2 * np.pi) - np.pi)
    paired = apart.min(axis=1) < min(1.1 * sampled.scan.coverage.turn.step, 0.06)
    if paired.sum() < least_pairs:
        return []
    views = sinogram[tested[paired]], sinogram[apart.argmin(axis=1)[paired]]
    (sums, middles, widths, leans), others = (_measure_shadows(part) for part in views)
    alike = np.abs(widths - others[2]) < 0.05 * widths  # NaN where a shadow is cut off
    if alike.mean() < 0.7:
        return []
    brightness = np.abs(sums - others[0])[alike] / (sums + others[0])[alike]
    if max(
        np.median(brightness), abs(np.median((leans + others[3])[alike])) / 1.5
    ) < _OPPOSITE_TOLERANCE / 2 * (1 + (alike.sum() < 5)):
        return []
    center = unbinned_index(float(np.median((middles + others[1])[alike])) / 2, sampled.origin.binning)
    return [
        Notice(
            "opposite-views-differ",
            "opposite views differ, as they do with self-absorption in emission data or a sample that "
            "changed, so the image is shaded and the centre may be wrong. The shadow's edges put it at "
            f"{center:.1f}",
            "give --center, and correct the data for the absorption",
        )
    ]


def _measure_shadows(views: np.ndarray) -> tuple[np.ndarray, ...]:
    """The sum, middle and width of each view's shadow, and how far its centroid is from that middle.

    The last is a share of the width. Both are NaN if the shadow is cut off or faint.
    """
    from scipy.ndimage import uniform_filter1d

    columns, smooth = np.arange(views.shape[1]), uniform_filter1d(views, 3, axis=1)
    inside = smooth > 0.02 * smooth.max() + 3 * pixel_noise(views)
    first, last = inside.argmax(axis=1), columns[-1] - inside[:, ::-1].argmax(axis=1)
    is_whole = (first > 0) & (last < columns[-1]) & (smooth.max() > 30 * pixel_noise(views))
    within = views * ((columns >= first[:, None]) & (columns <= last[:, None]))
    sums, middles = within.sum(axis=1, dtype=float), (first + last) / 2
    widths = np.where(is_whole & (sums > 0), last - first + 1, np.nan)
    return sums, middles, widths, (within @ columns / np.where(sums > 0, sums, 1) - middles) / widths
