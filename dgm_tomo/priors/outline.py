"""An object's outline, from the rays that graze it.

Lengths are in voxels, x to the right and y upwards from the axis. Each edge of a shadow is a tangent
⟨point, (cos φ, sin φ)⟩ = h. A short arc leaves two sides unseen, which only an assumed shape can close.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..prepare.air import contrast_of, pixel_noise
from ..prepare.stacks import sample_indices
from ..results import NO_OUTLINE

CIRCLE, ELLIPSE, HULL = "circle", "ellipse", "hull"

_LOW_EDGE_SHARE, _HIGH_EDGE_SHARE = 0.08, 0.16  # of the peak: the heights from which an edge is extrapolated
_FAINT_SHARE = 0.03  # of the peak: a part that casts a fainter shadow passes for air
_MOST_NOISE_SHARE = 0.006  # of the peak: views with more noise are blurred
_OFF_SHARE, _OFF_VOXELS = 0.002, 0.1  # how far tangents may lie off a shape: of its radius, and beyond that
_LEAST_AXIS_RATIO = 0.4  # a thinner ellipse is more likely two corners
_WIDEST_GAP = math.radians(30)  # between tangents, that the hull closes well enough
_FEWEST_VIEWS = 10  # with an edge on each side, for a shape to be fitted
_MOST_VIEWS = 180  # that are searched for edges
_SIDES = 360  # of the polygon that stands for a circle or an ellipse
_LINES_PER_PIXEL = 4  # along which a mask is sampled


@dataclass(frozen=True, eq=False)
class Outline:
    """A convex polygon, by its tangents."""

    shape: str  # CIRCLE, ELLIPSE, HULL or NO_OUTLINE
    normals: np.ndarray  # φ
    reaches: np.ndarray  # h
    widths: tuple[float, ...] = ()  # of an assumed shape

    def mask(self, size: int, pixel: float = 1) -> np.ndarray:
        """The share of each pixel that lies inside, on a grid of `size` pixels, each `pixel` voxels wide."""
        axis, count = np.arange(size, dtype=np.float32) - (size - 1) / 2, _LINES_PER_PIXEL
        heights = -(axis[:, None] + (np.arange(count) + 0.5) / count - 0.5).ravel()
        cosines = np.cos(self.normals) + 1e-12
        crossings = (self.reaches / pixel - heights[:, None] * np.sin(self.normals)) / cosines
        left = crossings[:, cosines < 0].max(axis=1, initial=-size).astype(np.float32)
        right = crossings[:, cosines > 0].min(axis=1, initial=size).astype(np.float32)
        inside = np.minimum(axis - left[:, None], right[:, None] - axis) + 0.5
        return np.clip(inside, 0, 1).reshape(size, count, size).mean(axis=1)


def outline_of(
    sinogram: np.ndarray, angles: np.ndarray, center: float, source_distance: float, may_assume: bool
) -> Outline:
    """The object's outline: the convex hull of its shadows, or `NO_OUTLINE` if it casts none.

    With `may_assume`, it is a circle or an ellipse if the hull is open and one of them fits.
    `source_distance` is from the source to the axis, and infinite for parallel rays.
    """
    from scipy.ndimage import gaussian_filter1d

    chosen = np.argsort(angles)[sample_indices(len(angles), _MOST_VIEWS)]
    sinogram, angles, columns = sinogram[chosen], angles[chosen], sinogram.shape[1]
    peak, noise = float(np.median(sinogram.max(axis=1))), pixel_noise(sinogram)
    if not (peak > 0 and contrast_of(sinogram)):
        return Outline(NO_OUTLINE, np.empty(0), np.empty(0))
    per_blur = 2 * math.sqrt(math.pi)  # pixels averaged by a Gaussian of width 1
    blur = min((noise / (_MOST_NOISE_SHARE * peak)) ** 2 / per_blur, columns / 100)
    blurred = gaussian_filter1d(sinogram, blur, axis=1) if blur > 0.5 else sinogram
    faint_threshold = max(_FAINT_SHARE * peak, 5 * noise / math.sqrt(per_blur * blur if blur > 0.5 else 1))

    def tangents(side: int, inward: np.ndarray) -> np.ndarray:
        """(φ, h) of the rays that lie `inward` columns from the detector's left (−1) or right (1) `side`."""
        places = (inward if side < 0 else columns - 1 - inward) - center
        fan = np.arctan(places / source_distance)
        both = np.stack([angles - fan + np.pi * (side < 0), side * places * np.cos(fan)])
        return both[:, np.isfinite(inward)]

    outer, grazing = [], []
    for side in -1, 1:
        views = blurred[:, ::-side]
        faint, above = (_first_above(views, k * faint_threshold) for k in (1, 2))
        outer.append(tangents(side, faint - 0.5 - np.nan_to_num(above - faint)))  # a corner rises straight
        low, high = (_first_above(views, share * peak) for share in (_LOW_EDGE_SHARE, _HIGH_EDGE_SHARE))
        # A round edge rises like a square root, so twice the height lies four times as far in.
        grazing.append(tangents(side, low - (high - low) / 3))
    normals, reaches = np.concatenate(outer, axis=1)
    if not len(normals):
        return Outline(NO_OUTLINE, normals, reaches)
    around = np.sort(normals % (2 * np.pi))
    is_open = np.diff(around, append=around[0] + 2 * np.pi).max() > _WIDEST_GAP
    enough = min(side.shape[1] for side in grazing) >= _FEWEST_VIEWS
    assumed = (
        _fit_round_shape(*np.concatenate(grazing, axis=1)) if may_assume and is_open and enough else None
    )
    return assumed or Outline(HULL, normals, reaches)


def _first_above(views: np.ndarray, threshold: float) -> np.ndarray:
    """The column, with its fraction, at which each view first exceeds `threshold`.

    It is NaN for a view that never gets there, or is cut off.
    """
    after, rows = np.argmax(views > threshold, axis=1), np.arange(len(views))
    below, above = views[rows, after - 1], views[rows, after]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(after > 0, after - (above - threshold) / (above - below), np.nan)


def _fit_round_shape(normals: np.ndarray, reaches: np.ndarray) -> Outline | None:
    """The circle, or else the ellipse, that fits these tangents. None if neither does.

    An ellipse about (p₀, p₁) has the tangents h = p₀ cos φ + p₁ sin φ + p₂ √(1 + p₃ cos 2φ + p₄ sin 2φ). A
    circle has p₃ = p₄ = 0.
    """
    from scipy.optimize import least_squares

    def reach(p: np.ndarray, phi: np.ndarray) -> np.ndarray:
        squared = 1 + (p[3] * np.cos(2 * phi) + p[4] * np.sin(2 * phi) if len(p) > 3 else 0)
        return p[0] * np.cos(phi) + p[1] * np.sin(phi) + p[2] * np.sqrt(np.maximum(squared, 1e-9))

    around = np.arange(_SIDES) * 2 * np.pi / _SIDES
    for shape, count in (CIRCLE, 3), (ELLIPSE, 5):
        start = np.array([0, 0, reaches.mean(), 0, 0])[:count]
        fit = least_squares(lambda p: reach(p, normals) - reaches, start, loss="soft_l1", f_scale=0.3)
        radius, stretch = fit.x[2], float(np.hypot(*fit.x[3:])) if count > 3 else 0.0
        off = math.sqrt(max(np.mean(fit.fun[1:] * fit.fun[:-1]), 0))  # noise differs from view to view
        if off <= _OFF_SHARE * radius + _OFF_VOXELS and (1 - stretch) / (1 + stretch) > _LEAST_AXIS_RATIO**2:
            widths = tuple(2 * radius * math.sqrt(1 + sign * stretch) for sign in (1, -1))
            return Outline(shape, around, reach(fit.x, around), widths[: count // 2])
    return None
