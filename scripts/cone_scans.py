"""Simulated cone-beam scans of objects that are longer than the detector."""

import numpy as np
from common import measured

import dgm_tomo as dt
import phantoms

SOURCE = 2.93  # detector widths from the axis: a half angle of 10°


def long_object(name: str, size: int) -> phantoms.Ellipsoids:
    if name == "smooth":
        return phantoms.asymmetric_3d(size, 2 * size)
    if name == "foam":
        return phantoms.foam_3d(size, 1.3 * size, seed=3)
    grains = phantoms.grains_3d(size, 1.3 * size, seed=3)
    rod = phantoms.Ellipsoid(0.5, (0, 0, 0), (0.47 * size, 0.47 * size, 100 * size))
    return {"loose grains": grains, "grains in a rod": phantoms.Ellipsoids([rod, *grains.parts])}[name]


class ConeScan:
    """A full turn at 10⁴ photons on a square detector, with its geometry as an object and as flags."""

    def __init__(self, name: str, size: int, views: int) -> None:
        self.name, self.size, self.thing = name, size, long_object(name, size)
        self.scanner = phantoms.ConeScanner(views, size, size, SOURCE * size)
        self.data = measured(self.scanner.integrals(self.thing) * (2 / size), 1e4)
        self.beam = dt.ConeBeam(self.scanner.angles, self.scanner.source, 0)
        self.flags = f"--angles 0:360 --geometry cone --source-distance {SOURCE * size} --detector-distance 0"

    def truth(self) -> np.ndarray:
        return self.scanner.truth(self.thing).astype(np.float32) * (2 / self.size)

    def scores(self, volume: np.ndarray, truth: np.ndarray) -> np.ndarray:
        """The PSNR in the body, and in the last four slices' worth of voxels that every view sees."""
        middle = (self.size - 1) / 2
        radius = np.hypot(*(np.indices(volume.shape[1:]) - middle))
        heights = np.abs(np.arange(self.size) - middle)[:, None, None]
        # Rows between the detector's edge and the farthest place that a voxel casts on.
        margin = middle - heights / (1 - radius / self.scanner.source)
        inside, squares = radius < 0.48 * self.size, (volume - truth) ** 2
        parts = inside & (margin >= 4), inside & (margin >= 0) & (margin < 4)
        return np.array([10 * np.log10(np.ptp(truth) ** 2 / squares[part].mean()) for part in parts])
