"""Parallel and fan beam by the Fourier slice theorem, with an exact transpose."""

import math

import ducc0
import numpy as np

from ..geometry.setup import Setup
from .base import Projector
from .gridding import RadialSpectra


class _RadialLines:
    """Parallel projections with `oversampling` detector columns to a voxel.

    The pixel's own sinc response is left out on purpose: the detector's width already matches it.
    """

    def __init__(self, angles: np.ndarray, columns: int, center: float, size: int, oversampling: int = 1):
        reach = max(center, columns - 1 - center) / oversampling
        # The period is long enough that the image's corners never wrap onto the detector.
        period = ducc0.fft.good_size(math.ceil(max(reach + size / math.sqrt(2), 2 * reach)) + 2, True)
        self._length, self._columns, self._views = period * oversampling, columns, len(angles)
        frequencies = 2 * np.pi * np.arange((period + 1) // 2) / period  # half lines, as the image is real
        grid_origin = size // 2 - (size - 1) / 2
        shifts = grid_origin * (np.cos(angles) - np.sin(angles)) + center / oversampling
        phases = np.exp(-1j * shifts[:, None] * frequencies) / period
        self._spectra = RadialSpectra(angles, 2 * np.pi / period, size, phases)

    def forward(self, image: np.ndarray) -> np.ndarray:
        sinogram = np.empty((self._views, self._columns), np.float32)
        for views, spectra in self._spectra.forward(image, self._length // 2 + 1):
            padded = ducc0.fft.c2r(spectra, axes=(1,), lastsize=self._length, forward=False)
            sinogram[views] = padded[:, : self._columns]
        return sinogram

    def adjoint(self, sinogram: np.ndarray) -> np.ndarray:
        def spectra_of(views: np.ndarray) -> np.ndarray:
            padded = np.zeros((len(views), self._length), np.float32)
            # Each frequency stands for its mirror too.
            np.multiply(sinogram[views], 2, out=padded[:, : self._columns])
            spectra = ducc0.fft.r2c(padded, axes=(1,))
            spectra[:, 0] /= 2
            return spectra

        return self._spectra.adjoint(spectra_of)


class FourierParallel(Projector):
    """Parallel beam: a view is the inverse transform of a radial line of the image's spectrum."""

    def __init__(self, setup: Setup) -> None:
        super().__init__("fourier", setup.image_shape, setup.data_shape, setup.geometry.voxel_size)
        self._lines = _RadialLines(setup.geometry.angles, setup.columns, setup.center, setup.size)

    def _forward(self, image: np.ndarray) -> np.ndarray:
        return self._lines.forward(image)

    def _adjoint(self, sinogram: np.ndarray) -> np.ndarray:
        return self._lines.adjoint(sinogram)


class FourierFan(Projector):
    """Fan beam: each ray is a parallel ray too, and is interpolated from a dense parallel sinogram."""

    def __init__(self, setup: Setup) -> None:
        from scipy.sparse import csr_array

        super().__init__("fourier", setup.image_shape, setup.data_shape, setup.geometry.voxel_size)
        fan_angles = np.arctan(setup.places / setup.source_in_voxels)
        half_turns, angles = np.divmod(setup.geometry.angles[:, None] - fan_angles, np.pi)
        offsets = setup.source_in_voxels * np.sin(fan_angles) * (1 - 2 * (half_turns % 2))

        angle_step, oversampling = np.pi / (2 * setup.size), 2
        center = math.ceil(np.abs(offsets).max() * oversampling) + 1
        row, row_share = np.divmod(angles.ravel() / angle_step, 1)
        column, column_share = np.divmod(offsets.ravel() * oversampling + center, 1)
        used = np.union1d(row, row + 1)  # a limited arc needs only some of the angles
        width = 2 * center + 1
        self._dense_shape = (len(used), width)
        self._lines = _RadialLines(used * angle_step, width, center, setup.size, oversampling)

        corners = (np.searchsorted(used, row) * width + column.astype(int))[:, None] + [
            0,
            1,
            width,
            width + 1,
        ]
        shares = np.stack(
            [a * b for a in (1 - row_share, row_share) for b in (1 - column_share, column_share)]
        )
        starts = np.arange(0, corners.size + 1, 4)
        index = np.int32 if max(corners.size, math.prod(self._dense_shape)) < 2**31 else np.int64
        self._rebin = csr_array(
            (shares.T.ravel().astype(np.float32), corners.ravel().astype(index), starts.astype(index)),
            shape=(len(corners), math.prod(self._dense_shape)),
        )

    def _forward(self, image: np.ndarray) -> np.ndarray:
        return (self._rebin @ self._lines.forward(image).ravel()).reshape(self.data_shape)

    def _adjoint(self, sinogram: np.ndarray) -> np.ndarray:
        return self._lines.adjoint((self._rebin.T @ sinogram.ravel()).reshape(self._dense_shape))
