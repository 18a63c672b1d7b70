"""Smooth objects whose line integrals are exact: a rod textured with plane waves, and Gaussian lumps."""

import itertools

import numpy as np

_WAVES = 600
_RADIUS = 0.44  # of the field of view


def textured_rod(
    size: int, rows: int, angles: np.ndarray, roughness: float, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The volume and its parallel-beam sinograms. Each octave holds 2^`roughness` of the last one's power."""
    random, radius = np.random.default_rng(seed), _RADIUS * size
    numbers = np.exp(random.uniform(np.log(8 / size), np.log(2.0), _WAVES))  # radians per voxel
    directions = random.normal(size=(3, _WAVES))
    kx, ky, kz = numbers * directions / np.linalg.norm(directions, axis=0)
    amplitudes = numbers ** (roughness / 2) * np.exp(2j * np.pi * random.random(_WAVES))
    amplitudes *= 0.3 / np.linalg.norm(amplitudes)
    # The constant is a wave too, and each row is the mean over its height.
    kx, ky, kz, amplitudes = np.append(kx, 0), np.append(ky, 0), np.append(kz, 0), np.append(amplitudes, 1)
    by_row = amplitudes * np.exp(1j * np.arange(rows)[:, None] * kz) * np.sinc(kz / (2 * np.pi))

    places, offsets = np.arange(size) - (size - 1) / 2, (-1 / 3, 0, 1 / 3)
    volume, sinograms = np.zeros((rows, size, size)), np.zeros((rows, len(angles), size))
    for dx, dy in itertools.product(offsets, repeat=2):
        x, y = places + dx, -(places + dy)
        waves = (by_row[:, None] * np.exp(1j * y[:, None] * ky)) @ np.exp(1j * kx[:, None] * x)
        volume += waves.real * (np.hypot(x, y[:, None]) < radius) / 9
    for (view, angle), offset in itertools.product(enumerate(angles), offsets):
        across, along = kx * np.cos(angle) + ky * np.sin(angle), kx * np.sin(angle) - ky * np.cos(angle)
        chords = 2 * np.sqrt(np.maximum(radius**2 - (places + offset) ** 2, 0))
        waves = np.exp(1j * across[:, None] * (places + offset))
        sinograms[:, view] += (
            by_row @ (waves * chords * np.sinc(along[:, None] * chords / (2 * np.pi)))
        ).real
    return volume.astype(np.float32), (sinograms / 3).astype(np.float32)


def soft_lumps(size: int, rows: int, angles: np.ndarray, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """An object with no edge at all, and its parallel-beam sinograms: Gaussians 2 to 6 voxels wide."""
    random = np.random.default_rng(seed)
    places, heights = np.arange(size) - (size - 1) / 2, np.arange(rows)[:, None, None] - (rows - 1) / 2
    volume, sinograms = np.zeros((rows, size, size)), np.zeros((rows, len(angles), size))
    for _ in range(size // 3):
        (x, y), z = random.uniform(-0.22, 0.22, 2) * size, random.uniform(-0.7, 0.7) * rows
        variance = random.uniform(2, 6) ** 2 + 1 / 12  # a voxel or a pixel takes the mean over its width
        by_row = np.exp(-((heights - z) ** 2) / (2 * variance))
        volume += by_row * np.exp(-((places - x) ** 2 + (places[:, None] + y) ** 2) / (2 * variance))
        offsets = places - (x * np.cos(angles) + y * np.sin(angles))[:, None]
        sinograms += by_row * np.sqrt(2 * np.pi * variance) * np.exp(-(offsets**2) / (2 * variance))
    return volume.astype(np.float32), sinograms.astype(np.float32)
