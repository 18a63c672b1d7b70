"""Plates of one material with irregular holes, as polygons with exact line integrals."""

from dataclasses import dataclass

import numpy as np

from .ellipsoids import Rays, _within_pixel

OUTLINES = ("circle", "ellipse", "rounded square", "blob", "hexagon")
_WALL = 0.03  # of the radius


@dataclass(frozen=True, eq=False)
class Plate:
    """Corners are x + iy. The outline runs anticlockwise and the holes clockwise."""

    polygons: list[np.ndarray]

    def image(self, size: int, samples: int = 4) -> np.ndarray:
        axis = (np.arange(size * samples) + 0.5) / samples - size / 2
        turns = np.zeros((len(axis), len(axis) + 1))
        for start, end in self._sides():
            rows = np.flatnonzero((start.imag > -axis) != (end.imag > -axis))
            xs = start.real + (-axis[rows] - start.imag) * (end - start).real / ((end - start).imag or 1)
            turns[rows, np.searchsorted(axis, xs)] += np.sign((start - end).imag)
        return turns.cumsum(axis=1)[:, :-1].reshape(size, samples, size, samples).mean(axis=(1, 3))

    def integrals(self, rays: Rays, samples: int = 2) -> np.ndarray:
        return np.mean([self._along(*rays(u, 0)) for u in _within_pixel(samples)], axis=0)

    def _along(self, points: np.ndarray, directions: np.ndarray) -> np.ndarray:
        origin, heading = np.broadcast_arrays(points[0] + 1j * points[1], directions[0] + 1j * directions[1])
        turn, total = np.conj(heading) / np.abs(heading), np.zeros(origin.shape)
        for polygon in self.polygons:
            b = (polygon[-1] - origin) * turn  # the ray is now the real axis
            for corner in polygon:
                a, b = b, (corner - origin) * turn
                hit = (a.imag > 0) != (b.imag > 0)
                p, q = a[hit], b[hit]
                total[hit] += (p.real * q.imag - q.real * p.imag) / np.abs(q.imag - p.imag)
        return total

    def _sides(self) -> list[tuple[complex, complex]]:
        return [side for p in self.polygons for side in zip(p, np.roll(p, -1), strict=True)]


def plate(size: int, outline: str = "circle", seed: int = 0) -> Plate:
    """A fifth to a third of it is holes: some round, some angular and some long."""
    rng, radius = np.random.default_rng(seed), 0.42 * size
    rim = radius * _rim(outline, rng) * np.exp(2j * np.pi * rng.random())
    polygons, wanted = [rim], rng.uniform(0.2, 0.33) * _area(rim)
    largest, coarse = rng.uniform(0.2, 0.4) * radius, 128 / size
    free = Plate([rng.uniform(0.82, 0.92) * rim * coarse]).image(128, 1) > 0.5
    for attempt in range(4000):
        hole = _hole(rng) * largest * rng.uniform(0.5, 1) * (1 - attempt / 6000)
        middle = radius * complex(*rng.uniform(-0.8, 0.8, 2))
        if not free[int(64 - middle.imag * coarse), int(64 + middle.real * coarse)]:
            continue
        walled = Plate([(middle + hole * (1 + _WALL * radius / np.abs(hole))) * coarse]).image(128, 1) > 0.5
        if free[walled].all():
            free &= ~walled
            polygons.append((middle + hole)[::-1])
            if (wanted := wanted - _area(hole)) < 0:
                break
    shift = 0.02 * size * complex(*rng.uniform(-1, 1, 2))
    return Plate([polygon + shift for polygon in polygons])


def _rim(outline: str, rng: np.random.Generator) -> np.ndarray:
    t = np.arange(180) * np.pi / 90
    if outline == "hexagon":
        return np.exp(1j * t[::30])
    if outline == "ellipse":
        return np.cos(t) + 1j * rng.uniform(0.6, 0.85) * np.sin(t)
    if outline == "rounded square":
        return 0.84 * np.exp(1j * t) / (np.cos(t) ** 4 + np.sin(t) ** 4) ** 0.25
    ripples = sum(0.12 / k * np.cos(k * t + rng.uniform(0, 7)) for k in (2, 3, 5))
    return np.exp(1j * t) * {"circle": 1, "blob": 0.9 + ripples}[outline]


def _hole(rng: np.random.Generator) -> np.ndarray:
    corners = rng.choice([4, 5, 7, 24])
    t = (np.arange(corners) + rng.uniform(-0.3, 0.3, corners)) * 2 * np.pi / corners
    radii = 1 + sum(rng.uniform(0, 0.5 / k) * np.cos(k * t + rng.uniform(0, 7)) for k in (2, 3, 4))
    flattened = radii * (np.cos(t) + 1j * rng.uniform(0.35, 1) * np.sin(t))
    return flattened * np.exp(2j * np.pi * rng.random())


def _area(polygon: np.ndarray) -> float:
    return float(np.sum(np.conj(polygon) * np.roll(polygon, -1)).imag / 2)
