"""A sample that moved during the scan, across the axis or along it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..prepare.resampling import REACH, between_rows, shifted
from .evidence import Evidence
from .fault import Fault, improves
from .misalignment import aligned
from .rows import Row, Rows


@dataclass(frozen=True)
class Motion(Fault):
    name, unit = "motion", "pixels"

    across: list[float]  # for each view
    along: list[float]

    @classmethod
    def find(cls, evidence: Evidence) -> Self | None:
        if not evidence.allows_pilots:
            return None
        moves = aligned(evidence, may_tilt=False)
        across, along = (np.round(shifts, 3) for shifts in (moves.across, moves.along))
        found = cls(float(max(np.ptp(across), np.ptp(along))), across.tolist(), along.tolist())
        return found if found.size and improves(found, evidence) else None

    def in_words(self) -> str:
        moves = {"across": np.ptp(self.across), "along": np.ptp(self.along)}
        parts = [
            f"{size:.2g} pixels {way}" if size < 10 else f"{size:.0f} pixels {way}"
            for way, size in moves.items()
            if size
        ]
        return f"motion of the sample, by {' and '.join(parts)} the axis"

    @property
    def halo(self) -> int:
        return math.ceil(np.abs(self.along).max()) + REACH if any(self.along) else 0

    def offsets(self, row: int) -> np.ndarray:
        return np.array(self.across)

    def mended(self, rows: Rows, index: int) -> Row:
        def moved_back(row: Callable[[int], np.ndarray]) -> np.ndarray:
            heights = index + np.array(self.along)[:, None]
            views = between_rows(row, rows.count, heights) if self.halo else row(index)
            return shifted(views, np.array(self.across)) if any(self.across) else views

        return rows.resampled(index, moved_back)
