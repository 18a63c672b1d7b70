"""Zingers: pixels that a stray photon made far too bright, in single views."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...prepare.air import pixel_noise
from ...prepare.counts import is_saturated
from ...prepare.gaps import fill_gaps
from ...prepare.stacks import FEWEST_COLUMNS
from ..evidence import LEAST_EFFECT
from ..fault import Fault
from ..rows import Row, Rows
from ..sampled import SampledRows

_ZINGER_SIGMAS = 5.0  # a zinger's least depth, in standard deviations of the noise
_NEIGHBOUR_RANGES = 3.0  # the depth that it needs beyond that, in ranges of its neighbours' values
_MIN_ENERGY_RATIO = 5.0  # of the bright spots over the dark ones
_CHANCE_DEPTH_SHARE = 0.2  # of the contrast: the depth of a gap between grains that opens for one view


@dataclass(frozen=True)
class Zingers(Fault):
    """Zingers, which are dips in the line integrals. Each is replaced from its neighbours."""

    name, unit, treatment, in_frames = "zingers", "% of pixels", "repaired", True

    least_depth: float  # as a line integral
    saturated: bool  # whether any of them is a saturated pixel

    @classmethod
    def find(cls, sampled: SampledRows) -> Self | None:
        """The zingers, if they are named, or if bright spots far outweigh dark ones, as noise never does."""
        (_, view_count, columns), least = sampled.shape, LEAST_EFFECT * sampled.contrast
        if min(view_count, columns) < FEWEST_COLUMNS:
            return None
        spikes = [_find_spikes(sinogram, least) for sinogram in sampled.sinograms.values()]
        depths = np.concatenate([depths for _, depths in spikes])
        # With fewer views than the detector calls for, gaps open by chance more often.
        chance = _CHANCE_DEPTH_SHARE * max(columns / view_count / (np.pi / 2), 1) * sampled.contrast
        excess = np.sum(depths**2) / _MIN_ENERGY_RATIO - chance**2
        dark = (np.sum(_find_spikes(-sinogram, least)[1] ** 2) for sinogram in sampled.sinograms.values())
        if not ("zingers" in sampled.options.corrections.named or (excess > 0 and excess > sum(dark))):
            return None
        pairs = zip(sampled.by_index.values(), spikes, strict=True)
        struck = [row.counts[at] for row, (at, _) in pairs if row.counts is not None]
        saturated = any(is_saturated(counts).any() for counts in struck)
        return cls(100 * len(depths) / (len(spikes) * view_count * columns), least, saturated)

    def in_words(self) -> str:
        kinds = "zingers or lone saturated pixels" if self.saturated else "zingers"
        return f"{kinds} in {self.size:.2g}% of the values"

    def mend_row(self, rows: Rows, index: int) -> Row:
        row = rows.at(index)
        values, repaired = row.values, fill_gaps(row.values).copy()
        for _ in range(2):  # zingers side by side hide each other
            places, depths = _find_spikes(repaired, self.least_depth)
            repaired[places] += depths
        counts = None if row.counts is None else np.where(repaired > values, 0, row.counts)
        return replace(row, values=np.where(np.isnan(values), values, repaired), counts=counts)


def _find_spikes(sinogram: np.ndarray, least: float) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """The views and columns of the values that lie at least `least` below their neighbours, and how far."""
    least = max(least, _ZINGER_SIGMAS * pixel_noise(sinogram), 1e-30)
    padded = np.pad(sinogram, ((1, 1), (2, 2)), "reflect")
    candidates = np.flatnonzero(padded[:-2, 2:-2] + padded[2:, 2:-2] - 2 * sinogram > least)
    views, columns = np.divmod(candidates, sinogram.shape[1])
    own = sinogram[views, columns]
    before, after = ([padded[views + 1 + k, columns + 2 + step] for step in (-1, 0, 1)] for k in (-1, 1))
    far_left, left, right, far_right = (padded[views + 1, columns + 2 + step] for step in (-2, -1, 1, 2))
    # A zinger can be a few pixels wide, but is gone in the next view. The end views have only one neighbour.
    ranked = np.sort([*before, *after, far_left, far_right], axis=0)
    usual, is_end = (ranked[3] + ranked[4]) / 2, (views == 0) | (views == len(sinogram) - 1)
    struck = usual - own > least * (1 + 5 * is_end) + _NEIGHBOUR_RANGES * (ranked[-2] - ranked[2])
    # Where the views differ much, as at an edge, only the view's own pixels can tell.
    bend = np.abs(left + right - far_left - far_right) + np.abs(left - right) / 2
    alone = (np.minimum(left, right) - own > least + bend) & (
        np.minimum(before[1], after[1]) - own > least / 2
    )
    found = struck | alone
    return (views[found], columns[found]), (np.where(alone, (left + right) / 2, usual) - own)[found]
