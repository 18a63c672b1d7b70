"""Counting noise, beam hardening, and the error measures."""

import numpy as np


def photon_noise(integrals: np.ndarray, photons: float, peak: float = 2.0, seed: int = 0) -> np.ndarray:
    """Line integrals as measured with `photons` per open pixel, the longest path attenuating by e^peak."""
    scale = peak / integrals.max()
    counts = np.random.default_rng(seed).poisson(photons * np.exp(-scale * integrals.astype(float)))
    return (-np.log(np.maximum(counts, 0.5) / photons) / scale).astype(np.float32)


def hardened(integrals: np.ndarray, spread: float) -> np.ndarray:
    """As seen by a beam of three energies, whose attenuations lie that far apart. Thin parts keep theirs."""
    shares, factors = np.array([0.3, 0.5, 0.2]), spread ** np.array([-0.5, 0, 1])
    return -np.log(np.exp(-integrals[..., None] * factors / (shares @ factors)) @ shares)


def matthews(image: np.ndarray, truth: np.ndarray) -> float:
    """The correlation of the truth with the image cut at Otsu's threshold, which needs no known value."""
    values = np.sort(np.maximum(image, 0), axis=None).astype(float)
    below = np.arange(1, values.size)
    between = np.cumsum(values - values.mean())[:-1] ** 2 / (below * below[::-1])
    return float(np.corrcoef(image.ravel() > values[between.argmax()], truth.ravel() > truth.max() / 2)[0, 1])


def psnr(image: np.ndarray, truth: np.ndarray) -> float:
    return float(10 * np.log10(float(truth.max()) ** 2 / np.mean((image - truth) ** 2)))


def registered(volume: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Moved onto the truth, as no scan tells where a sample stood that moved."""
    from scipy.ndimage import fourier_shift
    from scipy.optimize import minimize

    mirrored = np.concatenate([volume, volume[::-1]])
    spectrum = np.fft.rfftn(mirrored)

    def moved(shift: np.ndarray) -> np.ndarray:
        return np.fft.irfftn(fourier_shift(spectrum, shift, volume.shape[-1]), mirrored.shape, (0, 1, 2))[
            : len(volume)
        ]

    return moved(
        minimize(lambda shift: -psnr(moved(shift), truth), np.zeros(3), options={"eps": 1e-3, "maxiter": 8}).x
    )
