"""What is wrong with one slice, or with what was assumed of it, as far as its data and residual tell."""

import numpy as np

from ..errors import Notice
from ..model.data import ProblemData
from ..model.held_out import LEAST_DIRECTIONS
from ..model.scan import Scan, ScanSummary
from ..model.tuning import Tuning
from ..prepare.air import FAINT, contrast_of, find_air, pixel_noise
from ..prepare.counts import INTENSITIES, kind_of_values
from ..prepare.phase import noise_gain
from ..priors.material import grey_share
from ..results import SliceResult
from ..solver.arrays import Array, rms, to_host
from ..solver.stopping import StopReason

_FAR_ABOVE = 2.0  # the residual over the pixel noise
# Shares of the data's RMS. Beam hardening and blur leave up to about 4 %, a doubled arc 7 % or more.
_NEGLIGIBLE, _POOR, _GROSS = 0.004, 0.06, 0.4

_INTENSITIES = Notice(
    "intensities",
    "the values look like intensities, as the object is darker than its surroundings",
    "give flats and check --values, or in Python convert them with dgm_tomo.prepare.line_integrals",
)
_OFFSET = Notice(
    "air-offset",
    "the air beside the object is not at zero",
    "remove the offset with dgm_tomo.prepare.subtract_air",
)
_OFFSET_REMAINS = Notice(
    "air-offset-remains",
    "the air beside the object is still not at zero after its correction",
    "check the flats and darks",
)
_STRIPES = Notice(
    "stripes",
    "the residual has stripes, which make rings",
    'give --correct auto,rings (correct="auto,rings"), or --remove-stripes (dgm_tomo.prepare.remove_stripes)',
)
_STRIPES_REMAIN = Notice(
    "stripes-remain",
    "stripes remain after their correction, and make rings",
    "check the flats, or try --remove-stripes",
)
_TRUNCATION = Notice(
    "grid-too-small",
    "the views are truncated, but the grid may not grow, so the image may have a bright rim",
    "allow truncation (--truncated), or give a larger size and mask",
)
_MISFIT = Notice(
    "poor-fit",
    "the image explains the data poorly",
    "check the centre (--center), the angles' range and unit, the geometry (and --axis), the bounds, the "
    "values (--values, --flats), and whether the sample moved",
)
_STALLED = Notice(
    "stalled",
    "stalled: the residual cannot reach the noise level, so the image is the one that the data support",
    "Likely causes: too low a noise level (leave it out to have it measured), a wrong centre, stripes, "
    "truncation or flicker",
)
_LOW_LEVEL = Notice(
    "low-noise-level",
    "the given noise level is under half the noise between neighbouring pixels, so the image may be noisy",
    "leave it out to have it measured",
)
_HIGH_LEVEL = Notice(
    "high-noise-level",
    "the given noise level is far above the noise between neighbouring pixels, so the image is blurred or "
    "empty",
    "leave it out to have it measured. It is that of a line integral, not of the counts",
)
_UNFINISHED = Notice(
    "unfinished",
    "the iteration reached max_iterations before its stop, so the image is unfinished",
    "raise it",
)

_EXCESS = 0.12  # of the material's value
_SIGMAS = 6.0  # standard deviations
_GREY_SHARE = 0.02  # of the object's area
_OUTSIDE_SHEET = 0.2  # of the contrast within it

_DENSER = Notice(
    "denser-than-material",
    "the data contradict one_material: they call for more than its value, or for material outside the "
    "outline, and the image leaves that out",
    "Drop --one-material, or give a higher --upper",
)
_BETWEEN = Notice(
    "second-material",
    "the data contradict one_material: wide parts of the image are neither void nor solid. There may be a "
    "second material or unresolved pores, and the value and the hardening may be wrong",
    "drop --one-material",
)
_THICKER = Notice(
    "thicker-than-sheet",
    "the data contradict thickness: they call for material outside the sheet",
    "Check --thickness, its unit, and that the sheet is square to the beam at angle zero",
)


def diagnose_slice(data: ProblemData, result: SliceResult, residual: np.ndarray) -> list[Notice]:
    # A cone's middle row stands for the rest.
    sinogram, residual = (a[len(a) // 2] if a.ndim == 3 else a for a in (data.sinogram, residual))
    noise, options = pixel_noise(sinogram) * noise_gain(data.scan.summary.smoothing), data.scan.options
    summary, contrast = data.scan.summary, contrast_of(sinogram)
    matters = contrast > FAINT * summary.contrast
    found = _check_values(sinogram, summary) if matters and not data.scan.sheet else []  # a sheet has no air
    if matters or not summary.contrast:
        found += data.scan.penalty.check_data(data.scan.coverage.directions.directions, contrast, noise)
    found += [_TRUNCATION] * (matters and data.extent.cramped)
    if result.stop_reason == StopReason.MAX_ITERATIONS:
        return [*found, _UNFINISHED]
    if result.stop_reason == StopReason.STALLED:
        found.append(_STALLED)
    elif options.noise_level and options.noise_level < noise / 2:
        found.append(_LOW_LEVEL)
    elif options.noise_level and options.noise_level > max(_FAR_ABOVE * noise, _POOR * rms(sinogram)):
        found += [_HIGH_LEVEL] * (matters and result.stop_reason == StopReason.DISCREPANCY)
    # The residual of a run that was told to stop early is unfinished work, not a fault.
    if matters and (result.stop_reason == StopReason.STALLED or options.stops_itself):
        found += _check_residual(residual, data.scan, noise, rms(sinogram), bool(found or summary.explained))
    return list(dict.fromkeys(found))


def _flicker(summary: ScanSummary) -> Notice:
    remedy = "normalise each view by a beam monitor"
    if "air" not in summary.mended:
        remedy += " or, if air shows beside the object, with dgm_tomo.prepare.subtract_air"
    return Notice("flicker", "the brightness flickers from view to view", remedy)


def _check_values(sinogram: np.ndarray, summary: ScanSummary) -> list[Notice]:
    if kind_of_values(sinogram[:: max(1, len(sinogram) // 128)]) == INTENSITIES:
        return [_INTENSITIES]
    air = find_air(sinogram, summary.contrast)
    if not air:
        return []
    offset = _OFFSET_REMAINS if "air" in summary.mended else _OFFSET
    return [_flicker(summary)] * (air.flickers and not summary.smoothing) + [offset] * (
        bool(air.offset) and "rings" not in summary.mended
    )


def _check_residual(
    residual: np.ndarray, scan: Scan, noise: float, signal: float, explained: bool
) -> list[Notice]:
    size = rms(residual)
    if size <= _NEGLIGIBLE * signal or len(residual) < LEAST_DIRECTIONS:
        return []
    found, summary, far_above = [], scan.summary, size > _FAR_ABOVE * noise
    stripes, chance = _stripes(residual, scan.setup.center), size / np.sqrt(len(residual))
    many = rms(stripes) > max(0.5 * size, 2 * chance, _NEGLIGIBLE * signal)
    if many or (far_above and np.abs(stripes).max() > max(10 * chance, 0.025 * signal)):
        found += [_STRIPES_REMAIN if "rings" in summary.mended else _STRIPES] * (not summary.explained)
    independent = residual.shape[1] / (1 + 2 * np.pi * summary.smoothing)  # of a view's values
    if rms(np.diff(residual.mean(axis=1))) > max(0.5, 5 / np.sqrt(independent)) * size:
        found += [_flicker(summary)] * (not summary.explained)
    # Stripes and flicker can account for a poor fit, but not for a gross one.
    if not explained and size > max(1.25 * _FAR_ABOVE * noise, (_GROSS if found else _POOR) * signal):
        found.append(_MISFIT)
    return found


def _stripes(residual: np.ndarray, center: float) -> np.ndarray:
    """Narrow misfits that stay in one column. A round object's come in mirrored pairs, and cancel."""
    from scipy.ndimage import maximum_filter1d, median_filter

    profile, columns = residual.mean(axis=0), np.arange(residual.shape[1])
    narrow = profile - median_filter(profile, 15, mode="nearest")
    opposite = np.interp(2 * center - columns, columns, narrow, 0, 0)
    # A sharp wall falls on the pixels differently on the two sides, but stands out on both.
    peaks = maximum_filter1d(np.abs([narrow, opposite]), 5, axis=1)
    is_wall = peaks.min(axis=0) > np.maximum(5 * np.median(np.abs(narrow)), peaks.max(axis=0) / 5)
    return (narrow - opposite) * ~is_wall / np.sqrt(2)


def check_priors(data: ProblemData, tuning: Tuning, x: Array, residual: Array) -> list[Notice]:
    material, sheet = data.scan.material, data.scan.sheet
    if not (material or sheet) or tuning.ramp is None:
        return []
    from scipy.ndimage import gaussian_filter

    # One more step, without the constraint, shows what that holds back.
    grid, blur = data.grid, max(1.5, len(data.power) / 200)
    step = to_host(grid.projector.adjoint(grid.weighting(tuning.ramp)(residual)))
    margin = max(step.shape[-1] - len(data.power), 0) // 2 if sheet else 0
    seen = slice(margin, step.shape[-1] - margin)
    image, step = (
        gaussian_filter((a[len(a) // 2] if a.ndim == 3 else a)[seen, seen], blur) for a in (to_host(x), step)
    )
    wanted, found = step / -(grid.squared_norm(tuning.ramp) * tuning.gain), []
    if material:
        found += [_DENSER] * _stands_out(wanted, _EXCESS * max(material.value, image.max()))
        found += [_BETWEEN] * (grey_share(image / material.value, blur) > _GREY_SHARE)
    if sheet:
        inside = sheet.mask(data.extent.size)[seen, seen] > 0
        if inside.any() and not inside.all():
            found += [_THICKER] * _stands_out(wanted[~inside], _OUTSIDE_SHEET * image[inside].std())
    return found


def _stands_out(values: np.ndarray, least: float) -> bool:
    return bool(values.max() > max(least, _SIGMAS * 1.4826 * np.median(np.abs(values))))
