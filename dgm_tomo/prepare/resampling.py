"""Views between their pixels, by Lanczos interpolation. Beyond the detector, its edge is repeated."""

import math
from collections.abc import Callable

import numpy as np

LANCZOS_REACH = 3  # pixels on each side that the Lanczos kernel reads


def lanczos_taps(places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices and weights that interpolate `count` pixels at `places`, along a new first axis."""
    indices = np.add.outer(np.arange(1 - LANCZOS_REACH, LANCZOS_REACH + 1), np.floor(places).astype(int))
    weights = np.sinc(places - indices) * np.sinc((places - indices) / LANCZOS_REACH)
    return np.clip(indices, 0, count - 1), (weights / weights.sum(axis=0)).astype(np.float32)


def at_columns(views: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The views interpolated at fractional columns, the same `places` in each."""
    indices, weights = lanczos_taps(places, views.shape[-1])
    return np.sum([views.take(k, axis=-1) * w for k, w in zip(indices, weights, strict=True)], axis=0)


def at_rows(frame: np.ndarray, places: np.ndarray) -> np.ndarray:
    """A frame interpolated at fractional rows."""
    indices, weights = lanczos_taps(places, len(frame))
    return np.sum([frame[k] * w[:, None] for k, w in zip(indices, weights, strict=True)], axis=0)


def shift_views(views: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The views, each interpolated at its columns plus its own offset."""
    columns, margin = views.shape[-1], math.ceil(np.abs(offsets).max()) + LANCZOS_REACH
    padded = np.pad(views, [(0, 0)] * (views.ndim - 1) + [(margin, margin)], "edge")
    windows = np.lib.stride_tricks.sliding_window_view(padded, columns, axis=-1)
    total, each = np.zeros_like(views), np.arange(len(offsets))
    for starts, weights in zip(*lanczos_taps(offsets + margin, 2 * margin + 1), strict=True):
        total += windows[..., each, starts, :] * weights[:, None]
    return total


def between_rows(row: Callable[[int], np.ndarray], count: int, places: np.ndarray) -> np.ndarray:
    """A sinogram interpolated at the fractional rows `places`, (views, 1) or (1, columns), of `count`."""
    indices, weights = lanczos_taps(places, count)
    total = np.zeros_like(row(int(indices.min())))
    for index in np.unique(indices).tolist():
        share = np.sum(weights * (indices == index), axis=0)
        used = np.flatnonzero((indices == index).any(axis=0))
        part = tuple(slice(used[0], used[-1] + 1) if n > 1 else slice(None) for n in places.shape)
        total[part] += row(index)[part] * share[part]
    return total


def binned_index(index: float, factor: float) -> float:
    """Where a place on the detector lies once `factor` pixels are one."""
    return index if factor == 1 else (index + 0.5) / factor - 0.5


def unbinned_index(index: float, factor: int) -> float:
    """Where a place on the binned detector lies on the unbinned one: the inverse of `binned_index`."""
    return index if factor == 1 else (index + 0.5) * factor - 0.5
