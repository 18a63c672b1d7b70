"""The sink that writes a volume's slices, and the records by which a run resumes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..ct.outcome import Outcome
from ..files.preview import thinned
from ..files.volume import Volume
from .workspace import PREVIEW, record_slab, write_whole


@dataclass(frozen=True, eq=False)
class OnDisk:
    volume: Volume
    folder: Path  # of this run's unfinished work
    shown: int  # the slice in the preview
    angles: np.ndarray

    def keep(self, rows: range, outcome: Outcome) -> int:
        """Writes the rows that the volume holds, and counts them. They are done only once recorded."""
        kept = range(max(rows.start, self.volume.slices.start), min(rows.stop, self.volume.slices.stop))
        images = outcome.image if outcome.image.ndim == 3 else outcome.image[None]
        for row in kept:
            self.volume.write(row, images[row - rows.start])
        if self.shown in kept:
            self._keep_preview(outcome, rows.index(self.shown))
        record_slab(self.folder, kept, [_record(kept.start, outcome)])
        return len(kept)

    def _keep_preview(self, outcome: Outcome, row: int) -> None:
        image, residual = (a[row] if a.ndim == 3 else a for a in (outcome.image, outcome.residual))
        result = outcome.result
        with write_whole(self.folder / PREVIEW) as file:
            np.savez(
                file,
                title=f"Slice {self.shown}: {result.iterations} iterations, {result.stop_reason}",
                image=thinned(image),
                residual=thinned(residual[np.argsort(self.angles)]),
                residuals=result.misfits,
                target=np.nan if result.threshold is None else result.threshold,
            )


def _record(index: int, outcome: Outcome) -> dict[str, Any]:
    result = outcome.result
    return {
        "slice": index,
        "iterations": result.iterations,
        "stop_reason": str(result.stop_reason),
        "noise_level": result.noise_level,
        "residual": float(result.residuals[-1]),
        "target": result.target,
        "misfit": float(result.misfits[-1]),
        "threshold": result.threshold,
        "truncated": result.truncated,
        "coupled": result.coupled,
        "proved": result.proved,
        "missing_values": outcome.gaps,
        "warnings": outcome.warnings,
    }
