"""Views taken while the beam was off."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...prepare.air import band_means, pixel_noise
from ..fault import Fault, in_ranges
from ..rows import Row, Rows
from ..sampled import SampledRows

_DARK_LOG_DROP = 2.0  # by which a dark view's brightest part is below a usual view's, in log counts
_DARK_NOISE_RATIO = 3.0  # a dark view's noise over a usual view's


@dataclass(frozen=True)
class LostBeam(Fault):
    """Views without beam, which are left out. `size` is their number."""

    name, unit, treatment, in_frames = "beam", "views", "left out", True

    views: tuple[int, ...]

    @classmethod
    def find(cls, sampled: SampledRows) -> Self | None:
        """The views that are dark in most of the sampled rows, if there are any."""
        rows = [row for row in sampled.by_index.values() if np.isfinite(row.values).mean() > 0.3]
        lost = np.flatnonzero(np.sum(list(map(_find_dark_views, rows)), axis=0) > len(rows) / 2).tolist()
        return cls(len(lost), tuple(lost)) if lost else None

    def in_words(self) -> str:
        noun, verb = ("view", "has") if len(self.views) == 1 else ("views", "have")
        return f"{noun} {in_ranges(self.views)} (counted from 0) {verb} no beam"

    def mend_row(self, rows: Rows, index: int) -> Row:
        row = rows.at(index)
        return row.without(np.isin(np.arange(len(row.values)), self.views)[:, None])


def _find_dark_views(row: Row) -> np.ndarray:
    """For each view, whether it has no beam in this row.

    Even a dark view's brightest part is dim, and it shows noise or nothing in place of the object.
    """
    missing = np.isnan(row.values)
    values = np.where(missing, np.nanmax(row.values), row.values) if missing.any() else row.values
    bands = band_means(values, 16)
    floors = bands.min(axis=1)
    usual = floors <= np.percentile(floors, 30)
    # Line integrals may be on any scale.
    min_rise = _DARK_LOG_DROP if row.counts is not None else float(np.median(np.ptp(bands[usual], axis=1)))
    dark, noise = floors - np.median(floors[usual]) > min_rise, pixel_noise(values[usual])
    for view in np.flatnonzero(dark):
        view_noise = pixel_noise(values[view][None])
        dark[view] = (
            view_noise > _DARK_NOISE_RATIO * noise > 0
            or not np.ptp(values[view])
            or missing[view].mean() > 0.3
        )
    if row.counts is None:
        return dark & ~missing.all(axis=1)
    missing_shares = missing.mean(axis=1)
    return dark | (missing_shares > np.median(missing_shares) + 0.3)
