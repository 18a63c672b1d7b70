"""Pixels at the end of the detector's range."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..prepare.counts import is_saturated
from .evidence import Evidence
from .fault import Fault
from .rows import Row, Rows

_LIKE_AIR = 0.02  # the line integral up to which a saturated ray is taken at its word
_FLATS_TOO = (
    "the flats are saturated too, so the open beam is unknown: thin parts are lost and all values are too "
    "low. Take flats with a shorter exposure, and scale them up"
)


@dataclass(frozen=True)
class Saturation(Fault):
    name, unit, remedy, in_frames = "starvation", "% of pixels", "left out", True

    top: float
    in_flats: bool

    @classmethod
    def find(cls, evidence: Evidence) -> Self | None:
        rows = [(row, row.counts) for row in evidence.samples.values() if row.counts is not None]
        top = float(max((np.nanmax(counts, initial=0) for _, counts in rows), default=0))
        if not is_saturated(np.array(top)):
            return None
        at_top = sum(np.count_nonzero(counts == top) for _, counts in rows)
        # An image that was merely scaled to its type has no pile of values there.
        step = 16 if top in (65520, 65532) else 1
        below = sum(np.count_nonzero((counts < top) & (counts >= top - 3 * step)) for _, counts in rows)
        if at_top <= below + 2:
            return None
        levels = np.concatenate([row.values[counts == top] for row, counts in rows])
        in_flats = bool(np.mean(np.abs(levels) < _LIKE_AIR) > 0.9)
        return cls(100 * at_top / sum(counts.size for _, counts in rows), top, in_flats)

    def in_words(self) -> str:
        return f"{self.size:.2g}% of the pixels are saturated, at {self.top:.0f}"

    def mended(self, rows: Rows, index: int) -> Row:
        row = rows.at(index)
        assert row.counts is not None
        return row.without(
            is_saturated(row.counts, self.top) & (np.abs(row.values) > _LIKE_AIR * self.in_flats)
        )

    def doubts(self) -> list[str]:
        return [_FLATS_TOO] * self.in_flats
