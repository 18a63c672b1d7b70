"""A detector that is an arc about the source, for a back end that knows only flat ones."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..geometry.setup import Setup
from ..prepare.resampling import LANCZOS_REACH, lanczos_taps
from ..solver.arrays import Array, constant_like, namespace
from .base import Projector


class Curved(Projector):
    """A projector on to a larger flat detector, from which the arc's pixels are interpolated.

    The ray at the fan angle γ meets the flat one at tan γ in place of γ, and 1/cos γ times as far from the
    source's row.
    """

    def __init__(self, setup: Setup, build_flat: Callable[[Setup], Projector]) -> None:
        from scipy.sparse import csr_array

        distance, level = setup.source_in_pixels
        angles, rows = setup.places / distance, setup.rows or 1
        places = distance * np.tan(angles)
        center = math.ceil(-places[0]) + LANCZOS_REACH
        columns = center + math.ceil(places[-1]) + LANCZOS_REACH + 1
        heights = level + (np.arange(rows)[:, None] - level) / np.cos(angles)
        # Rows are added at both ends alike, so that the detector's middle stays where it is.
        added = math.ceil(max(-heights.min(), heights.max() + 1 - rows)) + LANCZOS_REACH if setup.rows else 0
        self._flat = build_flat(
            dataclasses.replace(
                setup,
                geometry=setup.geometry.flattened(added),
                columns=columns,
                center=center,
                rows=setup.rows and rows + 2 * added,
                extra_slices=(setup.extra_slices[0] - added, setup.extra_slices[1] - added),
            )
        )
        super().__init__(self._flat.backend, setup.image_shape, setup.data_shape, voxel_size=1)

        across, across_shares = lanczos_taps(places + center, columns)
        down, down_shares = lanczos_taps(heights + added, rows + 2 * added)
        shares = down_shares[:, None] * across_shares[None, :, None]
        sources = down[:, None] * columns + across[None, :, None]
        targets = np.broadcast_to(np.arange(rows * setup.columns).reshape(rows, -1), shares.shape)
        shape = rows * setup.columns, (rows + 2 * added) * columns
        matrix = csr_array((shares.ravel(), (targets.ravel(), sources.ravel())), shape=shape)
        self._to_arc, self._to_flat = _Interpolation(matrix), _Interpolation(matrix.T.tocsr())

    def _stays_on_device(self, array: Array) -> bool:
        return self._flat._stays_on_device(array)

    def _forward(self, image: Array) -> Array:
        return self._to_arc(self._flat.forward(image), self.data_shape)

    def _adjoint(self, sinogram: Array) -> Array:
        return self._flat.adjoint(self._to_flat(sinogram, self._flat.data_shape))


class _Interpolation:
    """A sparse matrix from one detector's pixels to another's, applied to each view."""

    def __init__(self, matrix: Any) -> None:
        self._matrix, self._taps = matrix, list[np.ndarray]()

    def __call__(self, views: Array, shape: tuple[int, ...]) -> Array:
        xp, count = namespace(views), shape[-2]
        pixels = xp.reshape(xp.matrix_transpose(views), (-1, count))
        result = self._matrix @ pixels if isinstance(pixels, np.ndarray) else self._on_device(pixels)
        return xp.matrix_transpose(xp.reshape(result, (*shape[:-2], shape[-1], count))) * 1

    def _on_device(self, pixels: Array) -> Array:
        """The product as a sum of weighted copies, one for each entry in the matrix's longest row."""
        if not self._taps:
            starts, matrix = self._matrix.indptr, self._matrix
            entries = starts[:-1] + np.arange(np.diff(starts).max())[:, None]
            is_real, entries = entries < starts[1:], np.minimum(entries, matrix.nnz - 1)
            self._taps = [matrix.indices[entries], (matrix.data[entries] * is_real)[..., None]]
        sources, shares = (constant_like(own, pixels) for own in self._taps)
        xp = namespace(pixels)
        return sum(xp.take(pixels, sources[k, ...], axis=0) * shares[k, ...] for k in range(len(sources)))
