"""A dask array of sinograms as a lazy volume."""

import dataclasses
from typing import Any

import numpy as np

from ..ct.settings import Settings
from ..errors import warn
from ..projectors.geometry import Geometry, is_3d
from ..survey.source import BLOCK_ROWS, Source, array_source
from ..survey.survey import Survey
from .in_memory import solved_in_memory


def lazy_volume(sinograms: Any, source: Source, settings: Settings, found: Survey) -> Any:
    """One task for each chunk of whole blocks. Warnings are raised where the task runs."""
    import dask.array

    stack, image_shape = sinograms.reshape(source.shape), found.scan(source, settings).image_shape[-2:]
    rows = -1 if is_3d(source.geometry) else -(-stack.chunksize[0] // BLOCK_ROWS) * BLOCK_ROWS
    stack, weights = stack.rechunk((rows, -1, -1)), source.weights_of(range(len(stack)))
    # Dask runs the tasks side by side, so each takes one core unless it is the only one.
    workers = settings.workers or (None if stack.npartitions == 1 else 1)
    volume = dask.array.map_blocks(
        _solve_chunk,
        stack,
        None if weights is None else dask.array.from_array(weights, stack.chunks),
        geometry=source.geometry,
        settings=dataclasses.replace(settings, workers=workers),
        found=found,
        chunks=(stack.chunks[0], *((n,) for n in image_shape)),
        meta=np.empty((0, 0, 0), np.float32),
    )
    return volume if sinograms.ndim == 3 else volume[0]


def _solve_chunk(
    chunk: np.ndarray, weights: np.ndarray | None, geometry: Geometry, settings: Settings, found: Survey
) -> np.ndarray:
    solved = solved_in_memory(array_source(chunk, geometry, weights=weights), settings, found)
    for message in solved.warnings:
        warn(message)
    return solved.volume
