"""The calibration: δ as held-out views measure it before the run, and which slices may share it."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..model import coarse
from ..model.coupling import stiffness_of
from ..model.data import ProblemData, part_of, sample_rows
from ..model.problem import problem_for
from ..model.tuning import Tuning, choose_tuning, ramp_for
from ..prepare import spectrum
from ..prepare.air import in_bands
from ..solver.arrays import Array, rms
from ..solver.stopping import DEFAULT_TAU

_USUAL_COUNT = 5  # the first guess for the grid

# Bands of frequency, each with the relative change of power that it may show. The upper ones hold the
# noise, which δ follows closely; the lower ones hold the object's detail.
_BANDS = ((0.5, 1.0, 0.03), (0.25, 0.5, 0.05), (0.125, 0.25, 0.15), (0.03, 0.125, 0.25))
_SIGMAS = 3.0  # standard deviations
_USUAL_DECAY = 14.0  # a run leaves exp(−this × the damping) of a frequency's power
_MOST_CHANGE = 0.15  # of the blurred sinogram


@dataclass(frozen=True, eq=False)
class Calibration:
    """What alike slices share."""

    tuning: Tuning
    delta: float
    count: float  # the step, with its fraction, at which the held-out views were predicted best
    misfit: Callable[[Array], float] | None = None  # of a stack: that of the rows on which δ was measured


def can_calibrate(data: ProblemData) -> bool:
    return data.held_out.possible and bool(data.power.any())


def calibrate(data: ProblemData, watch: Callable[[], None]) -> Calibration:
    """On the coarsest grid that its own count allows. `watch` is called at every step."""
    ramp = ramp_for(data)
    columns = coarse.columns_for(data, ramp, _USUAL_COUNT)
    while True:
        found = _on_grid(data, choose_tuning(data, columns), watch)
        needed = coarse.columns_for(data, ramp, found.count, found.tuning.gain)
        if needed <= columns:
            return found
        columns = needed


def _on_grid(data: ProblemData, tuning: Tuning, watch: Callable[[], None]) -> Calibration:
    rows = sample_rows(data)
    is_sampled = rows.stop - rows.start < len(data.slices)
    sample = part_of(data, rows) if is_sampled else data
    options, problem = data.scan.options, problem_for(sample, tuning)
    penalty, rule = data.scan.penalty, data.scan.penalty.stop_rule
    step_cost = rule.step_cost * (rule.stack_cost if data.is_stack else 1.0)
    # Without momentum or the filter, each step gains little even while the image improves.
    rule = dataclasses.replace(
        rule, step_cost=step_cost if options.accelerate and options.precondition else 0
    )
    count, misfit = sample.held_out.best_step(problem, sample.power, rule, options.cap, watch)
    if penalty.takes_weight:
        tuning = dataclasses.replace(tuning, penalty_weight=getattr(problem.penalty, "weight", None))
    if not is_sampled:
        return Calibration(tuning, misfit / DEFAULT_TAU, count)
    if penalty.only_clips and options.accelerate:
        misfit *= _rise_among_neighbours(data, rows, tuning, count)
    return Calibration(
        tuning, misfit / DEFAULT_TAU, count, lambda residual: problem.misfit(residual[rows, ...])
    )


def _rise_among_neighbours(stack: ProblemData, rows: slice, tuning: Tuning, count: float) -> float:
    """Of the sample's misfit: its neighbours keep it from fitting as much noise as it does alone."""
    from scipy.fft import dct

    assert tuning.ramp
    band = slice(0, tuning.columns)
    stiffness = stiffness_of(stack.changes, stack.scan, tuning.ramp)[rows.start : rows.stop - 1, band].mean(
        axis=0
    )
    rates = tuning.stretch * tuning.gain * coarse.fitting_rates(stack, tuning.ramp)[band]
    fittable = np.minimum(1, spectrum.frequencies(len(stack.power))[band] / stack.scan.coverage.sampled)

    def modes(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Across that many rows: their shapes, their weights, and the share of noise that a run leaves."""
        weights = 1 / (1 + stiffness * 4 * np.sin(np.pi / 2 * np.arange(size) / size)[:, None] ** 2)
        own_rates = np.minimum(rates * weights, tuning.stretch)
        left = (1 - own_rates * coarse.summed_gain(own_rates, count)) ** 2
        return dct(np.eye(size), axis=0, norm="ortho"), weights, 1 - fittable * (1 - left)

    (shapes, weights, alone), (all_shapes, _, among) = modes(rows.stop - rows.start), modes(len(stack.slices))
    weights = weights * tuning.ramp.response(tuning.columns)
    of_noise = np.sum(weights * ((shapes @ all_shapes[:, rows].T) ** 2 @ among)) / np.sum(weights * alone)
    return float(of_noise**0.25)  # about half of the squared misfit is noise


def leaders(slices: Mapping[int, ProblemData]) -> dict[int, int]:
    """For each row, the row whose calibration it takes."""
    blurred = {row: _blurred(data) for row, data in slices.items()}
    found: dict[int, int] = {}
    for row in _most_typical_first(slices):
        candidates = sorted(set(found.values()), key=lambda leader: (abs(leader - row), leader))
        alike = (k for k in candidates if _alike(slices[k], slices[row], blurred[k], blurred[row]))
        found[row] = next(alike, row)
    return found


def _most_typical_first(slices: Mapping[int, ProblemData]) -> list[int]:
    """By the power that a run leaves unfitted. A leader with more by chance would stop all others early."""
    rows = sorted(slices)
    middle = slices[rows[len(rows) // 2]]
    f, ramp = spectrum.frequencies(len(middle.power)), ramp_for(middle)
    weights = f * ramp.damping(f) * np.exp(-_USUAL_DECAY * ramp.damping(f)) if ramp else f
    left = {row: float(np.sum(weights * slices[row].power)) for row in rows}
    typical = sorted(left.values())[len(rows) // 2]
    return sorted(rows, key=lambda row: abs(left[row] - typical))


def _blurred(data: ProblemData) -> np.ndarray:
    return in_bands(data.sinogram[:: max(1, len(data.sinogram) // 32)], 32)


def _alike(leader: ProblemData, other: ProblemData, blurred: np.ndarray, other_blurred: np.ndarray) -> bool:
    if leader.extent != other.extent or not _same(leader.ray_weights, other.ray_weights):
        return False
    views, f = len(leader.sinogram), spectrum.frequencies(len(leader.power))
    for low, high, tolerance in _BANDS:
        band = (low <= f) & (f < high)
        ours, theirs = leader.power[band].sum(), other.power[band].sum()
        if abs(ours - theirs) > ours * (tolerance + _SIGMAS * np.sqrt(4 / (views * max(band.sum(), 1)))):
            return False
    noise = np.sqrt(2 * spectrum.noise_variance(leader.power) * blurred.shape[1] / len(f))
    return bool(rms(blurred - other_blurred) <= _MOST_CHANGE * rms(blurred) + 1.5 * noise)


def _same(a: np.ndarray | None, b: np.ndarray | None) -> bool:
    return a is b if a is None or b is None else np.array_equal(a, b)
