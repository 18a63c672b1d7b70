"""A dask array of sinograms as a lazy volume."""

import dataclasses
from typing import Any

import numpy as np

from ..errors import warn
from ..projectors.geometry import Geometry, is_3d
from .reconstruct import solve_stack
from .scan import Scan
from .settings import Settings


def lazy_volume(sinograms: Any, scan: Scan, weights: np.ndarray | None) -> Any:
    """One task for each chunk of whole slices. Warnings are raised where the task runs."""
    import dask.array

    whole_axes = range(3) if is_3d(scan.geometry) else (sinograms.ndim - 2, sinograms.ndim - 1)
    blocks = sinograms.rechunk(dict.fromkeys(whole_axes, -1))
    # Dask runs the tasks side by side, so each takes one core unless it is the only one.
    workers = scan.settings.workers or (None if blocks.npartitions == 1 else 1)
    return dask.array.map_blocks(
        _solve_block,
        blocks,
        None if weights is None else dask.array.from_array(weights, blocks.chunks),
        geometry=scan.geometry,
        settings=dataclasses.replace(scan.settings, workers=workers),
        chunks=(*blocks.chunks[:-2], *((n,) for n in scan.image_shape[-2:])),
        meta=np.empty((0,) * blocks.ndim, np.float32),
    )


def _solve_block(
    block: np.ndarray, weights: np.ndarray | None, geometry: Geometry, settings: Settings
) -> Any:
    scan = Scan(geometry, block.shape, settings)
    solved = solve_stack(scan, block, weights, scan.setup.size)
    for message in solved.warnings:
        warn(message)
    return solved.volume
