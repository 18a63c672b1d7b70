"""Exact line integrals of many ellipsoids, each traced only within its shadow.

The scanner's frame has u along the detector's rows, w away from the source, and v towards higher rows. The
detector is scaled to pass through the axis, and lengths are in voxels.
"""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numba
import numpy as np

from .ellipsoids import Ellipsoids

if TYPE_CHECKING:
    from .scanner import Scanner


def trace(
    scanner: "Scanner", thing: Ellipsoids, along_row: Sequence[float], across_row: Sequence[float]
) -> np.ndarray:
    """(rows, views, columns), each the mean of the rays at these offsets within its pixel."""
    rays = np.stack([_rays(scanner, du, dv) for dv in across_row for du in along_row], axis=1)
    values, middles, radii, turns = (
        np.array([getattr(part, name) for part in thing.parts], float)
        for name in ("value", "middle", "radii", "turn")
    )
    leaning, shapes = _rotation(-scanner.lean, (1, 2)), _rotation(turns, (0, 1)) * radii[:, None]
    data = np.zeros((len(scanner.angles), scanner.rows, scanner.columns), np.float32)
    for view, angle, across, along in zip(data, scanner.angles, *scanner.shifts(), strict=True):
        pose = leaning @ _rotation(-angle, (0, 1))
        places, axes = (middles + np.array([0, 0, along])) @ pose.T + [across, 0, 0], pose @ shapes
        boxes = _shadow_boxes(scanner, places, np.linalg.norm(axes, axis=2))
        _add_shadows(values, places, axes / radii[:, None] ** 2, boxes, rays, view)
    return np.ascontiguousarray(data.swapaxes(0, 1))


def _rotation(angles: np.ndarray | float, plane: tuple[int, int]) -> np.ndarray:
    """The matrices that turn the first axis of the plane towards its second."""
    (a, b), matrices = plane, np.tile(np.eye(3), (*np.shape(angles), 1, 1))
    matrices[..., a, a] = matrices[..., b, b] = np.cos(angles)
    matrices[..., a, b], matrices[..., b, a] = -np.sin(angles), np.sin(angles)
    return matrices


def _rays(scanner: "Scanner", du: float, dv: float) -> np.ndarray:
    """(rows, 6, columns): the point where each ray meets the detector, and its unit direction."""
    u, v = scanner.places(du, dv)
    source, w = scanner.source, np.zeros_like(u)
    if scanner.curved:
        u, w = source * np.sin(u / source), source * (np.cos(u / source) - 1)
    direction = np.array([u / source, 1 + w / source, scanner.cone * (v - scanner.level) / source])
    return np.stack([u, w, v, *direction / np.linalg.norm(direction, axis=0)], axis=1)


def _shadow_boxes(scanner: "Scanner", places: np.ndarray, extents: np.ndarray) -> np.ndarray:
    """Each part's first row and column and those after its last, from the corners of a box around it."""
    corners = places + np.array(list(itertools.product((-1, 1), repeat=3)))[:, None] * extents
    (u, w, v), source = np.moveaxis(corners, -1, 0), scanner.source
    depth = np.maximum(1 + w / source, 1e-6)  # a part that reaches behind the source may cast anywhere
    u, v = u / depth, scanner.level + (v - scanner.level) / (depth if scanner.cone else 1)
    if scanner.curved:
        # An arc is nearer to the source, so a shadow on it lies between the flat one and the source's row.
        u, v = np.tile(source * np.arctan(u / source), (2, 1)), np.vstack([v, np.full_like(v, scanner.level)])
    cos, sin = np.cos(scanner.tilt), np.sin(scanner.tilt)
    pixels = np.stack([v * cos - u * sin + (scanner.rows - 1) / 2, u * cos + v * sin + scanner.axis], axis=-1)
    ends = np.array([pixels.min(axis=0), pixels.max(axis=0) + 2])
    return np.clip(ends, 0, (scanner.rows, scanner.columns)).astype(np.int64)


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _add_shadows(
    values: np.ndarray,
    places: np.ndarray,
    to_ball: np.ndarray,
    boxes: np.ndarray,
    rays: np.ndarray,
    view: np.ndarray,
) -> None:
    """A vector times `to_ball[k]` is in the frame where part k is the unit ball."""
    samples = rays.shape[1]
    for k in range(len(values)):
        (top, left), (bottom, right) = boxes[0, k], boxes[1, k]
        (ux, uy, uz), (wx, wy, wz), (vx, vy, vz) = to_ball[k, 0], to_ball[k, 1], to_ball[k, 2]
        (u0, w0, v0), weight = places[k], 2 * values[k] / samples
        for i in range(top, bottom):
            for sample in range(samples):
                ray = rays[i, sample]
                for j in range(np.uint64(left), np.uint64(right)):  # unsigned, so that it vectorises
                    u, w, v = ray[0, j] - u0, ray[1, j] - w0, ray[2, j] - v0
                    px, py, pz = u * ux + w * wx + v * vx, u * uy + w * wy + v * vy, u * uz + w * wz + v * vz
                    u, w, v = ray[3, j], ray[4, j], ray[5, j]
                    dx, dy, dz = u * ux + w * wx + v * vx, u * uy + w * wy + v * vy, u * uz + w * wz + v * vz
                    dd, pd = dx * dx + dy * dy + dz * dz, px * dx + py * dy + pz * dz
                    inside = max(pd * pd - dd * (px * px + py * py + pz * pz - 1), 0.0)
                    view[i, j] += weight * math.sqrt(inside) / dd
