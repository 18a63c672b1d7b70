"""Distance-driven projection in 3D on the CPU, for any orbit, with an exact transpose.

A pillar of voxels along the upright axis casts its shadow on a few columns of an upright panel, magnified by
one factor. So both directions work on whole pillars and columns, stored contiguously with zeros at both ends,
and resample one into the other eight values at a time. `panels` relates the panels to the detector.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from ..geometry.setup import Setup
from ..kernels.lanes import LANES, counting, least, load, most, store
from ..machine import compiled
from ..threads import in_parallel
from .base import Projector
from .panels import Panels, interpolate, panels_for, slanted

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
    """The 3D projector on `threads` cores."""

    def __init__(self, setup: Setup, threads: int) -> None:
        super().__init__("cone-cpu", setup.image_shape, setup.data_shape, setup.geometry.voxel_size)
        rows, _, columns = self.data_shape
        is_parallel = setup.geometry.rays_are_parallel
        groups = panels_for(setup.vectors[1], is_parallel, (rows, columns), self.image_shape, setup.farthest)
        self._groups = [_Pillars(setup, panels, threads) for panels in groups]

    def _forward(self, image: np.ndarray) -> np.ndarray:
        data = np.empty(self.data_shape, np.float32)
        for group in self._groups:
            group.project(image, data)
        return data

    def _adjoint(self, sinogram: np.ndarray) -> np.ndarray:
        image = np.zeros(self.image_shape, np.float32)
        for group in self._groups:
            group.add_back_projection(sinogram, image)
        return image


class _Pillars:
    """The views that share an upright axis. It lays the arrays out for the kernels below."""

    def __init__(self, setup: Setup, panels: Panels, threads: int) -> None:
        self._panels, self._threads = panels, threads
        across = [setup.image_shape[axis] for axis in panels.axes[1:]]
        # Corners that may be left out must be so in all views, or they would be seen by only some.
        self._inside = np.pad(np.full(across, True) if panels.axes[0] else setup.inside, (0, TILE))
        self._mask = setup.inside if panels.axes[0] and setup.round_only else None
        radius = math.hypot(*across) / 2 if panels.axes[0] else setup.farthest
        self._pad = padding(1 / (1 - radius * panels.beams[:, 2].max()))

    def project(self, image: np.ndarray, data: np.ndarray) -> None:
        """Fill these views of `data`."""
        group, pad = self._panels, self._pad
        upright = (image if self._mask is None else image * self._mask).transpose(group.axes)
        pillars = self._padded(*upright.shape)

        def turn(rows: slice) -> None:
            for plane, own in zip(pillars[rows, :, pad:-pad], upright[:, rows].swapaxes(0, 1), strict=True):
                plane[:] = _transposed(own)

        def cast(part: slice) -> None:
            panels = self._padded(group.shape[0], len(group.views[part]), group.shape[1])
            project(pillars, self._inside, group.beams[part], pad, panels)
            for k, panel in enumerate(panels, part.start):
                slanted(panel, group.beams[k], pad)
                if group.maps is None:
                    data[:, group.views[k]] = np.ascontiguousarray(panel[:, pad:-pad].T)
                else:
                    interpolate(panel, pad, group.maps[k], view := np.empty(data.shape[::2], f32), False)
                    data[:, group.views[k]] = view

        self._in_blocks(turn, len(pillars), 4 * TILE)
        self._in_blocks(cast, len(group.views), _VIEWS)

    def add_back_projection(self, data: np.ndarray, image: np.ndarray) -> None:
        group, pad, upright = self._panels, self._pad, image.transpose(self._panels.axes)
        panels = self._padded(group.shape[0], len(group.views), group.shape[1])
        mask = None if self._mask is None else np.broadcast_to(self._mask, image.shape).transpose(group.axes)

        def turn(part: slice) -> None:
            for k, panel in enumerate(panels[part], part.start):
                view = np.array(data[:, group.views[k]], order="C")
                if group.maps is None:
                    panel[:, pad:-pad] = view.T
                else:
                    interpolate(panel, pad, group.maps[k], view, True)
                slanted(panel, group.beams[k], pad)

        def gather(rows: slice) -> None:
            pillars = self._padded(*upright[:, rows].shape)
            back_project(panels, self._inside, group.beams, pad, rows.start, pillars)
            for k, plane in enumerate(pillars[..., pad:-pad], rows.start):
                upright[:, k] += _transposed(plane) if mask is None else plane.T * mask[:, k]

        self._in_blocks(turn, len(panels), 4 * _VIEWS)
        self._in_blocks(gather, upright.shape[1], TILE)

    def _padded(self, height: int, *across: int) -> np.ndarray:
        """Zeros with the first axis moved last, and padded at both ends."""
        return np.zeros((*across, height + 2 * self._pad), np.float32)

    def _in_blocks(self, work: Callable[[slice], None], count: int, length: int) -> None:
        """Run `work` on the threads, for `count` indices in blocks of `length`."""
        blocks = (slice(start, start + length) for start in range(0, count, length))
        in_parallel(work, blocks, threads=self._threads)


def _transposed(plane: np.ndarray) -> np.ndarray:
    """A plane of a volume, transposed. Its far-flung lines are gathered first, for the cache's sake."""
    return plane.T if plane.strides[0] < plane.strides[1] else np.ascontiguousarray(plane).T


def padding(magnification: float) -> int:
    """The zeros at each end that keep `_sums` within its array."""
    return math.ceil((LANES + 1) * magnification) + 5


@_inlined
def _shadows(top: int, first: int, counts: tuple, beam: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` for a tile of a grid of so many pillars each way.

    It gets their magnifications, their shadows' edges (column c spans c to c + 1), their path lengths, and
    the height in each, from its middle, that falls on the panel's level.
    """
    cos, sin, opening, skew, rise = f32(beam[0]), f32(beam[1]), f32(beam[2]), f32(beam[3]), f32(beam[4])
    center, half, one = f32(beam[5] + 0.5), f32(0.5), f32(1)
    x0, y0 = f32(first - (counts[1] - 1) / 2), f32((counts[0] - 1) / 2 - top)
    for k in range(_PILLARS):
        x, y = x0 + f32(i32(k % TILE)), y0 - f32(i32(k // TILE))
        along, depth = x * cos + y * sin, y * cos - x * sin
        aside, ahead = opening * along - skew, one + opening * depth  # the ray's direction
        scale, steepest = one / ahead, max(abs(aside * cos - ahead * sin), abs(aside * sin + ahead * cos))
        place, reach = (along + skew * depth) * scale + center, half * scale * scale * steepest
        out[0, k], out[1, k], out[2, k] = scale, place - reach, place + reach
        out[3, k], out[4, k] = np.sqrt(aside * aside + ahead * ahead) / steepest, -rise * depth


@_inlined
def _cells(steps: np.ndarray, levels: np.ndarray, length: int, count: int, spans: np.ndarray) -> None:
    """Fill `spans` with each pillar's first cell, the cell past its last, and the taps that a cell needs.

    `length` values are resampled into `count` cells, each `steps` values wide. `levels` has a height among
    the values, and where that lies among the cells.
    """
    for k in range(_PILLARS):
        step, below, level = steps[k], levels[0, k], levels[1, k]
        spans[0, k] = i32(min(max(level - below / step, f32(0)), f32(count)))
        spans[1, k] = i32(max(min(level + (f32(length) - below) / step + f32(1), f32(count)), f32(0)))
        spans[2, k] = i32(step + f32(LANES - 1) * abs(step - f32(1)) + f32(2))


@_inlined
def _walk(step: float, levels: np.ndarray, k: int, cell: int, pad: int) -> tuple:
    """Where the lowest lane begins for `cell`, the stride of eight cells, and each lane's lag behind it."""
    lag = min((LANES - 1) * (np.float64(step) - 1), 0.0)
    place = pad + np.float64(levels[0, k]) + (cell - np.float64(levels[1, k])) * np.float64(step) + lag
    lags = (lag + 1) - counting() * (step - f32(1))
    return np.int64(place * _ONE), np.int64(step * f32(LANES * _ONE)), lags


@_inlined
def _sums(values: np.ndarray, origin: int, place: int, lags: Any, step: float, taps: int) -> Any:
    """The sums of `values` over eight cells, from the part of each that lies before each tap."""
    base, before = origin + (place >> _BITS), lags - f32(i32(place & (_ONE - 1))) * f32(1 / _ONE)
    a, b = load(values, base), load(values, base + 1)
    total = least(most(before, 0), step) * (a - b)
    for tap in range(2, taps):
        a, b, before = b, load(values, base + tap), before + 1
        total += least(most(before, 0), step) * (a - b)
    return total + step * b


@_inlined
def _shares(left: float, right: float, c: int, columns: int, weight: float) -> tuple[float, float]:
    """The weighted parts of a shadow that fall on columns c and c + 1.

    Most shadows touch no more than two.
    """
    edge = f32(i32(c + 1))
    own, other = min(right, edge) - max(left, edge - f32(1)), min(right, f32(i32(columns))) - edge
    return own * weight, min(max(other, f32(0)), f32(1)) * weight


@_compiled
def project(pillars: np.ndarray, inside: np.ndarray, beams: np.ndarray, pad: int, panels: np.ndarray) -> None:
    """Adds to `panels`, (views, columns, padded rows), from `pillars`, whose last axis is padded too."""
    (count, size, length), (views, columns, height) = pillars.shape, panels.shape
    shadows, spans = np.empty((5, _PILLARS), f32), np.empty((3, _PILLARS), i32)
    steps, levels, middle = np.empty(_PILLARS, f32), np.empty((2, _PILLARS), f32), f32(length / 2 - pad)
    for top in range(0, count, TILE):
        for first in range(0, size, TILE):
            for view in range(views if inside[top : top + TILE, first : first + TILE].any() else 0):
                _shadows(top, first, (count, size), beams[view], shadows)
                level = f32(beams[view, 6] + 0.5)
                for k in range(_PILLARS):
                    steps[k], levels[0, k], levels[1, k] = (
                        f32(1) / shadows[0, k],
                        middle + shadows[4, k],
                        level,
                    )
                _cells(steps, levels, length - 2 * pad, height - 2 * pad, spans)
                for k in range(_PILLARS):
                    i, j, left, right = top + k // TILE, first + k % TILE, shadows[1, k], shadows[2, k]
                    if not inside[i, j] or right <= 0:
                        continue
                    low, high, taps, step = spans[0, k], spans[1, k], spans[2, k], steps[k]
                    start, stride, lags = _walk(step, levels, k, low, pad)
                    for c in range(max(int(left), 0), min(int(right) + 1, columns), 2):
                        own, other = _shares(left, right, c, columns, shadows[3, k] * shadows[0, k])
                        here, place = (view * columns + c) * height + pad, start
                        beside = here + height * (c + 1 < columns)
                        for v in range(low, high, LANES):
                            sums = _sums(pillars, (i * size + j) * length, place, lags, step, taps)
                            store(panels, here + v, load(panels, here + v) + own * sums)
                            store(panels, beside + v, load(panels, beside + v) + other * sums)
                            place += stride


@_compiled
def back_project(
    panels: np.ndarray, inside: np.ndarray, beams: np.ndarray, pad: int, top: int, pillars: np.ndarray
) -> None:
    """The transpose of `project`, for one row of tiles: those from `top` on."""
    (_, size, length), (views, columns, height) = pillars.shape, panels.shape
    shadows, spans = np.empty((5, _PILLARS), f32), np.empty((3, _PILLARS), i32)
    mixed, steps = np.zeros((TILE, height + LANES), f32), shadows[0]
    levels, middle = np.empty((2, _PILLARS), f32), f32(length / 2 - pad)
    for first in range(0, size, TILE):
        for view in range(views if inside[top : top + TILE, first : first + TILE].any() else 0):
            _shadows(top, first, (len(inside) - TILE, size), beams[view], shadows)
            level = f32(beams[view, 6] + 0.5)
            for k in range(_PILLARS):
                levels[0, k], levels[1, k] = level, middle + shadows[4, k]
            _cells(steps, levels, height - 2 * pad, length - 2 * pad, spans)
            for i in range(len(pillars)):
                # A row of columns first: a value that was just stored is slow to load askew.
                for j in range(TILE):
                    k = i * TILE + j
                    left, right, kept = shadows[1, k], shadows[2, k], f32(0)
                    if not inside[top + i, first + j] or right <= 0 or left >= columns:
                        spans[1, k] = 0
                        continue
                    lowest = max(int(level + (spans[0, k] - levels[1, k]) * steps[k]) - 1, 0) + pad
                    highest = min(
                        int(level + (spans[1, k] - levels[1, k]) * steps[k]) + 1 + pad, height - pad
                    )
                    for c in range(max(int(left), 0), min(int(right) + 1, columns), 2):
                        own, other = _shares(left, right, c, columns, shadows[3, k])
                        here, out = (view * columns + c) * height, j * (height + LANES)
                        beside = here + height * (c + 1 < columns)
                        for v in range(lowest, highest, LANES):
                            pair = own * load(panels, here + v) + other * load(panels, beside + v)
                            store(mixed, out + v, pair + kept * load(mixed, out + v))
                        kept = f32(1)
                for j in range(TILE):
                    k, here = i * TILE + j, (i * size + first + j) * length + pad
                    low, high, taps, step = spans[0, k], spans[1, k], spans[2, k], steps[k]
                    place, stride, lags = _walk(step, levels, k, low, pad)
                    for z in range(low, high, LANES):
                        sums = _sums(mixed, j * (height + LANES), place, lags, step, taps)
                        store(pillars, here + z, load(pillars, here + z) + sums)
                        place += stride
