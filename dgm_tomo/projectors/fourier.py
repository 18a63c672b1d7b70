"""Parallel and fan beam by the Fourier slice theorem, with an exact transpose.

The image's transform is interpolated on to radial lines. General non-uniform FFTs take complex grids and
scattered points; half a spectrum, and points that follow from their line's direction, take about two thirds
of the time.
"""

import math
import queue
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import ducc0
import numba
import numpy as np
from scipy.special import i0

from ..geometry.setup import Setup
from ..machine import compiled
from .base import Projector
from .intrinsics import TAPS, add_weighted, weighted_sum

_OVERSAMPLING = 1.4  # with four taps, projections come out right to about 0.2 %
_MARGIN = 2  # columns mirrored beyond each end of the half spectrum
# Positions on the grid are integers with this many bits for the fraction, of which the top ones pick the
# taps.
_FRACTION_BITS, _TABLE_BITS = 32, 10
_CACHED_CELLS = 96_000  # rows and lines go through all their steps in batches that stay in the cache
_compiled = compiled(fastmath=True, error_model="numpy")


class _RadialLines:
    """Parallel projections with `oversampling` detector columns to a voxel.

    The pixel's own sinc response is left out on purpose: the detector's width already matches it.
    """

    def __init__(self, angles: np.ndarray, columns: int, center: float, size: int, oversampling: int = 1):
        reach = max(center, columns - 1 - center) / oversampling
        # The period is long enough that the image's corners never wrap onto the detector.
        period = ducc0.fft.good_size(math.ceil(max(reach + size / math.sqrt(2), 2 * reach)) + 2, True)
        self._length, self._columns, self._views = period * oversampling, columns, len(angles)
        grid_origin = size // 2 - (size - 1) / 2
        shifts = grid_origin * (np.cos(angles) - np.sin(angles)) + center / oversampling
        # Half lines, as the image is real.
        phases = _waves(-shifts, 2 * np.pi / period, (period + 1) // 2) / np.float32(period)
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


class RadialSpectra:
    """An image's spectrum on radial lines, by gridding with a Kaiser-Bessel kernel.

    Line v, point k is Σ image · exp(−i k `step` (x cos θᵥ + y sin θᵥ)) · factors[v, k].
    x and y count from the pixel (size // 2, size // 2), y towards row 0, and k · step ≤ π.
    """

    def __init__(self, angles: np.ndarray, step: float, size: int, factors: np.ndarray) -> None:
        self._size, self._side = (
            size,
            2 * ducc0.fft.good_size(max(math.ceil(_OVERSAMPLING * size / 2), 8), True),
        )
        # A line that points into the missing half is the conjugate of its opposite.
        signs = np.where(np.cos(angles) < 0, -1.0, 1.0)
        strides = np.stack([-np.sin(angles), np.cos(angles)], axis=1) * signs[:, None]
        strides = np.round(strides * step * self._side / (2 * np.pi) * 2**_FRACTION_BITS).astype(np.int64)
        order = np.argsort(strides[:, 0], kind="stable")  # neighbouring lines share cached cells
        table, correction = _kaiser_bessel(size, self._side)
        taps = np.repeat(table.ravel(), 2)  # for the real and the imaginary part
        lines = strides[order], signs[order].astype(np.float32), factors[order].astype(np.complex64)
        self._batches = [
            (order[part], [a[part] for a in lines]) for part in _batches(0, len(order), factors.shape[1])
        ]
        self._taps, self._correction = taps, correction.astype(np.float32)
        # The image's middle moves to index 0, so its first half wraps round to the grid's end.
        half = size // 2
        self._empty = slice(size - half, self._side - half)
        self._strips = [
            (part, slice(part.start + shift, part.stop + shift))
            for start, stop, shift in ((half, size, -half), (0, half, self._side - half))
            for part in _batches(start, stop, self._side // 2)
        ]
        self._idle: queue.SimpleQueue = queue.SimpleQueue()

    @contextmanager
    def _buffers(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Lend a strip and a grid to one thread. They are reused, as fresh pages cost as much as the FFT."""
        try:
            buffers = self._idle.get_nowait()
        except queue.Empty:
            strip_shape = (max(part.stop - part.start for part, _ in self._strips), self._side)
            grid_shape = (self._side + TAPS, self._side // 2 + 1 + 2 * _MARGIN)
            buffers = np.empty(strip_shape, np.float32), np.empty(grid_shape, np.complex64)
        yield buffers
        self._idle.put(buffers)

    def forward(self, image: np.ndarray, width: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield batches of line numbers, with their spectra padded with zeros to `width`."""
        side, image = self._side, np.ascontiguousarray(image)
        with self._buffers() as (strip, grid):
            strip[:, self._empty] = grid[self._empty] = 0
            for part, place in self._strips:
                rows = strip[: part.stop - part.start]
                _wrap(image[part], self._correction[part], self._correction, rows)
                ducc0.fft.r2c(rows, axes=(1,), out=grid[place, _MARGIN:-_MARGIN])
            _mirror_into_margins(grid[:side])
            ducc0.fft.c2c(grid[:side], axes=(0,), out=grid[:side])
            grid[side:] = grid[:TAPS]
            for numbers, (strides, signs, factors) in self._batches:
                spectra = np.zeros((len(numbers), width), np.complex64)
                _gather(grid.view(np.float32), strides, signs, factors, self._taps, spectra)
                yield numbers, spectra

    def adjoint(self, spectra_of: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The transpose of `forward`, as an image.

        `spectra_of` gives the spectra for a batch of line numbers.
        """
        side, image = self._side, np.empty((self._size, self._size), np.float32)
        with self._buffers() as (strip, grid):
            grid.view(np.uint8).fill(0)
            for numbers, (strides, signs, factors) in self._batches:
                _scatter(grid.view(np.float32), strides, signs, factors, self._taps, spectra_of(numbers))
            grid[:TAPS] += grid[side:]
            ducc0.fft.c2c(grid[:side], axes=(0,), forward=False, out=grid[:side])
            _fold_margins(grid[:side])
            for part, place in self._strips:
                rows = strip[: part.stop - part.start]
                ducc0.fft.c2r(
                    grid[place, _MARGIN:-_MARGIN], axes=(1,), lastsize=side, forward=False, out=rows
                )
                _unwrap(rows, self._correction[part], self._correction, image[part])
        return image


def _batches(start: int, stop: int, cells_in_each: int) -> list[slice]:
    """A range in parts that each fit the cache."""
    count = 16 * max(1, _CACHED_CELLS // (16 * cells_in_each))  # whole vectors of transforms
    return [slice(first, min(first + count, stop)) for first in range(start, stop, count)]


@_compiled
def _wrap(image: np.ndarray, down: np.ndarray, along: np.ndarray, rows: np.ndarray) -> None:
    """Copy image rows into the grid's, with the shading undone and the middle column moved to index 0."""
    half = len(along) // 2
    for i in range(len(image)):
        _scale(image[i, half:], down[i], along[half:], rows[i])
        _scale(image[i, :half], down[i], along[:half], rows[i, rows.shape[1] - half :])


@_compiled
def _unwrap(rows: np.ndarray, down: np.ndarray, along: np.ndarray, image: np.ndarray) -> None:
    """The transpose of `_wrap`."""
    half = len(along) // 2
    for i in range(len(image)):
        _scale(rows[i], down[i], along[half:], image[i, half:])
        _scale(rows[i, rows.shape[1] - half :], down[i], along[:half], image[i])


@numba.njit(inline="always")
def _scale(values: np.ndarray, factor: float, factors: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(factors)):
        out[j] = values[j] * factor * factors[j]


@_compiled
def _mirror_into_margins(grid: np.ndarray) -> None:
    """Fill each column of the margins with the conjugate of the one that it mirrors."""
    last = grid.shape[1] - 1 - _MARGIN
    for i in range(len(grid)):
        for k in range(1, _MARGIN + 1):
            grid[i, _MARGIN - k], grid[i, last + k] = (
                np.conj(grid[i, _MARGIN + k]),
                np.conj(grid[i, last - k]),
            )


@_compiled
def _fold_margins(grid: np.ndarray) -> None:
    """The transpose of `_mirror_into_margins`, made ready for the inverse real FFT."""
    last = grid.shape[1] - 1 - _MARGIN
    for i in range(len(grid)):
        for k in range(1, _MARGIN + 1):
            grid[i, _MARGIN + k] += np.conj(grid[i, _MARGIN - k])
            grid[i, last - k] += np.conj(grid[i, last + k])
        # That FFT counts every column twice but these, and `_scatter` has halved them all.
        grid[i, _MARGIN] *= 2
        grid[i, last] *= 2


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
    signs: np.ndarray,
    factors: np.ndarray,
    taps: np.ndarray,
    out: np.ndarray,
) -> None:
    """Interpolate the grid along each line into `out`, times the line's factors."""
    (height, width), count = grid.shape, factors.shape[1]
    real, imaginary = np.empty(count, np.float32), np.empty(count, np.float32)
    for line in range(len(strides)):
        rise, run = strides[line]
        for k in range(count):
            corner, down, along = _corner(height, width, k * rise, k * run)
            real[k], imaginary[k] = weighted_sum(grid, corner, width, taps, down, along)
        spectrum, phases, sign = out[line], factors[line], signs[line]
        for k in range(count):
            spectrum[k] = complex(real[k], imaginary[k] * sign) * phases[k]


@_compiled
def _scatter(
    grid: np.ndarray,
    strides: np.ndarray,
    signs: np.ndarray,
    factors: np.ndarray,
    taps: np.ndarray,
    spectra: np.ndarray,
) -> None:
    """The transpose of `_gather`, halved: add each line's spectrum onto the grid."""
    (height, width), count = grid.shape, factors.shape[1]
    real, imaginary, half = np.empty(count, np.float32), np.empty(count, np.float32), np.float32(0.5)
    for line in range(len(strides)):
        spectrum, phases, sign = spectra[line], factors[line], signs[line]
        for k in range(count):
            value = spectrum[k] * np.conj(phases[k])
            real[k], imaginary[k] = value.real * half, value.imag * half * sign
        rise, run = strides[line]
        for k in range(count):
            corner, down, along = _corner(height, width, k * rise, k * run)
            add_weighted(grid, corner, width, taps, down, along, real[k], imaginary[k])
