"""Which lines a scan measures, and how often."""

import math

import numpy as np

from ..prepare.arcs import arc_of
from ..projectors.geometry import DivergentBeam, Geometry, VectorBeam, source_in_voxels


class Coverage:
    """`directions` folds parallel views onto half a turn; `turn` never does."""

    def __init__(self, geometry: Geometry, columns: int, center: float) -> None:
        parallel = not isinstance(geometry, DivergentBeam)
        if isinstance(geometry, VectorBeam):
            parallel = geometry.kind.startswith("parallel")
        self.turn = arc_of(geometry.angles, 2 * np.pi)
        self.directions = arc_of(geometry.angles, np.pi) if parallel else self.turn
        self._places = np.arange(columns) - center
        self._fan_angles = np.arctan(self._places / source_in_voxels(geometry))
        self.near, self.reach = sorted([center + 0.5, columns - 0.5 - center])

        arc = self.directions
        # The share of a half turn that no view sees.
        self.missing = 0.0 if arc.closed else max(0.0, 1 - arc.length / np.pi)
        # The frequency up to which neighbouring views overlap; a fan's opposite rays lie between them.
        self.sampled = 2 / (arc.step * columns) * (2 if arc.closed and not parallel else 1)

    @property
    def allows_half_acquisition(self) -> bool:
        return self.turn.closed and self.reach > 1.25 * self.near

    def ray_weights(self, half_acquisition: bool) -> np.ndarray:
        """Each ray's share of its line, so that all parts of the image converge alike."""
        turn = self.turn
        if not half_acquisition and (self.directions is not turn or turn.closed):
            return self.directions.shares()[:, None]
        opposite_places = (turn.places[:, None] + np.pi - 2 * self._fan_angles) % (2 * np.pi)
        own, opposite = self._along_arc(turn.places[:, None]), self._along_arc(opposite_places)
        if half_acquisition:
            own, opposite = own * self._across(self._places), opposite * self._across(-self._places)
        # Smooth across the detector, or the ramp filter would turn the steps into streaks.
        return turn.shares()[:, None] * own / (own + opposite)

    def _along_arc(self, places: np.ndarray) -> np.ndarray:
        if self.turn.closed:
            return np.ones_like(places)
        margin = self.turn.step / 2
        inside = np.minimum(places + margin, self.turn.length - margin - places)
        return smooth_rise(inside / min(math.radians(20), self.turn.length / 2))

    def _across(self, places: np.ndarray) -> np.ndarray:
        inside = np.minimum(places - self._places[0], self._places[-1] - places) + 0.5
        return smooth_rise(inside / max(2 * self.near, 1))


def smooth_rise(x: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(x, 0, 1)) ** 2
