"""Scan geometries. Each answers questions about itself, so that nothing outside this file tests its type."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import MAX_VIEWS, InputError, require_number


class Geometry(ABC):
    """The rays of a scan. The defaults are those of a circular orbit whose rows are separate slices."""

    angles: np.ndarray  # of the views, in radians
    pixel_size: float  # the detector's pitch, if the orbit is circular
    name: ClassVar[str]  # in `--geometry`
    middle_row: float | None = None  # the row that is level with the source, if that is known and matters

    @property
    @abstractmethod
    def voxel_size(self) -> float:
        """The detector's pitch, seen at the axis."""

    @property
    @abstractmethod
    def rays_are_parallel(self) -> bool: ...

    @property
    def is_3d(self) -> bool:
        """Whether rays cross from slice to slice, so that the rows are one problem."""
        return False

    @property
    def is_circular(self) -> bool:
        """Whether the views are plain turns about one axis, which can then be found from the data."""
        return True

    @property
    def has_central_fan(self) -> bool:
        """Whether it is 3D, but its rows near the middle row are nearly the scan `central_fan`."""
        return False

    @property
    def source_in_voxels(self) -> float:
        """The distance from the source to the axis. Infinite for parallel rays, or if it varies."""
        return math.inf

    @property
    def cpu_backends(self) -> tuple[str, ...]:
        """The back ends that can run it without a GPU, in order of preference."""
        return "fourier", "astra-cpu"

    def central_fan(self) -> "Geometry":
        """The geometry of one row as a slice of its own."""
        return self

    def middle_row_of(self, rows: int) -> float:
        """The row that is level with the source, on a detector of so many."""
        return (rows - 1) / 2 if self.middle_row is None else self.middle_row

    def with_middle_row(self, row: float | None) -> "Geometry":
        """This geometry with the source level with `row`, if one is given and the source's height matters."""
        return self

    def for_rows(self, rows: range, count: int) -> "Geometry":
        """The geometry of some `rows` of a detector that has `count`, with the same rays."""
        return self.with_middle_row(self.middle_row_of(count) - rows.start)

    def with_angles(self, angles: np.ndarray) -> Self:
        return dataclasses.replace(self, angles=angles)  # type: ignore[type-var]

    def with_pixel_size(self, pixel_size: float) -> Self:
        return dataclasses.replace(self, pixel_size=pixel_size)  # type: ignore[type-var]

    def coarsened(self, share: float) -> Self:
        """This geometry for a detector of the same width with only that `share` of the columns."""
        return self.with_pixel_size(self.pixel_size / share)

    def binned(self, factor: int) -> "Geometry":
        """This geometry for a detector on which `factor` × `factor` pixels are one."""
        row = None if self.middle_row is None or factor == 1 else (self.middle_row + 0.5) / factor - 0.5
        return self.with_pixel_size(self.pixel_size * factor).with_middle_row(row)

    def reach(self, rows: int, radius: float) -> "Reach":
        """Where voxels within `radius` of the axis fall on a detector of so many rows."""
        return Reach(self.middle_row_of(rows), self.source_in_voxels, radius)

    def equivalent_distance(self, given: float | None) -> float | None:
        """The distance at which parallel rays give the same Fresnel fringes as the `given` one does here."""
        return given

    def axis_column(self, columns: int) -> float:
        """Where ASTRA's origin falls on a detector of so many columns."""
        return (columns - 1) / 2

    def in_words(self) -> str:
        """A description for the printed plan."""
        return f"{self.name} (override: --geometry)"

    @abstractmethod
    def astra_vectors(self, rows: int | None, extra_slices: tuple[int, int]) -> tuple[str, np.ndarray]:
        """ASTRA's `_vec` kind, and a new array of its vectors in voxels. `rows` is None in 2D.

        The grid has a slice for each row, and `extra_slices` before the first and after the last.
        """


@dataclass(frozen=True, eq=False, init=False)
class ParallelBeam(Geometry):
    """Parallel rays. `angles` in radians; `pixel_size` is the detector pitch, and so the voxel size."""

    name = "parallel"
    angles: np.ndarray
    pixel_size: float

    def __init__(self, angles: ArrayLike, pixel_size: float = 1.0) -> None:
        require_number("pixel_size", pixel_size, above=0)
        vars(self).update(angles=_checked_angles(angles), pixel_size=float(pixel_size))

    @property
    def voxel_size(self) -> float:
        return self.pixel_size

    @property
    def rays_are_parallel(self) -> bool:
        return True

    def astra_vectors(self, rows: int | None, extra_slices: tuple[int, int]) -> tuple[str, np.ndarray]:
        to_source, along, up = _view_axes(self.angles)
        return "parallel3d_vec" if rows else "parallel_vec", _pack_vectors(rows, to_source, 0 * up, along, up)


@dataclass(frozen=True, eq=False, init=False)
class _DivergentBeam(Geometry):
    """What a fan and a cone share: a point source and a flat detector, on a circle."""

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

    @property
    def rays_are_parallel(self) -> bool:
        return False

    @property
    def source_in_voxels(self) -> float:
        return self.source_distance / self.voxel_size

    def equivalent_distance(self, given: float | None) -> float:
        # Fresnel's scaling theorem: the distance over the magnification.
        return (given or self.detector_distance) * self.voxel_size / self.pixel_size

    def in_words(self) -> str:
        hint = " (so the distances count pixels; override: --pixel-size)" if self.pixel_size == 1 else ""
        return (
            f"{self.name}, source {self.source_distance:g}, detector {self.detector_distance:g}, "
            f"pixel size {self.pixel_size:g}{hint}"
        )

    def astra_vectors(self, rows: int | None, extra_slices: tuple[int, int]) -> tuple[str, np.ndarray]:
        to_source, along, up = _view_axes(self.angles)
        pitch = self.pixel_size / self.voxel_size
        # The grid's middle is the origin, so the source moves rather than the grid.
        off_middle = self.middle_row_of(rows or 1) - ((rows or 1) - 1) / 2
        height = off_middle + (extra_slices[0] - extra_slices[1]) / 2
        source = to_source * self.source_in_voxels + height * up
        detector = -to_source * self.detector_distance / self.voxel_size + (height - off_middle * pitch) * up
        return "cone_vec" if rows else "fanflat_vec", _pack_vectors(
            rows, source, detector, along * pitch, up * pitch
        )


class FanBeam(_DivergentBeam):
    """A point source and a flat line detector.

    `angles` in radians. `source_distance` (source to axis), `detector_distance` (axis to detector)
    and `pixel_size` (detector pitch) share one unit.
    """

    name = "fan"


@dataclass(frozen=True, eq=False, init=False)
class ConeBeam(_DivergentBeam):
    """As `FanBeam`, with a flat panel of square pixels.

    `middle_row` is the row index level with the source, by default the middle one unless the data show
    another.
    """

    name = "cone"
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
    def is_3d(self) -> bool:
        return True

    @property
    def has_central_fan(self) -> bool:
        return True

    @property
    def cpu_backends(self) -> tuple[str, ...]:
        return ("cone-cpu",)

    def central_fan(self) -> FanBeam:
        return FanBeam(self.angles, self.source_distance, self.detector_distance, self.pixel_size)

    def with_middle_row(self, row: float | None) -> "ConeBeam":
        return self if row is None else dataclasses.replace(self, middle_row=row)


@dataclass(frozen=True, eq=False)
class VectorBeam(Geometry):
    """Any of ASTRA's `_vec` geometries. `vectors` count voxels, which measure `scale` in ASTRA's unit."""

    name = "vectors"
    kind: str
    vectors: np.ndarray
    angles: np.ndarray
    scale: float

    @property
    def voxel_size(self) -> float:
        return self.scale

    @property
    def rays_are_parallel(self) -> bool:
        return self.kind.startswith("parallel")

    @property
    def is_3d(self) -> bool:
        return self.vectors.shape[1] == 12

    @property
    def is_circular(self) -> bool:
        return False

    @property
    def cpu_backends(self) -> tuple[str, ...]:
        return () if self.is_3d else ("astra-cpu",)

    def axis_column(self, columns: int) -> float:
        n = 3 if self.is_3d else 2
        (ray_x, ray_y), middle, along = (self.vectors[:, k * n : k * n + 2].T for k in range(3))
        shifts = (ray_y * middle[0] - ray_x * middle[1]) / (ray_x * along[1] - ray_y * along[0] + 1e-300)
        return float(np.clip((columns - 1) / 2 + np.median(shifts), 0, columns - 1))

    def astra_vectors(self, rows: int | None, extra_slices: tuple[int, int]) -> tuple[str, np.ndarray]:
        return self.kind, self.vectors.copy()


@dataclass(frozen=True)
class Reach:
    """Which rows a cone's slices cast on, and which slices the rays of some rows cross.

    It holds for voxels within `radius` of the axis, in any view. Slice k lies where row k sees the axis.

    Ranges are not cut to the detector, and may begin below zero.
    """

    middle_row: float
    source_distance: float
    radius: float

    def rows_of(self, slices: range) -> range:
        """The rows that those slices cast on. A voxel r nearer a source at D is magnified by D/(D − r)."""
        return self._scale_about_middle(
            slices, [self.source_distance / (self.source_distance + way * self.radius) for way in (-1, 1)]
        )

    def slices_of(self, rows: range) -> range:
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


def as_geometry(given: Any) -> Geometry:
    """`given` if it is a geometry, or else a parallel beam with those angles."""
    return given if isinstance(given, Geometry) else ParallelBeam(given)


def beam_in_pixels(angles: np.ndarray, source_distance: float, pixel_size: float = 1.0) -> Geometry:
    """A fan whose detector passes through the axis, or a parallel beam if the source is infinitely far."""
    if source_distance < math.inf:
        return FanBeam(angles, source_distance, 0, pixel_size)
    return ParallelBeam(angles, pixel_size)


def _checked_angles(angles: ArrayLike) -> np.ndarray:
    """The angles as a read-only array of floats. Raises `InputError` if they cannot be angles."""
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


def _view_axes(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unit vectors (3, views): towards the source, along the detector's rows, and along the axis."""
    cos, sin, zero = np.cos(angles), np.sin(angles), np.zeros(len(angles))
    return np.array([sin, -cos, zero]), np.array([cos, sin, zero]), np.array([zero, zero, zero + 1])


def _pack_vectors(rows: int | None, *vectors: np.ndarray) -> np.ndarray:
    """ASTRA's row of numbers for each view. In 2D it has no heights, and no vector along the axis."""
    return np.vstack(vectors if rows else [vector[:2] for vector in vectors[:3]]).T
