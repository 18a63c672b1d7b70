"""δ in the data space's own norm, measured by held-out views before the run that it stops."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

from ..solver.penalties import Entropy
from ..solver.stopping import DEFAULT_TAU
from . import coarse
from .problems import problem_for
from .slice_data import SliceData
from .tuning import Tuning, ramp_for, tuned

_USUAL_COUNT = 5  # the first guess for the grid


@dataclass(frozen=True, eq=False)
class Calibration:
    """What alike slices share."""

    tuning: Tuning
    delta: float
    count: float  # the step, with its fraction, at which the held-out views were predicted best

    @property
    def last_step(self) -> int:
        """A run that has not crossed τδ by now is fitting noise."""
        return math.ceil(1.5 * self.count + 1)


def can_calibrate(data: SliceData) -> bool:
    return data.holdout.possible and bool(data.power.any())


def calibrate(data: SliceData, watch: Callable[[], None]) -> Calibration:
    """On the coarsest grid that its own count allows. `watch` is called at every step."""
    ramp = ramp_for(data)
    columns = coarse.columns_for(data, ramp, _USUAL_COUNT)
    while True:
        found = _on_grid(data, tuned(data, columns), watch)
        needed = coarse.columns_for(data, ramp, found.count, found.tuning.gain)
        if needed <= columns:
            return found
        columns = needed


def _on_grid(data: SliceData, tuning: Tuning, watch: Callable[[], None]) -> Calibration:
    settings, problem = data.scan.settings, problem_for(data, tuning)
    quick = settings.accelerate and settings.precondition and not isinstance(problem.penalty, Entropy)
    count, misfit = data.holdout.best_step(problem, data.power, quick, settings.cap, watch)
    if settings.penalty in ("tv", "l1"):
        tuning = dataclasses.replace(tuning, penalty_weight=getattr(problem.penalty, "weight", None))
    return Calibration(tuning, misfit / DEFAULT_TAU, count)
