"""Which rows and views some slices cast on, and which slices their rays cross.

Both kinds hold for the voxels within a radius of the axis. Their ranges of rows and slices are not cut to the
detector or the volume, and may begin below zero.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_CORNERS = 16  # of the polygon that stands for the circle of that radius


@dataclass(frozen=True)
class CircularReach:
    """That of a circular cone, in which all views are alike. Slice k lies where row k sees the axis."""

    middle_row: float
    source_distance: float
    radius: float
    view_count: int
    travels = False

    def views_of(self, slices: range) -> range:
        return range(self.view_count)

    def rows_of(self, slices: range, views: range | None = None) -> range:
        """The rows that those slices cast on. A voxel r nearer a source at D is magnified by D/(D − r)."""
        return self._scale_about_middle(
            slices, [self.source_distance / (self.source_distance + way * self.radius) for way in (-1, 1)]
        )

    def slices_of(self, rows: range, views: range | None = None) -> range:
        """The slices that the rays of those rows cross."""
        return self._scale_about_middle(
            rows, [1 + way * self.radius / self.source_distance for way in (-1, 1)]
        )

    def seen_by_all(self, rows: range) -> range:
        """The slices whose middles stay on those rows in every view."""
        low, high = (self._slice_edge(edge, way) for edge, way in ((rows.start, max), (rows.stop, min)))
        return range(math.ceil(low - 0.5), math.floor(high - 0.5) + 1)

    def _slice_edge(self, edge: int, choose: Callable[..., float]) -> float:
        """The lowest or highest slice position, as `choose` picks, that the rays of a row's `edge` cross."""
        middle = self.middle_row + 0.5
        return choose(
            middle + (edge - middle) * (1 + way * self.radius / self.source_distance) for way in (-1, 1)
        )

    def _scale_about_middle(self, cells: range, factors: list[float]) -> range:
        """The smallest range that holds `cells` scaled about the middle row by each of the `factors`."""
        middle = self.middle_row + 0.5
        edges = [
            middle + (edge - middle) * factor for edge in (cells.start, cells.stop) for factor in factors
        ]
        return range(math.floor(min(edges)), math.ceil(max(edges)))


class OrbitReach:
    """That of any orbit, from where points fall in each view. Row k and slice k each span k to k + 1."""

    def __init__(self, vectors: np.ndarray, is_parallel: bool, rows: int, slices: int, radius: float) -> None:
        first, middle, along, up = vectors.reshape(-1, 4, 3).swapaxes(0, 1)
        edge = middle - rows / 2 * up
        # A point is origin + (column, row, 1) · depth in this basis; for parallel rays the depth is 1.
        inverse = np.linalg.inv(np.stack([along, up, first if is_parallel else edge - first], axis=2))
        turns, outer = np.arange(_CORNERS) * 2 * np.pi / _CORNERS, radius / math.cos(np.pi / _CORNERS)
        corners = np.stack([outer * np.cos(turns), outer * np.sin(turns), 0 * turns - slices / 2])
        at_zero = inverse @ (corners - (edge if is_parallel else first)[:, :, None])
        # At the height z, a corner's row is (a + b z) / (c + d z).
        self._a, self._b = at_zero[:, 1], inverse[:, 1, 2:]
        self._c: np.ndarray = 1 + 0 * self._a if is_parallel else at_zero[:, 2]
        self._d: np.ndarray = 0 * self._b if is_parallel else inverse[:, 2, 2:]
        self._rows = rows
        ends = self._heights(range(rows), None)
        self._lowest, self._highest = ends.min(axis=(0, 2)), ends.max(axis=(0, 2))
        # The heights between which a view has the whole circle on the detector.
        self._whole = np.sort(ends, axis=0)[0].max(axis=1), np.sort(ends, axis=0)[1].min(axis=1)

    @property
    def travels(self) -> bool:
        """Whether the views see clearly different slices, as in a helix."""
        return bool(np.ptp(self._lowest + self._highest) / 2 > self._rows / 4)

    def _heights(self, rows: range, views: range | None) -> np.ndarray:
        """Where the rays of the rows' two edges pass the corners, as (2, views, corners)."""
        a, b, c, d = self._terms(views)
        return np.array([(edge * c - a) / (b - edge * d) for edge in (rows.start, rows.stop)])

    def _terms(self, views: range | None) -> list[np.ndarray]:
        part = slice(None) if views is None else slice(views.start, views.stop)
        return [term[part] for term in (self._a, self._b, self._c, self._d)]

    def views_of(self, slices: range) -> range:
        """The views from the first that sees those slices to the last; or if none does, the nearest few."""
        gaps = np.maximum(np.maximum(self._lowest - slices.stop, slices.start - self._highest), 0)
        seeing = np.flatnonzero(gaps <= np.partition(gaps, min(2, len(gaps) - 1))[min(2, len(gaps) - 1)])
        return range(seeing[0], seeing[-1] + 1)

    def rows_of(self, slices: range, views: range | None = None) -> range:
        a, b, c, d = self._terms(views)
        # A corner that is level with the source, or behind it, may cast anywhere.
        rows = [(a + b * z) / np.maximum(c + d * z, 1e-3) for z in (slices.start, slices.stop)]
        return range(math.floor(np.min(rows)), math.ceil(np.max(rows)))

    def slices_of(self, rows: range, views: range | None = None) -> range:
        heights = self._heights(rows, views)
        return range(math.floor(heights.min()), math.ceil(heights.max()))

    def seen_by_all(self, rows: range) -> range:
        """The slices that stay on the detector in every view; in a helix, that pass from edge to edge."""
        low, high = self._whole
        if self.travels:
            low, high = np.array([self._highest.min()]), np.array([self._lowest.max()])
        return range(math.ceil(low.max() - 0.5), math.floor(high.min() - 0.5) + 1)


Reach = CircularReach | OrbitReach
