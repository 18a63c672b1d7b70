"""Exact cone-beam scans with evenly spaced views. Lengths are in voxels."""

import math
from dataclasses import dataclass

import numpy as np

from .ellipsoids import Ellipsoids, _within_pixel
from .scanner import Scanner
from .tracer import trace


@dataclass(frozen=True)
class ConeScanner:
    """As `cone_rays`. With a positive `roll`, in radians, the axis moves to higher columns in higher rows."""

    views: int
    rows: int
    columns: int
    source: float
    off_center: float = 0.0
    off_level: float = 0.0  # the source's row, from the middle one
    roll: float = 0.0
    arc: float = 2 * math.pi

    @property
    def angles(self) -> np.ndarray:
        return np.arange(self.views) * self.arc / self.views

    def integrals(self, thing: Ellipsoids, samples: int = 2) -> np.ndarray:
        center, within = (self.columns - 1) / 2 + self.off_center, _within_pixel(samples)
        scanner = Scanner(
            self.angles,
            self.rows,
            self.columns,
            center,
            self.source,
            self.roll,
            cone=True,
            level=self.off_level,
        )
        return trace(scanner, thing, within, within)

    def truth(self, thing: Ellipsoids, planes: int = 3) -> np.ndarray:
        heights = np.arange(self.rows)[:, None] - self.rows / 2 + (np.arange(planes) + 0.5) / planes
        return np.array(
            [
                np.mean([thing.cut(z).image(self.columns, samples=planes) for z in own], axis=0)
                for own in heights
            ]
        )
