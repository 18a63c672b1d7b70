"""Sums of ellipses or ellipsoids, and the rays of each geometry. Lengths are in voxels."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

# Given an offset within the detector pixel (columns, rows): a point on each ray, and its direction.
Rays = Callable[[float, float], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Ellipsoid:
    value: float
    middle: Sequence[float]  # x, y[, z]
    radii: Sequence[float]
    turn: float = 0.0  # about z, radians

    def to_unit_ball(self, vectors: Sequence[np.ndarray]) -> list[np.ndarray]:
        cos, sin = np.cos(self.turn), np.sin(self.turn)
        x, y, *z = vectors
        turned = [cos * x + sin * y, cos * y - sin * x, *z]
        return [v / radius for v, radius in zip(turned, self.radii, strict=True)]

    def from_middle(self, points: Sequence[np.ndarray]) -> list[np.ndarray]:
        return self.to_unit_ball([p - m for p, m in zip(points, self.middle, strict=True)])

    def box(self, shape: Sequence[int]) -> tuple[slice, ...]:
        """The voxels of an image or a volume that it can touch."""
        (x, y, *z), (a, b, *c) = self.middle, self.radii
        return tuple(
            slice(max(int(n / 2 + middle - reach) - 1, 0), max(int(n / 2 + middle + reach) + 2, 0))
            for n, middle, reach in zip(shape, [*z, -y, x], [*c, max(a, b), max(a, b)], strict=True)
        )


@dataclass(frozen=True, eq=False)
class Ellipsoids:
    parts: Sequence[Ellipsoid]

    def moved(self, *shift: float) -> "Ellipsoids":
        """Shifted by x, y[, z]."""
        return Ellipsoids([replace(part, middle=np.add(part.middle, shift).tolist()) for part in self.parts])

    def cut(self, z: float) -> "Ellipsoids":
        """The ellipses in one plane."""
        ellipses = []
        for part in self.parts:
            if (squared := 1 - ((z - part.middle[2]) / part.radii[2]) ** 2) > 0:
                radii = np.sqrt(squared) * np.array(part.radii[:2])
                ellipses.append(Ellipsoid(part.value, part.middle[:2], radii.tolist(), part.turn))
        return Ellipsoids(ellipses or [Ellipsoid(0, (0, 0), (1, 1))])

    def image(self, size: int, slices: int | None = None, samples: int = 4) -> np.ndarray:
        """Voxel averages; y grows towards row 0 and z with the slice."""
        shape = (size, size) if slices is None else (slices, size, size)
        total = np.zeros(shape)
        for offsets in itertools.product(_within_pixel(samples), repeat=len(shape)):
            axes = [np.arange(n) - (n - 1) / 2 + offset for n, offset in zip(shape, offsets, strict=True)]
            for part in self.parts:
                box = part.box(shape)
                *z, row, x = np.ix_(*(axis[own] for axis, own in zip(axes, box, strict=True)))
                total[box] += part.value * (sum(v**2 for v in part.from_middle([x, -row, *z])) <= 1)
        return (total / samples ** len(shape)).astype(np.float32)

    def integrals(self, rays: Rays, samples: int = 4) -> np.ndarray:
        """Exact line integrals, averaged over each detector pixel."""
        rows = _within_pixel(samples) if len(self.parts[0].middle) == 3 else [0.0]
        offsets = list(itertools.product(_within_pixel(samples), rows))
        return np.asarray(sum(self._along(*rays(u, v)) for u, v in offsets) / len(offsets), np.float32)

    def _along(self, points: np.ndarray, directions: np.ndarray) -> np.ndarray:
        directions = directions / np.linalg.norm(directions, axis=0)
        total = np.zeros(np.broadcast_shapes(points.shape, directions.shape)[1:])
        for part in self.parts:
            p, d = part.from_middle(list(points)), part.to_unit_ball(list(directions))
            dd, pd = sum(v * v for v in d), sum(a * b for a, b in zip(p, d, strict=True))
            total += 2 * part.value * np.sqrt(np.maximum(pd**2 - dd * (sum(v * v for v in p) - 1), 0)) / dd
        return total


def _within_pixel(samples: int) -> list[float]:
    return [(k + 0.5) / samples - 0.5 for k in range(samples)]


def _frame(angles: np.ndarray, columns: int, center: float | None) -> tuple[np.ndarray, ...]:
    """Unit vectors along the detector and towards the source, and each column's place."""
    cos, sin = np.cos(angles)[:, None], np.sin(angles)[:, None]
    places = np.arange(columns) - ((columns - 1) / 2 if center is None else center)
    return np.array([cos, sin]), np.array([sin, -cos]), places


def parallel_rays(angles: np.ndarray, columns: int, center: float | None = None) -> Rays:
    along, to_source, places = _frame(angles, columns, center)
    return lambda u, v: (along * (places + u), to_source)


def fan_rays(angles: np.ndarray, columns: int, source: float, center: float | None = None) -> Rays:
    """`source` is the source's distance from the axis. The detector is scaled to lie on the axis."""
    along, to_source, places = _frame(angles, columns, center)
    return lambda u, v: (source * to_source, along * (places + u) - source * to_source)


def cone_rays(
    angles: np.ndarray,
    rows: int,
    columns: int,
    source: float,
    center: float | None = None,
    middle_row: float | None = None,
) -> Rays:
    """As `fan_rays`, with z = 0 on the middle of the rows and the source level with `middle_row`."""
    fan = fan_rays(angles, columns, source, center)
    heights = np.arange(rows)[:, None, None] - (rows - 1) / 2
    level = 0 if middle_row is None else middle_row - (rows - 1) / 2

    def rays(u: float, v: float) -> tuple[np.ndarray, np.ndarray]:
        (x, y), (dx, dy) = fan(u, v)
        points = np.array([x, y, np.full_like(x, level)])[:, None]
        return points, np.array(np.broadcast_arrays(dx, dy, heights + v - level))

    return rays
