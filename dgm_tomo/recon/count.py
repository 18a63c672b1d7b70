"""The count of steps at which the image's error is estimated to be lowest, from held-out views' scores."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..model.data import ProblemData
from ..model.detector import Blur
from ..model.held_out import Score, image_error
from ..model.weighting import Ramp
from ..penalties.description import StopRule
from ..prepare import spectrum
from ..prepare.center import parabola_vertex

_BANDS = 16  # of frequency
_MOST_LENGTHENING = 4.0  # of the count, for a missing wedge


class Curve:
    """The scores of a blinded run, which takes its steps only as they are asked for."""

    def __init__(self, scores: Iterable[Score]) -> None:
        self._later, self.scores = iter(scores), list[Score]()

    def reaches(self, step: int) -> bool:
        """Run on to that step. False if the run ends before it."""
        self.scores += itertools.islice(self._later, max(step + 1 - len(self.scores), 0))
        return step < len(self.scores)

    def misfit_at(self, count: float) -> float:
        self.reaches(math.ceil(count))
        return float(np.interp(count, range(len(self.scores)), [score.misfit for score in self.scores]))


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the estimate needs to know of the data, beside the scores."""

    noise: np.ndarray  # at each frequency
    floor: np.ndarray  # the same with the stripes and the aliasing
    damping: np.ndarray  # of the ramp filter, which marks the band that a run fits
    visible: np.ndarray  # the share of an error's power that shows through the blur, after sharpening
    overlap_frequency: float
    unseen: float  # the missing arc over the measured one
    cost_factor: float  # on the rule's cost of a step
    is_stack: bool
    cap: int

    @classmethod
    def of(cls, data: ProblemData, ramp: Ramp | None) -> Self:
        options, held_out = data.scan.options, data.held_out
        blur, columns = Blur(data.scan.detector.blur), len(data.power)
        # Without momentum or the filter, each step gains little even while the image improves.
        is_quick = options.accelerate and options.precondition
        return cls(
            noise=data.noise,
            floor=spectrum.with_roughness(data.noise, data.power),
            damping=ramp.damping(spectrum.frequencies(ramp.columns)) if ramp else np.ones(1),
            visible=(blur.response(columns) * blur.sharpening(columns)) ** 2 if blur.width else np.ones(1),
            overlap_frequency=data.scan.coverage.overlap_frequency,
            unseen=held_out.unseen,
            cost_factor=held_out.cost_factor(data.sinogram) if is_quick else 0.0,
            is_stack=data.is_stack,
            cap=options.cap,
        )


def best_count(curve: Curve, evidence: Evidence, rule: StopRule) -> float:
    """The step, with a fraction, at which `estimated_error` is least."""
    errors: list[float] = []
    while curve.reaches(step := len(errors)):
        errors.append(estimated_error(score := curve.scores[step], evidence, rule))
        if step > rule.patience * max(int(np.argmin(errors)), step - score.moves, 1) + rule.extra_steps:
            break
    best = int(np.argmin(errors))
    count = parabola_vertex(np.array(errors), best) if 0 < best < len(errors) - 1 else best
    # The arc's ends see only the wedge's margins. Its depths go on filling after those have settled.
    lengthening = min(rule.wedge_pace * evidence.unseen, _MOST_LENGTHENING)
    return max(count, min(count * lengthening, evidence.cap - 1))


def estimated_error(score: Score, evidence: Evidence, rule: StopRule) -> float:
    """The held-out views' `image_error`, plus what they miss: fitted noise, and aliasing with each step."""
    f, overlap = spectrum.frequencies(len(score.error)), evidence.overlap_frequency
    floor, measured = evidence.floor * score.noise_gain, evidence.noise * score.noise_gain
    # In sparse views the object can pass for noise, but not in the band that is predicted best.
    left, expected = (
        np.add.reduceat(each, np.unique(len(f) * np.arange(_BANDS) // _BANDS))
        for each in (score.error, measured)
    )
    measured = measured * min(np.min(left / np.maximum(expected, 1e-300)), 1)
    # Where views are sparse, noise that is fitted in one never reaches its neighbours.
    noise = rule.noise_share * np.minimum(floor, score.error)
    noise += rule.sparse_share * max(0.0, 1 - 2 * overlap) * measured
    in_image = 1 / np.maximum(evidence.visible, rule.least_visible)
    fitted = float(np.sum(np.minimum(f, 4 * overlap) * in_image * noise * score.fitted_share**2))
    cost = rule.step_cost * evidence.cost_factor * (rule.stack_cost if evidence.is_stack else 1)
    aliasing = cost * score.moves * min(1, 4 * overlap) * float(f @ (evidence.floor * evidence.damping))
    # Beside a wide wedge, neither counts for much.
    return image_error(in_image * score.error, rule.band) + max(0.0, 1 - 2 * evidence.unseen) * (
        fitted + aliasing
    )
