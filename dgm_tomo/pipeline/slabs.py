"""The slab task, which is the same on this machine and on a cluster."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..ct.scan import Scan
from ..ct.settings import Settings
from ..ct.workers import Outcome, Workers, solve_slice
from ..files.preview import thinned
from ..files.volumes import Volume
from ..projectors.geometry import Geometry, is_3d
from .preparation import Preparation
from .sinograms import Sinograms
from .workspace import PREVIEW, record_slab, write_whole


@dataclass(frozen=True, eq=False)
class Slab:
    """All that a worker needs: it reads and writes the files itself."""

    slices: range
    sinograms: Sinograms
    preparation: Preparation
    geometry: Geometry
    settings: Settings
    contrast: float
    weights: np.ndarray | None
    volume: Volume
    shown: int
    folder: Path  # of this run's unfinished work

    def new_scan(self) -> Scan:
        return Scan(
            self.geometry,
            (len(self.slices), *self.sinograms.shape[1:]),
            self.settings,
            contrast=self.contrast,
        )


def run_slab(slab: Slab, scan: Scan, workers: Workers, advance: Callable[[int], object]) -> None:
    """`advance` hears of each finished slice. The slab counts as done only once all are on disk."""
    # Popped as they are prepared, so that a cone's raw data are freed before its solve.
    stored = dict(zip(slab.slices, slab.sinograms.read(slab.slices), strict=True))

    def solve(indices: range) -> dict[str, Any]:
        prepared = np.stack([slab.preparation(k, stored.pop(k)) for k in indices])
        prepared = prepared if is_3d(scan.geometry) else prepared[0]
        weights = None if slab.weights is None else np.broadcast_to(slab.weights, prepared.shape)
        outcome = solve_slice(scan, indices.start, prepared, weights, workers.watch)
        for k, image in zip(indices, outcome.image.reshape(-1, *scan.image_shape[-2:]), strict=True):
            slab.volume.write(k, image)
        if slab.shown in indices:
            _keep_preview(slab, outcome, indices.index(slab.shown))
        advance(len(indices))
        return _record(indices.start, outcome)

    parts = [slab.slices] if is_3d(scan.geometry) else [range(k, k + 1) for k in slab.slices]
    tasks = [workers.submit(solve, part) for part in parts]
    record_slab(slab.folder, slab.slices, [task.result() for task in tasks])


def _record(index: int, outcome: Outcome) -> dict[str, Any]:
    result = outcome.result
    return {
        "slice": index,
        "iterations": result.iterations,
        "stop_reason": str(result.stop_reason),
        "noise_level": result.noise_level,
        "residual": float(result.residuals[-1]),
        "target": result.target,
        "truncated": result.truncated,
        "proved": result.proved,
        "missing_values": outcome.gaps,
        "warnings": outcome.warnings,
    }


def _keep_preview(slab: Slab, outcome: Outcome, row: int) -> None:
    image, residual = (a[row] if a.ndim == 3 else a for a in (outcome.image, outcome.residual))
    result = outcome.result
    title = f"Slice {slab.shown}: {result.iterations} iterations, {result.stop_reason}"
    with write_whole(slab.folder / PREVIEW) as file:
        np.savez(
            file,
            title=title,
            image=thinned(image),
            residual=thinned(residual[np.argsort(slab.geometry.angles)]),
            residuals=result.residuals,
            target=np.nan if result.target is None else result.target,
        )
