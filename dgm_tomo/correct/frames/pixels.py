"""Pixels that read the same in every frame: stuck ones, the gaps between modules, and dead rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ...errors import Notice
from ...prepare.gaps import Runs, mask_of, runs_of, whole_lines
from ...prepare.stacks import as_float32, sample_indices
from ..fault import Fault, in_ranges
from ..rows import Row, Rows
from ..sampled import SampledRows

_FRAMES = 16  # that are compared
_LIVE_VALUES = 6  # a live pixel reads this many different values in them; one like it is never constant
_WIDEST_AT_SIDE = 4  # columns: more that are constant at the detector's side are air, or outside the beam
MOST_FILLED_ROWS = 8  # to interpolate across more dead rows would be to make the object up


class StuckPixels(NamedTuple):
    """What a few frames show of the detector's pixels."""

    runs: Runs  # by row
    zero_rows: tuple[int, ...]  # dead in intensities, but air in line integrals
    number: int = 0  # of the stuck pixels as stored, before any binning, without those of dead rows


@dataclass(frozen=True)
class Pixels(Fault):
    """Stuck pixels, which are left out, and dead rows, which `PreparedRows` fills in."""

    name, unit, treatment, in_frames = "pixels", "pixels", "left out, or filled in", True

    stuck: Runs  # by row
    dead_rows: tuple[int, ...]
    in_any_row: bool  # whether only the sampled rows were looked at, so that each is searched as it is read
    rows_are_slices: bool

    @classmethod
    def find(cls, sampled: SampledRows) -> Self | None:
        """The pixels that were found in whole frames, or else in the sampled rows."""
        (count, _, columns), rows = sampled.shape, sampled.by_index
        in_samples = (_stuck_in(row).number for row in rows.values())
        runs, zero_rows, size = sampled.origin.stuck or StuckPixels((), (), sum(in_samples))
        dead = set(whole_lines(runs, columns))
        if any(row.counts is not None for row in rows.values()):
            dead.update(zero_rows)
        stuck = tuple(run for run in runs if run[0] not in dead)
        if not (size or dead) or len(dead) == count:
            return None
        return cls(size, stuck, tuple(sorted(dead)), not sampled.origin.stuck, not sampled.geometry.is_3d)

    def in_words(self) -> str:
        parts = []
        if self.size:
            noun = "1 pixel reads" if self.size == 1 else f"{self.size:.0f} pixels read"
            parts.append(f"{'at least ' if self.in_any_row else ''}{noun} the same in every frame")
        if self.dead_rows:
            verb = "is" if len(self.dead_rows) == 1 else "are"
            parts.append(f"detector {_numbered('row', self.dead_rows)} (counted from 0) {verb} dead")
        return ", and ".join(parts)

    def mend_row(self, rows: Rows, index: int) -> Row:
        row = rows.at(index)
        runs, line = (_stuck_in(row).runs, 0) if self.in_any_row else (self.stuck, index)
        return without_pixels(row, mask_of(runs, range(line, line + 1), row.values.shape[1]))

    def notices(self) -> list[Notice]:
        noun, notices = "slice" if self.rows_are_slices else "row", []
        if filled := list(rows_to_fill(self.dead_rows)):
            text = f"dead detector rows were filled in from their neighbours, for {_numbered(noun, filled)}"
            notices.append(Notice("filled-rows", text, "do not rely on fine detail there"))
        if lost := [row for row in self.dead_rows if row not in filled]:
            text = f"too many detector rows in a row are dead to fill in {_numbered(noun, lost)}"
            notices.append(Notice("lost-rows", text, "scan again with the sample raised, to see that part"))
        return notices


def _numbered(noun: str, numbers: Sequence[int]) -> str:
    return f"{noun}{'s' if len(numbers) > 1 else ''} {in_ranges(numbers)}"


def without_pixels(row: Row, bad: np.ndarray) -> Row:
    """The row with the marked columns left out. Their counts go too, lest they pass for saturation."""
    if not bad.any():
        return row
    counts = None if row.counts is None else np.where(bad, np.float32(np.nan), row.counts)
    return replace(row.without(bad), counts=counts)


def rows_to_fill(dead: Sequence[int]) -> dict[int, tuple[int, int]]:
    """For each of the rising `dead` rows that can be filled in, the rows before and after its band."""
    bands = np.split(np.array(dead, int), np.flatnonzero(np.diff(dead) > 1) + 1)
    narrow = [band.tolist() for band in bands if len(band) <= MOST_FILLED_ROWS]
    return {row: (band[0] - 1, band[-1] + 1) for band in narrow for row in band}


def _stuck_in(row: Row) -> StuckPixels:
    stored = row.values if row.counts is None else row.counts
    return find_stuck_pixels(lambda _, views: stored[None, views], (1, *stored.shape))


def find_stuck_pixels(read: Callable[..., np.ndarray], shape: Sequence[int]) -> StuckPixels:
    """The pixels that are constant between live ones. `read(rows, views)` gives (rows, views, columns).

    Air is constant too, if it is clipped or free of noise. But it reaches the detector's sides, so a value
    that is constant there is taken for air wherever it appears.
    """
    (count, view_count, columns), views = shape, sample_indices(shape[1], _FRAMES)
    first = read(list(range(count)), views[:: _FRAMES // 2 - 1])  # a few frames rule out most rows
    rows = np.flatnonzero((first == first[:, :1]).all(axis=1).any(axis=1))
    if not len(rows) or view_count < _LIVE_VALUES:
        return StuckPixels((), ())
    frames = read(rows.tolist(), views)
    values = frames[:, 0]
    constant = (frames == frames[:, :1]).all(axis=1) & np.isfinite(
        as_float32(values)
    )  # the rest are gaps anyway
    is_blank = constant.all(axis=1) & (values == values[:, :1]).all(axis=1)
    k, start, stop = np.array(runs_of(constant & ~is_blank[:, None]), int).reshape(-1, 3).T
    # The pixels before and after each run. At the detector's side, one stands for both.
    ends = np.where(start > 0, start - 1, stop % columns), np.where(stop < columns, stop, start - 1)
    beside = np.sort([frames[k, :, end].astype(float) for end in ends])
    is_stuck = (np.count_nonzero(np.diff(beside), axis=2) + 1 >= _LIVE_VALUES).all(axis=0)
    at_side, value = (start == 0) | (stop == columns), values[k, np.where(start > 0, stop - 1, 0)]
    jumps = np.abs(beside[0] - value[:, None]).min(axis=1) > np.ptp(beside[0], axis=1)  # which air does not
    is_stuck &= ~at_side | (jumps & (stop - start <= _WIDEST_AT_SIDE))
    air = np.append(value[at_side & ~is_stuck], values[is_blank & np.isin(rows, (0, count - 1)), 0])
    stuck = mask_of(tuple(np.c_[rows[k], start, stop][is_stuck]), range(count), columns)
    stuck[rows[is_blank]] = values[is_blank] != 0
    stuck[rows] &= ~np.isin(values, air)
    zero_rows = tuple(rows[is_blank & (values[:, 0] == 0)].tolist())
    return StuckPixels(runs_of(stuck), zero_rows, int(stuck[~stuck.all(axis=1)].sum()))
