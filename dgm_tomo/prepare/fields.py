"""Flats and darks, combined so that an odd frame or a pixel struck by a zinger does not spoil them."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .air import band_means, pixel_noise

_ODD_FLAT_DIFFERENCE = 0.04  # of the beam: a flat that differs this much in some part has something in it
_ODD_FLAT_BRIGHTNESS = 0.3  # of the beam: a flat that is this much brighter or darker is odd
_ODD_FRAME_RATIO = 6.0  # an odd frame differs by this many times the usual difference
_ZINGER_RATIO = 4.0  # times the 90th percentile of a pixel's brightest value over its others
_LEAST_ZINGER = 0.02  # of the beam: the least effect on a pixel's mean that is worth removing


@dataclass(frozen=True, eq=False)
class RobustFields:
    """Flats and darks without their odd frames and zingers.

    A set is the flats that were taken between the same two views. Each view takes its `shares` (views, sets)
    of the `flats` (rows, sets, columns). Without drift, `shares` has one row for all views.
    """

    flats: np.ndarray | None
    shares: np.ndarray
    darks: np.ndarray | None  # (rows, columns)
    odd_flats: Sequence[int] = ()  # the numbers of the frames that were left out
    odd_darks: Sequence[int] = ()
    struck: int = 0  # pixels that had a zinger
    drift: float = 0.0  # of the beam between the sets, as a share of it; 0 if it is not clear
    flat_count: int = 0  # the frames that are averaged in one view's flat

    def for_rows(self, part: slice) -> "RobustFields":
        flats, darks = (None if field is None else field[part] for field in (self.flats, self.darks))
        return dataclasses.replace(self, flats=flats, darks=darks)


@dataclass(frozen=True, eq=False)
class CombinedFrames:
    """One set of flats, or the darks, summed plainly and averaged robustly."""

    total: np.ndarray  # the sum of all frames
    robust: np.ndarray  # the mean without odd frames and zingers
    count: int  # of the frames in `robust`
    odd: list[int]  # the frames that were left out
    struck: int  # pixels that had a zinger


def combine_frames(
    frame: Callable[[int], np.ndarray], count: int, is_flat: bool, beam: float = np.inf
) -> CombinedFrames:
    """Combine `count` frames, holding one at a time.

    `beam` is the flats' level, by which a dark's zingers are judged.
    """
    thumbnails, noises = list[np.ndarray](), list[float]()

    def sums(chosen: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The sum and the maximum of those frames. The first call also makes their thumbnails."""
        total, peak = np.zeros(()), np.full((), -np.inf)
        for k in chosen:
            values = frame(k).astype(float)
            total, peak = total + values, np.fmax(peak, values)
            if len(thumbnails) < count:
                values = np.nan_to_num(values, posinf=0, neginf=0)
                thumbnails.append(band_means(band_means(values, 32).T, 8))
                noises.append(pixel_noise(values) * np.sqrt(thumbnails[0].size / values.size))
        return total, peak

    total, peak = sums(range(count))
    of_all, odd = total, _odd_frames(np.array(thumbnails), np.array(noises), is_flat)
    if odd:
        total, peak = sums([k for k in range(count) if k not in odd])
    count -= len(odd)
    robust, struck = total / count, np.zeros(total.shape, bool)
    if count > 1 and np.isfinite(total).any():
        others = (total - peak) / (count - 1)
        excess = peak - others
        beam = float(np.nanpercentile(others, 90)) if is_flat else beam
        struck = excess > max(_ZINGER_RATIO * np.nanpercentile(excess, 90), _LEAST_ZINGER * beam * count)
        robust = np.where(struck, others, robust)
    return CombinedFrames(total=of_all, robust=robust, count=count, odd=odd, struck=int(struck.sum()))


def _odd_frames(thumbnails: np.ndarray, noises: np.ndarray, is_flat: bool) -> list[int]:
    """The frames whose thumbnails differ from that of a good one: a bright flat, or a dim dark.

    A sample only darkens a flat, and the beam only brightens a dark, so even most frames may be odd.
    """
    order = np.argsort(thumbnails.mean(axis=(1, 2)) * (-1 if is_flat else 1))
    best = order[(len(order) - 1) // 4]
    reference, brightness = thumbnails[best], float(thumbnails[best].max())
    if len(order) < 2 or (is_flat and brightness <= 0):
        return []
    scales = np.ones(len(order))
    if is_flat:  # the beam's own flicker is no fault
        scales = np.sum(thumbnails * reference, axis=(1, 2)) / np.sum(reference**2)
    differences = np.abs(thumbnails - scales[:, None, None] * reference).max(axis=(1, 2))
    usual = max(np.sort(differences)[max(len(order) // 4, 1)] * (len(order) > 2), noises[best])
    least = (
        max(_ODD_FLAT_DIFFERENCE * brightness * (1 if len(order) > 2 else 4), 0)
        if is_flat
        else 0.25 * abs(brightness) + 1
    )
    is_odd = (differences > max(least, _ODD_FRAME_RATIO * usual)) | (
        np.abs(scales - 1) > _ODD_FLAT_BRIGHTNESS
    )
    return np.flatnonzero(is_odd).tolist()


def drift_between(sets: Sequence[CombinedFrames], dark: np.ndarray | float) -> float:
    """The beam's greatest relative change from the first set of flats to another, or 0 if it may be noise."""
    drifts = [0.0]
    for later in sets[1:]:
        change, beam = (np.nan_to_num(a) for a in (later.robust - sets[0].robust, sets[0].robust - dark))
        width = min(4, change.shape[1])
        smooth = float(np.sqrt(np.mean(band_means(change, change.shape[1] // width) ** 2)))
        if smooth > max(1.7 * pixel_noise(change) / np.sqrt(width), 0.002 * np.sqrt(np.mean(beam**2))):
            drifts.append(smooth / float(np.sqrt(np.mean(beam**2))))
    return max(drifts)
