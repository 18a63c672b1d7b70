"""A sample that moves during the scan."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...prepare.resampling import LANCZOS_REACH, between_rows, shift_views
from ..fault import Fault
from ..rows import Row, Rows


@dataclass(frozen=True)
class Motion(Fault):
    """Motion of the sample as a whole, which is mended by shifting each view back. `size` is its range."""

    name, unit = "motion", "pixels"

    across: tuple[float, ...]  # the axis, in pixels for each view
    along: tuple[float, ...]

    @classmethod
    def from_shifts(cls, across: np.ndarray, along: np.ndarray) -> Self:
        across, along = (np.round(shifts, 3) for shifts in (across, along))
        return cls(float(max(np.ptp(across), np.ptp(along))), tuple(across.tolist()), tuple(along.tolist()))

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
        return math.ceil(np.abs(self.along).max()) + LANCZOS_REACH if any(self.along) else 0

    def offsets(self, row: int) -> np.ndarray:
        return np.array(self.across)

    def mend_row(self, rows: Rows, index: int) -> Row:
        def shift_back(row: Callable[[int], np.ndarray]) -> np.ndarray:
            heights = index + np.array(self.along)[:, None]
            views = between_rows(row, rows.count, heights) if self.halo else row(index)
            return shift_views(views, np.array(self.across)) if any(self.across) else views

        return rows.resampled(index, shift_back)
