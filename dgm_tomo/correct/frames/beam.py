"""Rays that the beam does not reach: it was off, or a part of the rig stood in its way."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...prepare.air import DARK_LOG_DROP, band_means, find_air
from ...prepare.gaps import Runs, fill_gaps, mask_of, runs_of, wide_gaps
from ...prepare.stacks import FEWEST_COLUMNS
from ..evidence import AIR_SHARE
from ..fault import Fault, in_ranges
from ..rows import Row, Rows
from ..sampled import SampledRows
from .borders import lit_columns

_CLEAR_VIEWS = 25  # the percentage of the views, at least, that nothing hides
_STEP_VIEWS = 100  # a shadow comes within one part in so many of the views; a sheet darkens far more slowly
_BANDS = 32  # in which the detector is judged; one more band on each side of a shadow is its penumbra
_FASTEST_SHADOW = 6  # bands from one view to the next


@dataclass(frozen=True)
class LostBeam(Fault):
    """Views without beam, and parts of views that a rig hides. They are left out. `size` counts the views."""

    name, unit, treatment, in_frames = "beam", "views", "left out", True

    views: tuple[int, ...]  # that are wholly dark
    hidden: Runs = ()  # by view: the dark parts of others

    @classmethod
    def find(cls, sampled: SampledRows) -> Self | None:
        """The rays that are dark in most of the sampled rows, if there are any."""
        from scipy.ndimage import maximum_filter1d

        order, columns = np.argsort(sampled.geometry.angles, kind="stable"), sampled.shape[2]
        rows = [row for row in sampled.by_index.values() if np.isfinite(row.values).any()]
        votes = [dark for row in rows if (dark := _find_dark_rays(row, order)) is not None]
        if len(votes) <= len(rows) / 2:
            return None
        dark = maximum_filter1d(np.mean(votes, axis=0) >= 0.5, 2 * (columns // _BANDS + 1) + 1, axis=1)
        size, lost = int(dark.any(axis=1).sum()), dark.all(axis=1, keepdims=True)
        return cls(size, tuple(np.flatnonzero(lost).tolist()), runs_of(dark & ~lost)) if size else None

    def in_words(self) -> str:
        if self.hidden:
            views = sorted({*self.views, *(run[0] for run in self.hidden)})
            return f"a rig hides all or part of views {in_ranges(views)} (counted from 0)"
        noun, verb = ("view", "has") if len(self.views) == 1 else ("views", "have")
        return f"{noun} {in_ranges(self.views)} (counted from 0) {verb} no beam"

    def for_views(self, views: range) -> Self:
        dark = tuple(view - views.start for view in self.views if view in views)
        hidden = tuple(
            (view - views.start, start, stop) for view, start, stop in self.hidden if view in views
        )
        return replace(self, views=dark, hidden=hidden)

    def mend_row(self, rows: Rows, index: int) -> Row:
        row = rows.at(index)
        dark = mask_of(self.hidden, range(len(row.values)), row.values.shape[1])
        dark[list(self.views)] = True
        return row.without(dark)


def _find_dark_rays(row: Row, order: np.ndarray) -> np.ndarray | None:
    """The rays of a row that have no beam, or None. `order` sorts the views by their angles."""
    # A ray with no counts above the dark has no logarithm.
    unlit = np.zeros(row.values.shape, bool) if row.counts is None or row.gaps is None else row.gaps
    lit = np.flatnonzero(lit_columns(row) & (unlit.mean(axis=0) < 0.5) & np.isfinite(row.values).any(axis=0))
    if len(lit) < FEWEST_COLUMNS:
        return None
    values, unlit = (a if len(lit) == a.shape[1] else a[:, lit] for a in (row.values, unlit))
    if unlit.any():
        values = np.where(unlit, np.nanmax(values) + DARK_LOG_DROP * wide_gaps(unlit), values)
    bands = band_means(fill_gaps(values), _BANDS)[order]
    # Line integrals may be on any scale.
    contrast = 0.0 if row.counts is not None else float(np.median(np.ptp(bands, axis=1)))
    if (dark := _find_dark_bands(bands, max(DARK_LOG_DROP, contrast))) is None:
        return None
    band_of_column = np.searchsorted(lit[:-1], np.arange(row.values.shape[1])) * bands.shape[1] // len(lit)
    return dark[np.argsort(order)][:, band_of_column]


def _find_dark_bands(bands: np.ndarray, drop: float) -> np.ndarray | None:
    """Which of the line integrals (views, bands) are without beam, or None if none is.

    A post stands outside the field of view, so its shadow enters at one side of the detector and leaves at
    the other. Metal within the field reaches neither side.
    """
    from scipy.ndimage import binary_dilation, binary_propagation

    usual, floors = np.percentile(bands, _CLEAR_VIEWS, axis=0), bands.min(axis=1)
    lost = floors > np.percentile(floors, _CLEAR_VIEWS) + drop
    left, right = (np.minimum.accumulate(bands[:, ::k], axis=1)[:, ::k] - usual[::k][0] for k in (1, -1))
    dark = (np.maximum(left, right) > drop) & ~lost[:, None]
    clear = ~(lost | dark.any(axis=1))
    if clear.all() or clear.sum() <= 2:
        return None
    if dark.any():
        opaque = bands > max(np.median(bands[dark]) - drop / 2, usual.min() + drop)
        share = opaque[clear].any(axis=1).mean()
        # Where a side shows no air, the object's own metal may come into view. But that stays for long.
        is_air = usual[[0, -1]] < usual.min() + AIR_SHARE * drop
        touched = dark[:, [0, -1]].any(axis=0)
        crosses = dark[binary_dilation(lost)].any() or (touched.all() and share < _CLEAR_VIEWS / 100)
        if not (crosses or (is_air[touched].all() and find_air(bands[clear]))):
            dark[:] = False
        elif share < 0.5:  # a narrow shadow is followed across the detector, unless metal is as dark
            dark = binary_propagation(dark, np.ones((3, 2 * _FASTEST_SHADOW + 1), bool), opaque | dark)
    dark[lost] = True
    if not (views := dark.any(axis=1)).any():
        return None
    # The object may darken the sides too, but a sheet does so slowly, and a bar adds nothing to the sum.
    sides, step = bands[:, [0, -1]], len(bands) // _STEP_VIEWS + 1
    is_abrupt = np.abs(sides[step:] - sides[:-step]).max() > np.ptp(sides, axis=0).max() / 2
    added = (bands[views].mean(axis=1) - np.median(bands[clear].mean(axis=1))) / dark[views].mean(axis=1)
    return dark if is_abrupt and np.median(added) > drop / 2 else None
