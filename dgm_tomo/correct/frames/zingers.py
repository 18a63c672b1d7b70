"""Zingers: pixels that a stray photon made far too bright, in single views."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...prepare.air import pixel_noise
from ...prepare.counts import is_saturated
from ...prepare.gaps import fill_gaps
from ..fault import Fault
from ..rows import Row, Rows
from ..sampled import SampledRows

_ZINGER_SIGMAS = 5.0  # a zinger's least depth, in standard deviations of the noise
_NEIGHBOUR_RANGES = 3.0  # the depth that it needs beyond that, in ranges of its neighbours' values
_MIN_ENERGY_RATIO = 5.0  # of the bright spots over the dark ones
_CHANCE_DEPTH_SHARE = 0.2  # of the contrast: the depth of a gap between grains that opens for one view
_MIN_DEPTH_SHARE = 0.05  # of the contrast
# In views and columns. A zinger can be a few pixels wide, but is gone in the next view.
_NEIGHBOUR_OFFSETS = np.array([(-1, -1), (-1, 0), (-1, 1), (1, -1), (1, 0), (1, 1), (0, -2), (0, 2)])
_Spikes = tuple[np.ndarray, np.ndarray, np.ndarray]  # views, columns, and the neighbours' values


@dataclass(frozen=True)
class Zingers(Fault):
    """Zingers, which are dips in the line integrals. Each is replaced from its neighbours."""

    name, unit, treatment, in_frames = "zingers", "% of pixels", "repaired", True

    least_depth: float  # as a line integral
    saturated: bool  # whether any of them is a saturated pixel

    @classmethod
    def find(cls, sampled: SampledRows) -> Self | None:
        """The zingers, if bright spots far outweigh dark ones or the user named this correction."""
        min_depth, sinograms = _MIN_DEPTH_SHARE * sampled.contrast, list(sampled.sinograms.values())
        if min(sampled.shape[1:]) < 8:
            return None
        spikes = [_find_spikes(sinogram, min_depth) for sinogram in sinograms]
        count = sum(len(views) for views, _, _ in spikes)

        # Noise and fine detail stand out both ways, and a zinger only as a bright spot.
        def bright_spots_dominate() -> bool:
            sparseness = max(sampled.shape[2] / sampled.shape[1] / 1.5, 1)
            chance = (_CHANCE_DEPTH_SHARE * sparseness * sampled.contrast) ** 2
            excess = _spike_energy(sinograms, spikes) / _MIN_ENERGY_RATIO - chance
            opposites = [-sinogram for sinogram in sinograms] if excess > 0 else []
            return excess > _spike_energy(
                opposites, [_find_spikes(sinogram, min_depth) for sinogram in opposites]
            )

        if not ((count and bright_spots_dominate()) or "zingers" in sampled.options.corrections.named):
            return None
        pairs = zip(sampled.by_index.values(), spikes, strict=True)
        saturated = any(is_saturated(row.counts[at[:2]]).any() for row, at in pairs if row.counts is not None)
        return cls(100 * count / np.size(sinograms), min_depth, saturated)

    def in_words(self) -> str:
        kinds = "zingers or lone saturated pixels" if self.saturated else "zingers"
        return f"{kinds} in {self.size:.2g}% of the values"

    def mend_row(self, rows: Rows, index: int) -> Row:
        row = rows.at(index)
        values, repaired = row.values, fill_gaps(row.values).copy()
        for _ in range(2):  # zingers side by side hide each other
            views, columns, usual = _find_spikes(repaired, self.least_depth)
            repaired[views, columns] = usual
        counts = None if row.counts is None else np.where(repaired > values, 0, row.counts)
        return dataclasses.replace(row, values=np.where(np.isnan(values), values, repaired), counts=counts)


def _find_spikes(sinogram: np.ndarray, min_depth: float) -> _Spikes:
    """The values that lie at least `min_depth` below their neighbours, and what to put in their place."""
    min_depth = max(min_depth, _ZINGER_SIGMAS * pixel_noise(sinogram), 1e-30)
    padded = np.pad(sinogram, ((1, 1), (2, 2)), "reflect")
    candidates = np.flatnonzero(padded[:-2, 2:-2] + padded[2:, 2:-2] - 2 * sinogram > min_depth)
    views, columns = np.divmod(candidates, sinogram.shape[1])
    own = sinogram[views, columns]
    around = padded[views + 1 + _NEIGHBOUR_OFFSETS[:, :1], columns + 2 + _NEIGHBOUR_OFFSETS[:, 1:]]
    ranked = np.sort(around, axis=0)
    usual = (ranked[3] + ranked[4]) / 2
    has_one_neighbour = (views == 0) | (views == len(sinogram) - 1)
    struck = usual - own > min_depth * (1 + 5 * has_one_neighbour) + _NEIGHBOUR_RANGES * (
        ranked[-2] - ranked[2]
    )
    # Where the views differ much, as at an edge, only the view's own pixels can tell.
    left, right = (padded[views + 1, columns + 2 + step] for step in (-1, 1))
    between, bend = (left + right) / 2, np.abs(left + right - around[6] - around[7])
    alone = np.minimum(left, right) - own > min_depth + bend + np.abs(left - right) / 2
    alone &= np.minimum(around[1], around[4]) - own > min_depth / 2
    found = struck | alone
    return views[found], columns[found], np.where(alone, between, usual)[found]


def _spike_energy(sinograms: list[np.ndarray], spikes: list[_Spikes]) -> float:
    """The sum of the spikes' squared depths."""
    pairs = zip(sinograms, spikes, strict=True)
    return sum(float(np.sum((usual - a[views, columns]) ** 2)) for a, (views, columns, usual) in pairs)
