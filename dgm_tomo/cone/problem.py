"""A slab's rows gathered into a problem for the solver, with its first step taken."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ..model import coarse
from ..model.coupling import stiffness_of
from ..model.data import ProblemData, mend_gaps
from ..model.detector import Blur, with_blur
from ..model.mass_limit import MassLimit, SmoothedWithinMass, mass_of
from ..model.problem import build_penalty
from ..model.start import blurred_image, constraint_of, has_start
from ..model.weighting import CoupledWeighting, NoiseModel, Weighting
from ..penalties.description import Ingredients
from ..prepare import spectrum
from ..solver.arrays import Array, to_host
from ..solver.iteration import Problem
from ..solver.penalties import Box, Nonnegative, Penalty
from ..solver.steps import constant_step
from ..threads import ForEach
from .guide import Guide, cone_norm_factor
from .pieces import PagedPenalty, PiecewiseProjector, Storage

SolverRow = tuple[np.ndarray, np.ndarray | None, int]  # a row's values, its weights, and its gaps

_NEIGHBOUR_SHARE = 1 / 16  # in the blur: about what a box of one pixel does to the upper frequencies


@dataclass(frozen=True, eq=False)
class SlabData:
    """A slab's line integrals (rows, views, columns), with their ray weights and a few sums."""

    values: Array
    amplitudes: Array | None  # square roots of the ray weights
    measured: Array | None  # 0 where a ray is left out
    changes: np.ndarray  # the power of each row's difference from the next
    mass: float  # Σy of the measured rays
    count: int  # the number of measured rays
    gaps: list[int]  # the number of missing values in each row


def gather_rows(
    rows: Iterable[SolverRow],
    shape: tuple[int, ...],
    storage: Storage,
    noise: NoiseModel | None,
    max_weight: float,
) -> SlabData:
    """A slab's data, read into `storage` a row at a time, with the gaps filled.

    `max_weight` is the weight, of the user's, that counts fully.
    """
    values, amplitudes, measured = storage.zeros(shape), _LazyOnes(storage, shape), _LazyOnes(storage, shape)
    changes, gaps, mass, count, before = [], [], 0.0, 0, None
    for k, (sinogram, weights, own_gaps) in enumerate(_bridge_dead_rows(rows)):
        sinogram, left_out = mend_gaps(sinogram, weights)
        values[k] = storage.upload(sinogram)
        weights = weights / max_weight if weights is not None else noise.weights(sinogram) if noise else None
        kept = 1 if left_out is None else ~left_out
        if left_out is not None:
            measured.put(k, ~left_out)
        if left_out is not None or weights is not None:
            amplitudes.put(k, np.sqrt(np.minimum(1 if weights is None else weights, 1) * kept))
        mass += mass_of(sinogram if left_out is None else sinogram * kept)
        count += sinogram.size if left_out is None else int(np.count_nonzero(kept))
        if before is not None:
            changes.append(spectrum.power(sinogram - before))
        before = sinogram
        gaps.append(own_gaps)
    return SlabData(
        values=values,
        amplitudes=amplitudes.array,
        measured=measured.array,
        changes=np.array(changes),
        mass=mass,
        count=count,
        gaps=gaps,
    )


def slab_problem(
    data: SlabData, A: PiecewiseProjector, sample: ProblemData, guide: Guide, run_tasks: ForEach
) -> Problem:
    """The solver's problem for a slab, with its first step taken. `sample` is one of the rows as a fan.

    The first step is Feldkamp's method with a smooth filter, on rows continued beyond the last. So the slices
    that only some views see begin near their true values, and do not spoil the rest.
    """
    options, tuning = sample.scan.options, guide.tuning
    sample = dataclasses.replace(sample, noise=guide.noise_power)  # the same for every slab
    step, blur = tuning.stretch / tuning.squared_norm, sample.scan.detector.blur
    guess = _truncated_start(data, A, sample) if has_start(sample) else None
    plain = Problem(
        operator=A,
        # A given noise level is that of the data as they are.
        data=data.values if guide.end.noise_level else _blur_by_voxel_shadow(data, A.storage, run_tasks),
        penalty=_penalty(data, A, sample, guide),
        step=constant_step(step),
        start=None,
        alpha=coarse.MOMENTUM_ALPHA if options.accelerate else None,
        weighting=_weighting(data, A, sample, guide, run_tasks),
        measured=data.measured,
        steps_taken=1,
    )
    problem = with_blur(plain, blur, sample.noise, run_tasks) if blur else plain
    views = problem.weighting(
        problem.data if guess is None else problem.data - problem.operator.forward(guess)
    )
    start = A.adjoint_with_extended_rows(Blur(blur, run_tasks).blurred(views) if blur else views)
    start *= step * cone_norm_factor(sample.scan, sample.extent)
    if guess is not None:
        start += guess
    return dataclasses.replace(problem, start=start)


def _weighting(
    data: SlabData, A: PiecewiseProjector, sample: ProblemData, guide: Guide, run_tasks: ForEach
) -> CoupledWeighting:
    """The slab's weighting P: the guide's filter, with the rows coupled."""
    ramp, setup = guide.tuning.ramp, A.setup
    assert ramp
    shares = sample.scan.coverage.redundancy_weights(sample.extent.half_acquisition)
    # A slanted ray is longer than the fan's, for which the step was measured.
    cosines = setup.source_in_voxels / np.hypot(
        setup.source_in_voxels, np.array(A.slab.rows) - setup.middle_row
    )
    amplitudes = _Amplitudes(
        A.storage.upload(np.sqrt(shares / shares.max())), cosines.tolist(), data.amplitudes
    )
    slice_weighting = Weighting(amplitudes, ramp.response(setup.columns))
    return CoupledWeighting(slice_weighting, stiffness_of(data.changes, sample, ramp), run_tasks)


def _penalty(data: SlabData, A: PiecewiseProjector, sample: ProblemData, guide: Guide) -> Penalty:
    """The slab's penalty, with the guide's weight. Its mass is limited, as a slice's is."""
    storage, ramp = A.storage, guide.tuning.ramp
    assert ramp
    if storage.folder:  # paged arrays are read back to the host
        sample = dataclasses.replace(sample, gpu=None)
    bounds, description = constraint_of(sample), sample.scan.penalty
    penalty = build_penalty(sample, Ingredients(bounds, guide.tuning.penalty_weight or 0.0, knee=ramp.knee))

    def limit(bounds: Box | Nonnegative) -> MassLimit:
        measured = storage.zeros(A.data_shape) + 1 if data.measured is None else data.measured
        return MassLimit(bounds, A.adjoint(measured), data.mass)

    if isinstance(penalty, Box | Nonnegative) and data.mass > 0:
        return limit(penalty)
    if storage.folder:
        penalty = PagedPenalty(penalty, description, A.slab.piece_bytes, storage.folder)
    return (
        SmoothedWithinMass(penalty, [limit(bounds)]) if description.leaves_haze and data.mass > 0 else penalty
    )


def _truncated_start(data: SlabData, A: PiecewiseProjector, sample: ProblemData) -> Array:
    """A truncated object's blurred image. Each slice takes that of the nearest row, as a fan."""
    guess, rows = A.storage.zeros(A.image_shape), A.slab.rows
    nearest = np.clip(np.array(A.slab.crossed) - rows.start, 0, len(rows) - 1)
    for row in np.unique(nearest).tolist():
        fan = dataclasses.replace(sample, sinogram=to_host(data.values[row, ...]), left_out=None)
        image = blurred_image(fan)
        for k in np.flatnonzero(nearest == row).tolist():
            guess[k] = A.storage.upload(image)
    return guess


def _bridge_dead_rows(rows: Iterable[SolverRow]) -> Iterator[SolverRow]:
    """Yield the rows, with a dead one replaced by the mean of its two neighbours.

    Near the middle row no other row sees a dead one's slice, which would stay empty.
    """
    before, here = None, None
    for after in itertools.chain(rows, [None]):
        if here and before and after and np.isnan(here[0]).all():
            yield (before[0] + after[0]) / 2, *here[1:]
        elif here:
            yield here
        before, here = here, after


class _LazyOnes:
    """An array that takes no room until some row is other than 1."""

    def __init__(self, storage: Storage, shape: tuple[int, ...]) -> None:
        self._storage, self._shape = storage, shape
        self.array: Array | None = None

    def put(self, row: int, values: np.ndarray) -> None:
        if self.array is None:
            self.array = self._storage.zeros(self._shape)
            self.array += 1
        self.array[row] = self._storage.upload(values)


def _blur_by_voxel_shadow(data: SlabData, storage: Storage, run_tasks: ForEach) -> Array:
    """The slab's values, blurred along rows and columns by about a voxel's own shadow.

    Cubes that hold an object's mean values cast a softer shadow than the object. Fitted to the sharp one,
    they would overshoot at every edge.
    """
    blurred = storage.zeros(data.values.shape)

    def blur(row: int) -> None:
        own = data.values[row, ...]
        mixed = own * 1
        for other in max(row - 1, 0), min(row + 1, len(blurred) - 1):
            share = (
                _NEIGHBOUR_SHARE if data.measured is None else _NEIGHBOUR_SHARE * data.measured[other, ...]
            )
            mixed += share * (data.values[other, ...] - own)
        flow = _NEIGHBOUR_SHARE * (mixed[:, 1:] - mixed[:, :-1])
        mixed[:, :-1] += flow
        mixed[:, 1:] -= flow
        blurred[row] = mixed

    run_tasks(blur, len(blurred))
    return blurred


@dataclasses.dataclass(frozen=True, eq=False)
class _Amplitudes:
    """The square roots of a slab's ray weights, made a row at a time to save memory.

    They are the product of a factor for each view and column, one for each row, and each ray's `own`.
    """

    shared: Array
    by_row: list[float]
    own: Array | None
    ndim: int = 3

    def __getitem__(self, key: tuple) -> Array:
        amplitudes = self.shared * self.by_row[key[0]]
        return amplitudes if self.own is None else amplitudes * self.own[key]
