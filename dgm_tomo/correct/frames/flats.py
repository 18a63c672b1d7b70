"""Flats or darks that are not what they should be, and a beam that changes between the flats."""

from dataclasses import dataclass
from typing import Self

from ..fault import Fault, in_ranges
from ..rows import Row, Rows
from ..sampled import SampledRows


@dataclass(frozen=True)
class Flats(Fault):
    name, unit, in_frames = "flats", "frames left out", True

    odd_flats: tuple[int, ...]
    odd_darks: tuple[int, ...]
    struck: int
    drift: float

    @classmethod
    def find(cls, sample: SampledRows) -> Self | None:
        fields = sample.fields
        if not (fields and (fields.odd_flats or fields.odd_darks or fields.struck or fields.drift)):
            return None
        flats, darks = tuple(fields.odd_flats), tuple(fields.odd_darks)
        return cls(len(flats + darks), flats, darks, fields.struck, fields.drift)

    def in_words(self) -> str:
        def frames(kind: str, odd: tuple[int, ...], cause: str) -> list[str]:
            verb = "differ" if len(odd) > 1 else "differs"
            which = f"{kind} frame{'s' * (len(odd) > 1)} {in_ranges(odd)}" if odd else ""
            return [f"{which} (counted from 0) {verb} from the rest, as if {cause}"] * bool(odd)

        return "; ".join(
            frames("flat", self.odd_flats, "the sample were in the beam or the beam lost")
            + frames("dark", self.odd_darks, "the beam were on")
            + [f"{self.struck} pixels of the flats and darks were struck"] * bool(self.struck)
            + [f"the beam changed by {self.drift:.1%} between the sets of flats"] * bool(self.drift)
        )

    def mended(self, rows: Rows, index: int) -> Row:
        """The rows were made with the sound fields already."""
        return rows.at(index)
