"""A cone's slices divided into slabs that fit the memory."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

from ..geometry.beams import Reach
from ..geometry.setup import Setup
from ..model.scan import Extent, Scan

_MARGIN_ROWS = 4  # rows beyond those that a slab casts on, over which the filter and TV still reach
_SMALL_WORK, _LARGE_WORK = 4e8, 3e10  # voxels times views: about a second's work, and a few minutes'
_MOST_HALO_RATIO = 2.0  # times a slab's own slices: beyond it, a thicker slab on disk is faster
THINNEST_SLAB = 16  # slices in a slab on disk, if there are that many
LEAST_PIECE = 8  # slices
PRIMAL_IMAGES = 3  # of a piece's size, that any primal map holds: ξ, x and a copy
_MOST_PIECE_BYTES = 3e8  # unless the smallest piece needs more


@dataclass(frozen=True)
class Slab:
    """Some slices of a cone's volume that are solved together, and the rows that they cast on."""

    slices: range  # that it delivers
    rows: range  # that it reads
    crossed: range  # the slices that it solves for
    piece_bytes: float  # for the projector's copies, and for what is read back from disk
    paged: bool  # whether its arrays are on disk


class Divider:
    """The planner that cuts a cone's slices into slabs, and says how much memory they need.

    `images` and `sinograms` are the numbers of arrays of a slab's size that a solve holds.
    """

    def __init__(self, scan: Scan, extent: Extent, images: int, sinograms: int) -> None:
        setup = scan.setup
        self._rows, self._slab_around = (
            range(setup.data_shape[0]),
            functools.partial(slab_around, scan, extent),
        )
        self._slice_bytes, self._row_bytes = 4 * extent.size**2, 4 * math.prod(setup.data_shape[1:])
        self._images, self._sinograms, self._penalty = images, sinograms, scan.penalty
        self._work = len(self._rows) * extent.size**2 * setup.data_shape[1]

    def array_bytes(self, slab: Slab) -> int:
        """The bytes of all the arrays that a solve of `slab` holds."""
        images, sinograms = self._slice_bytes * len(slab.crossed), self._row_bytes * len(slab.rows)
        return self._images * images + self._sinograms * sinograms

    @property
    def least_piece(self) -> int:
        """The bytes for the smallest piece, whose slices the projector and the penalty copy."""
        images = max(10, 2 * (PRIMAL_IMAGES + self._penalty.state_images))  # half of a piece may be halo
        return images * LEAST_PIECE * self._slice_bytes + 4 * self._row_bytes

    def least_bytes(self, wanted: list[range], may_page: bool) -> int:
        """The least memory in which the `wanted` slices can be solved: one at a time, or on disk if
        `may_page`.
        """
        singles = (self._slab_around(range(k, k + 1)) for run in wanted for k in run)
        return self.least_piece + (0 if may_page else max(map(self.array_bytes, singles), default=0))

    def divide(self, wanted: list[range], free: float, may_page: bool, thickest: int | None) -> list[Slab]:
        """The slabs that deliver the `wanted` runs of slices in `free` bytes, of at most `thickest` slices
        each.

        `free` must be at least `least_bytes`. With `may_page`, a slab that would be mostly halo is made
        thicker and kept on disk.
        """
        piece = max(min(free / 5, _MOST_PIECE_BYTES), self.least_piece)

        def fits(slices: range) -> bool:
            return self.array_bytes(self._slab_around(slices)) + piece <= free

        if not fits(self._rows) and not may_page:
            piece = self.least_piece
        if len(wanted) == 1 and not thickest and self._work <= _SMALL_WORK and fits(self._rows):
            whole = self._slab_around(self._rows)
            return [
                Slab(slices=wanted[0], rows=whole.rows, crossed=whole.crossed, piece_bytes=piece, paged=False)
            ]
        slabs = []
        for left in wanted:
            while left:
                most = left[:thickest]
                # A long run is cut even if it fits, so that a kill loses only a part of it.
                worth_its_halo = _longest_prefix(
                    most,
                    lambda slices: (
                        self._halo_slices(slices) * 3 > len(slices) or len(slices) < 4 * THINNEST_SLAB
                    ),
                )
                fitting = _longest_prefix(worth_its_halo if self._work > _LARGE_WORK else most, fits)
                is_thin = len(fitting) < len(most) and self._halo_slices(
                    fitting or most
                ) > _MOST_HALO_RATIO * len(fitting)
                if may_page and (is_thin or not fitting):
                    thick = _longest_prefix(
                        most, lambda slices: len(slices) < max(self._halo_slices(slices), THINNEST_SLAB)
                    )
                    slabs.append(
                        self._slab_around(
                            _absorb_remainder(thick, most), min(free, _MOST_PIECE_BYTES + piece), paged=True
                        )
                    )
                else:
                    slabs.append(self._slab_around(fitting, piece))
                left = left[len(slabs[-1].slices) :]
        return slabs

    def _halo_slices(self, slices: range) -> int:
        """The number of slices that a slab solves for beyond those that it delivers."""
        return len(self._slab_around(slices).crossed) - len(slices)


def slab_around(
    scan: Scan, extent: Extent, slices: range, piece_bytes: float = 0, paged: bool = False
) -> Slab:
    """The slab that delivers those slices."""
    cast, margin = viewed_reach(scan).rows_of(slices), max(_MARGIN_ROWS, scan.penalty.halo or 0)
    rows = overlap(range(cast.start - margin, cast.stop + margin), range(scan.setup.data_shape[0]))
    crossed = crossing_reach(setup_of(scan, extent)).slices_of(rows)
    crossed = range(min(crossed.start, slices.start), max(crossed.stop, slices.stop))
    return Slab(slices=slices, rows=rows, crossed=crossed, piece_bytes=piece_bytes, paged=paged)


def setup_of(scan: Scan, extent: Extent) -> Setup:
    """The whole cone's setup on the grid of `extent`.

    Its corners may be left out if next to no angles are missing and the grid is not fixed, as the object then
    has nothing there.
    """
    setup = scan.setup
    is_round = scan.coverage.missing_share < 0.05 and not scan.fixed_grid
    return Setup(
        scan.geometry,
        columns=setup.columns,
        center=setup.center,
        size=extent.size,
        rows=setup.rows,
        round_only=is_round,
    )


def crossing_reach(setup: Setup) -> Reach:
    """The reach of all the voxels that are solved for."""
    return setup.reach(setup.farthest)


def viewed_reach(scan: Scan) -> Reach:
    """The reach of the voxels that are returned and lie in the field of view."""
    setup, reach = scan.setup, scan.coverage.reach
    # The field of view's radius is the distance from the axis to the outermost ray.
    radius = min(setup.farthest, reach * setup.source_in_voxels / math.hypot(reach, setup.source_in_voxels))
    return setup.reach(radius)


def fully_seen(scan: Scan) -> range:
    """The slices whose field of view stays on the detector in every view."""
    rows = range(scan.setup.data_shape[0])
    return overlap(viewed_reach(scan).seen_by_all(rows), rows)


def coverage_in_words(seen: range) -> str:
    """A sentence for the user about the slices that are `fully_seen`."""
    if not seen:
        return "no slice is wholly seen by every view, so their outer parts are estimates"
    return (
        f"slices {seen[0]} to {seen[-1]} are seen by every view; "
        "the outer parts of the others are not, and are estimates"
    )


# Ranges of slices, rows or views.


def overlap(a: range, b: range) -> range:
    """The indices that two ranges share."""
    start = max(a.start, b.start)
    return range(start, max(min(a.stop, b.stop), start))


def within(part: range, whole: range) -> slice:
    """Where `part` lies in an array that holds `whole`."""
    return slice(part.start - whole.start, part.stop - whole.start)


def split_evenly(cells: range, longest: int) -> list[range]:
    """`cells` cut into the fewest parts of at most `longest`, of about equal length."""
    length = math.ceil(len(cells) / math.ceil(len(cells) / longest))
    return [cells[start : start + length] for start in range(0, len(cells), length)]


def _longest_prefix(slices: range, holds: Callable[[range], bool]) -> range:
    """The first slices, up to just before the first length at which `holds` fails."""
    count = next((count for count in range(len(slices)) if not holds(slices[: count + 1])), len(slices))
    return slices[:count]


def _absorb_remainder(chosen: range, most: range) -> range:
    """`chosen`, or all of `most` if few slices would be left over: they would need nearly the same halo
    again.
    """
    return most if len(most) < 1.5 * len(chosen) else chosen
