"""Distance-driven cone beam on the CPU, with an exact transpose."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from .base import Projector
from .cone_kernel import TILE, back_project, padding, project
from .geometry import Setup

_VIEWS = 8  # that share one pass over the volume


class ConeCpu(Projector):
    def __init__(self, setup: Setup, threads: int) -> None:
        super().__init__("cone-cpu", setup.image_shape, setup.data_shape, setup.geometry.voxel_size)
        angles, self._threads = setup.geometry.angles, threads
        self._directions = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        self._inside = np.pad(setup.inside, (0, TILE))
        self._pad = padding(setup.source / (setup.source - setup.farthest))
        source_row = setup.middle_row + 0.5  # from the first row's edge
        source_slice = source_row + setup.extra_slices[0]
        self._beam = (
            float(setup.source),
            float(setup.center),
            float(source_row),
            float(source_slice),
            self._pad,
        )
        heights = np.arange(self.data_shape[0]) - setup.middle_row
        self._slant = np.sqrt(
            1 + heights**2 / (setup.source**2 + setup.places[:, None] ** 2), dtype=np.float32
        )

    def _forward(self, image: np.ndarray) -> np.ndarray:
        pillars, data = self._padded(*image.shape), np.empty(self.data_shape, np.float32)

        def turn(rows: slice) -> None:
            for plane, own in zip(self._core(pillars[rows]), image[:, rows].swapaxes(0, 1), strict=True):
                plane[:] = own.T

        def cast(views: slice) -> None:
            panels = self._padded(*data[:, views].shape)
            project(pillars, self._inside, self._directions[views], self._beam, panels)
            for panel, own in zip(self._core(panels), data[:, views].swapaxes(0, 1), strict=True):
                own[:] = (panel * self._slant).T

        self._in_blocks(turn, image.shape[1], 4 * TILE)
        self._in_blocks(cast, data.shape[1], _VIEWS)
        return data

    def _adjoint(self, sinogram: np.ndarray) -> np.ndarray:
        panels, image = self._padded(*sinogram.shape), np.empty(self.image_shape, np.float32)

        def turn(views: slice) -> None:
            for panel, own in zip(self._core(panels[views]), sinogram[:, views].swapaxes(0, 1), strict=True):
                np.multiply(np.ascontiguousarray(own).T, self._slant, out=panel)

        def gather(rows: slice) -> None:
            pillars = self._padded(*image[:, rows].shape)
            back_project(panels, self._inside, self._directions, self._beam, rows.start, pillars)
            for plane, own in zip(self._core(pillars), image[:, rows].swapaxes(0, 1), strict=True):
                own[:] = plane.T

        self._in_blocks(turn, sinogram.shape[1], 4 * _VIEWS)
        self._in_blocks(gather, image.shape[1], TILE)
        return image

    def _padded(self, height: int, *across: int) -> np.ndarray:
        return np.zeros((*across, height + 2 * self._pad), np.float32)

    def _core(self, padded: np.ndarray) -> np.ndarray:
        return padded[..., self._pad : -self._pad]

    def _in_blocks(self, work: Callable[[slice], None], count: int, length: int) -> None:
        with ThreadPoolExecutor(self._threads) as pool:
            list(pool.map(work, [slice(start, start + length) for start in range(0, count, length)]))
