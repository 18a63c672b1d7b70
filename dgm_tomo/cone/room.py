"""Where a slab's arrays are kept."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..projectors import devices
from ..solver.arrays import Array
from ..solver.paged import Paged


@dataclass(frozen=True)
class Room:
    """In files in `folder`, or else on `gpu`, or else in memory."""

    folder: Path | None
    gpu: int | None

    def zeros(self, shape: tuple[int, ...]) -> Array:
        return Paged(shape, self.folder) if self.folder else self.near(np.zeros(shape, np.float32))

    def near(self, values: np.ndarray) -> Array:
        """In the form that a part of an array has once it is taken out."""
        values = np.asarray(values, np.float32)
        return values if self.folder else devices.upload(values, self.gpu)
