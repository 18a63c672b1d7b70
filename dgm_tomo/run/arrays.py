"""A run on arrays, into a volume in memory or a lazy dask array."""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable, Sequence
from typing import Any

import array_api_compat
import numpy as np

from ..cone.slabs import THINNEST_SLAB, coverage_in_words, fully_seen
from ..errors import InputError, Notice, warn
from ..geometry.beams import Geometry, ParallelBeam, as_geometry
from ..machine import require_memory, usable_memory
from ..options import Options
from ..prepare.gaps import runs_of
from ..prepare.stacks import checked_stack, with_views
from ..projectors import devices
from ..projectors.astra_bridge import from_astra
from ..projectors.backends import choose_backend
from ..projectors.gpu_check import with_checked_backend
from ..recon.outcome import Outcome
from ..results import Reconstruction, SliceResult, gap_notices, merged_notices
from ..survey.source import BLOCK_ROWS, Source, array_source, checked_bad_pixels, checked_weights
from ..survey.survey import Survey, survey_scan
from ..threads import blas_on_one_thread
from .execution import run_task
from .memory import decide_coupling, free_bytes
from .progress import Progress, counter
from .scaling import unscaled_material
from .schedule import Limits, Task, make_schedule, with_guide

log = logging.getLogger("dgm_tomo")
_MOST_LAZY_SLABS = 8  # of a cone: each solves its halo again
_Outcomes = tuple[list[SliceResult], list[Notice]]  # of a volume's slices


@devices.own_errors()
@blas_on_one_thread()
def reconstruct_arrays(
    sinograms: Any,
    angles: Any,
    options: Options,
    block_rows: int = BLOCK_ROWS,
    pilots: bool = True,
    gpu: int | None = None,
    progress: Progress = lambda *_: None,
) -> tuple[Reconstruction, list[Notice]]:
    """Do the work of `reconstruct`, and return the warnings beside the result, without raising them."""
    geometry, detector = _geometry_and_detector(angles)
    sinograms = checked_stack(sinograms, len(geometry.angles))
    shape = tuple(sinograms.shape)
    if geometry.is_3d and len(shape) != 3:
        raise InputError(f"3D data are (rows, angles, columns); got {shape}. For one row use FanBeam")
    rows_and_columns = (*shape[:-2], shape[-1])
    if detector and detector not in (rows_and_columns, shape[-1:]):
        raise InputError(f"the ASTRA geometry's detector is {detector}, but the data have shape {shape}")
    choose_backend(geometry, options.backend)
    options, backend_notices = with_checked_backend(options, geometry, gpu)
    weights = None if options.weights is None else checked_weights(options.weights, shape)
    if (views := options.chosen_views(shape[-2])) is not None:
        geometry, sinograms = geometry.for_views(views), with_views(sinograms, views)
        weights = None if weights is None else weights[..., views, :]
    source = array_source(
        sinograms,
        geometry,
        weights=weights,
        block_rows=block_rows,
        gpu=gpu,
        skipped=options.skipped_places(shape[-2]),
    )
    if options.bad_pixels is not None:
        mask = checked_bad_pixels(options.bad_pixels, source.shape[::2])
        source = dataclasses.replace(source, bad_pixels=runs_of(mask))

    survey, is_lazy = survey_scan(source, options, pilots=pilots), array_api_compat.is_dask_array(sinograms)
    source, frames = survey.in_its_orbit(source), source.frames(options)
    geometry, count = source.geometry, source.slice_count(options)
    volume_bytes = 0 if is_lazy else _volume_bytes(len(frames) * count, survey, options)
    survey = decide_coupling(survey, source, options, free_bytes(None) - volume_bytes)
    for correction in survey.corrections:
        log.info(correction.description)
    if survey.middle_row is not None:
        log.info("The source is level with row %g (override: middle_row)", survey.middle_row)
    if geometry.has_slabs and not geometry.is_laminography:
        log.info(
            "In this scan, %s",
            coverage_in_words(fully_seen(survey.scan(source, options)), bool(geometry.pitch)),
        )

    parts = [(source.for_views(views), survey.for_views(views), options) for views in frames]
    if is_lazy:
        import dask.array

        each = (sinograms[..., views.start : views.stop, :] for views in frames)
        volume, results, slice_notices = (
            dask.array.stack(list(map(_solve_lazily, each, *zip(*parts, strict=True)))),
            [],
            [],
        )
    else:
        _free_beside_volume(source, survey, options, len(frames) * count)
        volume = np.empty((len(frames), count, *survey.image_shape(options)), np.float32)
        advance = counter(0, len(frames) * count, progress)
        solved = [_in_memory(*part, own, advance) for part, own in zip(parts, volume, strict=True)]
        results = [result for own, _ in solved for result in own]
        slice_notices = list(dict.fromkeys(notice for _, own in solved for notice in own))
    # A single sinogram gives a single image, but a time series always has all four axes.
    volume = volume if options.views_per_frame else volume[0] if len(shape) == 3 else volume[0, 0]
    notices = backend_notices + survey.notices + slice_notices
    result = Reconstruction(
        volume=volume,
        center=survey.center,
        slices=results or (),
        warnings=list(map(str, notices)),
        material=unscaled_material(survey.material, survey.conversion.scale),
        corrections=survey.corrections,
        voxel_size=geometry.voxel_size,
    )
    return result, notices


def _geometry_and_detector(angles: Any) -> tuple[Geometry, tuple[int, ...]]:
    """The geometry that `angles` stands for, and the detector's shape if it is an ASTRA geometry."""
    if not isinstance(angles, dict):
        return as_geometry(angles), ()
    if angles.get("type") == "parallel3d":  # independent slices, which every back end can run
        beam = ParallelBeam(angles["ProjectionAngles"], angles["DetectorSpacingX"])
        return beam, (angles["DetectorRowCount"], angles["DetectorColCount"])
    geometry, rows, columns = from_astra(angles)
    return geometry, (rows, columns) if rows else (columns,)


def _in_memory(
    source: Source, survey: Survey, options: Options, volume: np.ndarray, advance: Callable[[int], object]
) -> _Outcomes:
    """Solve all slices now, into `volume`."""
    free = _free_beside_volume(source, survey, options, len(volume))
    schedule = make_schedule(
        source, survey, options, range(len(volume)), Limits(memory=free, slab_memory=0.8 * free)
    )
    (task,) = with_guide(schedule.tasks, source)
    return _solve_into(volume, task, source, advance)


def _volume_bytes(slices: int, survey: Survey, options: Options) -> int:
    return 4 * slices * math.prod(survey.image_shape(options))


def _free_beside_volume(source: Source, survey: Survey, options: Options, slices: int) -> float:
    """The bytes that remain beside a volume of so many slices. An error if it does not fit."""
    free, needed = usable_memory(), _volume_bytes(slices, survey, options)
    what = "the volume of this cone-beam problem" if source.geometry.is_3d else "the volume"
    require_memory(
        needed, free, what, "bin the data, or use reconstruct_file, which streams, or a dask array"
    )
    return free - needed


def _solve_into(
    volume: np.ndarray, task: Task, source: Source, advance: Callable[[int], object]
) -> _Outcomes:
    """Solve a task into an array that has just its slices."""
    scan, slices = task.scan(source), task.slices
    capacity = task.capacity(
        source, scan, _free_beside_volume(source, task.survey, task.options, len(slices))
    )
    results, gaps, notices = {}, {}, {}

    def keep(rows: range, outcome: Outcome) -> None:
        volume[rows.start - slices[0] : rows.stop - slices[0]] = outcome.image
        results[rows.start], gaps[rows.start], notices[rows.start] = (
            outcome.result,
            outcome.gaps,
            outcome.notices,
        )
        advance(len(rows))

    run_task(task, source, scan, keep, capacity)
    in_order = [results[row] for row in sorted(results)]
    return in_order, gap_notices(sum(gaps.values())) + merged_notices(notices)


def _solve_lazily(sinograms: Any, source: Source, survey: Survey, options: Options) -> Any:
    """A dask array with one task for each chunk of whole blocks. Warnings are raised where a task runs."""
    import dask
    import dask.array

    stack, rows, free = sinograms.reshape(source.shape), range(source.slice_count(options)), free_bytes(None)
    limits = Limits(
        memory=free,
        slab_memory=free / options.cores,
        thickest_slab=max(stack.chunksize[0], math.ceil(len(rows) / _MOST_LAZY_SLABS), THINNEST_SLAB),
        rows_per_task=max(stack.chunksize[0], 4 * survey.conversion.halo),
    )
    weights, parts = source.weights_of(range(source.shape[0])), []
    weights = None if weights is None else dask.array.from_array(weights, stack.chunks, name=False)
    image_shape = survey.image_shape(options)
    for task in with_guide(make_schedule(source, survey, options, rows, limits).tasks, source):
        needed = task.rows(source)
        views = task.slabs[0].views if len(task.slabs) == 1 else range(source.shape[1])
        part = slice(needed.start, needed.stop), slice(views.start, views.stop)
        # Dask would take the dataclasses apart, were they arguments of their own.
        solve = functools.partial(
            _solve_chunk, task, source.geometry, source.shape, needed.start, views.start
        )
        solved = dask.delayed(solve, pure=False)(stack[part], None if weights is None else weights[part[0]])
        parts.append(dask.array.from_delayed(solved, (len(task.slices), *image_shape), np.float32))
    return dask.array.concatenate(parts)


def _solve_chunk(
    task: Task,
    geometry: Geometry,
    shape: tuple[int, int, int],
    first_row: int,
    first_view: int,
    chunk: np.ndarray,
    weights: np.ndarray | None,
) -> np.ndarray:
    """Solve one task of a lazy volume from its rows, which begin at `first_row` and `first_view`."""

    def read(rows: Sequence[int], views: range | None = None) -> list[np.ndarray]:
        part = slice(None) if views is None else slice(views.start - first_view, views.stop - first_view)
        return [chunk[row - first_row, part] for row in rows]

    volume = np.empty((len(task.slices), *task.survey.image_shape(task.options)), np.float32)
    source = Source(read, shape, geometry, weights, first_row=first_row)
    for notice in _solve_into(volume, task, source, lambda _: None)[1]:
        warn(notice)
    return volume
