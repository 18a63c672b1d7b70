"""A slab's rows gathered into a problem for the solver, with its first step taken."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..model import coarse
from ..model.coupling import stiffness_of
from ..model.data import ProblemData, mend_gaps, prepare_data
from ..model.detector import Blur, Sharpening, with_blur
from ..model.mass_limit import MassLimit, WithinMass, mass_of
from ..model.problem import penalty_on_device
from ..model.scan import Scan
from ..model.start import blurred_image, constraint_of, has_start
from ..model.weighting import CoupledWeighting, NoiseModel, Weighting
from ..penalties.description import Ingredients
from ..prepare import spectrum
from ..solver.arrays import Array, ForEach, constant_like, in_turn, namespace, to_host
from ..solver.iteration import Problem
from ..solver.penalties import Box, Nonnegative, Penalty
from ..solver.steps import constant_step
from ..threads import Executor
from .guide import Guide, cone_norm_factor, fan_of
from .pieces import PagedPenalty, PiecewiseProjector, Storage
from .slabs import Slab, setup_of

SolverRow = tuple[np.ndarray, np.ndarray | None, int]  # a row's values, its weights, and its gaps

_NEIGHBOUR_SHARE = 1 / 16  # in the blur: about what a box of one pixel does to the upper frequencies
_MASS_VIEWS = 48  # at least, whose sums limit the mass


@dataclass(frozen=True, eq=False)
class SlabData:
    """A slab's line integrals (rows, views, columns), with their ray weights and a few sums."""

    values: Array
    amplitudes: Array | None  # square roots of the ray weights
    measured: Array | None  # 0 where a ray is left out
    changes: np.ndarray  # the power of each row's difference from the next
    details: list[float]  # of each row, in a few views
    mass_views: np.ndarray  # whose sums limit the mass
    mass: float  # Σy of their measured rays
    count: int  # the number of measured rays
    gaps: list[int]  # the number of missing values in each row


def gather_rows(
    rows: Iterable[SolverRow],
    shape: tuple[int, ...],
    storage: Storage,
    noise: NoiseModel | None,
    max_weight: float,
    mass_views: np.ndarray,
) -> SlabData:
    """A slab's data, read into `storage` a row at a time, with the gaps filled.

    `max_weight` is the weight, of the user's, that counts fully.
    """
    values, amplitudes, measured = storage.zeros(shape), _LazyOnes(storage, shape), _LazyOnes(storage, shape)
    changes, gaps, mass, count, before = [], [], 0.0, 0, None
    details = []
    for k, (sinogram, weights, own_gaps) in enumerate(_bridge_dead_rows(rows)):
        sinogram, left_out = mend_gaps(sinogram, weights)
        values[k] = storage.upload(sinogram)
        weights = weights / max_weight if weights is not None else noise.weights(sinogram) if noise else None
        kept = 1 if left_out is None else ~left_out
        if left_out is not None:
            measured.put(k, ~left_out)
        if left_out is not None or weights is not None:
            amplitudes.put(k, np.sqrt(np.minimum(1 if weights is None else weights, 1) * kept))
        mass += mass_of((sinogram if left_out is None else sinogram * kept)[mass_views])
        count += sinogram.size if left_out is None else int(np.count_nonzero(kept))
        if before is not None:
            changes.append(spectrum.power(sinogram, less=before))
        before = sinogram
        details.append(spectrum.detail(spectrum.power(sinogram[:: max(len(sinogram) // _MASS_VIEWS, 1)])))
        gaps.append(own_gaps)
    return SlabData(
        values=values,
        amplitudes=amplitudes.array,
        measured=measured.array,
        changes=np.array(changes),
        details=details,
        mass_views=mass_views,
        mass=mass,
        count=count,
        gaps=gaps,
    )


@dataclass(frozen=True, eq=False)
class SlabParts:
    """What a slab's problem is made of."""

    data: SlabData
    A: PiecewiseProjector
    sample: ProblemData  # one of the rows, as a fan
    shown: int  # that row's place among the slab's
    run_tasks: ForEach


def slab_parts(
    slab: Slab,
    rows: Iterable[SolverRow],
    scan: Scan,
    guide: Guide,
    scratch: Path | None,
    gpu: int | None,
    executor: Executor,
) -> SlabParts:
    """Read a slab's `rows` to where it keeps its arrays, and set up its projector."""
    setup, beam = setup_of(scan, guide.extent).for_views(slab.views), scan.geometry
    storage = Storage(scratch if slab.paged else None, gpu if slab.on_gpu else None)
    A = PiecewiseProjector(setup, slab, storage, scan.backend, scan.cores, gpu, executor.watch)
    # In a circle each view has about the whole mass, so a few serve.
    mass_views = np.arange(0, len(slab.views), 1 if beam.is_orbit else max(len(slab.views) // _MASS_VIEWS, 1))
    data = gather_rows(rows, A.data_shape, storage, guide.noise, guide.max_weight, mass_views)
    nearest = min(max(guide.row, slab.slices[0]), slab.slices[-1]) - slab.rows.start
    shown = int(np.argmax(data.details)) if beam.is_orbit else nearest
    sample = prepare_data(fan_of(scan, slab.views), 0, to_host(data.values[shown, ...]))
    run_tasks = in_turn if slab.on_gpu else executor.share_out
    return SlabParts(data, A, dataclasses.replace(sample, extent=guide.extent), shown, run_tasks)


def subsets_of(parts: SlabParts, guide: Guide) -> list[np.ndarray]:
    """The views that the slab's steps use in turn."""
    return guide.subsets or [np.arange(parts.A.data_shape[1])]


def slab_problem(
    parts: SlabParts,
    guide: Guide,
    only_bounds: bool = False,
    only_residual: bool = False,
    is_binned: bool = False,
    steps_taken: int = 1,
) -> Problem:
    """The solver's problem for a slab, with its first step taken.

    The first step is Feldkamp's method with a smooth filter, on rows continued beyond the last. So the slices
    that only some views see begin near their true values, and do not spoil the rest. A sharper filter stands
    for more `steps_taken`, but knows nothing of the bounds.

    With `only_bounds` the penalty is left out, and with `only_residual` the first step too.
    """
    data, A, run_tasks, tuning = parts.data, parts.A, parts.run_tasks, guide.tuning
    sample = dataclasses.replace(parts.sample, noise=guide.noise_power)  # the same for every slab
    step, blur, beam = tuning.stretch / tuning.squared_norm, sample.scan.detector.blur, A.setup.geometry
    has_guess = has_start(sample) and not (only_residual or beam.is_laminography)
    guess = _truncated_start(parts, sample) if has_guess else None
    penalty = Nonnegative() if only_residual else _penalty(data, A, sample, guide, run_tasks, only_bounds)
    start, subsets = guess, []
    for views in (all_views := subsets_of(parts, guide)):
        own = A.for_views(views)
        # A given noise level is that of the data as they are, and bins have blurred them already.
        subset = Problem(
            operator=own,
            data=_in_views(data.values, views, A.storage)
            if guide.end.noise_level or is_binned
            else _blur_by_voxel_shadow(data, views, own, run_tasks),
            penalty=penalty,
            step=constant_step(step * len(all_views)),
            start=None,
            alpha=coarse.MOMENTUM_ALPHA if sample.scan.options.accelerate else None,
            weighting=slab_weighting(parts, views, guide),
            measured=None if data.measured is None else _in_views(data.measured, views, A.storage),
            steps_taken=steps_taken,
        )
        subsets.append(subset := with_blur(subset, blur, sample.noise, run_tasks) if blur else subset)
        if only_residual:
            continue
        first = subset.weighting if steps_taken == 1 else slab_weighting(parts, views, guide, steps_taken)
        if steps_taken > 1 and isinstance(subset.weighting, Sharpening):
            first = dataclasses.replace(subset.weighting, plain=first)
        weighted = first(subset.data if guess is None else subset.data - subset.operator.forward(guess))
        weighted = Blur(blur, run_tasks).blurred(weighted) if blur else weighted
        # A helix's views see other slices, and a flat sample's rows end in no more of it.
        ends_matter = beam.repeats_each_turn and not (beam.pitch or beam.is_laminography)
        share = own.adjoint_with_extended_rows(weighted) if ends_matter else own.adjoint(weighted)
        share *= step * (1 if beam.is_orbit else cone_norm_factor(sample.scan, sample.extent))
        if start is not None:
            share += start
        start = share
    return dataclasses.replace(subsets[0], start=start, others=subsets[1:])


def taken_views(sinogram: Array, views: np.ndarray) -> Array:
    """Those views of a sinogram, on its device."""
    return namespace(sinogram).take(sinogram, constant_like(views, sinogram), axis=0)


def _in_views(rows: Array, views: np.ndarray, storage: Storage) -> Array:
    """Those views of a slab's rows. If that is all of them, it is no copy."""
    if len(views) == rows.shape[1]:
        return rows
    part = storage.zeros((len(rows), len(views), rows.shape[2]))
    for row in range(len(rows)):
        part[row] = taken_views(rows[row, ...], views)
    return part


def slab_weighting(parts: SlabParts, views: np.ndarray, guide: Guide, steps: int = 1) -> CoupledWeighting:
    """The weighting P of those views: the guide's filter, with the rows coupled.

    With more `steps`, one step with it goes about as far as so many would without any bounds.
    """
    data, A, ramp, setup = parts.data, parts.A, guide.tuning.ramp, parts.A.setup
    sample, run_tasks = dataclasses.replace(parts.sample, noise=guide.noise_power), parts.run_tasks
    assert ramp
    shares = sample.scan.coverage.redundancy_weights(sample.extent.half_acquisition)
    shares = np.sqrt(shares[views] / shares.max())
    # A slanted ray is longer than the fan's, for which the step was measured.
    cosines = 1 / np.hypot(1, (np.array(A.slab.rows) - setup.middle_row) / setup.source_in_voxels)
    amplitudes = _Amplitudes(A.storage.upload(shares), cosines.tolist(), data.amplitudes, views)
    rates = guide.tuning.stretch * guide.tuning.gain * coarse.fitting_rates(sample, ramp)
    if (blur := Blur(sample.scan.detector.blur)).width:
        rates *= (blur.response(setup.columns) * blur.sharpening(setup.columns)) ** 2
    gains = coarse.summed_gain(rates, steps).astype(np.float32)
    # As a frequency is fitted, what differs from row to row catches up with the rest.
    stiffness = stiffness_of(data.changes, sample, ramp) * np.clip(
        gains / coarse.summed_gain(0 * rates, steps), 0, 1
    )
    return CoupledWeighting(Weighting(amplitudes, ramp.response(setup.columns) * gains), stiffness, run_tasks)


def _penalty(
    data: SlabData,
    A: PiecewiseProjector,
    sample: ProblemData,
    guide: Guide,
    run_tasks: ForEach,
    only_bounds: bool,
) -> Penalty:
    """The slab's penalty, with the guide's weight. Its mass is limited, as a slice's is."""
    storage, ramp = A.storage, guide.tuning.ramp
    assert ramp
    if storage.folder:  # the penalty waits on disk too
        run_tasks = in_turn
    bounds, description = constraint_of(sample), sample.scan.penalty
    if storage.gpu is not None:
        bounds = penalty_on_device(bounds, storage.upload)
    weight = guide.tuning.penalty_weight or 0.0
    penalty = description.build(Ingredients(bounds, weight, knee=ramp.knee, run_tasks=run_tasks))
    if storage.gpu is not None and penalty is sample.scan.options.penalty:
        penalty = penalty_on_device(penalty, storage.upload)

    def limit(bounds: Box | Nonnegative) -> MassLimit:
        few = A.for_views(data.mass_views)
        if data.measured is None:
            return MassLimit(bounds, few.adjoint(storage.zeros(few.data_shape) + 1), data.mass)
        return MassLimit(bounds, few.adjoint(_in_views(data.measured, data.mass_views, storage)), data.mass)

    penalty = bounds if only_bounds else penalty
    if isinstance(penalty, Box | Nonnegative) and data.mass > 0:
        return WithinMass([limit(penalty)])
    if storage.folder:
        penalty = PagedPenalty(penalty, description, A.slab.piece_bytes, storage.folder)
    return WithinMass([limit(bounds)], penalty) if description.leaves_haze and data.mass > 0 else penalty


def _truncated_start(parts: SlabParts, sample: ProblemData) -> Array:
    """A truncated object's blurred image. Each slice takes that of the nearest row, as a fan.

    In a helix every row passes over all slices, so one serves.
    """
    data, A = parts.data, parts.A
    guess, rows = A.storage.zeros(A.image_shape), A.slab.rows
    nearest = np.clip(np.array(A.slab.crossed) - rows.start, 0, len(rows) - 1)
    if not A.setup.geometry.repeats_each_turn:
        nearest[:] = parts.shown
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


def _blur_by_voxel_shadow(
    data: SlabData, views: np.ndarray, A: PiecewiseProjector, run_tasks: ForEach
) -> Array:
    """The slab's values in those views, blurred along rows and columns by about a voxel's own shadow.

    Cubes that hold an object's mean values cast a softer shadow than the object. Fitted to the sharp one,
    they would overshoot at every edge.
    """
    blurred = A.storage.zeros(A.data_shape)

    def blur(row: int) -> None:
        own = taken_views(data.values[row, ...], views)
        mixed = own * 1
        for other in max(row - 1, 0), min(row + 1, len(blurred) - 1):
            kept = 1 if data.measured is None else taken_views(data.measured[other, ...], views)
            mixed += _NEIGHBOUR_SHARE * kept * (taken_views(data.values[other, ...], views) - own)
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
    own: Array | None  # in all views
    views: np.ndarray
    ndim: int = 3

    def __getitem__(self, key: tuple) -> Array:
        amplitudes = self.shared * self.by_row[key[0]]
        return amplitudes if self.own is None else amplitudes * taken_views(self.own[key], self.views)
