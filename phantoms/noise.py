"""Counting noise, and the error measure."""

import numpy as np


def photon_noise(integrals: np.ndarray, photons: float, peak: float = 2.0, seed: int = 0) -> np.ndarray:
    """Line integrals as measured with `photons` per open pixel, the longest path attenuating by e^peak."""
    scale = peak / integrals.max()
    counts = np.random.default_rng(seed).poisson(photons * np.exp(-scale * integrals.astype(float)))
    return (-np.log(np.maximum(counts, 0.5) / photons) / scale).astype(np.float32)


def psnr(image: np.ndarray, truth: np.ndarray) -> float:
    return float(10 * np.log10(float(truth.max()) ** 2 / np.mean((image - truth) ** 2)))
