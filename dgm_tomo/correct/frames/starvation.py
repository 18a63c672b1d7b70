"""Rays beyond the detector's range: saturated pixels, and rays that are left with no photons."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...errors import Notice
from ...prepare.air import DARK_LOG_DROP
from ...prepare.counts import is_saturated
from ...prepare.gaps import fill_gaps
from ..fault import Fault
from ..rows import Row, Rows
from ..sampled import SampledRows
from .borders import lit_columns

_AIR_LINE_INTEGRAL = 0.02  # up to which a saturated ray is taken at its word
_MIN_STARVED_SHARE = 0.001  # of all rays
_DENSE_SHARE = 0.8  # of half a photon's line integral: between brighter rays, interpolation is better
_STARVED_NOISE = 0.3  # the change of a line integral from view to view that about ten photons give


@dataclass(frozen=True)
class Saturation(Fault):
    """Pixels at the top of the detector's range, which are left out."""

    name, unit, treatment, in_frames = "starvation", "% of pixels", "left out", True

    top: float  # the count at which pixels saturate
    in_flats: bool  # whether the open beam is saturated too
    has_flats: bool = True

    @classmethod
    def find(cls, sampled: SampledRows) -> Self | None:
        """The saturation, if the counts pile up at the end of a converter's range."""
        rows = [(row, row.counts) for row in sampled.by_index.values() if row.counts is not None]
        top = float(max((np.nanmax(counts, initial=0) for _, counts in rows), default=0))
        if not is_saturated(np.array(top)):
            return None
        # An image that was merely scaled to its type has no more values there than just below.
        tallies = np.unique(np.concatenate([own[own > top / 2] for _, own in rows]), return_counts=True)[1]
        if tallies[-1] <= tallies[-4:-1].sum() + 2:
            return None
        saturated = np.concatenate([row.values[counts == top] for row, counts in rows])
        in_air = bool(np.percentile(np.abs(np.nan_to_num(saturated, nan=1)), 90) < _AIR_LINE_INTEGRAL)
        has_flats = any(row.open_beam is not None for row, _ in rows)
        if in_air and not has_flats and top == np.iinfo(np.uint8).max:  # a picture whose air was made white
            return None
        return cls(100 * len(saturated) / sum(counts.size for _, counts in rows), top, in_air, has_flats)

    def in_words(self) -> str:
        return f"{self.size:.2g}% of the pixels are saturated, at {self.top:.0f}"

    def mend_row(self, rows: Rows, index: int) -> Row:
        row = rows.at(index)
        assert row.counts is not None
        is_air = np.abs(row.values) < _AIR_LINE_INTEGRAL * self.in_flats
        return row.without((row.counts >= self.top) & ~is_air)

    def notices(self) -> list[Notice]:
        what = "the flats are saturated too" if self.has_flats else "the air is saturated"
        text = f"{what}, so the open beam is unknown: thin parts are lost and all values are too low"
        remedy = "Take flats with a shorter exposure, and scale them up"
        return [Notice("saturated-flats", text, remedy)] if self.in_flats else []


@dataclass(frozen=True)
class Starvation(Fault):
    """Rays with no photons, as behind metal. They have no logarithm, but are no gaps: the object is dense."""

    name, unit, treatment, in_frames = "starvation", "% of rays", "filled in", True

    photons: float  # where the line integral is 0

    @classmethod
    def find(cls, sampled: SampledRows) -> Self | None:
        """The starvation, if enough dark rays have no counts, and those beside them are as noisy as a few."""
        values = np.concatenate([row.values for row in sampled.by_index.values()])
        starved = np.concatenate([_without_photons(row) for row in sampled.by_index.values()])
        if (share := float(starved.mean())) < _MIN_STARVED_SHARE:
            return None
        changes = np.abs(values - np.roll(values, 1, axis=0))
        beside = np.roll(starved, 1, axis=1) & np.isfinite(changes)
        if not (beside.any() and changes[beside].mean() > _STARVED_NOISE):
            return None
        return cls(100 * share, float(np.exp(np.percentile(values[beside], 75))))  # about one photon

    def in_words(self) -> str:
        return f"{self.size:.2g}% of the rays have no photons"

    def mend_row(self, rows: Rows, index: int) -> Row:
        row, floor = rows.at(index), np.log(2 * self.photons)
        if row.gaps is None:
            return row
        starved, is_dense = _without_photons(row), fill_gaps(row.values) > _DENSE_SHARE * floor
        values = np.where(starved & is_dense, floor, row.values)
        return replace(row.with_values(values), gaps=row.gaps & ~starved)

    def notices(self) -> list[Notice]:
        text = f"{self.size:.2g}% of the rays are starved of photons, as behind metal, "
        text += "so the dense parts' values are too low and streaks may remain"
        return [Notice("starved-rays", text, "raise the dose or the energy, or try --penalty tv")]


def _without_photons(row: Row) -> np.ndarray:
    """The rays that have no counts above the dark and lie in a deep shadow, but for those of dead pixels."""
    if row.counts is None or row.gaps is None:
        return np.zeros(row.values.shape, bool)
    return row.gaps & ~row.gaps.all(axis=0) & lit_columns(row) & (fill_gaps(row.values) > DARK_LOG_DROP)
