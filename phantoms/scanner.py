"""A scanner that can be misaligned, with exact line integrals of 3D objects."""

import itertools
from dataclasses import dataclass

import numpy as np

from .ellipsoids import Ellipsoid, Ellipsoids
from .tracer import trace

_OFFSETS = (-1 / 3, 0, 1 / 3), (-0.25, 0.25)  # within a pixel: along the row, and across it


@dataclass(frozen=True, eq=False)
class Scanner:
    """A parallel beam, or a fan if `source` gives its distance from the axis. Lengths are in pixels there."""

    angles: np.ndarray
    rows: int
    columns: int
    center: float | None = None
    source: float = np.inf
    tilt: float = 0.0  # radians; the axis moves to higher columns in higher rows
    across: np.ndarray | float = 0.0  # the object's shift in each view, in pixels
    along: np.ndarray | float = 0.0
    cone: bool = False  # whether the rays also spread over the rows
    level: float = 0.0  # the source's row in a cone, from the middle one
    lean: float = 0.0  # radians; the axis moves away from the source in higher rows
    pitch: float = 0.0  # the object's travel towards higher rows in one turn
    curved: bool = False  # whether the detector is an arc about the source

    @property
    def axis(self) -> float:
        """The axis's column in the middle row."""
        return (self.columns - 1) / 2 if self.center is None else self.center

    def places(self, du: float, dv: float) -> tuple[np.ndarray, np.ndarray]:
        """How far this point of each pixel (rows, columns) lies across the axis, and along it."""
        u, v = np.arange(self.columns) - self.axis + du, np.arange(self.rows) - (self.rows - 1) / 2 + dv
        u, v = np.broadcast_arrays(u, v[:, None])
        return u * np.cos(self.tilt) - v * np.sin(self.tilt), u * np.sin(self.tilt) + v * np.cos(self.tilt)

    def shifts(self) -> tuple[np.ndarray, np.ndarray]:
        """The object's shift in each view, across the axis and along it."""
        turns = (self.angles - (self.angles.min() + self.angles.max()) / 2) / (2 * np.pi)
        return np.broadcast_to(self.across, turns.shape), self.along + self.pitch * turns

    def traced(self, thing: Ellipsoids) -> np.ndarray:
        """The line integrals (rows, views, columns), by the compiled tracer."""
        return trace(self, thing, *_OFFSETS)

    def integrals(self, thing: Ellipsoids) -> np.ndarray:
        """As `traced`. Where each ray stays in one slice, they come from a slower formula for ellipses.

        The two differ only by rounding. But that changes the noise that a seed draws, and the ideal
        instrument's scans must stay the same for figures to be compared between releases.
        """
        if self.cone or self.lean or self.curved:
            return self.traced(thing)
        offsets = list(itertools.product(*_OFFSETS))
        return np.mean([self._through(thing, *offset) for offset in offsets], axis=0)

    def truth(self, thing: Ellipsoids, size: int | None = None) -> np.ndarray:
        heights = np.arange(self.rows) - (self.rows - 1) / 2
        planes = [
            [thing.cut(z + dz).image(size or self.columns, samples=3) for dz in _OFFSETS[1]] for z in heights
        ]
        return np.mean(planes, axis=1)

    def _through(self, thing: Ellipsoids, du: float, dv: float) -> np.ndarray:
        u, v = (place[:, None] for place in self.places(du, dv))
        (across, along), fan = self.shifts(), np.arctan(u / self.source)
        # Each ray is the line x cos φ + y sin φ = s in the plane z.
        phi, s, z = (
            np.ascontiguousarray(part, np.float32)
            for part in np.broadcast_arrays(
                self.angles[:, None] - fan,
                (u - across[:, None]) * np.cos(fan),
                v - along[:, None],
            )
        )
        total, cos, sin = np.zeros_like(s), np.cos(phi), np.sin(phi)
        for part in thing.parts:
            (x, y, height), (a, b, c) = map(float, part.middle), map(float, part.radii)
            distance = s - x * cos - y * sin
            hit = np.nonzero((np.abs(distance) < max(a, b)) & (np.abs(z - height) < c))
            squared_width = b**2 + (a**2 - b**2) * np.cos(phi[hit] - part.turn) ** 2
            inside = 1 - ((z[hit] - height) / c) ** 2 - distance[hit] ** 2 / squared_width
            total[hit] += 2 * part.value * a * b * np.sqrt(np.maximum(inside, 0) / squared_width)
        return total


def rod(size: float, height: float, seed: int = 0, radius: float = 0.8) -> Ellipsoids:
    """A long rod, a little off the axis, with pores and grains of several densities."""
    random, reach = np.random.default_rng(seed), radius * size / 2
    middle = random.uniform(-0.03, 0.03, 2) * size
    balls = np.empty((0, 4))
    for _ in range(int(40 + 250 * height / size)):
        r = random.uniform(0.04, 0.2) * reach
        ball = np.array([*random.uniform(-reach, reach, 2), random.uniform(-1, 1) * (height / 2 + r), r])
        gaps = np.linalg.norm(balls[:, :3] - ball[:3], axis=1) - balls[:, 3] - r
        if np.hypot(*ball[:2]) + r < 0.95 * reach and np.all(gaps > 0):
            balls = np.vstack([balls, ball])
    parts = [
        Ellipsoid(random.choice([-1, -1, -0.4, 0.4, 1]), (*(middle + ball[:2]), ball[2]), [ball[3]] * 3)
        for ball in balls
    ]
    return Ellipsoids([Ellipsoid(1, (*middle, 0), (reach, reach, 1e3 * size)), *parts])


def tube(size: float, height: float, seed: int = 0) -> Ellipsoids:
    """Two walls that are concentric with the axis, around a small rod."""
    walls = [(1.5, 0.85), (-1.5, 0.78), (0.8, 0.6), (-0.8, 0.575)]
    return Ellipsoids(
        [Ellipsoid(value, (0, 0, 0), (r * size / 2, r * size / 2, 1e3 * size)) for value, r in walls]
        + list(rod(size, height / 2, seed, 0.45).parts)
    )
