"""Views taken while the beam was off."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...prepare.air import in_bands, pixel_noise
from ..fault import Fault, in_ranges
from ..rows import Row, Rows
from ..sampled import SampledRows

_DARKER = 2.0  # than the brightest part of a usual view, in the logarithm of the counts
_NOISIER = 3.0


@dataclass(frozen=True)
class LostBeam(Fault):
    name, unit, treatment, in_frames = "beam", "views", "left out", True

    views: tuple[int, ...]

    @classmethod
    def find(cls, sample: SampledRows) -> Self | None:
        rows = [row for row in sample.samples.values() if np.isfinite(row.values).mean() > 0.3]
        lost = np.flatnonzero(np.sum(list(map(_are_dark, rows)), axis=0) > len(rows) / 2).tolist()
        return cls(len(lost), tuple(lost)) if lost else None

    def in_words(self) -> str:
        noun, verb = ("view", "has") if len(self.views) == 1 else ("views", "have")
        return f"{noun} {in_ranges(self.views)} (counted from 0) {verb} no beam"

    def mended(self, rows: Rows, index: int) -> Row:
        row = rows.at(index)
        return row.without(np.isin(np.arange(len(row.values)), self.views)[:, None])


def _are_dark(row: Row) -> np.ndarray:
    """Even a dark view's brightest part is dim, and it shows noise or nothing in place of the object."""
    missing = np.isnan(row.values)
    values = np.where(missing, np.nanmax(row.values), row.values) if missing.any() else row.values
    bands = in_bands(values, 16)
    floors = bands.min(axis=1)
    usual = floors <= np.percentile(floors, 30)
    # Line integrals may be on any scale.
    rise = _DARKER if row.counts is not None else float(np.median(np.ptp(bands[usual], axis=1)))
    dark, noise = floors - np.median(floors[usual]) > rise, pixel_noise(values[usual])
    for view in np.flatnonzero(dark):
        own = pixel_noise(values[view][None])
        dark[view] = own > _NOISIER * noise > 0 or not np.ptp(values[view]) or missing[view].mean() > 0.3
    if row.counts is None:
        return dark & ~missing.all(axis=1)
    shares = missing.mean(axis=1)
    return dark | (shares > np.median(shares) + 0.3)
