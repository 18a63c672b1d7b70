"""Parts of the detector that lie outside the beam."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...prepare.air import contrast_of, find_air, pixel_noise
from ...prepare.gaps import fill_gaps
from ..fault import Fault
from ..rows import Row, Rows
from ..sampled import SampledRows

_UNLIT_COLUMN_SHARE = 0.1  # of the row's open beam
_UNLIT_ROW_SHARE = 0.01  # of the brightest sampled row's open beam
_BORDER_LOG_STEP = 2.0  # without flats: in log counts, from the border to the air beside it
_BORDER_NOISE_RATIO = 4.0  # without flats: a border's noise over that of lit columns
_AIR_TOLERANCE = 0.02  # of the contrast: how far from the air's level, beyond noise, a value is still air


@dataclass(frozen=True)
class Borders(Fault):
    """Columns at the detector's sides that get no beam. They are left out, or taken as air."""

    name, unit, treatment, in_frames = "borders", "columns", "left out, or taken as air", True

    left: int  # columns
    right: int
    dimmest: float  # a row with less beam than this has none

    @classmethod
    def find(cls, sampled: SampledRows) -> Self | None:
        """The median widths of the sampled rows' borders, from the flats or else from the views."""
        rows = list(sampled.by_index.values())
        beams = [row.open_beam for row in rows if row.open_beam is not None]
        dimmest = _UNLIT_ROW_SHARE * max((_beam_brightness(open_beam) for open_beam in beams), default=0)
        widths = (
            [_widths_from_flats(open_beam) for open_beam in beams if _beam_brightness(open_beam) > dimmest]
            if beams
            else map(_widths_from_views, rows)
        )
        left, right = map(int, np.median(list(widths) or [(0, 0)], axis=0))
        return cls(left + right, left, right, dimmest) if left or right else None

    def in_words(self) -> str:
        return f"{self.left} columns on the left and {self.right} on the right are outside the beam"

    def mend_row(self, rows: Rows, index: int) -> Row:
        row = rows.at(index)
        left, right = (self.left, self.right) if row.open_beam is None else _widths_from_flats(row.open_beam)
        if row.open_beam is not None and _beam_brightness(row.open_beam) <= self.dimmest:
            left = row.values.shape[1]
        columns = np.arange(row.values.shape[1])
        row = row.without((columns < left) | (columns >= len(columns) - right))
        return row.with_values(_fill_borders_with_air(row, left, len(columns) - right))


def _widths_from_flats(open_beam: np.ndarray) -> tuple[int, int]:
    """The numbers of unlit columns on the left and right.

    One dead pixel at the edge is a gap like any other.
    """
    lit = open_beam > _UNLIT_COLUMN_SHARE * _beam_brightness(open_beam)
    left, right = (int(np.argmax(side)) for side in (lit, lit[::-1]))
    return (left, right) if left + right > 1 else (0, 0)


def _widths_from_views(row: Row) -> tuple[int, int]:
    """The numbers of unlit columns on the left and right, for a scan without flats.

    A border is far noisier than the columns beside it, or far darker than air that begins at once.
    """
    views = row.values[:: len(row.values) // 128 + 1]
    missing = np.isnan(views)
    if len(views) < 8 or missing.mean() > 0.5:
        return 0, 0
    values = np.where(missing, np.nanmedian(views), views)
    scatter = np.where(
        missing.mean(axis=0) > 0.25, np.inf, np.median(np.abs(np.diff(values, 2, axis=0)), axis=0)
    )
    noise, medians = max(pixel_noise(values), 1e-3 * np.ptp(values)), np.median(values, axis=0)

    def width(side: int) -> int:
        side_scatter, darkness = scatter[::side], medians[::side] - medians.min()
        count = int(
            np.argmin(
                side_scatter
                > _BORDER_NOISE_RATIO * max(np.percentile(side_scatter, 60, method="lower"), 3 * noise)
            )
        )
        if (
            count
            and np.isfinite(side_scatter[:count]).any()
            and np.median(side_scatter[count:][:4]) < side_scatter[:count].min() / _BORDER_NOISE_RATIO
        ):
            return count
        count = int(np.argmin(darkness > _BORDER_LOG_STEP)) * (row.counts is not None)
        return (
            count
            if count and darkness[count:][:4].min() < _BORDER_LOG_STEP / 8 and count < len(darkness) / 2
            else 0
        )

    return width(1), width(-1)


def _beam_brightness(open_beam: np.ndarray) -> float:
    """The open beam in the bright part of a row."""
    return float(np.percentile(np.nan_to_num(open_beam), 90))


def _fill_borders_with_air(row: Row, start: int, stop: int) -> np.ndarray:
    """The row's values with air in the borders, in the views where air lies next to them.

    The lit columns are `start:stop`. If left out, the borders' rays would let the image smear into them.
    """
    values = row.values.copy()
    if stop - start < 8 or np.isnan(values).all():
        return values
    lit = fill_gaps(values[:, start:stop])
    if not (air := find_air(lit)) and row.open_beam is None:
        return values
    air_level = air.correction(however_small=True) if air else np.zeros((1, 1), np.float32)
    leeway = 4 * pixel_noise(lit) + _AIR_TOLERANCE * contrast_of(lit)
    for border, edge in (np.s_[:, :start], start), (np.s_[:, stop:], stop - 1):
        values[border] = np.where(np.abs(values[:, [edge]] - air_level) < leeway, air_level, np.nan)
    return values
