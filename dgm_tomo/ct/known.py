"""What is known of the object, beyond its data."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Material:
    """Of an object that is one material and voids. Lengths are in the geometry's unit."""

    value: float  # attenuation per unit length
    hardening: float  # a in y + a·y²
    outline: str  # circle, ellipse, hull or none
    widths: list[float]  # of a circle or an ellipse


@dataclass(frozen=True)
class Sheet:
    """In voxels. `height` is that of its middle above the axis, in the image."""

    thickness: float
    height: float

    def mask(self, size: int, pixel: float = 1) -> np.ndarray:
        """The share of each pixel that lies inside."""
        heights = (size - 1) / 2 - np.arange(size, dtype=np.float32)
        inside = self.thickness / 2 / pixel - np.abs(heights - np.float32(self.height / pixel)) + 0.5
        return np.broadcast_to(np.clip(inside, 0, 1)[:, None], (size, size))

    def width_seen(self, angles: np.ndarray, reach: float) -> float:
        """By a detector that reaches that far from the axis."""
        depth = self.thickness / 2 + abs(self.height)
        slopes = np.maximum(np.abs(np.cos(angles)), 1 / 3)  # steeper views would take an endless grid
        return float(2 * np.max((reach + depth * np.abs(np.sin(angles))) / slopes))
