"""A cone's slices divided into slabs that fit the memory."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

from ..geometry.beams import Reach
from ..geometry.setup import Setup
from ..model.scan import Extent, Scan

_MARGIN = 4  # rows beyond those that a slab casts on, over which the filter and TV still reach
_SMALL, _LARGE = 4e8, 3e10  # voxels times views: about a second's work, and a few minutes'
_MOST_HALO = 2.0  # times a slab's own slices: beyond it, a thicker slab on disk is faster
THINNEST = 16
LEAST_PIECE = 8  # slices, or views
PRIMAL_IMAGES = 3  # of a piece's size, that any primal map holds: ξ, x and a copy
_MOST_PIECE_BYTES = 3e8


@dataclass(frozen=True)
class Slab:
    slices: range  # that it delivers
    rows: range  # that it reads
    crossed: range  # the slices that it solves for
    piece_bytes: float  # for the projector's copies, and for what is read back from disk
    paged: bool  # whether its arrays are on disk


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


def setup_of(scan: Scan, extent: Extent) -> Setup:
    """An object that a whole arc sees without truncation has nothing in the grid's corners."""
    setup = scan.setup
    is_round = scan.coverage.missing < 0.05 and not scan.fixed_grid
    return Setup(scan.geometry, setup.columns, setup.center, extent.size, setup.rows, round_only=is_round)


def crossing_reach(setup: Setup) -> Reach:
    return setup.reach(setup.farthest)


def viewed_reach(scan: Scan) -> Reach:
    """Of the voxels that are returned and lie in the field of view."""
    setup, reach = scan.setup, scan.coverage.reach
    radius = min(setup.farthest, reach * setup.source_in_voxels / math.hypot(reach, setup.source_in_voxels))
    return setup.reach(radius)


def fully_seen(scan: Scan) -> range:
    """The slices whose field of view stays on the detector in every view."""
    rows = range(scan.setup.data_shape[0])
    return overlap(viewed_reach(scan).seen_by_all(rows), rows)


def coverage_in_words(seen: range) -> str:
    if not seen:
        return "no slice is wholly seen by every view, so their outer parts are estimates"
    return (
        f"slices {seen[0]} to {seen[-1]} are seen by every view; "
        "the outer parts of the others are not, and are estimates"
    )


def slab_around(
    scan: Scan, extent: Extent, slices: range, piece_bytes: float = 0, paged: bool = False
) -> Slab:
    """The slab that delivers those slices."""
    cast, margin = viewed_reach(scan).rows_of(slices), max(_MARGIN, scan.penalty.halo or 0)
    rows = overlap(range(cast.start - margin, cast.stop + margin), range(scan.setup.data_shape[0]))
    crossed = crossing_reach(setup_of(scan, extent)).slices_of(rows)
    crossed = range(min(crossed.start, slices.start), max(crossed.stop, slices.stop))
    return Slab(slices, rows, crossed, piece_bytes, paged)


class Divider:
    """A solve holds that many `images` and `sinograms` of a slab's size."""

    def __init__(self, scan: Scan, extent: Extent, images: int, sinograms: int) -> None:
        setup = scan.setup
        self._rows, self._around = range(setup.data_shape[0]), functools.partial(slab_around, scan, extent)
        self._slice_bytes, self._row_bytes = 4 * extent.size**2, 4 * math.prod(setup.data_shape[1:])
        self._images, self._sinograms, self._penalty = images, sinograms, scan.penalty
        self._work = len(self._rows) * extent.size**2 * setup.data_shape[1]

    def array_bytes(self, slab: Slab) -> int:
        images, sinograms = self._slice_bytes * len(slab.crossed), self._row_bytes * len(slab.rows)
        return self._images * images + self._sinograms * sinograms

    @property
    def least_piece(self) -> int:
        """The bytes for the smallest piece, whose slices the projector and the penalty copy."""
        images = max(10, 2 * (PRIMAL_IMAGES + self._penalty.state_images))  # half of a piece may be halo
        return images * LEAST_PIECE * self._slice_bytes + 4 * self._row_bytes

    def least_bytes(self, wanted: list[range], may_page: bool) -> int:
        singles = (self._around(range(k, k + 1)) for run in wanted for k in run)
        return self.least_piece + (0 if may_page else max(map(self.array_bytes, singles), default=0))

    def divided(self, wanted: list[range], free: float, may_page: bool, thickest: int | None) -> list[Slab]:
        """`wanted` are runs of slices. `free` must be at least `least_bytes`."""
        piece = max(min(free / 5, _MOST_PIECE_BYTES), self.least_piece)

        def fits(slices: range) -> bool:
            return self.array_bytes(self._around(slices)) + piece <= free

        if not fits(self._rows) and not may_page:
            piece = self.least_piece
        if len(wanted) == 1 and not thickest and self._work <= _SMALL and fits(self._rows):
            whole = self._around(self._rows)
            return [Slab(wanted[0], whole.rows, whole.crossed, piece, False)]
        slabs = []
        for left in wanted:
            while left:
                most = left[:thickest]
                # A long run is cut even if it fits, so that a kill loses only a part of it.
                worthy = _longest(
                    most, lambda slices: self._halo(slices) * 3 > len(slices) or len(slices) < 4 * THINNEST
                )
                fitting = _longest(worthy if self._work > _LARGE else most, fits)
                is_thin = len(fitting) < len(most) and self._halo(fitting or most) > _MOST_HALO * len(fitting)
                if may_page and (is_thin or not fitting):
                    thick = _longest(most, lambda slices: len(slices) < max(self._halo(slices), THINNEST))
                    slabs.append(
                        self._around(_with_stub(thick, most), min(free, _MOST_PIECE_BYTES + piece), True)
                    )
                else:
                    slabs.append(self._around(fitting, piece))
                left = left[len(slabs[-1].slices) :]
        return slabs

    def _halo(self, slices: range) -> int:
        return len(self._around(slices).crossed) - len(slices)


def _longest(slices: range, holds: Callable[[range], bool]) -> range:
    """The first of them, as long as that holds."""
    count = next((count for count in range(len(slices)) if not holds(slices[: count + 1])), len(slices))
    return slices[:count]


def _with_stub(chosen: range, most: range) -> range:
    """A few slices left over would need nearly the same halo again."""
    return most if len(most) < 1.5 * len(chosen) else chosen
