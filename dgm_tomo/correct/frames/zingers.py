"""Pixels that a stray ray struck, in single views."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...prepare.air import pixel_noise
from ...prepare.counts import is_saturated
from ...prepare.gaps import filled
from ..fault import Fault
from ..rows import Row, Rows
from ..sampled import SampledRows

_CHANCE = 5.0  # times the noise
_ROUGHNESS = 3.0  # times the range of the neighbours
_ONE_SIDED = 5.0
_BY_CHANCE = 0.2  # of the contrast: the depth of a gap between grains that opens for one view
_LEAST_DEPTH = 0.05  # of the object's contrast
# Views and columns. A zinger can be a few pixels wide, but is gone in the next view.
_AROUND = np.array([(-1, -1), (-1, 0), (-1, 1), (1, -1), (1, 0), (1, 1), (0, -2), (0, 2)])
_Spikes = tuple[np.ndarray, np.ndarray, np.ndarray]  # views, columns, and the neighbours' values


@dataclass(frozen=True)
class Zingers(Fault):
    name, unit, treatment, in_frames = "zingers", "% of pixels", "repaired", True

    least_depth: float
    saturated: bool

    @classmethod
    def find(cls, sample: SampledRows) -> Self | None:
        least, sinograms = _LEAST_DEPTH * sample.contrast, list(sample.sinograms.values())
        if min(sample.shape[1:]) < 8:
            return None
        spikes = [_spikes(sinogram, least) for sinogram in sinograms]
        count = sum(len(views) for views, _, _ in spikes)

        # Noise and fine detail stand out both ways, and a zinger only as a bright spot.
        def stand_out() -> bool:
            sparseness = max(sample.shape[2] / sample.shape[1] / 1.5, 1)
            chance = (_BY_CHANCE * sparseness * sample.contrast) ** 2
            excess = _energy(sinograms, spikes) / _ONE_SIDED - chance
            opposites = [-sinogram for sinogram in sinograms] if excess > 0 else []
            return excess > _energy(opposites, [_spikes(sinogram, least) for sinogram in opposites])

        if not ((count and stand_out()) or "zingers" in sample.options.corrections.named):
            return None
        pairs = zip(sample.samples.values(), spikes, strict=True)
        saturated = any(is_saturated(row.counts[at[:2]]).any() for row, at in pairs if row.counts is not None)
        return cls(100 * count / np.size(sinograms), least, saturated)

    def in_words(self) -> str:
        return f"zingers{' or lone saturated pixels' * self.saturated} in {self.size:.2g}% of the values"

    def mended(self, rows: Rows, index: int) -> Row:
        row = rows.at(index)
        values, whole = row.values, filled(row.values).copy()
        for _ in range(2):  # zingers side by side hide each other
            views, columns, usual = _spikes(whole, self.least_depth)
            whole[views, columns] = usual
        counts = None if row.counts is None else np.where(whole > values, 0, row.counts)
        return dataclasses.replace(row, values=np.where(np.isnan(values), values, whole), counts=counts)


def _energy(sinograms: list[np.ndarray], spikes: list[_Spikes]) -> float:
    pairs = zip(sinograms, spikes, strict=True)
    return sum(float(np.sum((usual - a[views, columns]) ** 2)) for a, (views, columns, usual) in pairs)


def _spikes(sinogram: np.ndarray, least: float) -> _Spikes:
    least = max(least, _CHANCE * pixel_noise(sinogram), 1e-30)
    padded = np.pad(sinogram, ((1, 1), (2, 2)), "reflect")
    candidates = np.flatnonzero(padded[:-2, 2:-2] + padded[2:, 2:-2] - 2 * sinogram > least)
    views, columns = np.divmod(candidates, sinogram.shape[1])
    own, around = sinogram[views, columns], padded[views + 1 + _AROUND[:, :1], columns + 2 + _AROUND[:, 1:]]
    ranked = np.sort(around, axis=0)
    usual = (ranked[3] + ranked[4]) / 2
    has_one_neighbour = (views == 0) | (views == len(sinogram) - 1)
    struck = usual - own > least * (1 + 5 * has_one_neighbour) + _ROUGHNESS * (ranked[-2] - ranked[2])
    # Where the views differ much, as at an edge, only the view's own pixels can tell.
    left, right = (padded[views + 1, columns + 2 + step] for step in (-1, 1))
    between, bend = (left + right) / 2, np.abs(left + right - around[6] - around[7])
    alone = np.minimum(left, right) - own > least + bend + np.abs(left - right) / 2
    alone &= np.minimum(around[1], around[4]) - own > least / 2
    found = struck | alone
    return views[found], columns[found], np.where(alone, between, usual)[found]
