"""How even a pilot's image is. Faults of the values hardly show in the residual, but they shade the image.

Parts of one material make narrow peaks in the histogram, which undoing the right fault sharpens.
"""

from collections.abc import Callable

import numpy as np

from ...penalties.description import typical_value
from ..evidence import AIR_SHARE, LEAST_EFFECT
from ..sampled import SampledRows

_LEAST_BINS, _MOST_BINS = 40, 112  # of the pilot: on fewer, all parts are edges
QUICK_STEPS = 6  # of a fit that need not converge


class Evenness:
    """The pilot's image of the richest row. The pilot is linear, so one fit tries a change at any size."""

    def __init__(self, sampled: SampledRows) -> None:
        self.pilot = sampled.quick_pilot(min(2 * sampled.scan.coverage.directions.directions, _MOST_BINS))
        self.sinogram = sampled.pilot_sinograms[sampled.richest_row]
        self.image, self.sums = self.fitted(self.pilot.binned(self.sinogram))
        self.is_absorption = np.abs(self.sinogram).max() < 15  # or else e^−y is no share of the light
        self.typical = typical_value(self.image)
        self.inside = self.image > AIR_SHARE * self.typical
        offsets = np.indices(self.image.shape) - (self.pilot.size - 1) / 2
        self.seen = np.hypot(*offsets) < self.pilot.size / 2 - 3  # all but the grid's margin

    @classmethod
    def of(cls, sampled: SampledRows) -> "Evenness | None":
        """That of the rows, or None if truncation or a missing wedge makes the image uneven anyway."""
        if not sampled.allows_pilots or sampled.extent.truncated or sampled.scan.coverage.is_short_arc:
            return None
        evenness = sampled.measured(cls)
        return evenness if evenness.inside.any() and evenness.pilot.bins.count >= _LEAST_BINS else None

    def fitted(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The smoothed image of binned `values`, and the sum of its residual in each view, less the mean."""
        from scipy.ndimage import gaussian_filter

        image, residual = self.pilot.fitted(values.astype(np.float32), QUICK_STEPS)
        sums = (residual * self.pilot.ray_weights).sum(axis=1, dtype=float)
        return gaussian_filter(image, 0.7), sums - sums.mean()

    def spread(self, values: np.ndarray) -> float:
        """1 / (Σp²)² of the histogram p: like a variance, but edges and small details hardly count."""
        percent = 100 * values / self.typical
        below, beyond = (np.floor(percent) - np.floor(percent.min())).astype(int), percent % 1
        counts = np.bincount(np.r_[below, below + 1], np.r_[1 - beyond, beyond])
        return float(np.sum(np.convolve(counts, [1, 2, 1]) ** 2)) ** -2


def best_size(unevenness: Callable[[float], float]) -> float:
    """The size up to 2 with the least `unevenness`, or 0 if that falls to the end, as on a smooth blob."""
    tried = {0.0: unevenness(0.0)}
    for size in np.geomspace(LEAST_EFFECT / 2, 2).tolist():
        tried[size] = unevenness(size)
        if tried[size] > 1.03 * min(tried.values()):
            break
    return best if (best := min(tried, key=tried.__getitem__)) < 2 else 0.0
