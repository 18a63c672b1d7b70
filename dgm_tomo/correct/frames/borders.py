"""Parts of the detector that lie outside the beam."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...prepare.air import contrast_of, faded_columns, find_air, pixel_noise
from ...prepare.gaps import fill_gaps
from ...prepare.stacks import FEWEST_COLUMNS
from ..evidence import AIR_TOLERANCE
from ..fault import Fault
from ..rows import Row, Rows
from ..sampled import QUICK_VIEWS, SampledRows

_UNLIT_COLUMN_SHARE = 0.1  # of the row's open beam
_UNLIT_ROW_SHARE = 0.01  # of the brightest sampled row's open beam
_MISSING_SHARE = 0.25  # without flats: of an unlit column's values, which are below the dark by chance
_BORDER_NOISE_RATIO = 4.0  # without flats: a border's noise over that of lit columns


@dataclass(frozen=True)
class Borders(Fault):
    """Columns at the detector's sides that get little or no beam. They are left out, or taken as air."""

    name, unit, treatment, in_frames = "borders", "columns", "left out, or taken as air", True

    left: int  # columns
    right: int
    dimmest: float  # a row with less beam than this has none

    @classmethod
    def find(cls, sampled: SampledRows) -> Self | None:
        """The median widths of the sampled rows' borders, from the flats or else from the views."""
        rows = list(sampled.by_index.values())
        beams = {row: _beam_brightness(row.open_beam) for row in rows if row.open_beam is not None}
        dimmest = _UNLIT_ROW_SHARE * max(beams.values(), default=0)
        from_flats = [_widths_from_flats(row) for row, beam in beams.items() if beam > dimmest]
        left, right = map(int, np.median(from_flats or list(map(_widths_from_views, rows)), axis=0))
        return cls(left + right, left, right, dimmest) if left or right else None

    def in_words(self) -> str:
        return f"{self.left} columns on the left and {self.right} on the right are outside the beam"

    def mend_row(self, rows: Rows, index: int) -> Row:
        row = rows.at(index)
        left, right = (self.left, self.right) if row.open_beam is None else _widths_from_flats(row)
        if row.open_beam is not None and _beam_brightness(row.open_beam) <= self.dimmest:
            left = row.values.shape[1]
        columns = np.arange(row.values.shape[1])
        row = row.without((columns < left) | (columns >= len(columns) - right))
        return row.with_values(_fill_borders_with_air(row, left, len(columns) - right))


def lit_columns(row: Row) -> np.ndarray:
    """Which columns of a row get the beam, as far as its flats tell."""
    if row.open_beam is None:
        return np.ones(row.values.shape[1], bool)
    return row.open_beam > _UNLIT_COLUMN_SHARE * _beam_brightness(row.open_beam)


def _widths_from_flats(row: Row) -> tuple[int, int]:
    """The numbers of unlit columns on the left and right. A single one is a gap like any other."""
    left, right = (int(np.argmax(lit_columns(row)[::side])) for side in (1, -1))
    return (left, right) if left + right > 1 else (0, 0)


def _widths_from_views(row: Row) -> tuple[int, int]:
    """The numbers of unlit columns on the left and right, for a scan without flats.

    The counts fade there, or the line integrals are far noisier than in the next columns.
    """
    views = row.values[:: len(row.values) // QUICK_VIEWS + 1]
    missing = np.isnan(views)
    if min(views.shape) < FEWEST_COLUMNS or missing.mean() > 0.5:
        return 0, 0
    faded = (0, 0) if row.counts is None else faded_columns(fill_gaps(row.counts))
    views = np.where(missing, np.nanmedian(views), views) if missing.any() else views
    scatter = np.median(np.abs(np.diff(views, 2, axis=0)), axis=0)
    scatter[missing.mean(axis=0) > _MISSING_SHARE] = np.inf
    # An edge that moves scatters too, by a share of the contrast.
    least = _BORDER_NOISE_RATIO * max(np.median(scatter), AIR_TOLERANCE * contrast_of(views))

    def noisy_width(scatter: np.ndarray) -> int:
        count = int(np.argmin(scatter > least))
        border, beside = scatter[:count], scatter[count:][:2].min()
        return count if np.isfinite(border).any() and border.min() > _BORDER_NOISE_RATIO * beside else 0

    return max(faded[0], noisy_width(scatter)), max(faded[1], noisy_width(scatter[::-1]))


def _beam_brightness(open_beam: np.ndarray) -> float:
    """The open beam in the bright part of a row."""
    return float(np.percentile(np.nan_to_num(open_beam), 90))


def _fill_borders_with_air(row: Row, start: int, stop: int) -> np.ndarray:
    """The row's values with air in the borders, in the views where air lies next to them.

    The lit columns are `start:stop`. If left out, the borders' rays would let the image smear into them.
    """
    values = row.values.copy()
    if stop - start < FEWEST_COLUMNS or np.isnan(values).all():
        return values
    lit = fill_gaps(values[:, start:stop])
    if not (air := find_air(lit)) and row.open_beam is None:
        return values
    air_level = air.correction(however_small=True) if air else np.zeros((1, 1), np.float32)
    leeway = 4 * pixel_noise(lit) + AIR_TOLERANCE * contrast_of(lit)
    for border, edge in (np.s_[:, :start], start), (np.s_[:, stop:], stop - 1):
        values[border] = np.where(np.abs(values[:, [edge]] - air_level) < leeway, air_level, np.nan)
    return values
