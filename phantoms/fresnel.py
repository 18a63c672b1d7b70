"""Free-space propagation behind a thin object, by the Fresnel transfer function."""

import numpy as np


def propagated(integrals: np.ndarray, delta_beta: float, wavelength: float, distance: float) -> np.ndarray:
    """The intensity behind (..., rows, columns) line integrals of one material. Lengths count pixels."""
    from scipy.fft import fft2, fftfreq, ifft2

    rows, columns = integrals.shape[-2:]
    padded = np.pad(integrals, [(0, 0)] * (integrals.ndim - 2) + [(0, rows), (0, columns)], "symmetric")
    wave = np.exp(-padded / 2 * (1 + 1j * delta_beta))
    squares = fftfreq(2 * rows)[:, None] ** 2 + fftfreq(2 * columns) ** 2
    far = ifft2(fft2(wave) * np.exp(-1j * np.pi * wavelength * distance * squares))
    return np.abs(far[..., :rows, :columns]) ** 2
