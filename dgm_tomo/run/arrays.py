"""A run on arrays, into a volume in memory or a lazy one."""

import dataclasses
import functools
import logging
import math
from collections.abc import Sequence
from typing import Any

import array_api_compat
import numpy as np

from ..cone.slabs import THINNEST, coverage_in_words, fully_seen
from ..errors import InputError, Notice, warn
from ..geometry.beams import Geometry, ParallelBeam, as_geometry
from ..machine import require_memory, usable_memory
from ..options import Options
from ..prepare.stacks import checked_stack
from ..projectors.astra_geometry import from_astra
from ..projectors.backends import choose_backend
from ..recon.outcome import Outcome
from ..results import Reconstruction, SliceResult, gap_notices, merged_notices
from ..survey.source import BLOCK_ROWS, Source, array_source, checked_weights
from ..survey.survey import Survey, in_slabs, survey, with_guide
from .execution import cone_blocks, run_blocks
from .memory import Capacity, capacity_for, coupled_if_it_fits, free_bytes
from .schedule import Block, blocks_for, slabs_of, span_of

log = logging.getLogger("dgm_tomo")


_MOST_SLABS = 8  # of a cone: each solves its halo again


def reconstruct_arrays(
    sinograms: Any,
    angles: Any,
    options: Options,
    block_rows: int = BLOCK_ROWS,
    pilots: bool = True,
    gpu: int | None = None,
) -> tuple[Reconstruction, list[Notice]]:
    """`reconstruct`, which here returns its warnings rather than raising them."""
    geometry, detector = _geometry_and_detector(angles)
    sinograms = checked_stack(sinograms, len(geometry.angles))
    shape = tuple(sinograms.shape)
    if geometry.is_3d and len(shape) != 3:
        raise InputError(f"cone-beam data are (rows, angles, columns); got {shape}. For one row use FanBeam")
    if detector and shape[::2][-len(detector) :] != detector and shape[-1:] != detector:
        raise InputError(f"the ASTRA geometry's detector is {detector}, but the data have shape {shape}")
    choose_backend(geometry, options.backend)
    weights = None if options.weights is None else checked_weights(options.weights, shape)
    options = options.for_solving()

    source = array_source(sinograms, geometry, weights=weights, block_rows=block_rows, gpu=gpu)
    found, is_lazy = survey(source, options, pilots=pilots), array_api_compat.is_dask_array(sinograms)
    volume_bytes = 0 if is_lazy else 4 * source.shape[0] * found.size**2
    found = coupled_if_it_fits(found, source, options, free_bytes(None) - volume_bytes)
    for correction in found.corrections:
        log.info(correction.description)
    if found.middle_row is not None:
        log.info("The source is level with row %g (override: middle_row)", found.middle_row)
    if geometry.has_central_fan:
        log.info("In this cone, %s", coverage_in_words(fully_seen(found.scan(source, options))))
    results: Sequence[SliceResult] = ()
    if is_lazy:
        volume, notices = lazy_volume(sinograms, source, options, found), found.notices
    else:
        volume, results, of_slices = solved_in_memory(source, options, found)
        volume, notices = volume if len(shape) == 3 else volume[0], found.notices + of_slices
    messages = list(map(str, notices))
    return Reconstruction(volume, found.center, results, messages, found.material, found.corrections), notices


def _geometry_and_detector(angles: Any) -> tuple[Geometry, tuple[int, ...]]:
    if not isinstance(angles, dict):
        return as_geometry(angles), ()
    if angles.get("type") == "parallel3d":  # independent slices, which every back end can run
        beam = ParallelBeam(angles["ProjectionAngles"], angles["DetectorSpacingX"])
        return beam, (angles["DetectorRowCount"], angles["DetectorColCount"])
    geometry, rows, columns = from_astra(angles)
    return geometry, (rows, columns) if rows else (columns,)


def solved_in_memory(
    source: Source, options: Options, found: Survey, blocks: list[Block] | None = None
) -> tuple[np.ndarray, list[SliceResult], list[Notice]]:
    """The volume has three axes, and the warnings are those of its slices."""
    scan = found.scan(source, options)
    first, end = (blocks[0].wanted[0], blocks[-1].wanted[-1] + 1) if blocks else (0, source.shape[0])
    shape = (end - first, *scan.image_shape[-2:])
    free, needed = usable_memory(), 4 * math.prod(shape)
    remedy = "use reconstruct_file, which streams, or a dask array"
    if in_slabs(source, options):
        require_memory(
            needed, free, "the volume of this cone-beam problem", f"bin the projections, or {remedy}"
        )
        blocks = blocks or cone_blocks(source, scan, found, range(end), 0.8 * (free - needed), may_page=False)
        found, capacity = with_guide(found, source, options), Capacity(1, 1, 1)
    else:
        capacity = capacity_for(scan, found, free - needed * (needed < free))
        require_memory(needed, free, "the volume", remedy)
    volume, ends = np.empty(shape, np.float32), {}

    def keep(rows: range, outcome: Outcome) -> None:
        volume[rows.start - first : rows.stop - first] = outcome.image
        ends[rows.start] = outcome.result, outcome.gaps, outcome.notices

    run_blocks(source, found, scan, blocks or blocks_for(source, found), keep, capacity)
    notices = gap_notices(sum(end[1] for end in ends.values())) + merged_notices(
        {row: end[2] for row, end in ends.items()}
    )
    return volume, [ends[row][0] for row in sorted(ends)], notices


def lazy_volume(sinograms: Any, source: Source, options: Options, found: Survey) -> Any:
    """One task for each chunk of whole blocks. Warnings are raised where the task runs."""
    import dask
    import dask.array

    stack, image_shape = sinograms.reshape(source.shape), found.scan(source, options).image_shape[-2:]
    if in_slabs(source, options):
        share, rows = free_bytes(None) / options.cores, range(len(stack))
        thickest = max(stack.chunksize[0], math.ceil(len(rows) / _MOST_SLABS), THINNEST)
        blocks = cone_blocks(source, found.scan(source, options), found, rows, share, False, thickest)
        found, slabs = with_guide(found, source, options), [[block] for block in blocks]
    else:
        slabs = slabs_of(blocks_for(source, found), max(stack.chunksize[0], 4 * found.conversion.halo))
    # Dask runs the tasks side by side, so each takes one core unless it is the only one.
    options = dataclasses.replace(options, workers=options.workers or (None if len(slabs) == 1 else 1))
    weights, parts = source.weights_of(range(len(stack))), []
    weights = None if weights is None else dask.array.from_array(weights, stack.chunks, name=False)
    for slab in slabs:
        rows = span_of(slab, source, found)
        part = slice(rows.start, rows.stop)
        # Dask would take the dataclasses apart, were they arguments of their own.
        job = functools.partial(_solve_slab, source.geometry, source.shape, rows.start, options, found, slab)
        shape = (sum(len(block.wanted) for block in slab), *image_shape)
        parts.append(
            dask.array.from_delayed(
                dask.delayed(job, pure=False)(stack[part], None if weights is None else weights[part]),
                shape,
                np.float32,
            )
        )
    volume = dask.array.concatenate(parts)
    return volume if sinograms.ndim == 3 else volume[0]


def _solve_slab(
    geometry: Geometry,
    shape: tuple[int, int, int],
    first: int,
    options: Options,
    found: Survey,
    blocks: list[Block],
    chunk: np.ndarray,
    weights: np.ndarray | None,
) -> np.ndarray:
    source = Source(
        lambda rows: [chunk[row - first] for row in rows], shape, geometry, weights, first_row=first
    )
    volume, _, notices = solved_in_memory(source, options, found, blocks)
    for notice in notices:
        warn(notice)
    return volume
