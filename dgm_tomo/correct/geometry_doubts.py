"""Whether another geometry explains the data far better than the given one."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from ..prepare.center import vertex
from ..prepare.resampling import shifted
from ..projectors.geometry import ParallelBeam
from ..solver.penalties import Box
from .alignment import Alignment, refined
from .evidence import Evidence
from .misalignment import samples_of
from .pilot import Pilot

_WORTH_A_TRIAL = 1.3  # the misfit over that of noise alone
_LEAST_MISFIT = 0.003  # of the data
_LEFT = 0.3  # of the squared misfit beyond the noise, at most
_GROSS = 0.1
_PROMISING = 0.95  # of the given squared misfit, for a few trials to be followed by the rest
_STEPS = 40
_ARCS = np.exp(np.r_[-6:0:1.5, 0:7] * 0.035)  # times the given one; an overlap makes a narrow valley
_FANS = 1 / np.array([48, 24, 12, 6, 3, 1.6])  # the detector's width over the source's distance


def of_geometry(evidence: Evidence) -> list[str]:
    if not evidence.allows_pilots or evidence.scan.coverage.missing > 0.25:
        return []
    band = samples_of(evidence, pilot := evidence.quick_pilot(), most=1)
    values = band.values[0]
    noise = (pilot.problem.misfit(pilot.fitted(evidence.noise(pilot))[1]) / pilot.problem.misfit(values)) ** 2
    if pilot.misfit(values, steps=_STEPS, penalty=Box()) ** 2 < max(
        _WORTH_A_TRIAL**2 * noise, _LEAST_MISFIT**2
    ):
        return []
    given = _misfit(pilot, values)
    trials = [_other_arc(pilot, values, given)]
    if isinstance(evidence.geometry, ParallelBeam):
        trials.append(_a_fan(pilot, values, given))
    misfit, words = min(trials)
    if misfit - noise > _LEFT * (given - noise):
        return []
    # A sample that moved can pass for either, but is then explained better still.
    still = np.zeros(len(values))
    moved = shifted(values, refined(band, Alignment(still, still), rounds=8).across / pilot.width)
    if misfit > 1.2 * _misfit(pilot, moved):
        return []
    return [("the image explains the data poorly, as " if given > _GROSS**2 else "") + words]


def _misfit(pilot: Pilot, values: np.ndarray) -> float:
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


def _other_arc(pilot: Pilot, values: np.ndarray, given: float) -> tuple[float, str]:
    @functools.cache
    def misfit(factor: float) -> float:
        return (
            given
            if factor == 1
            else _misfit(dataclasses.replace(pilot, angles=factor * pilot.angles), values)
        )

    span = np.degrees(np.ptp(pilot.angles))
    promises = any(misfit(factor) < _PROMISING * given for factor in _ARCS[[3, 5, 7]])
    fits = [_deepest(misfit, _ARCS) if promises else (math.inf, 1.0)]
    if given > _GROSS**2 / 4:  # half a turn and a whole one
        fits.append(_deepest(misfit, (2 if span < 270 else 0.5) * np.exp([-0.12, 0, 0.12])))
    least, factor = min(fits)
    return least if abs(factor - 1) > 0.01 else math.inf, (
        f"the angles seem to span about {factor * span:.0f} degrees, not {span:.0f}: "
        "check their range (--angles)"
    )


def _a_fan(pilot: Pilot, values: np.ndarray, given: float) -> tuple[float, str]:
    @functools.cache
    def misfit(opening: float) -> float:
        if not opening:
            return given
        fan = {"angles": np.sign(opening) * pilot.angles, "source": pilot.columns / abs(opening)}
        return _misfit(dataclasses.replace(pilot, **fan), values)

    sense = min((1, -1), key=lambda sense: misfit(sense * _FANS[2]))
    if misfit(sense * _FANS[2]) > (1 + _PROMISING) / 2 * given:
        return math.inf, ""
    least, opening = _deepest(misfit, sense * np.array([0, *_FANS, 1]))
    distance = pilot.columns / max(abs(opening), 1e-9)
    return least, (
        f"the rays seem to be a fan, not parallel, from a source about {distance:.0f} voxels from the axis: "
        f"give --geometry fan or cone with its distances{', and --reverse-angles' * (sense < 0)}"
    )
