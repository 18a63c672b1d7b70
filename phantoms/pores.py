"""A disc with thousands of pores a pixel or two wide: detail that a coarse grid would lose."""

import numpy as np

from .ellipsoids import Ellipsoid, Ellipsoids, parallel_rays

_CELL = 6  # pixels; at most one pore to a cell, so that none overlap
_SAMPLES = 8


def porous(size: int, angles: np.ndarray, share: float, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The image and its exact parallel-beam sinogram. `share` of the 6 × 6 cells hold a pore."""
    random, middle = np.random.default_rng(seed), (size - 1) / 2
    cells = np.arange(-size // 2, size // 2, _CELL)
    x, y = (axis.ravel() + random.uniform(1, _CELL - 1, axis.size) for axis in np.meshgrid(cells, cells))
    chosen = (np.hypot(x, y) < 0.41 * size) & (random.random(x.size) < share)
    x, y, radii = x[chosen], y[chosen], random.uniform(0.5, 1, chosen.sum())

    disc = Ellipsoids([Ellipsoid(1.0, (0, 0), (0.425 * size,) * 2)])
    image, sinogram = disc.image(size), disc.integrals(parallel_rays(angles, size))
    within = (np.arange(_SAMPLES) + 0.5) / _SAMPLES - 0.5
    for down, along in np.ndindex(3, 3):
        rows, columns = (
            np.round(middle - y).astype(int) + down - 1,
            np.round(middle + x).astype(int) + along - 1,
        )
        dy, dx = (rows - middle + y)[:, None] + within, (columns - middle - x)[:, None] + within
        inside = dy[:, :, None] ** 2 + dx[:, None] ** 2 <= radii[:, None, None] ** 2
        np.subtract.at(image, (rows, columns), inside.mean(axis=(1, 2)))
    for view, angle in zip(sinogram, angles, strict=True):
        places = middle + x * np.cos(angle) + y * np.sin(angle)
        columns = np.round(places).astype(int) + np.arange(-1, 2)[:, None]
        areas = _area_left_of(columns + 0.5 - places, radii) - _area_left_of(columns - 0.5 - places, radii)
        view -= np.bincount(columns.ravel(), areas.ravel(), size)
    return image, sinogram


def _area_left_of(offsets: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Of a disc, up to a constant."""
    t = np.clip(offsets / radii, -1, 1)
    return radii**2 * (np.arcsin(t) + t * np.sqrt(1 - t**2))
