"""Views as spectra along the detector. Cosines, not waves, so that a cut-off view has no jump at its ends."""

import math

import ducc0
import numpy as np

from ..solver.arrays import Array, like, namespace, to_host


def frequencies(columns: int) -> np.ndarray:
    """The frequency of each cosine, with 1 at Nyquist.

    The constant term stands for a band just above zero.
    """
    return np.maximum(np.arange(columns), 0.4) / columns


def cosines(views: Array, out: np.ndarray | None = None) -> Array:
    """The orthonormal cosine transform of each view."""
    if not isinstance(views, np.ndarray):
        return like(cosines(to_host(views)), views)
    return ducc0.fft.dct(views, 2, axes=(views.ndim - 1,), inorm=1, out=out)


def from_cosines(spectra: Array) -> Array:
    """The views with those cosine transforms. `spectra` may be overwritten."""
    if not isinstance(spectra, np.ndarray):
        return like(from_cosines(to_host(spectra)), spectra)
    return ducc0.fft.dct(spectra, 3, axes=(spectra.ndim - 1,), inorm=1, out=spectra)


def filtered(views: Array, response: np.ndarray) -> Array:
    """The views with their cosine transforms multiplied by `response`. `views` may be overwritten."""
    if isinstance(views, np.ndarray):
        spectra = cosines(views, out=views)
        spectra *= response
        return from_cosines(spectra)
    gain = like(np.append(response, 0), views)
    return namespace(views).fft.irfft(_mirrored_spectra(views) * gain)[..., : len(response)]


def band_limited(views: np.ndarray, columns: int) -> np.ndarray:
    """The same views on fewer columns, without the frequencies that those cannot hold."""
    return from_cosines(cosines(views)[..., :columns] * math.sqrt(columns / views.shape[-1]))


def power(views: Array) -> np.ndarray:
    """The mean square at each frequency: σ² for white noise."""
    xp, columns = namespace(views), views.shape[-1]
    if isinstance(views, np.ndarray):
        spectra = cosines(views).reshape(-1, columns)
        return np.square(spectra, out=spectra).mean(axis=0).astype(float)
    squares = xp.abs(_mirrored_spectra(views)[..., :columns]) ** 2
    mean = to_host(xp.mean(xp.reshape(squares, (-1, columns)), axis=0)).astype(float) / (2 * columns)
    mean[0] /= 2
    return mean


def _mirrored_spectra(views: Array) -> Array:
    """The FFT of each view joined to its mirror image, which stands for the cosine transform on a GPU."""
    xp = namespace(views)
    return xp.fft.rfft(xp.concat([views, xp.flip(views, axis=-1)], axis=-1))


def roughness(spectrum: np.ndarray) -> float:
    """The power at the upper frequencies: noise, stripes and aliasing, and little of the object."""
    f = frequencies(len(spectrum))
    return float(spectrum[(f > 0.45) & (f < 0.9)].mean())


def detail(spectrum: np.ndarray) -> float:
    """The power of the object's edges, at the low frequencies that noise and stripes do not spoil."""
    f = frequencies(len(spectrum))
    return max(float((spectrum - roughness(spectrum)) @ (f**2 * (f < 0.15))), 1e-100)


def with_roughness(noise: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """The noise's spectrum, plus what else `spectrum` holds at the upper frequencies, taken to be white."""
    return noise + max(roughness(spectrum) - roughness(noise), 0)
