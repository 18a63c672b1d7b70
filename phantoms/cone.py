"""Exact cone-beam scans of many ellipsoids, each traced only within its shadow. Lengths are in voxels."""

import math
from dataclasses import dataclass

import numba
import numpy as np

from .ellipsoids import Ellipsoids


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
        parts = np.array([[part.value, *part.middle, *part.radii, part.turn] for part in thing.parts])
        data = np.zeros((self.views, self.rows, self.columns), np.float32)
        beam = tuple(map(float, (self.source, self.off_center, self.off_level, self.roll)))
        for view, angle in zip(data, self.angles, strict=True):
            for part in parts:
                _add_shadow(part, angle, beam, samples, view)
        return np.ascontiguousarray(data.swapaxes(0, 1))

    def truth(self, thing: Ellipsoids, planes: int = 3) -> np.ndarray:
        heights = np.arange(self.rows)[:, None] - self.rows / 2 + (np.arange(planes) + 0.5) / planes
        return np.array(
            [
                np.mean([thing.cut(z).image(self.columns, samples=planes) for z in own], axis=0)
                for own in heights
            ]
        )


@numba.njit(cache=True, fastmath=True)
def _add_shadow(part: np.ndarray, angle: float, beam: tuple, samples: int, view: np.ndarray) -> None:
    (value, x, y, z, a, b, c, turn), (source, off_center, level, roll) = part, beam
    (rows, columns), cos, sin = view.shape, math.cos(angle - turn), math.sin(angle - turn)
    x, y = x * math.cos(turn) + y * math.sin(turn), y * math.cos(turn) - x * math.sin(turn)
    px, py, pz = (source * sin - x) / a, (-source * cos - y) / b, (level - z) / c
    depth, widest = source - x * sin + y * cos, max(a, b)
    s, t = (x * cos + y * sin) * source / depth, level + (z - level) * source / depth
    reach = min(2 * max(widest, c) * source / max(depth - widest, 1e-9) + 2, 1e6)
    cos_roll, sin_roll = math.cos(roll), math.sin(roll)
    first_u, first_v = -(columns - 1) / 2 - off_center, -(rows - 1) / 2
    row, column = t * cos_roll - s * sin_roll - first_v, s * cos_roll + t * sin_roll - first_u
    for i in range(max(int(row - reach), 0), min(int(row + reach) + 1, rows)):
        for k in range(samples * samples):
            up = i + first_v + (k // samples + 0.5) / samples - 0.5
            for j in range(max(int(column - reach), 0), min(int(column + reach) + 1, columns)):
                along = j + first_u + (k % samples + 0.5) / samples - 0.5
                u, v = along * cos_roll - up * sin_roll, up * cos_roll + along * sin_roll - level
                dx, dy, dz = (u * cos - source * sin) / a, (u * sin + source * cos) / b, v / c
                dd, pd = dx * dx + dy * dy + dz * dz, px * dx + py * dy + pz * dz
                inside = max(pd * pd - dd * (px * px + py * py + pz * pz - 1), 0.0)
                chord = 2 * math.sqrt(inside * (u * u + v * v + source * source)) / dd
                view[i, j] += value * chord / samples**2
