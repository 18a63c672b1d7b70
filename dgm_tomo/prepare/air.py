"""What the detector's edges show: air at some level, or an object that is cut off."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .gaps import fill_gaps
from .stacks import for_each_slice

DARK_LOG_DROP = 2.0  # a ray or view that is this far below the usual beam, in log counts, has none
FAINT_CONTRAST = 0.25  # of the stack's contrast: a slice with less shows mostly the beam's own flaws
_BANDS = 64  # the detector is judged in this many bands; air must fill the outer two on one side
_LEAST_EFFECT = 0.01  # of the contrast: a smaller offset is left alone
_PLATEAU_TOLERANCE = 0.03  # of the open beam: how level it is between its faded borders
_LEAST_FADE = 0.25  # of the open beam: what is lost at the detector's side, if that has a border


@dataclass(frozen=True)
class Air:
    """The level of the air in each view, that level's own noise, and the object's contrast above it."""

    levels: np.ndarray
    noise: float
    stripes: float  # the part of the noise that is the same in every view
    contrast: float
    faint_flicker: np.ndarray | None = None  # of each view, if it is clear though too small for `flickers`

    @property
    def offset(self) -> float:
        """The mean level, or 0 if it is too small to matter or may be noise or stripes."""
        mean = float(self.levels.mean())
        margin = 4 * self.noise / np.sqrt(len(self.levels)) + 3 * self.stripes
        return mean if abs(mean) > _LEAST_EFFECT * self.contrast + margin else 0.0

    @property
    def flickers(self) -> bool:
        """Whether the level changes from view to view by more than its noise, and by enough to matter."""
        return bool(self.levels.std() > max(2 * self.noise, _LEAST_EFFECT * self.contrast / 2))

    def correction(self, however_small: bool = False) -> np.ndarray:
        """What to subtract from the sinogram: (views, 1) with flicker, or else the offset as (1, 1)."""
        offset = np.array([self.levels.mean() if however_small else self.offset])
        steady = offset if self.faint_flicker is None else offset + self.faint_flicker
        return (self.levels if self.flickers else steady)[:, None].astype(np.float32)


def subtract_air(sinograms: Any) -> np.ndarray:
    """Remove an offset, and flicker from view to view, measured in the air beside the object.

    A slice that shows no air is returned as it is.
    """

    def corrected(sinogram: np.ndarray) -> np.ndarray:
        air = find_air(fill_gaps(sinogram))
        return sinogram - air.correction() if air else sinogram

    return for_each_slice(corrected, sinograms)


def pixel_noise(sinogram: np.ndarray) -> float:
    """The typical standard deviation of one value, from second differences along the detector."""
    from ..kernels.counting import kth_size

    ripples = np.diff(sinogram[:: max(1, sinogram.size // 50_000)], 2, axis=1)
    # For Gaussian noise, σ is 1.4826 median absolute values. The difference (1, −2, 1) has variance 6σ².
    return 1.4826 * kth_size(ripples, ripples.size // 2) / math.sqrt(6) if ripples.size else 0.0


def median_of(values: np.ndarray) -> float:
    """The median of a flat array without NaN, in a third of NumPy's time."""
    ordered, middle = np.partition(values, len(values) // 2), len(values) // 2
    return float(ordered[middle] + ordered[: len(values) - middle].max()) / 2


def band_means(sinogram: np.ndarray, bands: int = _BANDS) -> np.ndarray:
    """Each view's means over that many bands of columns, as (views, bands)."""
    edges = np.linspace(0, sinogram.shape[1], min(bands, sinogram.shape[1]) + 1).round().astype(int)
    if not sinogram.shape[1] % (len(edges) - 1) and sinogram.dtype == np.float32:  # several times faster
        return np.einsum("vbc->vb", sinogram.reshape(len(sinogram), len(edges) - 1, -1)) / np.diff(edges)
    return np.add.reduceat(sinogram, edges[:-1], axis=1, dtype=float) / np.diff(edges)


def contrast_of(sinogram: np.ndarray) -> float:
    """How far the views rise above their own lowest part, or 0 if that is no more than noise."""
    bands = band_means(sinogram, _BANDS // 2)
    contrast = float(np.median(np.ptp(bands, axis=1)))
    noise = pixel_noise(sinogram) * np.sqrt(bands.shape[1] / sinogram.shape[1])
    return contrast if contrast > 5.5 * noise + 1e-5 * np.abs(bands).max() else 0.0


def find_air(sinogram: np.ndarray, least_contrast: float = 0.0) -> Air | None:
    """The air at the detector's edges, or None if over a tenth of the views show none.

    Air is flat and is the lowest part of its view. `least_contrast` is that of the stack, by which an empty
    slice is judged flat.
    """
    bands = band_means(sinogram)
    width = sinogram.shape[1] / bands.shape[1]
    floor = bands.min(axis=1)
    contrast = max(float(np.percentile(bands.max(axis=1) - floor, 90)), least_contrast)
    sides, noise = [np.full(len(bands), np.inf)], 0.0
    for side in 1, -1:
        band_noise = pixel_noise(sinogram[:, ::side][:, : max(3, int(2 * width))][:, ::side]) / np.sqrt(width)
        outer, inner = bands[:, ::side][:, :2].T
        floor_noise = band_noise or pixel_noise(sinogram) / np.sqrt(width)  # a border taken as air has none
        low = np.maximum(outer, inner) - floor <= 0.04 * contrast + 5 * floor_noise
        # A cut-off object is lowest at the edge too, but slopes there.
        if (
            low.any()
            and np.mean((inner - outer)[low]) <= 0.015 * contrast + 4 * band_noise / low.sum() ** 0.5
        ):
            sides.append(np.where(low, (outer + inner) / 2, np.inf))
            noise = max(noise, band_noise / np.sqrt(2))
    lower = np.min(sides, axis=0)
    seen = np.isfinite(lower)
    if seen.mean() < 0.9:
        return None
    higher = np.max(sides[1:], axis=0)
    # Where the object touches one edge, that side is above its usual difference from the other.
    gaps = np.subtract(higher, lower, out=np.full(len(bands), np.inf), where=seen)
    usual = float(np.percentile(gaps[np.isfinite(gaps)], 25)) if np.isfinite(gaps).any() else 0.0
    levels = lower + np.where(gaps <= usual + 5 * noise, gaps, usual) / 2
    stripes = pixel_noise(sinogram.mean(axis=0, keepdims=True)) / np.sqrt(2 * width)
    levels = np.where(seen, levels, np.median(levels[seen]))
    means = bands.mean(axis=1)
    if np.var(means - levels) > np.var(means):  # the beam's own flicker would move the whole view
        levels = np.full_like(levels, np.median(levels))
    # Uneven air is taken at its lowest: too little removed is a haze, too much eats into the object.
    lowest = np.convolve(bands.mean(axis=0), np.ones(3) / 3, "valid").min()
    levels += min(0.0, lowest - levels.mean() + 4 * stripes)
    return Air(
        levels, noise, stripes, contrast, _faint_flicker(bands, lowest + 0.04 * contrast + 4 * stripes)
    )


def _faint_flicker(bands: np.ndarray, highest_air: float) -> np.ndarray | None:
    """The flicker in all the bands that always show air, or None unless two halves of those agree on it.

    With a correlation r between the halves, the share 2r / (1 + r) of their mean's variance is flicker. To
    subtract just that share leaves the least error.
    """
    means = bands.mean(axis=0)
    changes = bands - means
    spreads = np.where(means <= highest_air, changes.std(axis=0), np.inf)
    air = changes[:, spreads < 1.5 * spreads.min()]
    if air.shape[1] < 4:
        return None
    first, second = (half.mean(axis=1) for half in np.array_split(air, 2, axis=1))
    flicker, whole = (first + second) / 2, changes.mean(axis=1)
    # Hardening and scatter change a view's sum too, but slowly.
    if (
        np.corrcoef(first, second)[0, 1] < 4 / np.sqrt(len(air))
        or np.dot(np.diff(flicker), np.diff(whole)) <= 0
    ):
        return None
    return flicker * np.mean(first * second) / np.mean(flicker**2)


def faded_columns(intensities: np.ndarray, may_be_line_integrals: bool = False) -> tuple[int, int]:
    """The numbers of columns on the left and right in which the beam fades, in intensities without flats."""
    views = intensities[:: len(intensities) // 32 + 1]
    (left, left_loss), (right, right_loss) = (_fade(views[:, ::k], may_be_line_integrals) for k in (1, -1))
    if max(left_loss, right_loss) < _LEAST_FADE:
        return 0, 0
    # With nothing between them, the dark sides are themselves the object.
    return (left, right) if contrast_of(views[:, left : views.shape[1] - right]) else (0, 0)


def _fade(views: np.ndarray, needs_plateau: bool) -> tuple[int, float]:
    """The width of a faded border on the left, and the share of the beam that is lost there, or zeros.

    It is the same in every view, and so is the wall of a tube on the axis. But the beam levels off, on a
    plateau wider than its rise or at least abruptly, whereas a wall has a peak and a long tail.
    """
    from scipy.ndimage import median_filter

    columns = views.shape[1]
    profile = median_filter(np.median(views, axis=0), columns // 200 * 2 + 3, mode="nearest")
    outer = profile[: columns // 3 + 1]
    if not outer.max() > max(outer[0], profile.max() / 2, 0):
        return 0, 0.0
    beam = np.median(outer[outer >= (1 - 2 * _PLATEAU_TOLERANCE) * outer.max()])
    leeway = _PLATEAU_TOLERANCE * beam
    width, halfway = (int(np.argmax(outer >= level)) for level in (beam - leeway, (outer[0] + beam) / 2))
    if not width or outer[:width].min() < outer[0] - 2 * leeway:
        return 0, 0.0
    end = width + max(width - halfway + 1, 3, columns // 50)
    if np.abs(profile[width:end] - beam).max() > 2 * leeway and (needs_plateau or halfway < width / 2):
        return 0, 0.0
    # The brightest part of each view follows any flicker.
    border, brightest = views[:, :width].mean(axis=1), band_means(views).max(axis=1)
    changes = np.abs(border - brightest * np.median(border) / np.median(brightest))
    is_still = np.percentile(changes, 75) < leeway + 2 * pixel_noise(views[:, :end]) / np.sqrt(width)
    tail = int(np.argmax(outer[width:end] >= beam))  # what is still a little dim would hide the air
    return (width + tail, float(1 - outer[0] / beam)) if is_still else (0, 0.0)


def shadow_columns(sinogram: np.ndarray) -> tuple[int, int] | None:
    """The first and last column that the object reaches, in line integrals whose air is at 0."""
    peak = np.median(band_means(sinogram).max(axis=1))
    least = float(max(0.05 * peak, 0) + 3.5 * pixel_noise(sinogram))
    hits = (sinogram > least).view(np.uint8).sum(axis=0, dtype=np.min_scalar_type(len(sinogram)))
    reached = np.flatnonzero(hits > 0.02 * len(sinogram) + 1)
    return (int(reached[0]), int(reached[-1])) if len(reached) else None
