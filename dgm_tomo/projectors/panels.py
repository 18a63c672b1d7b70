"""Upright panels that stand in for any flat detector, so that one quick kernel serves every orbit.

For each view, one of the grid's axes is called upright. Its *panel* is a plane through the grid's middle that
contains that axis, with pixels as wide as a voxel. A point at `along` across the panel, `depth` behind it and
`height` up it falls at

    column = (along + skew · depth) · scale + center        row = (height + rise · depth) · scale + level

with scale = 1 / (1 + opening · depth), where the opening is one over the source's distance. The detector's
pixels are points too, and take their values from there by cubic interpolation. In a circle or a helix the
panel is the detector itself.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..machine import compiled

_compiled = compiled(fastmath=True, error_model="numpy")
# From (x, y, z) to the frame in which each axis of the grid is the upright one. y grows towards row 0.
_FRAMES = np.array(
    [
        [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
        [[1, 0, 0], [0, 0, -1], [0, -1, 0]],
        [[0, -1, 0], [0, 0, -1], [1, 0, 0]],
    ]
)
AXES = (0, 1, 2), (1, 0, 2), (2, 0, 1)  # the volume's axes in each frame, with the upright one first
_STEEPEST = 0.42  # the rays' share along the axis, up to which that is upright even if another has less
_MARGIN = 2  # pixels that the interpolation reads on each side


@dataclass(frozen=True, eq=False)
class Panels:
    """The panels of the views that share an upright axis."""

    views: np.ndarray
    axes: tuple[int, ...]  # of the volume, with the upright one first
    shape: tuple[int, int]  # rows, columns
    beams: np.ndarray  # for each view: cos, sin, opening, skew, rise, center, level
    maps: (
        np.ndarray | None
    )  # from a pixel's (column, row, 1) to the panel's, over the scale; None if the same


def panels_for(
    vectors: np.ndarray, is_parallel: bool, detector: tuple[int, int], grid: tuple[int, ...], radius: float
) -> list[Panels]:
    """The panels for ASTRA's vectors. All voxels of the `grid` lie within `radius` of the axis."""
    vectors = vectors.reshape(-1, 4, 3)
    rays = np.abs(vectors[:, 0]) / np.linalg.norm(vectors[:, 0], axis=1, keepdims=True)
    # The source must lie outside the grid as that is seen along the upright axis.
    radii = np.array([radius, *(math.hypot(grid[axes[1]], grid[axes[2]]) / 2 for axes in AXES[1:])])
    distances = np.linalg.norm((vectors[:, None, None, 0] * _FRAMES[:, :2]).sum(axis=-1), axis=-1)
    is_outside = is_parallel | (distances > 1.01 * radii)
    if not is_outside.any(axis=1).all():
        raise InputError("the source lies within the volume: check the geometry's distances and their unit")
    rays[:, 2] *= rays[:, 2] > _STEEPEST
    upright = np.argmin(np.where(is_outside, rays[:, ::-1], 2), axis=1)
    groups = ((k, np.flatnonzero(upright == k)) for k in np.unique(upright).tolist())
    return [
        _panels(views, AXES[k], vectors[views] @ _FRAMES[k].T, is_parallel, detector, grid, radii[k])
        for k, views in groups
    ]


def _panels(
    views: np.ndarray,
    axes: tuple[int, ...],
    vectors: np.ndarray,
    is_parallel: bool,
    detector: tuple[int, int],
    grid: tuple[int, ...],
    radius: float,
) -> Panels:
    first, middle, along, up = vectors.swapaxes(0, 1)
    corner = middle - (detector[1] - 1) / 2 * along - (detector[0] - 1) / 2 * up
    pixels = np.pad(np.stack([along, up, corner], axis=2), ((0, 0), (0, 1), (0, 0)))
    pixels[:, 3, 2] = 1

    # First the panel that is parallel to the detector's rows, which may be the detector itself.
    facing = np.stack([-along[:, 1], along[:, 0]], axis=1)
    if np.all(-np.sum(first[:, :2] * facing, axis=1) > (not is_parallel) * radius * np.hypot(*facing.T)):
        beams, matrices = _beams(first, facing, is_parallel)
        maps = matrices @ pixels
        maps /= maps[:, 2:, 2:] + 1e-300
        if np.allclose(maps[:, :, :2], np.eye(3)[:, :2], rtol=0, atol=1e-3 / max(detector) ** 2):
            return Panels(views, axes, detector, np.hstack([beams, -maps[:, :2, 2]]), None)

    beams, matrices = _beams(first, -first[:, :2], is_parallel)
    half = (np.array(grid)[[axes[2], axes[1], axes[0]]] + 1) / 2
    ends = np.array([[i, j, 1] for i in (0, detector[1] - 1) for j in (0, detector[0] - 1)]).T
    box = np.array([[*(half * (2 * np.array(signs) - 1)), 1] for signs in np.ndindex(2, 2, 2)]).T
    (low, high), (box_low, box_high) = _bounds(matrices @ pixels @ ends), _bounds(matrices @ box)
    low, high = np.maximum(low, box_low) - _MARGIN, np.minimum(high, box_high) + _MARGIN
    if not np.isfinite([low, high]).all():
        raise InputError("the source is too near the volume for this orbit: check its distances")
    matrices[:, :2] -= low[:, :, None] * matrices[:, 2:]
    columns, rows = np.maximum(np.ceil(high - low).max(axis=0) + 1, 1).astype(int).tolist()
    return Panels(views, axes, (rows, columns), np.hstack([beams, -low]), matrices @ pixels)


def _beams(first: np.ndarray, facing: np.ndarray, is_parallel: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each view's cos, sin, opening, skew and rise; and its matrix from (x, y, z, 1) to the panel."""
    minus_sin, cos = (facing / np.linalg.norm(facing, axis=1, keepdims=True)).T
    sin, zero = -minus_sin, 0 * cos
    inverse = 1 / (first[:, 0] * sin - first[:, 1] * cos)
    skew, rise = (first[:, 0] * cos + first[:, 1] * sin) * inverse, first[:, 2] * inverse
    opening, depth = zero if is_parallel else inverse, np.array([-sin, cos, zero, zero])
    matrices = [
        np.array([cos, sin, zero, zero]) + skew * depth,
        np.array([zero, zero, zero + 1, zero]) + rise * depth,
        np.array([zero, zero, zero, zero + 1]) + opening * depth,
    ]
    return np.stack([cos, sin, opening, skew, rise], axis=1), np.transpose(matrices, (2, 0, 1))


def _bounds(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest (column, row) of each view's points. One behind the source has no bound."""
    is_ahead = (points[:, 2:] > 1e-6).all(axis=2)
    places = points[:, :2] / np.maximum(points[:, 2:], 1e-6)
    return np.where(is_ahead, places.min(axis=2), -np.inf), np.where(is_ahead, places.max(axis=2), np.inf)


@_compiled
def slanted(panel: np.ndarray, beam: np.ndarray, pad: int) -> None:
    """Multiply a panel (columns, padded rows) by each ray's length over its length as seen from above."""
    opening, skew, rise, center, level = beam[2], beam[3], beam[4], beam[5], beam[6]
    step, first = np.float32(opening), np.float32(-(level + pad) * opening - rise)
    for c in range(len(panel)):
        line, share = panel[c], np.float32(1 / (1 + ((c - center) * opening - skew) ** 2))
        for r in range(len(line)):
            slope = first + step * np.float32(np.int32(r))
            line[r] *= np.sqrt(np.float32(1) + slope * slope * share)


@_compiled
def interpolate(
    panel: np.ndarray, pad: int, matrix: np.ndarray, view: np.ndarray, is_transposed: bool
) -> None:
    """Fill a view (rows, columns) from a panel (columns, padded rows). Transposed, add it to the panel."""
    columns, rows = panel.shape[0], panel.shape[1] - 2 * pad
    across, down = np.empty(4, np.float32), np.empty(4, np.float32)
    for j in range(view.shape[1]):
        for i in range(view.shape[0]):
            depth = matrix[2, 0] * j + matrix[2, 1] * i + matrix[2, 2]
            p = (matrix[0, 0] * j + matrix[0, 1] * i + matrix[0, 2]) / depth
            q = (matrix[1, 0] * j + matrix[1, 1] * i + matrix[1, 2]) / depth
            total = np.float32(0)
            if depth > 0 and 1 <= p < columns - 2 and 1 <= q < rows - 2:
                c, r = np.uint64(p), np.uint64(q)
                _cubic(np.float32(p - c), across)
                _cubic(np.float32(q - r), down)
                c, r, value = c - np.uint64(1), r + np.uint64(pad - 1), view[i, j]
                for a in range(4):
                    line = panel[c + np.uint64(a)]
                    if is_transposed:
                        for b in range(4):
                            line[r + np.uint64(b)] += value * across[a] * down[b]
                    else:
                        for b in range(4):
                            total += line[r + np.uint64(b)] * across[a] * down[b]
            if not is_transposed:
                view[i, j] = total


@compiled(fastmath=True, inline="always")
def _cubic(t: np.float32, weights: np.ndarray) -> None:
    """Keys's weights for the four pixels around a place that lies `t` beyond the second."""
    half, one = np.float32(0.5), np.float32(1)
    s = one - t
    weights[0], weights[3] = -half * t * s * s, -half * s * t * t
    weights[1], weights[2] = s + t * s * (one - np.float32(1.5) * t), t + t * s * (one - np.float32(1.5) * s)
