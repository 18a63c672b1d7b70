"""Views as spectra along the detector. Cosines, not waves, so that a cut-off view has no jump at its ends."""

import functools
import math

import ducc0
import numpy as np

from ..solver.arrays import Array, constant_like, namespace, to_host

_BATCH_VALUES = 2**16  # of views that are transformed together on the host


def frequencies(columns: int) -> np.ndarray:
    """The frequency of each cosine, with 1 at Nyquist.

    The constant term stands for a band just above zero.
    """
    return np.maximum(np.arange(columns), 0.4) / columns


def cosines(views: Array, out: np.ndarray | None = None) -> Array:
    """The orthonormal cosine transform of each view."""
    if isinstance(views, np.ndarray):
        return _on_host(views, out, inverse=False)
    # On a GPU: the FFT of the view joined to its mirror image, which is real once it is shifted.
    xp, columns = namespace(views), views.shape[-1]
    spectra = xp.fft.rfft(xp.concat([views, xp.flip(views, axis=-1)], axis=-1))[..., :columns]
    return xp.real(spectra * constant_like(_shifts(columns)[0], views)) * 1


def from_cosines(spectra: Array) -> Array:
    """The views with those cosine transforms. `spectra` may be overwritten."""
    if isinstance(spectra, np.ndarray):
        return _on_host(spectra, spectra, inverse=True)
    columns = spectra.shape[-1]
    shifted = spectra * constant_like(_shifts(columns)[1], spectra)
    return namespace(spectra).fft.irfft(shifted, n=2 * columns)[..., :columns] * 1


def _on_host(values: np.ndarray, out: np.ndarray | None, inverse: bool) -> np.ndarray:
    from ..kernels.fft import cosine_transform, has_quick_cosines

    if has_quick_cosines(values):
        return cosine_transform(values, np.empty_like(values) if out is None else out, inverse)
    return ducc0.fft.dct(values, 3 if inverse else 2, axes=(values.ndim - 1,), inorm=1, out=out)


@functools.lru_cache(8)
def _shifts(columns: int) -> tuple[np.ndarray, np.ndarray]:
    """The factors from a mirrored view's FFT to its cosine transform, and back."""
    factors = np.exp(-0.5j * np.pi * np.arange(columns) / columns) / math.sqrt(2 * columns)
    factors[0] /= math.sqrt(2)
    return factors.astype(np.complex64), (1 / factors).astype(np.complex64)


def filtered(views: Array, response: np.ndarray) -> Array:
    """The views with their cosine transforms multiplied by `response`. `views` may be overwritten."""
    spectra = cosines(views, out=views)
    spectra *= constant_like(response, spectra)
    return from_cosines(spectra)


def band_limited(views: np.ndarray, columns: int) -> np.ndarray:
    """The same views on fewer columns, without the frequencies that those cannot hold."""
    lines, batch = views.reshape(-1, views.shape[-1]), max(_BATCH_VALUES // views.shape[-1], 1)
    spectra, gain = np.empty((len(lines), columns), views.dtype), math.sqrt(columns / views.shape[-1])
    for start in range(0, len(lines), batch):
        np.multiply(
            cosines(lines[start : start + batch])[:, :columns], gain, out=spectra[start : start + batch]
        )
    return from_cosines(spectra).reshape(*views.shape[:-1], columns)


def power(views: Array, less: Array = None) -> np.ndarray:
    """The mean square at each frequency, of the views or of the views `less` others: σ² for white noise."""
    xp, columns = namespace(views), views.shape[-1]
    views, less = (own if own is None else xp.reshape(own, (-1, columns)) for own in (views, less))
    count, total = views.shape[0], np.zeros(columns)
    batch = max(_BATCH_VALUES // columns if xp is np else count, 1)
    for start in range(0, count, batch):
        part = np.s_[start : min(start + batch, count), ...]
        spectra = cosines(views[part] if less is None else views[part] - less[part])
        total += np.einsum("vf,vf->f", spectra, spectra) if xp is np else to_host(xp.sum(spectra**2, axis=0))
    return total / count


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
