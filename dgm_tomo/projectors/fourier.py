"""Parallel and fan beam by the Fourier slice theorem, with an exact transpose.

The image's transform is interpolated on to radial lines. General non-uniform FFTs take complex grids and
scattered points; half a spectrum, and points that follow from their line's direction, take about two thirds
of the time.
"""

import math
import queue
from collections.abc import Iterator
from contextlib import contextmanager

import numba
import numpy as np
from scipy.special import i0

from ..geometry.setup import Setup
from ..kernels.fft import GROUP, Transform, good_length, in_strips
from ..kernels.lanes import LANES, conjugate, load, prefetch, product, store
from ..kernels.recycling import empty_array
from ..machine import compiled
from .base import Projector
from .patches import TAPS, add_weighted, weighted_sum

_OVERSAMPLING = 1.4  # with four taps, projections come out right to about 0.2 %
_MARGIN = 2  # columns beyond each end of the half spectrum
# Positions on the grid are integers with this many bits for the fraction, of which the top ones pick the
# taps.
_FRACTION_BITS, _TABLE_BITS = 32, 10
_CACHED_CELLS = 24_000  # lines go through all their steps in batches that stay in the cache
_AHEAD = 32  # floats along a row of the grid, which later lines will need
_compiled = compiled(fastmath=True, error_model="numpy")


class _RadialLines:
    """Parallel projections with `oversampling` detector columns to a voxel.

    The image's spectrum is gridded with a Kaiser-Bessel kernel. The pixel's own sinc response is left out on
    purpose: the detector's width already matches it.
    """

    def __init__(self, angles: np.ndarray, columns: int, center: float, size: int, oversampling: int = 1):
        reach = max(center, columns - 1 - center) / oversampling
        # The period is long enough that the image's corners never wrap onto the detector.
        period = good_length(math.ceil(max(reach + size / math.sqrt(2), 2 * reach)) + 2)
        side = 2 * good_length(_OVERSAMPLING * size / 2)
        self._size, self._side, self._data_shape = size, side, (len(angles), columns)
        table, shading = _kaiser_bessel(size, side)
        self._taps = np.repeat(table.ravel(), 2)  # for the real and the imaginary part
        self._along = Transform(side, size, origin=size // 2, lowest=-_MARGIN, shading=shading)
        self._down = Transform(side, size, origin=size // 2, shading=shading)
        self._of_views = Transform(period * oversampling, columns)

        # Half lines, as the image is real. Each frequency but the first stands for its mirror too.
        self._points = points = (period + 1) // 2
        grid_origin = size // 2 - (size - 1) / 2
        shifts = grid_origin * (np.cos(angles) - np.sin(angles)) + center / oversampling
        phases = _waves(-shifts, 2 * np.pi / period, LANES * math.ceil(points / LANES))
        phases *= np.where(np.arange(phases.shape[1]), np.float32(2 / period), np.float32(1 / period))
        # A line that points into the missing half is the conjugate of its opposite.
        signs = np.where(np.cos(angles) < 0, -1.0, 1.0)
        strides = np.stack([-np.sin(angles), np.cos(angles)], axis=1) * signs[:, None]
        strides = np.round(strides * side / period * 2**_FRACTION_BITS).astype(np.int64)
        order = np.argsort(angles % np.pi, kind="stable")  # neighbouring lines share cached cells
        batch = GROUP * math.ceil(_CACHED_CELLS / (GROUP * points))
        self._batches = [
            (_as_slice(views), (strides[views], signs[views] < 0, phases[views], points))
            for views in np.split(order, range(batch, len(order) - GROUP, batch))
        ]
        self._idle: queue.SimpleQueue = queue.SimpleQueue()

    @contextmanager
    def _buffers(self) -> Iterator[list[np.ndarray]]:
        """Lend one thread a grid, and room for a batch's spectra. Fresh pages would be slow."""
        try:
            buffers = self._idle.get_nowait()
        except queue.Empty:
            lines = max(GROUP, *(len(strides) for _, (strides, *_) in self._batches))
            shapes = (self._side + TAPS, self._side // 2 + 1 + 2 * _MARGIN), (lines, self._points)
            buffers = [
                empty_array((rows, LANES * math.ceil(width / LANES)), np.complex64) for rows, width in shapes
            ]
        yield buffers
        self._idle.put(buffers)

    def forward(self, image: np.ndarray) -> np.ndarray:
        sinogram = np.empty(self._data_shape, np.float32)
        with self._buffers() as (grid, spectra):
            self._along.of_rows(image, strips := in_strips(grid))
            self._down.of_columns(strips, strips)  # its last rows repeat the first
            spectra[:] = 0
            for views, lines in self._batches:
                _gather(grid.view(np.float32), *lines, self._taps, spectra)
                self._of_views.to_rows(in_strips(spectra), rows := sinogram[views])
                sinogram[views] = rows  # unless they are there already
        return sinogram

    def adjoint(self, sinogram: np.ndarray) -> np.ndarray:
        image = np.empty((self._size, self._size), np.float32)
        with self._buffers() as (grid, spectra):
            grid.view(np.uint8).fill(0)
            for views, lines in self._batches:
                self._of_views.of_rows(sinogram[views], in_strips(spectra))
                _scatter(grid.view(np.float32), *lines, self._taps, spectra)
            grid[:TAPS] += grid[self._side :]
            self._down.to_columns(strips := in_strips(grid), strips)
            self._along.to_rows(strips, image)
        return image


def _as_slice(numbers: np.ndarray) -> np.ndarray | slice:
    """The numbers as a slice if they are consecutive, which takes rows without a copy."""
    return slice(numbers[0], numbers[-1] + 1) if np.all(np.diff(numbers) == 1) else numbers


def _waves(shifts: np.ndarray, step: float, count: int) -> np.ndarray:
    """exp(i k `step` shift) as (shifts, k), for k below `count`. Products of two short tables save time."""
    side = math.isqrt(count) + 1
    far, near = (
        np.exp(1j * own * np.outer(shifts, range(side))).astype(np.complex64) for own in (side * step, step)
    )
    return (far[:, :, None] * near[:, None]).reshape(len(shifts), -1)[:, :count]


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
        super().__init__("fourier", setup.image_shape, setup.data_shape, setup.geometry.voxel_size)
        fan_angles = setup.geometry.fan_angles(setup.places)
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

        corners = np.searchsorted(used, row) * width + column.astype(int)
        self._cells = corners.astype(np.uint32), row_share.astype(np.float32), column_share.astype(np.float32)

    def _forward(self, image: np.ndarray) -> np.ndarray:
        rays = np.empty(self.data_shape, np.float32)
        _interpolate(self._lines.forward(image), *self._cells, rays.ravel())
        return rays

    def _adjoint(self, sinogram: np.ndarray) -> np.ndarray:
        dense = np.zeros(self._dense_shape, np.float32)
        _spread(dense, *self._cells, sinogram.ravel())
        return self._lines.adjoint(dense)


@_compiled
def _interpolate(
    dense: np.ndarray, corners: np.ndarray, down: np.ndarray, along: np.ndarray, rays: np.ndarray
) -> None:
    """Fill `rays` bilinearly: each from its corner in the flattened `dense`, and its shares beyond that."""
    values, width, one = dense.ravel(), np.uint64(dense.shape[1]), np.uint64(1)
    for ray in range(len(rays)):
        near, far = np.uint64(corners[ray]), corners[ray] + width
        first = values[near] + along[ray] * (values[near + one] - values[near])
        second = values[far] + along[ray] * (values[far + one] - values[far])
        rays[ray] = first + down[ray] * (second - first)


@_compiled
def _spread(
    dense: np.ndarray, corners: np.ndarray, down: np.ndarray, along: np.ndarray, rays: np.ndarray
) -> None:
    """The transpose of `_interpolate`, which adds to `dense`."""
    values, width, one = dense.ravel(), np.uint64(dense.shape[1]), np.uint64(1)
    for ray in range(len(rays)):
        second = down[ray] * rays[ray]
        for place, value in (np.uint64(corners[ray]), rays[ray] - second), (corners[ray] + width, second):
            values[place] += value - along[ray] * value
            values[place + one] += along[ray] * value


def _kaiser_bessel(size: int, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The taps for each fraction of a cell, and the inverse of the shading that they give the image."""
    ratio = min(side / size, 2)
    beta = np.pi * np.sqrt((TAPS / ratio * (ratio - 0.5)) ** 2 - 0.8)  # Beatty, Nishimura and Pauly's choice
    distances = np.arange(TAPS) - 1 - (np.arange(2**_TABLE_BITS)[:, None] + 0.5) / 2**_TABLE_BITS
    table = i0(beta * np.sqrt(1 - (2 * distances / TAPS) ** 2)) / i0(beta)
    root = np.sqrt(beta**2 - (np.pi * TAPS * (np.arange(size) - size // 2) / side) ** 2)
    return table.astype(np.float32), i0(beta) * root / (TAPS * np.sinh(root))


@numba.njit(inline="always")
def _cell(position: int) -> tuple:
    """The whole part of a fixed-point position, and where the taps for its fraction begin."""
    fraction = (position >> (_FRACTION_BITS - _TABLE_BITS)) & (2**_TABLE_BITS - 1)
    return position >> _FRACTION_BITS, 2 * TAPS * fraction


@numba.njit(inline="always")
def _corner(height: int, width: int, row_position: int, column_position: int) -> tuple:
    """The first tap's index in the flattened grid, and its taps down and along."""
    (row, down), (column, along) = _cell(row_position), _cell(column_position)
    row = row - 1 + (height - TAPS) * (row < 1)
    return row * width + 2 * (column - 1 + _MARGIN), down, along


@_compiled
def _gather(
    grid: np.ndarray,
    strides: np.ndarray,
    is_flipped: np.ndarray,
    phases: np.ndarray,
    points: int,
    taps: np.ndarray,
    spectra: np.ndarray,
) -> None:
    """Interpolate the grid at so many points along each line, into `spectra`, times the line's phases."""
    (height, width), length = grid.shape, phases.shape[1]
    for line in range(len(strides)):
        rise, run = strides[line]
        for k in range(points):
            corner, down, along = _corner(height, width, k * rise, k * run)
            prefetch(grid, corner + _AHEAD)
            real, imaginary = weighted_sum(grid, corner, width, taps, down, along)
            spectra[line, k] = complex(real, imaginary)
        for i in range(line * length, (line + 1) * length, LANES):
            values = conjugate(load(spectra, i)) if is_flipped[line] else load(spectra, i)
            store(spectra, i, product(values, load(phases, i)))


@_compiled
def _scatter(
    grid: np.ndarray,
    strides: np.ndarray,
    is_flipped: np.ndarray,
    phases: np.ndarray,
    points: int,
    taps: np.ndarray,
    spectra: np.ndarray,
) -> None:
    """The transpose of `_gather`: add each line's spectrum, which is overwritten, onto the grid."""
    (height, width), length = grid.shape, phases.shape[1]
    for line in range(len(strides)):
        for i in range(line * length, (line + 1) * length, LANES):
            values = product(load(spectra, i), conjugate(load(phases, i)))
            store(spectra, i, conjugate(values) if is_flipped[line] else values)
        rise, run = strides[line]
        for first in range(TAPS):  # a patch that overlaps the one just stored would have to wait for it
            for k in range(first, points, TAPS):
                corner, down, along = _corner(height, width, k * rise, k * run)
                value = spectra[line, np.uint64(k)]
                add_weighted(grid, corner, width, taps, down, along, value.real, value.imag)
