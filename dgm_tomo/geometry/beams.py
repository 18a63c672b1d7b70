"""Scan geometries, and the grids that make one concrete."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import MAX_SIDE, MAX_VIEWS, InputError, require_count, require_number


def _checked_angles(angles: ArrayLike) -> np.ndarray:
    try:
        values = np.array(angles, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"angles must be numbers in radians; got {type(angles).__name__}") from None
    if values.ndim != 1 or not 1 <= len(values) <= MAX_VIEWS:
        raise InputError(f"angles must be a list of 1 to {MAX_VIEWS} values; got shape {values.shape}")
    if not np.isfinite(values).all():
        raise InputError(f"angle number {np.argmin(np.isfinite(values)) + 1} is not finite: correct it")
    values.flags.writeable = False
    return values


@dataclass(frozen=True, eq=False, init=False)
class ParallelBeam:
    """Parallel rays. `angles` in radians; `pixel_size` is the detector pitch, and so the voxel size."""

    angles: np.ndarray
    pixel_size: float

    def __init__(self, angles: ArrayLike, pixel_size: float = 1.0) -> None:
        require_number("pixel_size", pixel_size, above=0)
        vars(self).update(angles=_checked_angles(angles), pixel_size=float(pixel_size))

    @property
    def voxel_size(self) -> float:
        return self.pixel_size


@dataclass(frozen=True, eq=False, init=False)
class DivergentBeam:
    angles: np.ndarray
    source_distance: float
    detector_distance: float
    pixel_size: float

    def __init__(
        self, angles: ArrayLike, source_distance: float, detector_distance: float, pixel_size: float = 1.0
    ) -> None:
        require_number("source_distance (source to axis)", source_distance, above=0)
        require_number("detector_distance (axis to detector)", detector_distance, at_least=0)
        require_number("pixel_size", pixel_size, above=0)
        vars(self).update(
            angles=_checked_angles(angles),
            source_distance=float(source_distance),
            detector_distance=float(detector_distance),
            pixel_size=float(pixel_size),
        )

    @property
    def voxel_size(self) -> float:
        return self.pixel_size * self.source_distance / (self.source_distance + self.detector_distance)


class FanBeam(DivergentBeam):
    """A point source and a flat line detector.

    `angles` in radians. `source_distance` (source to axis), `detector_distance` (axis to detector)
    and `pixel_size` (detector pitch) share one unit.
    """


@dataclass(frozen=True, eq=False, init=False)
class ConeBeam(DivergentBeam):
    """As `FanBeam`, with a flat panel of square pixels.

    `middle_row` is the row index level with the source, by default the middle one unless the data show
    another.
    """

    middle_row: float | None

    def __init__(
        self,
        angles: ArrayLike,
        source_distance: float,
        detector_distance: float,
        pixel_size: float = 1.0,
        middle_row: float | None = None,
    ) -> None:
        super().__init__(angles, source_distance, detector_distance, pixel_size)
        if middle_row is not None:
            require_number("middle_row", middle_row)
        vars(self).update(middle_row=None if middle_row is None else float(middle_row))

    @property
    def _fan(self) -> FanBeam:
        return FanBeam(self.angles, self.source_distance, self.detector_distance, self.pixel_size)

    def _for_rows(self, rows: range, count: int) -> "ConeBeam":
        """The same beam on some of a detector's `count` rows."""
        level = (count - 1) / 2 if self.middle_row is None else self.middle_row
        distances = self.source_distance, self.detector_distance
        return ConeBeam(self.angles, *distances, self.pixel_size, level - rows.start)


@dataclass(frozen=True, eq=False)
class VectorBeam:
    """Any of ASTRA's `_vec` geometries, with `vectors` in voxels."""

    kind: str
    vectors: np.ndarray
    angles: np.ndarray
    voxel_size: float


Geometry = ParallelBeam | FanBeam | ConeBeam | VectorBeam


def as_geometry(geometry: Any) -> Geometry:
    return geometry if isinstance(geometry, Geometry) else ParallelBeam(geometry)


def is_3d(geometry: Geometry) -> bool:
    return geometry.vectors.shape[1] == 12 if isinstance(geometry, VectorBeam) else type(geometry) is ConeBeam


def source_in_voxels(geometry: Geometry) -> float:
    """Infinite for parallel rays."""
    if isinstance(geometry, DivergentBeam):
        return geometry.source_distance / geometry.voxel_size
    return math.inf


@dataclass(frozen=True, eq=False)
class Setup:
    """A geometry with its detector and image grid: all that a back end needs."""

    geometry: Geometry
    columns: int
    center: float
    size: int
    rows: int | None = None  # 3D only
    extra_slices: tuple[int, int] = (0, 0)  # before the first row's slice and after the last row's
    round_only: bool = False  # whether a back end may leave out the grid's corners

    def __post_init__(self) -> None:
        require_count("the number of columns", self.columns, at_most=MAX_SIDE)
        require_count("size", self.size, at_most=2 * MAX_SIDE)
        require_center(self.center, self.columns)
        if is_3d(self.geometry) != (self.rows is not None):
            raise InputError("give rows, the number of detector rows, for a 3D geometry and for no other")
        if self.rows is not None:
            require_count("the number of rows", self.rows, at_most=MAX_SIDE)
        if self.source <= self.size / math.sqrt(2):
            raise InputError(
                f"the source is {self.source:.4g} voxels from the axis, inside an image {self.size} wide: "
                "give source_distance, detector_distance and pixel_size in one unit"
            )

    @property
    def source(self) -> float:
        return source_in_voxels(self.geometry)

    @property
    def data_shape(self) -> tuple[int, ...]:
        sinogram = (len(self.geometry.angles), self.columns)
        return sinogram if self.rows is None else (self.rows, *sinogram)

    @property
    def image_shape(self) -> tuple[int, ...]:
        image = (self.size, self.size)
        return image if self.rows is None else (self.rows + sum(self.extra_slices), *image)

    @property
    def middle_row(self) -> float:
        row = getattr(self.geometry, "middle_row", None)
        return ((self.rows or 1) - 1) / 2 if row is None else row

    @property
    def farthest(self) -> float:
        """How far from the axis a voxel's middle can be."""
        return self.size / 2 if self.round_only else (self.size - 1) / math.sqrt(2)

    @property
    def inside(self) -> np.ndarray:
        axis = np.arange(self.size) - (self.size - 1) / 2
        return np.hypot(axis[:, None], axis) <= self.farthest + 1e-6

    @property
    def places(self) -> np.ndarray:
        """Where each column's ray passes the axis, along the detector, in voxels."""
        return np.arange(self.columns) - self.center


def require_center(center: float, columns: int) -> None:
    require_number("center", center)
    if not -0.5 <= center <= columns - 0.5:
        raise InputError(f"center is a column index from 0 to {columns - 1}; got {center:g}")
