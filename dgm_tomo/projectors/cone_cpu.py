"""Distance-driven cone beam on the CPU, with an exact transpose.

A column of voxels along the axis casts its shadow on a few detector columns, magnified by one
factor. So both directions work on whole columns, stored contiguously, and resample them as
differences of running sums, which turns the transpose's scatter into a gather that vectorises.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from .base import Projector
from .geometry import Setup

_BLOCK = 8  # views or image rows that share one pass over the other array
_compiled = numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
_inlined = numba.njit(inline="always", fastmath=True, error_model="numpy")


class ConeCpu(Projector):
    def __init__(self, setup: Setup, threads: int) -> None:
        super().__init__("cone-cpu", setup.image_shape, setup.data_shape, setup.geometry.voxel_size)
        angles = setup.geometry.angles
        self._threads = threads
        self._directions = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        # Counted from the edges of the first row and slice, as running sums are.
        source_row = setup.middle_row + 0.5
        self._beam = (setup.source, float(setup.center), source_row, source_row + setup.extra_slices[0])
        heights = np.arange(self.data_shape[0])[:, None, None] - setup.middle_row
        self._slant = np.sqrt(1 + heights**2 / (setup.source**2 + setup.places**2)).astype(np.float32)

    def _forward(self, image: np.ndarray) -> np.ndarray:
        sums, data = _running_sums(image, 1), np.empty(self.data_shape, np.float32)

        def project(views: slice) -> None:
            directions = self._directions[views]
            panels = np.zeros((len(directions), data.shape[2], data.shape[0]), np.float32)
            _project(sums, directions, self._beam, panels)
            data[:, views] = panels.transpose(2, 0, 1) * self._slant

        self._in_blocks(project, data.shape[1])
        return data

    def _adjoint(self, sinogram: np.ndarray) -> np.ndarray:
        sums, image = _running_sums(sinogram, self._slant), np.empty(self.image_shape, np.float32)

        def back_project(rows: slice) -> None:
            block = np.zeros((*image[:, rows].shape[1:], len(image)), np.float32)
            _back_project(sums, self._directions, self._beam, rows.start, block)
            image[:, rows] = block.transpose(2, 0, 1)

        self._in_blocks(back_project, image.shape[1])
        return image

    def _in_blocks(self, work: Callable[[slice], None], count: int) -> None:
        with ThreadPoolExecutor(self._threads) as pool:
            list(pool.map(work, [slice(start, start + _BLOCK) for start in range(0, count, _BLOCK)]))


def _running_sums(values: np.ndarray, scale: np.ndarray | int) -> np.ndarray:
    """Sums along the first axis, moved last, with a zero in front and the total repeated behind."""
    sums = np.zeros((*values.shape[1:], len(values) + 2), np.float32)
    for i, plane in enumerate(sums):
        plane[:, 1:-1] = (values[:, i : i + 1] * scale)[:, 0].T
        np.cumsum(plane, axis=1, out=plane)
    return sums


@_inlined
def _shadow(x: float, y: float, cos: float, sin: float, source: float, center: float) -> tuple:
    """Magnification, the shadow's edges (column c spans c to c + 1), and the path through the voxel."""
    along, depth = x * cos + y * sin, source - x * sin + y * cos
    magnification, distance = source / depth, np.sqrt(along * along + depth * depth)
    steepest = max(abs(x - source * sin), abs(y + source * cos))
    middle, half = along * magnification + center + 0.5, 0.5 * magnification * steepest / depth
    return magnification, middle - half, middle + half, distance / steepest


@_inlined
def _scratch(count: int) -> tuple:
    return np.empty(count, np.float32), np.empty(count, np.uint32), np.empty(2 * count, np.float32)


@_inlined
def _sample(sums: np.ndarray, start: float, step: float, scratch: tuple) -> np.ndarray:
    """Interpolate at evenly spaced places. In three loops, so that only the look-up stays scalar."""
    out, cells, pairs = scratch
    first, stride, end = np.float32(start), np.float32(step), np.float32(len(sums) - 2)
    for k in range(len(out)):
        place = min(max(first + stride * np.float32(np.int32(k)), np.float32(0)), end)
        cells[k] = np.int32(place)
        out[k] = place - np.float32(np.int32(place))
    for k in range(len(out)):
        cell = np.uint64(cells[k])
        pairs[2 * k], pairs[2 * k + 1] = sums[cell], sums[cell + np.uint64(1)]
    for k in range(len(out)):
        out[k] = pairs[2 * k] + out[k] * (pairs[2 * k + 1] - pairs[2 * k])
    return out


@_compiled
def _project(sums: np.ndarray, directions: np.ndarray, beam: tuple, panels: np.ndarray) -> None:
    source, center, source_row, source_slice = beam
    size, (views, columns, rows) = len(sums), panels.shape
    scratch, middle = _scratch(rows + 1), (size - 1) / 2
    for i in range(size):
        for view in range(views):
            cos, sin = directions[view, 0], directions[view, 1]
            for j in range(size):
                scale, left, right, path = _shadow(j - middle, middle - i, cos, sin, source, center)
                if right <= 0 or left >= columns:
                    continue
                edges = _sample(sums[i, j], source_slice - source_row / scale, 1 / scale, scratch)
                for c in range(max(int(left), 0), min(int(right) + 1, columns)):
                    weight = np.float32((min(right, c + 1) - max(left, c)) * path * scale)
                    for v in range(rows):
                        panels[view, c, v] += weight * (edges[v + 1] - edges[v])


@_compiled
def _back_project(sums: np.ndarray, directions: np.ndarray, beam: tuple, top: int, block: np.ndarray) -> None:
    source, center, source_row, source_slice = beam
    (views, columns, length), (count, size, slices) = sums.shape, block.shape
    scratch, mixed, middle = _scratch(slices + 1), np.empty(length, np.float32), (size - 1) / 2
    for view in range(views):
        cos, sin = directions[view, 0], directions[view, 1]
        for i in range(count):
            for j in range(size):
                scale, left, right, path = _shadow(j - middle, middle - top - i, cos, sin, source, center)
                if right <= 0 or left >= columns:
                    continue
                mixed[:] = 0
                for c in range(max(int(left), 0), min(int(right) + 1, columns)):
                    weight = np.float32((min(right, c + 1) - max(left, c)) * path)
                    for v in range(length):
                        mixed[v] += weight * sums[view, c, v]
                edges = _sample(mixed, source_row - source_slice * scale, scale, scratch)
                for k in range(slices):
                    block[i, j, k] += edges[k + 1] - edges[k]
