"""Distance-driven cone beam on the CPU, with an exact transpose.

A pillar of voxels along the axis casts its shadow on a few detector columns, magnified by one factor. So
both directions work on whole pillars and columns, stored contiguously with zeros at both ends, and
resample one into the other eight values at a time.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np

from ..geometry.setup import Setup
from ..machine import compiled
from .base import Projector
from .intrinsics import LANES, all_of, counting, least, load, minus, most, plus, store, times

_VIEWS = 8  # that share one pass over the volume

TILE = 8  # the side of a square of pillars that stays in the cache with its shadow
_PILLARS = TILE * TILE
_BITS = 24  # places along a pillar or a column are integers, with this many bits for the fraction
_ONE = 1 << _BITS
_compiled = compiled(fastmath=True, error_model="numpy")
_inlined = numba.njit(inline="always", fastmath=True, error_model="numpy")
f32: Any = np.float32
i32: Any = np.int32


class ConeCpu(Projector):
    """The cone-beam projector on `threads` cores. It lays the arrays out for the kernels below."""

    def __init__(self, setup: Setup, threads: int) -> None:
        super().__init__("cone-cpu", setup.image_shape, setup.data_shape, setup.geometry.voxel_size)
        angles, self._threads = setup.geometry.angles, threads
        self._directions = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        self._inside = np.pad(setup.inside, (0, TILE))
        self._pad = padding(setup.source_in_voxels / (setup.source_in_voxels - setup.farthest))
        source_row = setup.middle_row + 0.5  # from the first row's edge
        source_slice = source_row + setup.extra_slices[0]
        self._beam = (
            float(setup.source_in_voxels),
            float(setup.center),
            float(source_row),
            float(source_slice),
            self._pad,
        )
        heights = np.arange(self.data_shape[0]) - setup.middle_row
        self._slant = np.sqrt(
            1 + heights**2 / (setup.source_in_voxels**2 + setup.places[:, None] ** 2), dtype=np.float32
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
        """Zeros with the first axis moved last, and padded at both ends."""
        return np.zeros((*across, height + 2 * self._pad), np.float32)

    def _core(self, padded: np.ndarray) -> np.ndarray:
        """An array without its padding."""
        return padded[..., self._pad : -self._pad]

    def _in_blocks(self, work: Callable[[slice], None], count: int, length: int) -> None:
        """Run `work` on the threads, for `count` indices in blocks of `length`."""
        with ThreadPoolExecutor(self._threads) as pool:
            list(pool.map(work, [slice(start, start + length) for start in range(0, count, length)]))


def padding(magnification: float) -> int:
    """The zeros at each end that keep `_sums` within its array."""
    return math.ceil((LANES + 1) * magnification) + 5


@_inlined
def _shadows(top: int, first: int, size: int, direction: np.ndarray, beam: tuple, out: np.ndarray) -> None:
    """Fill `out` with a tile's magnifications, shadow edges (column c spans c to c + 1) and path lengths."""
    source, center, half = f32(beam[0]), f32(beam[1] + 0.5), f32(0.5)
    cos, sin, middle = f32(direction[0]), f32(direction[1]), (size - 1) / 2
    x0, y0 = f32(first - middle), f32(middle - top)
    for k in range(_PILLARS):
        x, y = x0 + f32(i32(k % TILE)), y0 - f32(i32(k // TILE))
        along, depth = x * cos + y * sin, source - x * sin + y * cos
        scale, steepest = source / depth, max(abs(x - source * sin), abs(y + source * cos))
        place, reach = along * scale + center, half * scale * steepest / depth
        out[0, k], out[1, k], out[2, k] = scale, place - reach, place + reach
        out[3, k] = np.sqrt(along * along + depth * depth) / steepest


@_inlined
def _cells(steps: np.ndarray, levels: tuple, length: int, count: int, spans: np.ndarray) -> None:
    """Fill `spans` with each pillar's first cell, the cell past its last, and the taps that a cell needs.

    `length` values are resampled into `count` cells, each `steps` values wide. `levels` is the X-ray source's
    height among the values and among the cells.
    """
    below, above, level = f32(levels[0]), f32(length - levels[0]), f32(levels[1])
    for k in range(_PILLARS):
        step = steps[k]
        spans[0, k] = i32(max(level - below / step, f32(0)))
        spans[1, k] = i32(max(min(level + above / step + f32(1), f32(count)), f32(0)))
        spans[2, k] = i32(step + f32(LANES - 1) * abs(step - f32(1)) + f32(2))


@_inlined
def _walk(step: float, levels: tuple, cell: int, pad: int) -> tuple:
    """Where the lowest lane begins for `cell`, the stride of eight cells, and each lane's lag behind it."""
    lag = min((LANES - 1) * (np.float64(step) - 1), 0.0)
    place = pad + levels[0] + (cell - levels[1]) * np.float64(step) + lag
    lags = minus(all_of(lag + 1), times(counting(), all_of(step - f32(1))))
    return np.int64(place * _ONE), np.int64(step * f32(LANES * _ONE)), lags


@_inlined
def _sums(values: np.ndarray, origin: int, place: int, lags: object, step: float, taps: int) -> object:
    """The sums of `values` over eight cells, from the part of each that lies before each tap."""
    base, zero, width = origin + (place >> _BITS), all_of(0), all_of(step)
    before = minus(lags, times(all_of(i32(place & (_ONE - 1))), all_of(1 / _ONE)))
    a, b = load(values, base), load(values, base + 1)
    total = times(least(most(before, zero), width), minus(a, b))
    for tap in range(2, taps):
        a, b, before = b, load(values, base + tap), plus(before, all_of(1))
        total = plus(total, times(least(most(before, zero), width), minus(a, b)))
    return plus(total, times(width, b))


@_inlined
def _shares(left: float, right: float, c: int, columns: int, weight: float) -> tuple[object, object]:
    """The weighted parts of a shadow that fall on columns c and c + 1.

    Most shadows touch no more than two.
    """
    edge = f32(i32(c + 1))
    own, other = min(right, edge) - max(left, edge - f32(1)), min(right, f32(i32(columns))) - edge
    return all_of(own * weight), all_of(min(max(other, f32(0)), f32(1)) * weight)


@_compiled
def project(
    pillars: np.ndarray, inside: np.ndarray, directions: np.ndarray, beam: tuple, panels: np.ndarray
) -> None:
    """Adds to `panels`, (views, columns, padded rows), from `pillars`, (size, size, padded slices)."""
    levels, pad = (beam[3], beam[2]), beam[4]
    (size, _, length), (views, columns, height) = pillars.shape, panels.shape
    shadows, spans, steps = (
        np.empty((4, _PILLARS), f32),
        np.empty((3, _PILLARS), i32),
        np.empty(_PILLARS, f32),
    )
    for top in range(0, size, TILE):
        for first in range(0, size, TILE):
            for view in range(views if inside[top : top + TILE, first : first + TILE].any() else 0):
                _shadows(top, first, size, directions[view], beam, shadows)
                for k in range(_PILLARS):
                    steps[k] = f32(1) / shadows[0, k]
                _cells(steps, levels, length - 2 * pad, height - 2 * pad, spans)
                for k in range(_PILLARS):
                    i, j, left, right = top + k // TILE, first + k % TILE, shadows[1, k], shadows[2, k]
                    if not inside[i, j] or right <= 0:
                        continue
                    low, high, taps, step = spans[0, k], spans[1, k], spans[2, k], steps[k]
                    start, stride, lags = _walk(step, levels, low, pad)
                    for c in range(max(int(left), 0), min(int(right) + 1, columns), 2):
                        own, other = _shares(left, right, c, columns, shadows[3, k] * shadows[0, k])
                        here, place = (view * columns + c) * height + pad, start
                        beside = here + height * (c + 1 < columns)
                        for v in range(low, high, LANES):
                            sums = _sums(pillars, (i * size + j) * length, place, lags, step, taps)
                            store(panels, here + v, plus(load(panels, here + v), times(own, sums)))
                            store(panels, beside + v, plus(load(panels, beside + v), times(other, sums)))
                            place += stride


@_compiled
def back_project(
    panels: np.ndarray, inside: np.ndarray, directions: np.ndarray, beam: tuple, top: int, pillars: np.ndarray
) -> None:
    """The transpose of `project`, for one row of tiles: `pillars` is (TILE, size, padded slices)."""
    levels, pad = (beam[2], beam[3]), beam[4]
    (_, size, length), (views, columns, height) = pillars.shape, panels.shape
    shadows, spans = np.empty((4, _PILLARS), f32), np.empty((3, _PILLARS), i32)
    mixed, steps = np.zeros((TILE, height + LANES), f32), shadows[0]
    for first in range(0, size, TILE):
        for view in range(views if inside[top : top + TILE, first : first + TILE].any() else 0):
            _shadows(top, first, size, directions[view], beam, shadows)
            _cells(steps, levels, height - 2 * pad, length - 2 * pad, spans)
            for i in range(len(pillars)):
                # A row of columns first: a value that was just stored is slow to load askew.
                for j in range(TILE):
                    k = i * TILE + j
                    left, right, kept = shadows[1, k], shadows[2, k], all_of(0)
                    if not inside[top + i, first + j] or right <= 0 or left >= columns:
                        spans[1, k] = 0
                        continue
                    lowest = max(int(levels[0] + (spans[0, k] - levels[1]) * steps[k]) - 1, 0) + pad
                    highest = min(
                        int(levels[0] + (spans[1, k] - levels[1]) * steps[k]) + 1 + pad, height - pad
                    )
                    for c in range(max(int(left), 0), min(int(right) + 1, columns), 2):
                        own, other = _shares(left, right, c, columns, shadows[3, k])
                        here, out = (view * columns + c) * height, j * (height + LANES)
                        beside = here + height * (c + 1 < columns)
                        for v in range(lowest, highest, LANES):
                            pair = plus(
                                times(own, load(panels, here + v)), times(other, load(panels, beside + v))
                            )
                            store(mixed, out + v, plus(pair, times(kept, load(mixed, out + v))))
                        kept = all_of(1)
                for j in range(TILE):
                    k, here = i * TILE + j, (i * size + first + j) * length + pad
                    low, high, taps, step = spans[0, k], spans[1, k], spans[2, k], steps[k]
                    place, stride, lags = _walk(step, levels, low, pad)
                    for z in range(low, high, LANES):
                        sums = _sums(mixed, j * (height + LANES), place, lags, step, taps)
                        store(pillars, here + z, plus(load(pillars, here + z), sums))
                        place += stride
