"""A dask array of sinograms as a lazy volume."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from ..cone.slabs import THINNEST
from ..ct.settings import Settings
from ..errors import warn
from ..projectors.geometry import Geometry
from ..survey.source import Source
from ..survey.survey import Survey, in_slabs, with_guide
from .blocks import Block, blocks_for, slabs_of, span_of
from .capacity import free_bytes
from .cones import cone_blocks
from .in_memory import solved_in_memory

_MOST_SLABS = 8  # of a cone: each solves its halo again


def lazy_volume(sinograms: Any, source: Source, settings: Settings, found: Survey) -> Any:
    """One task for each chunk of whole blocks. Warnings are raised where the task runs."""
    import dask
    import dask.array

    stack, image_shape = sinograms.reshape(source.shape), found.scan(source, settings).image_shape[-2:]
    if in_slabs(source, settings):
        share, rows = free_bytes(None) / settings.cores, range(len(stack))
        thickest = max(stack.chunksize[0], math.ceil(len(rows) / _MOST_SLABS), THINNEST)
        blocks = cone_blocks(source, found.scan(source, settings), found, rows, share, False, thickest)
        found, slabs = with_guide(found, source, settings), [[block] for block in blocks]
    else:
        slabs = slabs_of(blocks_for(source, found), max(stack.chunksize[0], 4 * found.conversion.halo))
    # Dask runs the tasks side by side, so each takes one core unless it is the only one.
    settings = dataclasses.replace(settings, workers=settings.workers or (None if len(slabs) == 1 else 1))
    weights, parts = source.weights_of(range(len(stack))), []
    weights = None if weights is None else dask.array.from_array(weights, stack.chunks, name=False)
    for slab in slabs:
        rows = span_of(slab, source, found)
        part = slice(rows.start, rows.stop)
        # Dask would take the dataclasses apart, were they arguments of their own.
        job = functools.partial(_solve_slab, source.geometry, source.shape, rows.start, settings, found, slab)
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
    settings: Settings,
    found: Survey,
    blocks: list[Block],
    chunk: np.ndarray,
    weights: np.ndarray | None,
) -> np.ndarray:
    source = Source(
        lambda rows: [chunk[row - first] for row in rows], shape, geometry, weights, first_row=first
    )
    solved = solved_in_memory(source, settings, found, blocks)
    for message in solved.warnings:
        warn(message)
    return solved.volume
