"""A slab's rows gathered into a problem for the solver, with its first step taken."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ..model import coarse
from ..model.coupling import stiffness_of
from ..model.data import ProblemData, repaired
from ..model.mass_limit import MassLimit, mass_of
from ..model.problem import build_penalty
from ..model.start import constraint_of, has_start, start_of
from ..model.weighting import CoupledWeighting, NoiseModel, Weighting
from ..penalties.description import Ingredients
from ..prepare import spectrum
from ..recon.outcome import enlarged
from ..solver.arrays import Array, to_host
from ..solver.iteration import Problem
from ..solver.penalties import Box, Nonnegative, Penalty
from ..solver.steps import constant_step
from ..threads import ForEach
from .guide import Guide, overlap_of
from .pieces import PagedPenalty, PiecewiseProjector, Storage

SolverRow = tuple[np.ndarray, np.ndarray | None, int]  # a row's values, its weights, and its gaps

_BLURRED_COLUMNS = 48
_BLUR = 1 / 16  # each neighbour's share: about what a box of one pixel does to the upper frequencies


@dataclass(frozen=True, eq=False)
class SlabData:
    values: Array
    amplitudes: Array | None  # square roots of the ray weights
    measured: Array | None  # 0 where a ray is left out
    changes: np.ndarray  # the power of each row's difference from the next
    mass: float  # Σy of the measured rays
    count: int  # of those
    gaps: list[int]  # in each row


def gathered(
    rows: Iterable[SolverRow],
    shape: tuple[int, ...],
    storage: Storage,
    noise: NoiseModel | None,
    heaviest: float,
) -> SlabData:
    """`heaviest` is the weight, of the user's, that counts fully."""
    values, amplitudes, measured = storage.zeros(shape), _Ones(storage, shape), _Ones(storage, shape)
    changes, gaps, mass, count, before = [], [], 0.0, 0, None
    for k, (sinogram, weights, own_gaps) in enumerate(_dead_rows_bridged(rows)):
        sinogram, left_out = repaired(sinogram, weights)
        values[k] = storage.near(sinogram)
        weights = weights / heaviest if weights is not None else noise.weights(sinogram) if noise else None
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
    return SlabData(values, amplitudes.array, measured.array, np.array(changes), mass, count, gaps)


def _dead_rows_bridged(rows: Iterable[SolverRow]) -> Iterator[SolverRow]:
    """Near the source's level no other row sees a dead one's slice, which would stay empty."""
    before, here = None, None
    for after in itertools.chain(rows, [None]):
        if here and before and after and np.isnan(here[0]).all():
            yield (before[0] + after[0]) / 2, *here[1:]
        elif here:
            yield here
        before, here = here, after


class _Ones:
    """An array that takes no room until some row is other than 1."""

    def __init__(self, storage: Storage, shape: tuple[int, ...]) -> None:
        self._room, self._shape = storage, shape
        self.array: Array | None = None

    def put(self, row: int, values: np.ndarray) -> None:
        if self.array is None:
            self.array = self._room.zeros(self._shape)
            self.array += 1
        self.array[row] = self._room.near(values)


def slab_problem(
    data: SlabData, A: PiecewiseProjector, sample: ProblemData, guide: Guide, each: ForEach
) -> Problem:
    """`sample` is one of the rows as a fan.

    The first step is Feldkamp's method with a smooth filter, on rows continued beyond the last. So the
    slices that only some views see begin near their true values, and do not spoil the rest.
    """
    options, tuning = sample.scan.options, guide.tuning
    P, step = _weighting(data, A, sample, guide, each), tuning.stretch / tuning.squared_norm
    penalty = _penalty(data, A, sample, guide)
    guess = _beyond_the_detector(data, A, sample) if has_start(sample) else None
    # A given noise level is that of the data as they are.
    y = data.values if guide.end.noise_level else _as_voxels_cast(data, A.storage, each)
    left = y if guess is None else y - A.forward(guess)
    start = A.adjoint_of_long(P(left))
    start *= step * overlap_of(sample.scan, sample.extent)
    if guess is not None:
        start += guess
    alpha = coarse.ALPHA if options.accelerate else None
    return Problem(A, y, penalty, constant_step(step), start, alpha, P, data.measured, steps_taken=1)


def _as_voxels_cast(data: SlabData, storage: Storage, each: ForEach) -> Array:
    """Cubes that hold an object's mean values cast a softer shadow than the object. Fitted to the sharp
    one, they would overshoot at every edge.
    """
    blurred = storage.zeros(data.values.shape)

    def blur(row: int) -> None:
        own = data.values[row, ...]
        mixed = own * 1
        for other in max(row - 1, 0), min(row + 1, len(blurred) - 1):
            share = _BLUR if data.measured is None else _BLUR * data.measured[other, ...]
            mixed += share * (data.values[other, ...] - own)
        flow = _BLUR * (mixed[:, 1:] - mixed[:, :-1])
        mixed[:, :-1] += flow
        mixed[:, 1:] -= flow
        blurred[row] = mixed

    each(blur, len(blurred))
    return blurred


@dataclasses.dataclass(frozen=True, eq=False)
class _Amplitudes:
    """The product of each view's and column's, each row's, and each ray's own, made a row at a time."""

    shared: Array
    by_row: list[float]
    own: Array | None
    ndim: int = 3

    def __getitem__(self, key: tuple) -> Array:
        amplitudes = self.shared * self.by_row[key[0]]
        return amplitudes if self.own is None else amplitudes * self.own[key]


def _weighting(
    data: SlabData, A: PiecewiseProjector, sample: ProblemData, guide: Guide, each: ForEach
) -> CoupledWeighting:
    ramp, setup = guide.tuning.ramp, A.setup
    assert ramp
    shares = sample.scan.coverage.redundancy_weights(sample.extent.half_acquisition)
    # A slanted ray is longer than the fan's, for which the step was measured.
    cosines = setup.source_in_voxels / np.hypot(
        setup.source_in_voxels, np.array(A.slab.rows) - setup.middle_row
    )
    amplitudes = _Amplitudes(
        A.storage.near(np.sqrt(shares / shares.max())), cosines.tolist(), data.amplitudes
    )
    flat = Weighting(amplitudes, ramp.response(setup.columns))
    return CoupledWeighting(flat, stiffness_of(data.changes, sample.scan, ramp), each)


def _penalty(data: SlabData, A: PiecewiseProjector, sample: ProblemData, guide: Guide) -> Penalty:
    storage, ramp = A.storage, guide.tuning.ramp
    assert ramp
    if storage.folder:  # paged arrays are read back to the host
        sample = dataclasses.replace(sample, gpu=None)
    penalty = build_penalty(
        sample, Ingredients(constraint_of(sample), guide.tuning.penalty_weight or 0.0, knee=ramp.knee)
    )
    if isinstance(penalty, Box | Nonnegative) and data.mass > 0:
        measured = storage.zeros(A.data_shape) + 1 if data.measured is None else data.measured
        return MassLimit(penalty, A.adjoint(measured), data.mass)
    if storage.folder:
        return PagedPenalty(penalty, sample.scan.penalty, A.slab.piece_bytes, storage.folder)
    return penalty


def _beyond_the_detector(data: SlabData, A: PiecewiseProjector, sample: ProblemData) -> Array:
    """A truncated object's blurred image. Each slice takes that of the nearest row, as a fan."""
    guess, rows, columns = A.storage.zeros(A.image_shape), A.slab.rows, A.setup.columns
    fewer = min(_BLURRED_COLUMNS, columns)
    nearest = np.clip(np.array(A.slab.crossed) - rows.start, 0, len(rows) - 1)
    for row in np.unique(nearest).tolist():
        fan = dataclasses.replace(sample, sinogram=to_host(data.values[row, ...]), left_out=None)
        image = enlarged(to_host(start_of(coarse.coarsened(fan, fewer))), A.setup.size, fewer / columns)
        for k in np.flatnonzero(nearest == row).tolist():
            guess[k] = A.storage.near(np.maximum(image, 0))
    return guess
