"""Exact scans on any orbit, with photon noise alone."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

import dgm_tomo as dt
import phantoms

CONE = 3.0  # the source's distance, in detector widths


@dataclass(frozen=True)
class OrbitScan:
    """A scan of one of `phantoms`' 3D objects. `orbit` has the keywords that a beam and a scanner share."""

    name: str
    orbit: dict[str, Any] = field(default_factory=dict)
    source: float = np.inf  # in detector widths
    turns: float = 1
    photons: float = 1e4
    shape: tuple[int, int, int] = (40, 150, 96)  # rows, views in a turn, columns

    @property
    def angles(self) -> np.ndarray:
        return np.arange(round(self.turns * self.shape[1])) * 2 * np.pi / self.shape[1]

    @property
    def thing(self) -> phantoms.Ellipsoids:
        rows, _, columns = self.shape
        if self.name.endswith("plate"):
            return phantoms.flat_plate(columns * (4 if self.name.startswith("wide") else 0.85), columns / 8)
        return getattr(phantoms, self.name)(columns, max(4, self.turns + 1) * rows)

    def beam(self, **orbit: Any) -> Any:
        """Its geometry, with any other keywords in place of its own."""
        if self.source == np.inf:
            return dt.ParallelBeam(self.angles, **self.orbit | orbit)
        return dt.ConeBeam(self.angles, self.source * self.shape[2], 0, **self.orbit | orbit)

    def data(self, **motion: Any) -> np.ndarray:
        rows, _, columns = self.shape
        beam: dict[str, Any] = {"source": self.source * columns, "cone": self.source < np.inf}
        exact = phantoms.Scanner(self.angles, rows, columns, **beam | self.orbit | motion).traced(self.thing)
        return phantoms.photon_noise(exact * 2 / columns, self.photons)

    def psnr(self, volume: np.ndarray, slices: int = 24) -> float:
        """In the volume's middle slices, within the field of view."""
        columns, slices = self.shape[2], min(slices, len(volume))
        truth = phantoms.Scanner(self.angles, slices, columns).truth(self.thing) * 2 / columns
        inside = np.hypot(*(np.indices(truth.shape[1:]) - (columns - 1) / 2)) < 0.47 * columns
        middle = volume[(len(volume) - slices) // 2 :][:slices]
        return phantoms.psnr(middle[:, inside], truth[:, inside])
