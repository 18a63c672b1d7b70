"""Flats or darks that are not what they should be, and a beam that changes between the flats."""

from dataclasses import dataclass
from typing import Self

from ..fault import Fault, in_ranges
from ..rows import Row, Rows
from ..sampled import SampledRows


@dataclass(frozen=True)
class Flats(Fault):
    """What the robust flats and darks left out or allowed for. `size` is the number of frames left out."""

    name, unit, in_frames = "flats", "frames left out", True

    odd_flats: tuple[int, ...]  # the frames that are left out
    odd_darks: tuple[int, ...]
    struck: int  # pixels with zingers
    drift: float  # of the beam between the sets of flats, as a share of it

    @classmethod
    def find(cls, sampled: SampledRows) -> Self | None:
        if not (fields := sampled.robust_fields):
            return None
        flats, darks = tuple(fields.odd_flats), tuple(fields.odd_darks)
        found = flats, darks, fields.struck, fields.drift
        return cls(len(flats + darks), *found) if any(found) else None

    def in_words(self) -> str:
        parts = []
        for kind, odd, cause in (
            ("flat", self.odd_flats, "the sample were in the beam or the beam lost"),
            ("dark", self.odd_darks, "the beam were on"),
        ):
            if odd:
                noun, verb = ("frames", "differ") if len(odd) > 1 else ("frame", "differs")
                parts.append(
                    f"{kind} {noun} {in_ranges(odd)} (counted from 0) {verb} from the rest, as if {cause}"
                )
        if self.struck:
            parts.append(f"{self.struck} pixels of the flats and darks were struck")
        if self.drift:
            parts.append(f"the beam changed by {self.drift:.1%} between the sets of flats")
        return "; ".join(parts)

    def mend_row(self, rows: Rows, index: int) -> Row:
        """The row as it is, since it was made with the robust flats and darks already."""
        return rows.at(index)
