"""Checks of the given geometry: its arc and kind of beam, its sense of rotation, and its views' order."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from ...errors import Notice
from ...geometry.beams import Geometry
from ...model.pilot import Bins, Pilot
from ...prepare.air import contrast_of, in_bands
from ...prepare.center import vertex
from ...prepare.resampling import shifted
from ...prepare.stacks import sample_indices
from ...solver.penalties import Box
from ..alignment.fit import Alignment, refined
from ..alignment.motion import samples_of
from ..pilot import LinearPilot
from ..sampled import SampledRows

_WORTH_A_TRIAL = 1.3  # the misfit over that of noise alone
_LEAST_MISFIT = 0.003  # of the data
_LEFT = 0.3  # of the squared misfit beyond the noise, at most
_GROSS = 0.1
_PROMISING = 0.95  # of the given squared misfit, for a few trials to be followed by the rest
_STEPS = 40
_ARCS = np.exp(np.r_[-6:0:1.5, 0:7] * 0.035)  # times the given one; an overlap makes a narrow valley
_FANS = 1 / np.array([48, 24, 12, 6, 3, 1.6])  # the detector's width over the source's distance

REVERSED = Notice(
    "reversed-rotation",
    "the opposite direction of rotation fits the data better",
    "negate the angles (add or drop --reverse-angles)",
)
_SENSE_COLUMNS, _SENSE_VIEWS, _SENSE_STEPS = 64, 180, 40

_SORTED = Notice(
    "sorted-views",
    "the views seem to be sorted by angle, but the angles are not, so each view has the wrong one",
    "give --angles in the order of the views",
)


def check_geometry(sample: SampledRows) -> list[Notice]:
    if not sample.allows_pilots or sample.scan.coverage.missing > 0.25:
        return []
    band = samples_of(sample, pilot := sample.quick_pilot(), most=1)
    values = band.values[0]
    noise = (pilot.problem.misfit(pilot.fitted(sample.noise(pilot))[1]) / pilot.problem.misfit(values)) ** 2
    if pilot.misfit(values, steps=_STEPS, penalty=Box()) ** 2 < max(
        _WORTH_A_TRIAL**2 * noise, _LEAST_MISFIT**2
    ):
        return []
    given = _misfit(pilot, values)
    trials = [_other_arc(pilot, values, given)]
    if sample.geometry.rays_are_parallel:
        trials.append(_a_fan(pilot, values, given))
    misfit, notice = min(trials, key=lambda trial: trial[0])
    if notice is None or misfit - noise > _LEFT * (given - noise):
        return []
    # A sample that moved can pass for either, but is then explained better still.
    still = np.zeros(len(values))
    moved = shifted(values, refined(band, Alignment(still, still), rounds=8).across / pilot.bins.width)
    if misfit > 1.2 * _misfit(pilot, moved):
        return []
    if given > _GROSS**2:
        return [dataclasses.replace(notice, text=f"the image explains the data poorly, as {notice.text}")]
    return [notice]


def _misfit(pilot: LinearPilot, values: np.ndarray) -> float:
    """Squared, as a share of the data's, with the centre that suits this geometry."""
    problem, moved, offset = pilot.problem, values, 0.0
    for _ in range(4):
        residual, change = (pilot.fitted(data)[1] for data in (moved, np.gradient(moved, axis=1)))
        weighted = problem.weighting(change)
        step = -float(np.sum(residual * weighted) / (np.sum(change * weighted) + 1e-30))
        offset += float(np.clip(step, -2, 2))
        moved = shifted(values, np.full(len(values), offset))
        if abs(step) < 0.3:
            break
    # Over half a turn, a free image explains nearly any geometry.
    return pilot.misfit(moved, steps=_STEPS, penalty=Box()) ** 2


def _deepest(misfit: Callable[[float], float], places: np.ndarray) -> tuple[float, float]:
    """The least misfit and its place. One at an end, or on a plain, only shows that less is being tested."""
    misfits = np.array(list(map(misfit, places)))
    best = int(np.argmin(misfits))
    if not 0 < best < len(places) - 1:
        return math.inf, 0.0
    place = float(np.interp(vertex(misfits, best), np.arange(len(places)), places))
    least, place = min((misfit(place), place), (float(misfits[best]), float(places[best])))
    return least if min(misfits[0], misfits[-1]) > 1.3 * least else math.inf, place


def _other_arc(pilot: LinearPilot, values: np.ndarray, given: float) -> tuple[float, Notice | None]:
    @functools.cache
    def misfit(factor: float) -> float:
        return (
            given
            if factor == 1
            else _misfit(pilot.with_beam(factor * pilot.angles, pilot.source_distance), values)
        )

    span = np.degrees(np.ptp(pilot.angles))
    promises = any(misfit(factor) < _PROMISING * given for factor in _ARCS[[3, 5, 7]])
    fits = [_deepest(misfit, _ARCS) if promises else (math.inf, 1.0)]
    if given > _GROSS**2 / 4:  # half a turn and a whole one
        fits.append(_deepest(misfit, (2 if span < 270 else 0.5) * np.exp([-0.12, 0, 0.12])))
    least, factor = min(fits)
    return least if abs(factor - 1) > 0.01 else math.inf, (
        Notice(
            "other-arc",
            f"the angles seem to span about {factor * span:.0f} degrees, not {span:.0f}",
            "check their range (--angles)",
        )
    )


def _a_fan(pilot: LinearPilot, values: np.ndarray, given: float) -> tuple[float, Notice | None]:
    @functools.cache
    def misfit(opening: float) -> float:
        if not opening:
            return given
        return _misfit(pilot.with_beam(np.sign(opening) * pilot.angles, pilot.columns / abs(opening)), values)

    sense = min((1, -1), key=lambda sense: misfit(sense * _FANS[2]))
    if misfit(sense * _FANS[2]) > (1 + _PROMISING) / 2 * given:
        return math.inf, None
    least, opening = _deepest(misfit, sense * np.array([0, *_FANS, 1]))
    distance = pilot.columns / max(abs(opening), 1e-9)
    return least, (
        Notice(
            "fan-beam",
            f"the rays seem to be a fan, not parallel, from a source about {distance:.0f} voxels from the "
            "axis",
            f"give --geometry fan or cone with its distances{', and --reverse-angles' * (sense < 0)}",
        )
    )


def check_rotation_sense(sample: SampledRows) -> list[Notice]:
    if (geometry := sample.geometry).rays_are_parallel or not geometry.is_circular:
        return []
    # A round object fits either way, so one sample is not enough.
    tried = [
        sample.sinograms[sample.informative_rows[k]] for k in sample_indices(len(sample.informative_rows), 2)
    ]
    return [REVERSED] * any(_is_reversed(sinogram, geometry, sample.center) for sinogram in tried)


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


def check_view_order(sample: SampledRows) -> list[Notice]:
    angles, order = sample.geometry.angles, np.argsort(sample.geometry.angles)
    if not sample.geometry.is_circular or len(angles) < 10 or not sample.contrast:
        return []
    if np.median(np.abs(np.diff(angles))) <= 3 * np.median(np.diff(angles[order])):
        return []
    views = in_bands(sample.sinograms[sample.richest])
    views -= views.mean(axis=1, keepdims=True)
    as_stored, by_angle = (np.abs(each[3:] - each[:-3]).mean() for each in (views, views[order]))
    return [_SORTED] * bool(as_stored < 0.8 * by_angle)
