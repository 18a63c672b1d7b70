"""Test objects that fit a field of view `size` voxels wide."""

import numpy as np

from .ellipsoids import Ellipsoid, Ellipsoids


def _scaled(size: float, table: list[tuple[float, ...]]) -> Ellipsoids:
    """Rows are value, middle, radii and degrees, with the field of view as the unit ball."""
    parts = []
    for value, *lengths, degrees in table:
        middle, radii = np.reshape(lengths, (2, -1)) * size / 2
        parts.append(Ellipsoid(value, middle, radii, np.radians(degrees)))
    return Ellipsoids(parts)


def asymmetric(size: float) -> Ellipsoids:
    """Changed by every flip and turn."""
    return _scaled(
        size,
        [
            (1.0, 0.05, -0.03, 0.72, 0.55, 25),
            (0.8, 0.35, 0.2, 0.16, 0.09, -40),
            (-0.7, -0.3, -0.1, 0.12, 0.22, 10),
            (0.5, 0.1, -0.35, 0.07, 0.07, 0),
            (1.2, -0.45, 0.6, 0.08, 0.06, 0),
        ],
    )


def asymmetric_3d(size: float, height: float) -> Ellipsoids:
    """Balls and ellipsoids within `height` voxels along the axis."""
    h = height / size
    return _scaled(
        size,
        [
            (1.0, 0.05, -0.03, 0, 0.7, 0.55, 0.75 * h, 25),
            (0.8, 0.3, 0.2, 0.3 * h, 0.2, 0.12, 0.25 * h, -40),
            (-0.7, -0.3, -0.1, -0.2 * h, 0.15, 0.15, 0.15, 0),
            (1.2, -0.45, 0.55, 0.4 * h, 0.12, 0.12, 0.12, 0),
        ],
    )


def shepp_logan(size: float) -> Ellipsoids:
    """Shepp and Logan's head, with the usual raised contrast."""
    return _scaled(
        size,
        [
            (1.0, 0, 0, 0.69, 0.92, 0),
            (-0.8, 0, -0.0184, 0.6624, 0.874, 0),
            (-0.2, 0.22, 0, 0.11, 0.31, -18),
            (-0.2, -0.22, 0, 0.16, 0.41, 18),
            (0.1, 0, 0.35, 0.21, 0.25, 0),
            (0.1, 0, 0.1, 0.046, 0.046, 0),
            (0.1, 0, -0.1, 0.046, 0.046, 0),
            (0.1, -0.08, -0.605, 0.046, 0.023, 0),
            (0.1, 0, -0.605, 0.023, 0.023, 0),
            (0.1, 0.06, -0.605, 0.023, 0.046, 0),
        ],
    )


def _packed_discs(count: int, largest: float, seed: int) -> list[tuple[float, float, float]]:
    random = np.random.default_rng(seed)
    discs: list[tuple[float, float, float]] = []
    while len(discs) < count:
        x, y, r = *random.uniform(-0.8, 0.8, 2), random.uniform(0.015, largest)
        if np.hypot(x, y) + r < 0.82 and all(np.hypot(x - a, y - b) > r + c + 0.01 for a, b, c in discs):
            discs.append((x, y, r))
    return discs


def foam(size: float, seed: int = 0) -> Ellipsoids:
    """A disc full of round holes."""
    holes = [(-1.0, x, y, r, r, 0) for x, y, r in _packed_discs(60, 0.12, seed)]
    return _scaled(size, [(1.0, 0, 0, 0.85, 0.85, 0), *holes])


def grains(size: float, seed: int = 0) -> Ellipsoids:
    """Loose grains of different density, in air."""
    random = np.random.default_rng(seed)
    discs = _packed_discs(25, 0.16, seed)
    return _scaled(
        size, [(random.uniform(0.3, 1.5), x, y, r, 0.7 * r, random.uniform(0, 180)) for x, y, r in discs]
    )


def _packed_balls(size: float, height: float, largest: float, seed: int) -> np.ndarray:
    """x, y, z and radius of balls that do not touch, around a slab `height` voxels thick."""
    random, reach = np.random.default_rng(seed), height / size + largest
    balls = np.empty((0, 4))
    for _ in range(int(6 * reach / largest**3 / 4)):
        ball = np.array(
            [*random.uniform(-0.8, 0.8, 2), random.uniform(-reach, reach), random.uniform(0.2, 1) * largest]
        )
        gaps = np.linalg.norm(balls[:, :3] - ball[:3], axis=1) - balls[:, 3] - ball[3]
        if np.hypot(*ball[:2]) + ball[3] < 0.82 and np.all(gaps > 0.01):
            balls = np.vstack([balls, ball])
    return balls


def foam_3d(size: float, height: float, seed: int = 0) -> Ellipsoids:
    """A long rod full of round holes."""
    holes = [(-1.0, x, y, z, r, r, r, 0) for x, y, z, r in _packed_balls(size, height, 0.12, seed)]
    return _scaled(size, [(1.0, 0, 0, 0, 0.85, 0.85, 100, 0), *holes])


def grains_3d(size: float, height: float, seed: int = 0) -> Ellipsoids:
    random = np.random.default_rng(seed)
    balls = _packed_balls(size, height, 0.16, seed)
    return _scaled(
        size,
        [(random.uniform(0.3, 1.5), x, y, z, r, 0.7 * r, r, random.uniform(0, 180)) for x, y, z, r in balls],
    )


def cluster(size: float, height: float, seed: int = 0) -> Ellipsoids:
    """A few lumps that end within `height` voxels along the axis, so that other rows show only air."""
    random, parts = np.random.default_rng(seed), []
    for place in np.exp(2j * np.pi * (np.arange(5) + random.uniform(0, 0.5, 5)) / 5):
        middle, radii = place * random.uniform(0.1, 0.25) * size, random.uniform(0.07, 0.15, 2) * size
        z, half = random.uniform(-0.1, 0.1) * height, random.uniform(0.25, 0.4) * height
        value, turn = random.uniform(0.4, 1.2), random.uniform(0, np.pi)
        parts.append(Ellipsoid(value, (middle.real, middle.imag, z), (*radii, half), turn))
    return Ellipsoids(parts)


def sheet(size: float, thickness: float, height: float = 0, matrix: float = 0.4, seed: int = 0) -> Ellipsoids:
    """Grains and voids in a sheet along x, far wider than `size`, whose middle is at y = `height`."""
    rng, half = np.random.default_rng(seed), thickness / 2
    discs: list[tuple[float, float, float]] = []
    for _ in range(int(25 * size / thickness)):
        r = rng.uniform(0.1, 0.4) * half
        x, y = rng.uniform(-1.5, 1.5) * size, rng.uniform(-1, 1) * (0.97 * half - r)
        if all(np.hypot(x - a, y - b) > r + c for a, b, c in discs):
            discs.append((x, y, r))
    table = [(rng.choice([-matrix, 0.3, 0.6]), x, height + y, r, r, 0) for x, y, r in discs]
    return _scaled(2, [(matrix, 0, height, 40 * size, half, 0), *table])


def flat_plate(width: float, thickness: float, seed: int = 0) -> Ellipsoids:
    """A lens that is square to the axis, with voids and dense grains in it, as a sample for laminography."""
    random, balls = np.random.default_rng(seed), np.empty((0, 4))
    for _ in range(int(12 * (width / thickness) ** 2)):
        r, place = random.uniform(0.1, 0.3) * thickness, random.uniform(-width / 2, width / 2, 2)
        room = thickness / 2 * np.sqrt(max(1 - (2 * (np.hypot(*place) + r) / width) ** 2, 0)) - r
        ball = np.array([*place, random.uniform(-1, 1) * room, r])
        if room > 0 and np.all(np.linalg.norm(balls[:, :3] - ball[:3], axis=1) > balls[:, 3] + r):
            balls = np.vstack([balls, ball])
    parts = [Ellipsoid(random.choice([-1, 2, 4]), ball[:3].tolist(), [ball[3]] * 3) for ball in balls]
    return Ellipsoids([Ellipsoid(1, (0, 0, 0), (width / 2, width / 2, thickness / 2)), *parts])
