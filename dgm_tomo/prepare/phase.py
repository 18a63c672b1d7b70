"""Paganin's single-distance phase retrieval, for an object of one material."""

import functools
import math

import numpy as np

from .air import pixel_noise

_HC = 1.23984198e-9  # Planck's constant times the speed of light, in keV m


def decay_length(delta_beta: float, energy: float, distance: float) -> float:
    """The filter's decay length √((δ/β) λ z / 4π) in metres, for `energy` in keV and z in metres."""
    return math.sqrt(delta_beta * (_HC / energy) * distance / (4 * math.pi))


def paganin_filter(transmission: np.ndarray, length: float, workers: int = 1) -> np.ndarray:
    """The t that solves (1 − length²∇²) t = transmission in the last two axes, with `length` in pixels.

    ∇² is the five-point one (Paganin and others, 2020), whose filter is positive and falls exponentially,
    so a band of rows needs only a known margin. The edges are mirrors.
    """
    from scipy.fft import dctn, idctn

    down, across = (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in transmission.shape[-2:])
    spectrum = dctn(transmission, axes=(-2, -1), workers=workers)
    spectrum /= (1 + length**2 * (down[:, None] + across)).astype(np.float32)
    return idctn(spectrum, axes=(-2, -1), workers=workers, overwrite_x=True)


@functools.cache
def noise_gain(length: float) -> float:
    """The factor by which `pixel_noise` underestimates white noise that has been through the filter."""
    if not length:
        return 1.0
    side = int(np.clip(20 * length, 256, 1024))
    noise = paganin_filter(np.random.default_rng(0).standard_normal((side, side), np.float32), length)
    return float(noise.std() / pixel_noise(noise))
