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
        robust_fields = sampled.robust_fields
        if not (
            robust_fields
            and (
                robust_fields.odd_flats
                or robust_fields.odd_darks
                or robust_fields.struck
                or robust_fields.drift
            )
        ):
            return None
        flats, darks = tuple(robust_fields.odd_flats), tuple(robust_fields.odd_darks)
        return cls(len(flats + darks), flats, darks, robust_fields.struck, robust_fields.drift)

    def in_words(self) -> str:
        def describe_frames(kind: str, odd: tuple[int, ...], cause: str) -> str:
            noun, verb = ("frames", "differ") if len(odd) > 1 else ("frame", "differs")
            return f"{kind} {noun} {in_ranges(odd)} (counted from 0) {verb} from the rest, as if {cause}"

        parts = []
        if self.odd_flats:
            parts.append(
                describe_frames("flat", self.odd_flats, "the sample were in the beam or the beam lost")
            )
        if self.odd_darks:
            parts.append(describe_frames("dark", self.odd_darks, "the beam were on"))
        if self.struck:
            parts.append(f"{self.struck} pixels of the flats and darks were struck")
        if self.drift:
            parts.append(f"the beam changed by {self.drift:.1%} between the sets of flats")
        return "; ".join(parts)

    def mend_row(self, rows: Rows, index: int) -> Row:
        """The row as it is, since it was made with the robust flats and darks already."""
        return rows.at(index)
