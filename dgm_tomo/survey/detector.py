"""The detector's model, measured on the richest row: its noise, and the width of its blur.

An image with sharp edges predicts held-out views best if A blurs it as the detector does. So the width is
judged by runs of TV.

In an orbit no row is a slice to run them on. The noise still shows a blur, but not whether fringes have made
up for it, so there the user must name the correction.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np

from ..correct.alignment.cone import as_fans
from ..correct.alignment.motion import Motion
from ..correct.evidence import SIGMAS
from ..correct.sampled import SampledRows
from ..model.data import prepare_data
from ..model.detector import Detector, with_blur
from ..model.held_out import BlindRun, HeldOutViews
from ..model.problem import problem_for
from ..model.scan import Scan
from ..model.tuning import choose_tuning
from ..options import BLUR, Options
from ..prepare.gaps import fill_gaps
from ..prepare.noise import Noise, correlation_in_air, measure_noise
from ..results import Correction
from ..threads import in_parallel

_WIDTHS = 0, 0.6, 0.9, 1.2, 1.5, 2  # that are tried, in pixels
_MOST_WIDTH = 1.5  # that is undone, so that a soft object is not given edges
_LEAST_DIRECTIONS = 32  # of which half are held out
_LEAST_WIDTH = 0.5  # that is worth undoing, and that an object's own texture does not mimic
_LOW_SIDE = 0.96  # a factor on the best width: too wide a blur draws halos, and too narrow a one does no harm
# The most steps of a run that proposes a width, and of one that checks it. Long runs fit aliasing, and so
# favour too narrow a blur. Short ones can favour a false blur, which gets them to sharp edges sooner.
_SHORT_RUN, _LONG_RUN = 10, 60
_TOLERATED_SHARE = 0.15  # of the short run's gain, that the long run may lose
_MOST_AT_ONCE = 3  # runs, each of which takes a slice's memory
_SHRINKING = 0.88  # the factor on a width that fails the check


def find_detector(sampled: SampledRows, center: float, seeks_blur: bool) -> tuple[Detector, list[Correction]]:
    """The model of the detector that measured the mended rows, and the correction `blur` if it has one.

    A blur that the user gave is always taken.
    """
    options, binning, fans = sampled.options, sampled.origin.binning, as_fans(sampled)
    noise, width = _measure_noise(sampled), (options.blur or 0) / binning
    misfits: tuple[float | None, float | None] = None, None
    is_wanted = options.blur is None and seeks_blur and BLUR in options.corrections.wanted
    if is_wanted and sampled.geometry.is_orbit and BLUR in options.corrections.named:
        width = _width_in_air(sampled)
    elif is_wanted and fans.allows_pilots and _can_show_blur(fans):
        width, misfits = _judge_width(fans, center, noise)
    line = f"the detector's blur of {width * binning:.2g} pixels (standard deviation): undone"
    return Detector(width, noise), [Correction(BLUR, width * binning, "pixels", line, *misfits)] * bool(width)


def _can_show_blur(sampled: SampledRows) -> bool:
    """Whether the views are so many, on so long an arc, that streaks and the wedge do not outweigh a blur.

    Mended motion leaves each view an error of its own, whose streaks take more views to average out.
    """
    coverage, has_moved = sampled.scan.coverage, any(isinstance(fault, Motion) for fault in sampled.faults)
    least = _LEAST_DIRECTIONS * (2 if has_moved else 1)
    return coverage.directions.directions >= least and not coverage.is_short_arc


def _measure_noise(sampled: SampledRows) -> Noise:
    """The noise of the richest row and a neighbour, as the solver gets them. Rings play no part in it."""
    row, count = sampled.richest_row, sampled.shape[0]
    rows = [row] if count == 1 else [row, row + 1] if row + 1 < count else [row - 1, row]
    quick = sampled.with_faults(*(fault for fault in sampled.faults if fault.name != "rings"))
    sinograms = {index: fill_gaps(own.values) for index, own in zip(rows, quick.rows(rows), strict=True)}
    return measure_noise(
        sinograms.pop(row), next(iter(sinograms.values()), None), sampled.scan.coverage.order
    )


def _judge_width(sampled: SampledRows, center: float, noise: Noise) -> tuple[float, tuple[float, float]]:
    """The width that predicts held-out views best, or 0 unless it clearly beats none; and both misfits."""
    given = sampled.options
    options = Options(
        penalty="tv",
        lower=0.0 if np.min(-math.inf if given.lower is None else given.lower) >= 0 else None,
        center=center,
        size=sampled.shape[2],
        truncated=given.truncated,
        half_acquisition=given.half_acquisition,
        backend="fourier",
        workers=1,
    )
    scan = Scan(sampled.geometry, sampled.shape, options)
    data = prepare_data(scan, 0, sampled.by_index[sampled.richest_row].values)
    every = 3 if data.extent.half_acquisition else 2  # every other direction could be one side of the object
    held_out = HeldOutViews(scan.coverage, data.usable_views, ends=False, every=every)
    # A hurried run would find too narrow a blur, and take a soft object for a blurred one.
    tuning = dataclasses.replace(choose_tuning(data, may_convolve=True), stretch=1, hurries=False)
    sharp = problem_for(data, tuning, held_out)

    def blind_run(width: float) -> BlindRun:
        return BlindRun(held_out, with_blur(sharp, width, data.noise))

    def short_run(k: int) -> np.ndarray:
        return (blind_run(_WIDTHS[k]) if k else without).least_errors(_SHORT_RUN)

    without, errors = blind_run(0), list[np.ndarray]()
    for own in _in_order(short_run, len(_WIDTHS), given.cores):
        errors.append(own)
        if len(errors) > 1 and errors[-1].sum() >= errors[-2].sum():
            break
    best, empty = min(errors, key=np.sum), held_out.errors(data.sinogram, sharp).sum() or 1
    misfits, gains = (math.sqrt(errors[0].sum() / empty), math.sqrt(best.sum() / empty)), errors[0] - best
    if gains.sum() <= SIGMAS * gains.std() * math.sqrt(len(gains)):
        return 0, misfits
    # An object that is softer than the widest blur shows nothing of the detector, but the noise still does.
    width = _width_for(noise.column_correlation or 0) if best is errors[-1] else _best_width(errors)
    if (width := min(_LOW_SIDE * width, _MOST_WIDTH)) < _LEAST_WIDTH:
        return 0, misfits
    runs = without, blind_run(width)
    allowed, error = (
        own.sum() for own in _in_order(lambda k: runs[k].least_errors(_LONG_RUN), 2, given.cores)
    )
    allowed *= 1 + _TOLERATED_SHARE * gains.sum() / errors[0].sum()
    while error > allowed and (width := width * _SHRINKING) >= _LEAST_WIDTH:
        error = blind_run(width).least_errors(_LONG_RUN).sum()
    return round(width, 2) if width >= _LEAST_WIDTH else 0, misfits


def _in_order(task: Callable[[int], np.ndarray], count: int, cores: int) -> Iterator[np.ndarray]:
    """Yield the task's results for 0 to count − 1. A few run at once, when the first is asked for."""
    at_once = min(cores, _MOST_AT_ONCE)
    for first in range(0, count, at_once):
        yield from in_parallel(task, range(count)[first : first + at_once], threads=at_once)


def _width_in_air(sampled: SampledRows) -> float:
    """The blur that the air's noise shows, or 0. A filter's stays: ours, or any that is too wide."""
    if sampled.origin.phase_filter_length:
        return 0
    correlation, error = correlation_in_air(sampled.sinograms.values(), sampled.scan.coverage.order)
    width = round(_width_for(correlation), 2)
    return width if correlation > SIGMAS * error and _LEAST_WIDTH <= width <= _MOST_WIDTH else 0


def _width_for(correlation: float) -> float:
    """The blur after the counting. A Gaussian correlates neighbours' noise by exp(−1/4σ²)."""
    return (-4 * math.log(np.clip(correlation, 1e-9, 1 - 1e-9))) ** -0.5


def _best_width(errors: list[np.ndarray]) -> float:
    """The width of least error, between those tried. The error is a parabola in the blur's variance."""
    sums = np.sum(errors, axis=1)
    middle = int(np.clip(np.argmin(sums), 1, len(sums) - 2))
    around = np.s_[middle - 1 : middle + 2]
    bend, slope, _ = np.polyfit(np.square(_WIDTHS[around]), sums[around], 2)
    return math.sqrt(max(-slope / (2 * bend), 0)) if bend > 0 else _WIDTHS[np.argmin(sums)]
