"""A cone's slices divided into slabs that fit the memory."""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.reach import Reach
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
    views: range  # likewise
    crossed: range  # the slices that it solves for
    piece_bytes: float  # for the projector's copies, and for what is read back from disk
    paged: bool  # whether its arrays are on disk
    on_gpu: bool = False  # whether they are on the GPU that projects them


class Divider:
    """The planner that cuts a cone's slices into slabs, and says how much memory they need.

    `images` and `sinograms` are the numbers of arrays of a slab's size that a solve holds.
    """

    def __init__(self, scan: Scan, extent: Extent, images: int, sinograms: int) -> None:
        setup = scan.setup
        self._all, self._slab_around = range(setup.image_shape[0]), SlabFinder(scan, extent)
        self._slice_bytes, self._view_bytes = 4 * extent.size**2, 4 * setup.columns
        self._row_bytes = self._view_bytes * len(
            self._slab_around(self._all[len(self._all) // 2 :][:1]).views
        )
        self._images, self._sinograms, self._penalty = images, sinograms, scan.penalty
        self._work = math.prod(setup.data_shape[:2]) * extent.size**2

    def array_bytes(self, slab: Slab) -> int:
        """The bytes of all the arrays that a solve of `slab` holds."""
        images = self._slice_bytes * len(slab.crossed)
        sinograms = self._view_bytes * len(slab.views) * len(slab.rows)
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
        if may_page:
            return self.least_piece
        singles = (self._slab_around(range(k, k + 1)) for run in wanted for k in run)
        return self.least_piece + max(map(self.array_bytes, singles), default=0)

    @property
    def is_large(self) -> bool:
        """Whether the cone is more than about a second's work."""
        return self._work > _SMALL_WORK

    def divide(
        self,
        wanted: list[range],
        free: float,
        may_page: bool,
        thickest: int | None,
        most_piece: float = math.inf,
    ) -> list[Slab]:
        """The slabs, of at most `thickest` slices, that deliver the `wanted` runs of slices in `free` bytes.

        `free` must be at least `least_bytes`. With `may_page`, a slab that would be mostly halo is made
        thicker and kept on disk.
        """
        piece = max(min(free / 5, _MOST_PIECE_BYTES, most_piece), self.least_piece)

        paged_piece = max(min(free, _MOST_PIECE_BYTES + piece, most_piece), self.least_piece)

        def fits(slices: range) -> bool:
            return self.array_bytes(self._slab_around(slices)) + piece <= free

        if not fits(self._all) and not may_page:
            piece = self.least_piece
        if len(wanted) == 1 and not thickest and not self.is_large and fits(self._all):
            return [replace(self._slab_around(self._all, piece), slices=wanted[0])]
        slabs = []
        for left in wanted:
            while left:
                most = left[:thickest]
                # A long run is cut even if it fits, so that a kill loses only a part, and a helix streams.
                worth_its_halo = _longest_prefix(
                    most,
                    lambda slices: (
                        self._halo_slices(slices) * 3 > len(slices) or len(slices) < 4 * THINNEST_SLAB
                    ),
                )
                is_long = self._work > _LARGE_WORK or self._slab_around.crossing.travels
                fitting = _longest_prefix(worth_its_halo if is_long else most, fits)
                is_thin = len(fitting) < len(most) and self._halo_slices(
                    fitting or most
                ) > _MOST_HALO_RATIO * len(fitting)
                if may_page and (is_thin or not fitting):
                    thick = _longest_prefix(
                        most, lambda slices: len(slices) < max(self._halo_slices(slices), THINNEST_SLAB)
                    )
                    slabs.append(self._slab_around(_absorb_remainder(thick, most), paged_piece, paged=True))
                else:
                    slabs.append(self._slab_around(fitting, piece))
                left = left[len(slabs[-1].slices) :]
        return slabs

    def _halo_slices(self, slices: range) -> int:
        """The number of slices that a slab solves for beyond those that it delivers."""
        return len(self._slab_around(slices).crossed) - len(slices)


class SlabFinder:
    """Gives the slab that delivers any slices: the rows and views they cast on, and all those cross."""

    def __init__(self, scan: Scan, extent: Extent) -> None:
        self._scan, self._viewed, self.crossing = (
            scan,
            viewed_reach(scan),
            crossing_reach(setup_of(scan, extent)),
        )

    def __call__(self, slices: range, piece_bytes: float = 0, paged: bool = False) -> Slab:
        scan, count = self._scan, self._scan.setup.data_shape[0]
        margin = max(_MARGIN_ROWS, scan.penalty.halo or 0)
        views = self._viewed.views_of(range(slices.start - margin, slices.stop + margin))
        cast = self._viewed.rows_of(slices, views)
        rows = range(max(min(cast.start, count) - margin, 0), min(max(cast.stop, 0) + margin, count))
        crossed = scan.crossed_by(self.crossing.slices_of(rows, views))
        crossed = range(min(crossed.start, slices.start), max(crossed.stop, slices.stop))
        return Slab(slices, rows, views, crossed, piece_bytes, paged)


def halves_of(slab: Slab, scan: Scan, extent: Extent) -> list[Slab]:
    """Two slabs in place of one that overfilled a GPU. Those that would be mostly halo leave the GPU."""
    halves = (
        SlabFinder(scan, extent)(half, slab.piece_bytes / 2, slab.paged)
        for half in split_evenly(slab.slices, math.ceil(len(slab.slices) / 2))
    )
    return [
        replace(half, on_gpu=slab.on_gpu and len(half.crossed) <= (1 + _MOST_HALO_RATIO) * len(half.slices))
        for half in halves
    ]


def setup_of(scan: Scan, extent: Extent) -> Setup:
    """The whole cone's setup on the grid of `extent`.

    Its corners may be left out if next to no angles are missing and the grid is not fixed, as the object then
    has nothing there.
    """
    setup = scan.setup
    is_round = scan.coverage.missing_share < 0.05 and not (scan.fixed_grid or scan.geometry.is_laminography)
    return replace(setup, size=extent.size, round_only=is_round)


def crossing_reach(setup: Setup) -> Reach:
    """The reach of all the voxels that are solved for."""
    return setup.reach(setup.farthest)


def viewed_reach(scan: Scan) -> Reach:
    """The reach of the voxels that are returned and lie in the field of view."""
    setup, reach = scan.setup, scan.coverage.reach
    if scan.geometry.is_laminography:  # the rows see farther than the columns
        return setup.reach(setup.farthest)
    # The field of view's radius is the distance from the axis to the outermost ray.
    source, (fan_angle,) = setup.source_in_voxels, scan.geometry.fan_angles(np.array([reach]))
    return setup.reach(min(setup.farthest, source * math.sin(fan_angle) if fan_angle else reach))


def fully_seen(scan: Scan) -> range:
    """The slices whose field of view stays on the detector in every view, or in a helix passes over it."""
    seen = viewed_reach(scan).seen_by_all(range(scan.setup.data_shape[0]))
    return overlap(seen, range(scan.setup.image_shape[0]))


def coverage_in_words(seen: range, is_helix: bool = False) -> str:
    """A sentence for the user about the slices that are `fully_seen`."""
    if is_helix:
        some = f"slices {seen[0]} to {seen[-1]} pass" if seen else "no slice passes"
        return f"{some} over the whole detector; towards the ends they get fewer views, down to none"
    if not seen:
        return "no slice is wholly seen by every view, so their outer parts are estimates"
    return (
        f"slices {seen[0]} to {seen[-1]} are seen by every view; "
        "the outer parts of any others are not, and are estimates"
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
    """The first slices, up to just before the length from which `holds` fails."""
    return slices[
        : bisect.bisect_left(range(len(slices)), True, key=lambda last: not holds(slices[: last + 1]))
    ]


def _absorb_remainder(chosen: range, most: range) -> range:
    """`chosen`, or all of `most` if few slices would be left over: they would need nearly the same halo
    again.
    """
    return most if len(most) < 1.5 * len(chosen) else chosen
