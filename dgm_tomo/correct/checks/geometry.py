"""Checks of the given geometry: its arc and kind of beam, its sense of rotation, and its views' order."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from ...errors import Notice
from ...geometry.beams import Geometry
from ...model.pilot import Bins, Pilot
from ...prepare.air import band_means, contrast_of
from ...prepare.center import parabola_vertex
from ...prepare.resampling import shift_views
from ...prepare.stacks import sample_indices
from ...solver.penalties import Box
from ..alignment.fit import Alignment, refine_alignment
from ..alignment.motion import stack_richest_rows
from ..pilot import LinearPilot
from ..sampled import SampledRows

_TRIAL_NOISE_RATIO = 1.3  # the misfit over that of noise alone, from which other geometries are tried
_MIN_TRIAL_MISFIT = 0.003  # as a share of the data; below it none is tried
_MAX_REMAINING_SHARE = 0.3  # of the squared misfit beyond the noise, that another geometry may leave
_GROSS_MISFIT = 0.1  # as a share of the data
_PROMISING_SHARE = 0.95  # of the given squared misfit, for a few trials to be followed by the rest
_TRIAL_STEPS = 40  # of the pilot in each trial
_ARC_FACTORS = np.exp(np.r_[-6:0:1.5, 0:7] * 0.035)  # on the given arc; an overlap makes a narrow valley
_FAN_OPENINGS = 1 / np.array([48, 24, 12, 6, 3, 1.6])  # the detector's width over the source's distance

REVERSED_ROTATION = Notice(
    "reversed-rotation",
    "the opposite direction of rotation fits the data better",
    "negate the angles (add or drop --reverse-angles)",
)
_SENSE_COLUMNS, _SENSE_VIEWS, _SENSE_STEPS = 64, 180, 40  # of the pilot that tests the sense of rotation

_SORTED_VIEWS = Notice(
    "sorted-views",
    "the views seem to be sorted by angle, but the angles are not, so each view has the wrong one",
    "give --angles in the order of the views",
)


def check_geometry(sampled: SampledRows) -> list[Notice]:
    """A warning if another arc, or a fan in place of parallel rays, explains the data far better."""
    if not sampled.allows_pilots or sampled.scan.coverage.missing_share > 0.25:
        return []
    stack = stack_richest_rows(sampled, pilot := sampled.quick_pilot(), max_rows=1)
    values = stack.values[0]
    noise = (pilot.problem.misfit(pilot.fitted(sampled.noise(pilot))[1]) / pilot.problem.misfit(values)) ** 2
    if pilot.misfit(values, steps=_TRIAL_STEPS, penalty=Box()) ** 2 < max(
        _TRIAL_NOISE_RATIO**2 * noise, _MIN_TRIAL_MISFIT**2
    ):
        return []
    given = _recentred_misfit(pilot, values)
    trials = [_try_other_arcs(pilot, values, given)]
    if sampled.geometry.rays_are_parallel:
        trials.append(_try_fan_beams(pilot, values, given))
    misfit, notice = min(trials, key=lambda trial: trial[0])
    if notice is None or misfit - noise > _MAX_REMAINING_SHARE * (given - noise):
        return []
    # A sample that moved can pass for either, but is then explained better still.
    still = np.zeros(len(values))
    moved = shift_views(
        values, refine_alignment(stack, Alignment(still, still), rounds=8).across / pilot.bins.width
    )
    if misfit > 1.2 * _recentred_misfit(pilot, moved):
        return []
    if given > _GROSS_MISFIT**2:
        return [dataclasses.replace(notice, text=f"the image explains the data poorly, as {notice.text}")]
    return [notice]


def _try_other_arcs(pilot: LinearPilot, values: np.ndarray, given: float) -> tuple[float, Notice | None]:
    """The least squared misfit with the angles scaled, and its warning.

    `given` is the squared misfit of the given geometry. The result is infinite if no other arc stands out.
    """

    @functools.cache
    def misfit(factor: float) -> float:
        return (
            given
            if factor == 1
            else _recentred_misfit(pilot.with_beam(factor * pilot.angles, pilot.source_distance), values)
        )

    span = np.degrees(np.ptp(pilot.angles))
    promises = any(misfit(factor) < _PROMISING_SHARE * given for factor in _ARC_FACTORS[[3, 5, 7]])
    fits = [_find_minimum(misfit, _ARC_FACTORS) if promises else (math.inf, 1.0)]
    if given > _GROSS_MISFIT**2 / 4:  # half a turn and a whole one
        fits.append(_find_minimum(misfit, (2 if span < 270 else 0.5) * np.exp([-0.12, 0, 0.12])))
    least, factor = min(fits)
    return least if abs(factor - 1) > 0.01 else math.inf, (
        Notice(
            "other-arc",
            f"the angles seem to span about {factor * span:.0f} degrees, not {span:.0f}",
            "check their range (--angles)",
        )
    )


def _try_fan_beams(pilot: LinearPilot, values: np.ndarray, given: float) -> tuple[float, Notice | None]:
    """The least squared misfit with a fan beam, and its warning.

    `given` is the squared misfit of parallel rays. The result is infinite if no fan stands out. A negative
    opening stands for the opposite sense of rotation.
    """

    @functools.cache
    def misfit(opening: float) -> float:
        if not opening:
            return given
        return _recentred_misfit(
            pilot.with_beam(np.sign(opening) * pilot.angles, pilot.columns / abs(opening)), values
        )

    sense = min((1, -1), key=lambda sense: misfit(sense * _FAN_OPENINGS[2]))
    if misfit(sense * _FAN_OPENINGS[2]) > (1 + _PROMISING_SHARE) / 2 * given:
        return math.inf, None
    least, opening = _find_minimum(misfit, sense * np.array([0, *_FAN_OPENINGS, 1]))
    source_distance = pilot.columns / max(abs(opening), 1e-9)
    reversal = ", and --reverse-angles" if sense < 0 else ""
    return least, (
        Notice(
            "fan-beam",
            f"the rays seem to be a fan, not parallel, from a source about {source_distance:.0f} voxels "
            "from the axis",
            f"give --geometry fan or cone with its distances{reversal}",
        )
    )


def _recentred_misfit(pilot: LinearPilot, values: np.ndarray) -> float:
    """The squared misfit of a nonnegative image, as a share of the data's, at this geometry's best centre.

    The centre is found by Gauss-Newton steps.
    """
    problem, recentred, offset = pilot.problem, values, 0.0
    for _ in range(4):
        residual, change = (pilot.fitted(data)[1] for data in (recentred, np.gradient(recentred, axis=1)))
        weighted = problem.weighting(change)
        step = -float(np.sum(residual * weighted) / (np.sum(change * weighted) + 1e-30))
        offset += float(np.clip(step, -2, 2))
        recentred = shift_views(values, np.full(len(values), offset))
        if abs(step) < 0.3:
            break
    # Over half a turn, a free image explains nearly any geometry.
    return pilot.misfit(recentred, steps=_TRIAL_STEPS, penalty=Box()) ** 2


def _find_minimum(misfit: Callable[[float], float], places: np.ndarray) -> tuple[float, float]:
    """The least misfit among or between `places`, and its place.

    The misfit is infinite if it lies at an end or on a plain, as that only shows that less is being tested.
    """
    misfits = np.array(list(map(misfit, places)))
    best = int(np.argmin(misfits))
    if not 0 < best < len(places) - 1:
        return math.inf, 0.0
    place = float(np.interp(parabola_vertex(misfits, best), np.arange(len(places)), places))
    least, place = min((misfit(place), place), (float(misfits[best]), float(places[best])))
    return least if min(misfits[0], misfits[-1]) > 1.3 * least else math.inf, place


# The sense of rotation, and the order of the views


def check_rotation_sense(sampled: SampledRows) -> list[Notice]:
    """A warning if a fan or cone fits the data better with the opposite sense of rotation."""
    if (geometry := sampled.geometry).rays_are_parallel or not geometry.is_circular:
        return []
    # A round object fits either way, so one row is not enough.
    tried = [
        sampled.sinograms[sampled.informative_rows[k]]
        for k in sample_indices(len(sampled.informative_rows), 2)
    ]
    return (
        [REVERSED_ROTATION]
        if any(_is_reversed(sinogram, geometry, sampled.center) for sinogram in tried)
        else []
    )


def _is_reversed(sinogram: np.ndarray, geometry: Geometry, center: float) -> bool:
    """Whether a pilot fits the views clearly better with their angles negated."""
    if not contrast_of(sinogram):
        return False
    bins = Bins.boxes(sinogram.shape[1], center, max(1, sinogram.shape[1] // _SENSE_COLUMNS))
    views = np.argsort(geometry.angles)[:: len(sinogram) // _SENSE_VIEWS + 1]
    values = bins.average(sinogram[views])

    def misfit(sense: int) -> float:
        scan = bins.scan(sense * geometry.angles[views], geometry.source_in_voxels, size=bins.count)
        return min(Pilot.like_a_run(bins, scan, values, _SENSE_STEPS).run(values).residuals)

    # On a short arc the mirror image fits nearly as well, and now and then better.
    return misfit(-1) < (0.9 if np.ptp(geometry.angles) > 2 else 0.7) * misfit(1)


def check_view_order(sampled: SampledRows) -> list[Notice]:
    """A warning if the angles are out of order, but the views seem to be sorted.

    They then change more smoothly as stored than in the order of their angles.
    """
    angles, order = sampled.geometry.angles, np.argsort(sampled.geometry.angles)
    if not sampled.geometry.is_circular or len(angles) < 10 or not sampled.contrast:
        return []
    if np.median(np.abs(np.diff(angles))) <= 3 * np.median(np.diff(angles[order])):
        return []
    views = band_means(sampled.sinograms[sampled.richest_row])
    views -= views.mean(axis=1, keepdims=True)
    as_stored, by_angle = (np.abs(each[3:] - each[:-3]).mean() for each in (views, views[order]))
    return [_SORTED_VIEWS] if as_stored < 0.8 * by_angle else []
