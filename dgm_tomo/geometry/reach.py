"""Which detector rows a cone's slices cast on, and which slices the rays of some rows cross."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

from .beams import ConeBeam, Setup


@dataclass(frozen=True)
class Reach:
    """For voxels within `radius` of the axis. Slice k lies where row k sees the axis.

    Ranges are not cut to the detector, and may begin below zero.
    """

    level: float  # the source's row
    source: float
    radius: float

    def rows_of(self, slices: range) -> range:
        return self._scaled(slices, [self.source / (self.source + way * self.radius) for way in (-1, 1)])

    def slices_of(self, rows: range) -> range:
        return self._scaled(rows, [1 + way * self.radius / self.source for way in (-1, 1)])

    def seen_by_all(self, rows: range) -> range:
        """The slices whose middles stay on those rows in every view."""
        low, high = (self._moved(edge, way) for edge, way in ((rows.start, max), (rows.stop, min)))
        return range(math.ceil(low - 0.5), math.floor(high - 0.5) + 1)

    def _moved(self, edge: int, choose: Callable[..., float]) -> float:
        level = self.level + 0.5
        return choose(level + (edge - level) * (1 + way * self.radius / self.source) for way in (-1, 1))

    def _scaled(self, cells: range, factors: list[float]) -> range:
        level = self.level + 0.5
        edges = [level + (edge - level) * factor for edge in (cells.start, cells.stop) for factor in factors]
        return range(math.floor(min(edges)), math.ceil(max(edges)))


def overlap(a: range, b: range) -> range:
    start = max(a.start, b.start)
    return range(start, max(min(a.stop, b.stop), start))


def within(part: range, whole: range) -> slice:
    """Where `part` lies in an array that holds `whole`."""
    return slice(part.start - whole.start, part.stop - whole.start)


def in_parts(cells: range, longest: int) -> list[range]:
    """Of about equal length."""
    length = math.ceil(len(cells) / math.ceil(len(cells) / longest))
    return [cells[start : start + length] for start in range(0, len(cells), length)]


def part_of(setup: Setup, rows: range, slices: range, views: slice = slice(None)) -> Setup:
    """`rows` and `slices` count from the first row of `setup`."""
    beam = setup.geometry
    assert isinstance(beam, ConeBeam)
    distances = beam.source_distance, beam.detector_distance
    beam = ConeBeam(beam.angles[views], *distances, beam.pixel_size, setup.middle_row - rows.start)
    extra = rows.start - slices.start, slices.stop - rows.stop
    return dataclasses.replace(setup, geometry=beam, rows=len(rows), extra_slices=extra)
