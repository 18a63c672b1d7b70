"""A first guess for truncated views.

Started from zero, the iteration piles the unseen mass into a bright rim at the edge of the field of view.
Views continued smoothly beyond the detector show where else it can go.
"""

import numpy as np

from .coverage import smooth_rise


def continued(sinogram: np.ndarray, left: int, right: int) -> np.ndarray:
    """Views with more columns on each side, falling to zero as the shadow of a cylinder does."""
    before, after = _beyond(sinogram[..., ::-1], left)[..., ::-1], _beyond(sinogram, right)
    return np.concatenate([before, sinogram, after], axis=-1, dtype=np.float32)


def _beyond(views: np.ndarray, count: int) -> np.ndarray:
    band = max(1, views.shape[-1] // 32)
    inner, outer = (
        np.maximum(part.mean(axis=-1, keepdims=True), 0) ** 2
        for part in (views[..., -2 * band : -band], views[..., -band:])
    )
    half = views.shape[-1] / 2
    radii, edge = half + np.arange(count) + 0.5, half - band / 2
    # A cylinder's squared shadow is proportional to R² − s². One view's slope is too noisy to give R.
    fall = float(np.mean(inner - outer) / max(outer.mean(), 1e-30)) / (band * (2 * edge - band))
    fall = max(fall, 1 / ((half + count) ** 2 - edge**2))
    return np.sqrt(outer * np.maximum(1 - fall * (radii**2 - edge**2), 0).astype(np.float32))


def hollow(radius: float, size: int) -> np.ndarray:
    """Empties the middle of the field of view, so that the run builds it up from zero like any other."""
    axis = np.arange(size, dtype=np.float32) - (size - 1) / 2
    return smooth_rise((np.hypot(axis[:, None], axis) / radius - 0.25) / 0.5)
