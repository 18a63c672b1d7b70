"""Parts of the detector that lie outside the beam."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...prepare.air import contrast_of, find_air, pixel_noise
from ...prepare.gaps import filled
from ..fault import Fault
from ..rows import Row, Rows
from ..sampled import SampledRows

_UNLIT = 0.1  # of the row's beam
_UNLIT_ROW = 0.01  # of the scan's
_STEP = 2.0  # without flats: in the logarithm of the counts, from the border to the air beside it
_NOISIER = 4.0
_LIKE_AIR = 0.02  # of the contrast


@dataclass(frozen=True)
class Borders(Fault):
    name, unit, treatment, in_frames = "borders", "columns", "left out, or taken as air", True

    left: int
    right: int
    dimmest: float  # a row with less beam than this has none

    @classmethod
    def find(cls, sample: SampledRows) -> Self | None:
        rows = list(sample.samples.values())
        beams = [row.open_beam for row in rows if row.open_beam is not None]
        dimmest = _UNLIT_ROW * max((_bright(open_beam) for open_beam in beams), default=0)
        widths = (
            [_by_flats(open_beam) for open_beam in beams if _bright(open_beam) > dimmest]
            if beams
            else map(_by_views, rows)
        )
        left, right = map(int, np.median(list(widths) or [(0, 0)], axis=0))
        return cls(left + right, left, right, dimmest) if left or right else None

    def in_words(self) -> str:
        return f"{self.left} columns on the left and {self.right} on the right are outside the beam"

    def mended(self, rows: Rows, index: int) -> Row:
        row = rows.at(index)
        left, right = (self.left, self.right) if row.open_beam is None else _by_flats(row.open_beam)
        if row.open_beam is not None and _bright(row.open_beam) <= self.dimmest:
            left = row.values.shape[1]
        columns = np.arange(row.values.shape[1])
        row = row.without((columns < left) | (columns >= len(columns) - right))
        return row.with_values(_with_air(row, left, len(columns) - right))


def _with_air(row: Row, start: int, stop: int) -> np.ndarray:
    """Air that reaches a border goes on in it. Left out, those rays would let the image smear into them."""
    values = row.values.copy()
    if stop - start < 8 or np.isnan(values).all():
        return values
    lit = filled(values[:, start:stop])
    if not (air := find_air(lit)) and row.open_beam is None:
        return values
    level = air.correction(however_small=True) if air else np.zeros((1, 1), np.float32)
    leeway = 4 * pixel_noise(lit) + _LIKE_AIR * contrast_of(lit)
    for border, edge in (np.s_[:, :start], start), (np.s_[:, stop:], stop - 1):
        values[border] = np.where(np.abs(values[:, [edge]] - level) < leeway, level, np.nan)
    return values


def _bright(open_beam: np.ndarray) -> float:
    return float(np.percentile(np.nan_to_num(open_beam), 90))


def _by_flats(open_beam: np.ndarray) -> tuple[int, int]:
    """One dead pixel at the edge is a gap like any other."""
    lit = open_beam > _UNLIT * _bright(open_beam)
    left, right = (int(np.argmax(side)) for side in (lit, lit[::-1]))
    return (left, right) if left + right > 1 else (0, 0)


def _by_views(row: Row) -> tuple[int, int]:
    """A border is far noisier than the columns beside it, or far darker than air that begins at once."""
    views = row.values[:: len(row.values) // 128 + 1]
    missing = np.isnan(views)
    if len(views) < 8 or missing.mean() > 0.5:
        return 0, 0
    values = np.where(missing, np.nanmedian(views), views)
    scatter = np.where(
        missing.mean(axis=0) > 0.25, np.inf, np.median(np.abs(np.diff(values, 2, axis=0)), axis=0)
    )
    noise, levels = max(pixel_noise(values), 1e-3 * np.ptp(values)), np.median(values, axis=0)

    def width(side: int) -> int:
        own, level = scatter[::side], levels[::side] - levels.min()
        count = int(np.argmin(own > _NOISIER * max(np.percentile(own, 60, method="lower"), 3 * noise)))
        if (
            count
            and np.isfinite(own[:count]).any()
            and np.median(own[count:][:4]) < own[:count].min() / _NOISIER
        ):
            return count
        count = int(np.argmin(level > _STEP)) * (row.counts is not None)
        return count if count and level[count:][:4].min() < _STEP / 8 and count < len(level) / 2 else 0

    return width(1), width(-1)
