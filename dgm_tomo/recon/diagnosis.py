"""What is wrong with one slice, or with what was assumed of it, as far as its data and residual tell."""

import numpy as np

from ..errors import Notice
from ..model.data import ProblemData
from ..model.held_out import LEAST_DIRECTIONS
from ..model.scan import Scan, ScanSummary
from ..model.tuning import Tuning
from ..prepare.air import FAINT_CONTRAST, contrast_of, find_air, pixel_noise
from ..prepare.counts import INTENSITIES, kind_of_values
from ..prepare.phase import noise_gain
from ..prepare.stripes import LEAST_STRIPE_VIEWS
from ..priors.material import grey_share
from ..results import SliceResult
from ..solver.arrays import Array, rms, to_host
from ..solver.stopping import StopReason

_FAR_ABOVE_NOISE = 2.0  # a residual or a given noise level, over the pixel noise
# Residuals as shares of the data's RMS. Beam hardening and blur leave up to about 4 %, a doubled arc 7 %
# or more.
_NEGLIGIBLE_SHARE, _POOR_FIT_SHARE, _GROSS_MISFIT_SHARE = 0.004, 0.06, 0.4
_LEAST_FLICKER_SHARE = 0.01  # of the contrast: less hardly shows in an image

# How far the data may call for what a prior forbids.
_MOST_EXCESS_SHARE = 0.12  # of the material's value
_SIGNIFICANT_DEVIATIONS = 6.0  # standard deviations of its noise, by which a step must stand out
_MOST_GREY_SHARE = 0.02  # of the object's area
_MOST_OUTSIDE_SHEET_SHARE = 0.2  # of the contrast within it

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
_TRUNCATION = Notice(
    "grid-too-small",
    "the views are truncated, but the grid may not grow, so the image may have a bright rim",
    "allow truncation (--truncated), or give a larger size and mask",
)
_POOR_FIT = Notice(
    "poor-fit",
    "the image explains the data poorly",
    "check the centre (--center), the angles' range and unit, the geometry (also --axis, --pitch and "
    "--lean), the bounds, the values (--values, --flats), and whether the sample moved",
)
_STALLED = Notice(
    "stalled",
    "stalled: the residual cannot reach the noise level, so the image is the one that the data support",
    "Likely causes: too low a noise level (leave it out, so that held-out views set the stop), a wrong "
    "centre, stripes, "
    "truncation or flicker",
)
_LOW_NOISE_LEVEL = Notice(
    "low-noise-level",
    "the given noise level is under half the noise between neighbouring pixels, so the image may be noisy",
    "leave it out, so that held-out views set the stop",
)
_HIGH_NOISE_LEVEL = Notice(
    "high-noise-level",
    "the given noise level is far above the noise between neighbouring pixels, so the image is blurred or "
    "empty",
    "leave it out, so that held-out views set the stop. It is that of a line integral, not of the counts",
)
_UNFINISHED = Notice(
    "unfinished",
    "the iteration reached max_iterations before its stop, so the image is unfinished",
    "raise it",
)

# Warnings that a prior is contradicted.
_DENSER = Notice(
    "denser-than-material",
    "the data contradict one_material: they call for more than its value, or for material outside the "
    "outline, and the image leaves that out",
    "Drop --one-material, or give a higher --upper",
)
_SECOND_MATERIAL = Notice(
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
    """The warnings for one solved slice: about its values, its stop and its residual."""
    # A cone's middle row stands for the rest.
    sinogram, residual = (a[len(a) // 2] if a.ndim == 3 else a for a in (data.sinogram, residual))
    options, summary, contrast = data.scan.options, data.scan.summary, contrast_of(sinogram)
    noise = pixel_noise(sinogram) * noise_gain(summary.phase_filter_length)
    matters = contrast > FAINT_CONTRAST * summary.contrast  # a nearly empty slice is not worth most warnings
    found = _check_values(sinogram, summary) if matters and not data.scan.sheet else []  # a sheet has no air
    if matters or not summary.contrast:
        found += data.scan.penalty.check_data(data.scan.coverage.directions.directions, contrast, noise)
    if matters and data.extent.cramped:
        found.append(_TRUNCATION)
    if result.stop_reason == StopReason.MAX_ITERATIONS:
        return [*found, _UNFINISHED]
    if result.stop_reason == StopReason.STALLED:
        found.append(_STALLED)
    elif options.noise_level and options.noise_level < noise / 2:
        found.append(_LOW_NOISE_LEVEL)
    elif (
        options.noise_level
        and options.noise_level > max(_FAR_ABOVE_NOISE * noise, _POOR_FIT_SHARE * rms(sinogram))
        and matters
        and result.stop_reason == StopReason.DISCREPANCY
    ):
        found.append(_HIGH_NOISE_LEVEL)
    # The residual of a run that was told to stop early is unfinished work, not a fault.
    if matters and (result.stop_reason == StopReason.STALLED or options.stops_itself):
        found += _check_residual(residual, data.scan, noise, signal=rms(sinogram), explained=bool(found))
    return list(dict.fromkeys(found))


def check_priors(data: ProblemData, tuning: Tuning, x: Array, residual: Array) -> list[Notice]:
    """Warnings that the data contradict `one_material` or `thickness`, given the final image and residual."""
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
        if _stands_out(wanted, _MOST_EXCESS_SHARE * max(material.value, image.max())):
            found.append(_DENSER)
        if grey_share(image / material.value, blur) > _MOST_GREY_SHARE:
            found.append(_SECOND_MATERIAL)
    if sheet:
        inside = sheet.mask(data.extent.size)[seen, seen] > 0
        has_edge = inside.any() and not inside.all()
        if has_edge and _stands_out(wanted[~inside], _MOST_OUTSIDE_SHEET_SHARE * image[inside].std()):
            found.append(_THICKER)
    return found


def _check_values(sinogram: np.ndarray, summary: ScanSummary) -> list[Notice]:
    """Warnings of values that look like intensities, and of air that flickers or is not at zero."""
    if kind_of_values(sinogram[:: max(1, len(sinogram) // 128)]) == INTENSITIES:
        return [_INTENSITIES]
    air = find_air(sinogram, summary.contrast)
    if not air or summary.explained:
        return []
    found = []
    if air.flickers and _flicker_matters(air.levels, air.contrast) and not summary.phase_filter_length:
        found.append(_flicker_notice(summary))
    if air.offset and "rings" not in summary.mended:
        found.append(_OFFSET_REMAINS if "air" in summary.mended else _OFFSET)
    return found


def _check_residual(
    residual: np.ndarray, scan: Scan, noise: float, signal: float, explained: bool
) -> list[Notice]:
    """Warnings of stripes, flicker or a poor fit in the residual.

    `noise` is the pixel noise, and `signal` the data's RMS. `explained` says that another of the slice's
    warnings accounts for a poor fit. Where the survey has named a cause, there are none of these.
    """
    size = rms(residual)
    if scan.summary.explained or size <= _NEGLIGIBLE_SHARE * signal or len(residual) < LEAST_DIRECTIONS:
        return []
    found, summary, far_above = [], scan.summary, size > _FAR_ABOVE_NOISE * noise
    stripes, standard_error = _stripe_profile(residual, scan.setup.center), size / np.sqrt(len(residual))
    least = _NEGLIGIBLE_SHARE * max(signal, summary.contrast)
    # The correction itself warns of the faint rings that it leaves.
    many = "rings" not in summary.mended and rms(stripes) > max(0.5 * size, 2 * standard_error, least)
    has_stripes = many or (far_above and np.abs(stripes).max() > max(10 * standard_error, 0.025 * signal))
    if has_stripes and len(residual) >= LEAST_STRIPE_VIEWS:
        found.append(_stripes_notice(scan))
    independent = residual.shape[1] / (1 + 2 * np.pi * summary.phase_filter_length)  # of a view's values
    levels = residual.mean(axis=1)
    flickers = rms(np.diff(levels)) > max(0.5, 5 / np.sqrt(independent)) * size
    if flickers and _flicker_matters(levels, summary.contrast):
        found.append(_flicker_notice(summary))
    # Stripes and flicker can account for a poor fit, but not for a gross one.
    if not explained and size > max(
        1.25 * _FAR_ABOVE_NOISE * noise, (_GROSS_MISFIT_SHARE if found else _POOR_FIT_SHARE) * signal
    ):
        found.append(_POOR_FIT)
    return found


def _stripes_notice(scan: Scan) -> Notice:
    """The warning of stripes, with the remedies that are not yet in force."""
    is_mended, remedies = "rings" in scan.summary.mended, []
    if not is_mended and "rings" not in scan.options.corrections.named:
        remedies.append('--correct auto,rings (correct="auto,rings")')
    if not scan.options.remove_stripes:
        remedies.append("--remove-stripes (dgm_tomo.prepare.remove_stripes)")
    remedy = f"give {', or '.join(remedies)}" if remedies else "check the flats"
    if is_mended or scan.options.remove_stripes:
        return Notice("stripes-remain", "stripes remain after their correction, and make rings", remedy)
    return Notice("stripes", "the residual has stripes, which make rings", remedy)


def _flicker_matters(levels: np.ndarray, contrast: float) -> bool:
    """Whether the levels of most views are off by enough to show. A few that a rig hides do not count."""
    return bool(1.4826 * np.median(np.abs(levels - np.median(levels))) > _LEAST_FLICKER_SHARE * contrast)


def _flicker_notice(summary: ScanSummary) -> Notice:
    remedy = "normalise each view by a beam monitor"
    if "air" not in summary.mended:
        remedy += " or, if air shows beside the object, with dgm_tomo.prepare.subtract_air"
    return Notice("flicker", "the brightness flickers from view to view", remedy)


def _stripe_profile(residual: np.ndarray, center: float) -> np.ndarray:
    """For each column, the narrow misfit that stays there in all views.

    A round object's misfits come in mirrored pairs, and cancel.
    """
    from scipy.ndimage import maximum_filter1d, median_filter

    profile, columns = residual.mean(axis=0), np.arange(residual.shape[1])
    narrow = profile - median_filter(profile, 15, mode="nearest")
    opposite = np.interp(2 * center - columns, columns, narrow, 0, 0)
    # A sharp wall falls on the pixels differently on the two sides, but stands out on both.
    peaks = maximum_filter1d(np.abs([narrow, opposite]), 5, axis=1)
    is_wall = peaks.min(axis=0) > np.maximum(5 * np.median(np.abs(narrow)), peaks.max(axis=0) / 5)
    return (narrow - opposite) * ~is_wall / np.sqrt(2)


def _stands_out(values: np.ndarray, least: float) -> bool:
    """Whether the largest value exceeds both `least` and the noise, whose σ is 1.4826 median sizes."""
    return bool(values.max() > max(least, _SIGNIFICANT_DEVIATIONS * 1.4826 * np.median(np.abs(values))))
