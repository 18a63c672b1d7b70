"""Rays that a dense part leaves with next to no photons."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..prepare.air import in_bands
from ..prepare.gaps import filled
from .evidence import Evidence
from .fault import Fault
from .rows import Row, Rows

_STARVED = 5.0  # photons
_ENOUGH = 40.0  # from here on a ray counts in full
_LEAST_SHARE = 0.001
_LEAST_RANGE = 20.0  # the usual ray's photons over a starved one's: a low dose throughout is no fault
_DOUBT = (
    "{:.2g}% of the rays are starved of photons, as behind metal. They count for little, but the dense parts' "
    "values are too low and streaks may remain: raise the dose or the energy, or try --penalty tv"
)


@dataclass(frozen=True)
class Starvation(Fault):
    name, unit, remedy, in_frames = "starvation", "% of rays", "weighted down", True

    photons: float  # where the line integral is 0

    @classmethod
    def find(cls, evidence: Evidence) -> Self | None:
        bands = [in_bands(sinogram) for sinogram in evidence.sinograms.values()]
        if not np.log(_LEAST_RANGE) < np.ptp(bands) < 20:
            return None
        rows = [row.values[:: len(row.values) // 256 + 1] for row in evidence.samples.values()]
        photons = _photons_in(np.concatenate(rows))
        counts = np.concatenate([photons * _smooth(_transmitted(values)) for values in rows])
        share = float(np.mean(counts < _STARVED))
        if share < _LEAST_SHARE or np.percentile(counts, 90) < _LEAST_RANGE * _STARVED:
            return None
        return cls(100 * share, photons)

    def in_words(self) -> str:
        return f"{self.size:.2g}% of the rays are starved, with under {_STARVED:.0f} photons"

    def mended(self, rows: Rows, index: int) -> Row:
        row = rows.at(index)
        counts = self.photons * _transmitted(row.values)
        around = _smooth(counts)
        if np.isnan(row.values).all() or around.min() >= _ENOUGH:
            return row
        trust, starved = np.minimum(around / _ENOUGH, 1), around < _STARVED
        # The logarithm of a few photons is wild, and that of none is missing: borrow the neighbours'.
        pooled = trust**_POOL * counts + (1 - trust**_POOL) * np.maximum(around, 0.3)
        values = np.where(
            np.isnan(row.values) & ~starved, np.nan, -np.log(np.maximum(pooled, 0.3) / self.photons)
        )
        gaps = None if row.gaps is None else row.gaps & ~starved
        return dataclasses.replace(
            row.with_values(values), gaps=gaps, trust=np.maximum(trust, _FLOOR) ** _POW
        )

    def doubts(self) -> list[str]:
        return [_DOUBT.format(self.size)]


_POOL, _FLOOR, _POW = 1, 0.01, 1


def _transmitted(values: np.ndarray) -> np.ndarray:
    """A missing value among dark ones is a ray without a photon."""
    return np.exp(-filled(values))


def _smooth(values: np.ndarray) -> np.ndarray:
    from scipy.ndimage import gaussian_filter1d

    return gaussian_filter1d(values, 1.0, axis=1, mode="nearest")


def _photons_in(values: np.ndarray) -> float:
    """From the noise where it is counting noise for certain: in dim rays that are not yet starved."""
    transmitted = _transmitted(values)
    means = (transmitted[:, :-2] + transmitted[:, 1:-1] + transmitted[:, 2:]).ravel() / 3
    ripples = np.abs(np.diff(transmitted, 2, axis=1)).ravel() / np.sqrt(6 * np.maximum(means, 1e-30))
    classes = np.floor(np.log(np.maximum(means, 1e-30)))
    levels = [k for k in np.unique(classes) if np.count_nonzero(classes == k) > 200]
    # An object's own detail only adds to the ripples, and starved rays are too often equal.
    found = [(1.4826 * np.median(ripples[classes == k]) + 1e-9) ** -2 for k in levels]
    return float(
        max(
            (n for n, k in zip(found, levels, strict=True) if n * np.exp(k) > 2 * _STARVED and n < 1e12),
            default=1e12,
        )
    )
