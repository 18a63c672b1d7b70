"""The calibration: δ as held-out views measure it before the run, and which slices may share it."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..model import coarse
from ..model.data import ProblemData, sample_rows, substack
from ..model.problem import problem_for
from ..model.tuning import Tuning, choose_tuning, ramp_for
from ..prepare import spectrum
from ..prepare.air import band_means
from ..solver.arrays import rms
from ..solver.stopping import DEFAULT_TAU
from .count import Curve, Evidence, best_count

_USUAL_COUNT = 5  # the steps that are assumed in the first choice of a grid
SMOOTHING_ROWS = 3  # on each side of an uncoupled slice, whose counts it follows
_MOST_COUNT_RATIO = 1.5  # between a row's count and the usual one of the rows around it

# Bands of frequency (from, to), each with the share by which its power may differ between alike slices.
# The upper ones hold the noise, which δ follows closely; the lower ones hold the object's detail.
_BAND_TOLERANCES = ((0.5, 1.0, 0.03), (0.25, 0.5, 0.05), (0.125, 0.25, 0.15), (0.03, 0.125, 0.25))
_CHANCE_STANDARD_ERRORS = 3.0  # by which a band's power may differ beyond its tolerance
_USUAL_DECAY = 14.0  # a run leaves exp(−this × the damping) of a frequency's power
_MOST_BLURRED_CHANGE = 0.15  # between alike slices, as a share of the blurred sinogram's RMS


@dataclass(frozen=True, eq=False)
class Calibration:
    """The result of a trial run with held-out views, which alike slices share."""

    tuning: Tuning
    delta: float  # δ, in the weighted norm
    count: float  # the step, with its fraction, at which the held-out views were predicted best
    misfits: Sequence[float] = ()  # of a slice: τδ, had the count been 0, 1, 2 and so on


def calibrate(data: ProblemData, watch: Callable[[], None], count: float | None = None) -> Calibration:
    """The data's calibration, on the coarsest grid that its count allows. That is its own, unless given.

    `watch` is called at every step.
    """
    ramp = ramp_for(data)
    columns = coarse.columns_for(data, ramp, count or _USUAL_COUNT)
    only_clips = data.scan.penalty.only_clips
    # A convolution continues truncated views once and for all, and TV would find out more of the outside.
    may_convolve = only_clips or not data.extent.truncated
    # In the few steps of one sharp slice, the kernel and the misfit would cost what it saves.
    may_convolve &= data.is_stack or data.scan.detector.blur > 0 or not only_clips
    while True:
        found = _calibrate_with_tuning(
            data, choose_tuning(data, columns, may_convolve=may_convolve), watch, count
        )
        needed = coarse.columns_for(data, ramp, found.count, found.tuning.gain)
        if needed <= columns:
            return found
        columns = needed


def with_count(found: Calibration, data: ProblemData, count: float) -> Calibration | None:
    """A slice's calibration for another count. None if its run or its grid does not reach so far."""
    tuning = found.tuning
    if count == found.count:
        return found
    if (
        count > len(found.misfits) - 1
        or coarse.columns_for(data, tuning.ramp, count, tuning.gain) > tuning.columns
    ):
        return None
    misfit = float(np.interp(count, range(len(found.misfits)), found.misfits))
    return dataclasses.replace(found, count=count, delta=misfit / DEFAULT_TAU)


def smoothed_counts(counts: Sequence[float]) -> list[float]:
    """The counts of neighbouring rows of one volume, evened out so that no band shows in a vertical cut.

    A few held-out views give a flat minimum, so one row's own count scatters, and may be far off.
    """
    usual, rows = np.median(counts), np.arange(len(counts))
    bounded = np.clip(counts, usual / _MOST_COUNT_RATIO, usual * _MOST_COUNT_RATIO)
    shares = np.maximum(SMOOTHING_ROWS + 1 - np.abs(rows[:, None] - rows), 0)
    # Written so that equal counts stay exactly as they are.
    return (bounded + np.sum(shares * (bounded - bounded[:, None]), axis=1) / shares.sum(axis=1)).tolist()


def can_calibrate(data: ProblemData) -> bool:
    """Whether there are enough directions to hold some out, and the data are not all zero."""
    return data.held_out.possible and bool(data.power.any())


def _calibrate_with_tuning(
    data: ProblemData, tuning: Tuning, watch: Callable[[], None], count: float | None
) -> Calibration:
    """The calibration from one trial run on the tuning's grid.

    A large stack's is run on a sample of rows. Only the inner ones count, as they behave as in the whole.
    """
    options, penalty, rows = data.scan.options, data.scan.penalty, sample_rows(data)
    sample = substack(data, rows) if rows.stop - rows.start < len(data.slices) else data
    problem = problem_for(sample, tuning)
    curve = Curve(sample.held_out.scores(problem, sample.power, options.cap, watch))
    count = best_count(curve, Evidence.of(sample, tuning.ramp), penalty.stop_rule) if count is None else count
    if penalty.takes_weight:
        tuning = dataclasses.replace(tuning, penalty_weight=getattr(problem.penalty, "weight", None))
    return Calibration(
        tuning,
        delta=curve.misfit_at(count) / DEFAULT_TAU,
        count=count,
        misfits=[score.misfit for score in curve.scores],
    )


def choose_leaders(slices: Mapping[int, ProblemData]) -> dict[int, int]:
    """For each row, its leader: the row whose calibration it takes, which may be itself."""
    blurred = {row: _blurred_sinogram(data) for row, data in slices.items()}
    found: dict[int, int] = {}
    for row in _most_typical_first(slices):
        candidates = sorted(set(found.values()), key=lambda leader: (abs(leader - row), leader))
        alike = (k for k in candidates if _are_alike(slices[k], slices[row], blurred[k], blurred[row]))
        found[row] = next(alike, row)
    return found


def _most_typical_first(slices: Mapping[int, ProblemData]) -> list[int]:
    """The rows, sorted by how near the median their power is that a run leaves unfitted.

    A leader with more of it by chance would stop all others early.
    """
    rows = sorted(slices)
    middle = slices[rows[len(rows) // 2]]
    f, ramp = spectrum.frequencies(len(middle.power)), ramp_for(middle)
    weights = f * ramp.damping(f) * np.exp(-_USUAL_DECAY * ramp.damping(f)) if ramp else f
    unfitted = {row: float(np.sum(weights * slices[row].power)) for row in rows}
    typical = sorted(unfitted.values())[len(rows) // 2]
    return sorted(rows, key=lambda row: abs(unfitted[row] - typical))


def _blurred_sinogram(data: ProblemData) -> np.ndarray:
    """A thumbnail of the sinogram: about 32 views, each averaged in 32 bands."""
    return band_means(data.sinogram[:: max(1, len(data.sinogram) // 32)], 32)


def _are_alike(
    leader: ProblemData, other: ProblemData, blurred: np.ndarray, other_blurred: np.ndarray
) -> bool:
    """Whether two slices are alike enough in extent, weights, spectrum and thumbnail to share one δ."""
    if leader.extent != other.extent or not _are_equal(leader.ray_weights, other.ray_weights):
        return False
    view_count, f = len(leader.sinogram), spectrum.frequencies(len(leader.power))
    for low, high, tolerance in _BAND_TOLERANCES:
        band = (low <= f) & (f < high)
        ours, theirs = leader.power[band].sum(), other.power[band].sum()
        # A sum of n squares has a relative variance of 2/n, and the difference of two has twice that.
        if abs(ours - theirs) > ours * (
            tolerance + _CHANCE_STANDARD_ERRORS * np.sqrt(4 / (view_count * max(band.sum(), 1)))
        ):
            return False
    noise = np.sqrt(2 * spectrum.roughness(leader.power) * blurred.shape[1] / len(f))
    return bool(rms(blurred - other_blurred) <= _MOST_BLURRED_CHANGE * rms(blurred) + 1.5 * noise)


def _are_equal(a: np.ndarray | None, b: np.ndarray | None) -> bool:
    return a is b if a is None or b is None else np.array_equal(a, b)
