"""What a sound instrument adds to exact line integrals."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .noise import hardened, photon_noise

_SCATTER_WIDTH = 0.25  # of the detector


@dataclass(frozen=True)
class Instrument:
    """An instrument with no fault, but the flaws that all have. The defaults are those of an ordinary one.

    Blurs are Gaussian standard deviations in pixels, along rows and columns. The one after the counting also
    correlates the noise: by 0.4 between neighbours at 0.6 pixels, as in measured neutron scans.
    """

    blur_before: float = 0.5  # the source and the optics
    blur_after: float = 0.6  # the scintillator
    read_noise: float = 2.0  # in photons
    gains: float = 0.03  # their spread between pixels, which the flats show
    gain_drift: float = 0.004  # each gain's change between the flats and the views
    flicker: float = 0.004  # of the whole beam, from frame to frame
    hardening: float = 1.3  # the spread of `hardened`: a line integral of 2 reads 2 % low
    scatter: float = 0.005  # the share of the light lost in the object that still arrives, spread widely
    fringes: float = 0.0  # the length in pixels of the Paganin filter that would undo them
    bits: int = 16  # or 8

    @classmethod
    def drawn(cls, seed: int) -> Self:
        """A sound instrument with each flaw at a random, mild strength. Some have fringes, or 8 bits."""
        random = np.random.default_rng([seed, 1])
        return cls(
            blur_before=random.uniform(0, 0.9),
            blur_after=random.uniform(0, 0.8),
            read_noise=random.uniform(0, 3),
            gains=random.uniform(0, 0.05),
            gain_drift=random.uniform(0, 0.006),
            flicker=random.uniform(0, 0.006),
            hardening=random.uniform(1, 1.5),
            scatter=random.uniform(0, 0.008),
            fringes=random.uniform(0.3, 0.7) * (random.random() < 0.25),
            bits=8 if random.random() < 0.2 else 16,
        )

    def shadows(self, integrals: np.ndarray) -> np.ndarray:
        """The share of the beam that reaches each pixel, behind line integrals (views, rows, columns)."""
        from scipy.ndimage import convolve1d

        light = _blurred(np.exp(-hardened(integrals, self.hardening)), self.blur_before)
        if self.fringes:  # by the transport of intensity, I = (1 − length² ∇²) I₀
            laplacian = sum(convolve1d(light, [1, -2, 1], axis) for axis in (1, 2))
            light = np.maximum(light - self.fringes**2 * laplacian, 0)
        if self.scatter:
            light += self.scatter * _spread(1 - light, _SCATTER_WIDTH * light.shape[2])
        return light

    def counted(self, photons: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Frames that expect so many photons, as read by pixels of equal gain."""
        if self.flicker:
            photons = photons * (1 + self.flicker * random.normal(size=(len(photons), 1, 1)))
        counts = _blurred(random.poisson(photons).astype(float), self.blur_after)
        if self.read_noise:
            counts += random.normal(0, self.read_noise, counts.shape)
        return counts

    def measured(self, integrals: np.ndarray, photons: float, peak: float = 2.0, seed: int = 0) -> np.ndarray:
        """As `photon_noise`, for a sinogram or neighbouring rows (rows, views, columns), after exact flats.

        `bits` plays no part, as there are no frames.
        """
        if self == IDEAL:
            return photon_noise(integrals, photons, peak, seed)
        random, scale = np.random.default_rng(seed), peak / float(integrals.max())
        rows = integrals.reshape(-1, *integrals.shape[-2:])
        drift, data = 1 + self.gain_drift * random.normal(size=rows[:, 0].shape), np.empty(rows.shape, "f4")
        for views in np.array_split(np.arange(rows.shape[1]), -(-rows.size // 2**22)):  # to save memory
            counts = self.counted(photons * self.shadows(scale * rows[:, views].swapaxes(0, 1)), random)
            data[:, views] = -np.log(np.maximum(drift * counts, 0.5) / photons).swapaxes(0, 1) / scale
        return data.reshape(integrals.shape)


IDEAL = Instrument(0, 0, 0, 0, 0, 0, hardening=1, scatter=0)  # it only counts photons


def _blurred(frames: np.ndarray, width: float) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    return gaussian_filter(frames, (0, width, width)) if width else frames


def _spread(frames: np.ndarray, width: float) -> np.ndarray:
    """As `_blurred`, but in cosines, which is quicker for a wide blur."""
    from scipy.fft import dctn, idctn

    down, along = (np.exp(-((np.pi * width * np.arange(n) / n) ** 2) / 2) for n in frames.shape[1:])
    return idctn(dctn(frames, axes=(1, 2)) * np.outer(down, along), axes=(1, 2))
