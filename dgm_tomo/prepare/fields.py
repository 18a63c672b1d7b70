"""Flats and darks, combined so that a bad frame or a struck pixel does not spoil them."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .air import in_bands, pixel_noise

_OTHER_SHADOW = 0.04  # of the beam: a flat that differs this much in some part has something in it
_OTHER_BRIGHTNESS = 0.3
_CHANCE = 6.0  # times the usual difference
_STRUCK = 4.0  # times the 90th percentile of a pixel's brightest value over its others
_LEAST_STRIKE = 0.02  # of the beam, in the mean


@dataclass(frozen=True, eq=False)
class RobustFields:
    """Each view takes its `shares` (views, sets) of the `flats` (rows, sets, columns)."""

    flats: np.ndarray | None
    shares: np.ndarray
    darks: np.ndarray | None  # (rows, columns)
    odd_flats: Sequence[int] = ()
    odd_darks: Sequence[int] = ()
    struck: int = 0  # pixels
    drift: float = 0.0  # of the beam between the sets, as a share of it; 0 if it is not clear
    flat_count: int = 0

    def for_rows(self, part: slice) -> "RobustFields":
        flats, darks = (None if field is None else field[part] for field in (self.flats, self.darks))
        return dataclasses.replace(self, flats=flats, darks=darks)


@dataclass(frozen=True, eq=False)
class Combined:
    total: np.ndarray  # of all frames
    sound: np.ndarray
    count: int  # of the frames in `sound`
    odd: list[int]
    struck: int


def combined(frame: Callable[[int], np.ndarray], count: int, is_flat: bool, beam: float = np.inf) -> Combined:
    """Holds one frame at a time. `beam` is the flats' level, by which a struck dark is judged."""
    sketches, noises = list[np.ndarray](), list[float]()

    def sums(chosen: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        total, peak = np.zeros(()), np.full((), -np.inf)
        for k in chosen:
            values = frame(k).astype(float)
            total, peak = total + values, np.fmax(peak, values)
            if len(sketches) < count:
                values = np.nan_to_num(values, posinf=0, neginf=0)
                sketches.append(in_bands(in_bands(values, 32).T, 8))
                noises.append(pixel_noise(values) * np.sqrt(sketches[0].size / values.size))
        return total, peak

    total, peak = sums(range(count))
    of_all, odd = total, _odd_frames(np.array(sketches), np.array(noises), is_flat)
    if odd:
        total, peak = sums([k for k in range(count) if k not in odd])
    count -= len(odd)
    sound, struck = total / count, np.zeros(total.shape, bool)
    if count > 1 and np.isfinite(total).any():
        others = (total - peak) / (count - 1)
        excess = peak - others
        beam = float(np.nanpercentile(others, 90)) if is_flat else beam
        struck = excess > max(_STRUCK * np.nanpercentile(excess, 90), _LEAST_STRIKE * beam * count)
        sound = np.where(struck, others, sound)
    return Combined(of_all, sound, count, odd, int(struck.sum()))


def _odd_frames(sketches: np.ndarray, noises: np.ndarray, is_flat: bool) -> list[int]:
    """A sample only darkens a flat, and the beam only brightens a dark, so even most frames may be odd."""
    order = np.argsort(sketches.mean(axis=(1, 2)) * (-1 if is_flat else 1))
    best = order[(len(order) - 1) // 4]
    reference, level = sketches[best], float(sketches[best].max())
    if len(order) < 2 or (is_flat and level <= 0):
        return []
    scales = np.ones(len(order))
    if is_flat:  # the beam's own flicker is no fault
        scales = np.sum(sketches * reference, axis=(1, 2)) / np.sum(reference**2)
    differences = np.abs(sketches - scales[:, None, None] * reference).max(axis=(1, 2))
    usual = max(np.sort(differences)[max(len(order) // 4, 1)] * (len(order) > 2), noises[best])
    least = max(_OTHER_SHADOW * level * (1 if len(order) > 2 else 4), 0) if is_flat else 0.25 * abs(level) + 1
    is_odd = (differences > max(least, _CHANCE * usual)) | (np.abs(scales - 1) > _OTHER_BRIGHTNESS)
    return np.flatnonzero(is_odd).tolist()


def drift_between(sets: Sequence[Combined], dark: np.ndarray | float) -> float:
    """The greatest change of the beam from one set of flats to another, or 0 if it may be noise."""
    drifts = [0.0]
    for later in sets[1:]:
        change, beam = (np.nan_to_num(a) for a in (later.sound - sets[0].sound, sets[0].sound - dark))
        width = min(4, change.shape[1])
        smooth = float(np.sqrt(np.mean(in_bands(change, change.shape[1] // width) ** 2)))
        if smooth > max(1.7 * pixel_noise(change) / np.sqrt(width), 0.002 * np.sqrt(np.mean(beam**2))):
            drifts.append(smooth / float(np.sqrt(np.mean(beam**2))))
    return max(drifts)
