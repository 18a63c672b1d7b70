"""Small copies of a few images, and how alike two are."""

from collections.abc import Iterable

import numpy as np

from ..prepare.air import in_bands
from ..prepare.counts import INTENSITIES, brightest, kind_of_values, minus_log
from ..prepare.gaps import filled

SIDE = 64


def sketched(images: Iterable[np.ndarray]) -> np.ndarray:
    """Line integrals, near enough, each less its own floor: flicker and offsets are gone."""
    small = np.array([in_bands(in_bands(filled(image), SIDE).T, SIDE).T for image in images], np.float32)
    if not np.ptp(small):
        return small * 0
    planes = [small.reshape(-1, small.shape[2]), small.swapaxes(1, 2).reshape(-1, small.shape[1])]
    kinds = [kind_of_values(plane) for plane in planes if plane.shape[1] >= 8]
    has_bright_rim = np.median(small[:, :, [0, -1]]) > small.mean() > 0
    if INTENSITIES in kinds or (not any(kinds) and has_bright_rim):
        small = filled(minus_log(planes[0], brightest(planes[0]), 0)).reshape(small.shape)
    return small - np.percentile(small, 3, axis=(1, 2), keepdims=True)


def unlikeness(a: np.ndarray, b: np.ndarray, least_overlap: float = 0.5) -> float:
    """From 0 for the same to about 1 for unrelated, at the best shift. The overlap is a share of both."""
    from scipy.signal import correlate

    def summed(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return correlate(x.astype(float), y.astype(float), method="fft")

    ones = np.ones(a.shape)
    count, sum_a, sum_b = summed(ones, ones), summed(a, ones), summed(ones, b)
    spread = summed(a**2, ones) + summed(ones, b**2) - (sum_a**2 + sum_b**2) / count
    shared = summed(a, b) - sum_a * sum_b / count
    counts = (count >= least_overlap * a.size) & (spread > least_overlap * a.size * (a.var() + b.var()))
    return float(np.min(1 - 2 * shared[counts] / spread[counts], initial=1))


def view_after(turn: float, angles: np.ndarray) -> int | None:
    """The view that is that far from the first, within a step and a half."""
    away = np.abs(np.abs(angles - angles[0]) - turn)
    step = np.ptp(angles) / max(len(angles) - 1, 1)
    return int(away.argmin()) if away.min() < min(1.5 * step, 0.15) else None
