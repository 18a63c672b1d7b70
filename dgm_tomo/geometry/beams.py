"""Scan geometries. Each answers questions about itself, so that nothing outside this file tests its type."""

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import MAX_VIEWS, InputError, require_number

_WRAPPED_SPAN = 2.1 * math.pi  # of angles that an encoder counts anew in each turn, with its jitter
STEEPEST_LEAN = math.radians(75)
_LAMINOGRAPHY = math.radians(15)  # from this lean on, the sample is taken to be flat
_SPARE_SHARE = 0.01  # of the rows: slices on each side of a flat sample, whose height is only estimated


class Geometry(ABC):
    """The rays of a scan. The defaults are those of a circular orbit whose rows are separate slices."""

    angles: np.ndarray  # of the views, in radians
    pixel_size: float  # the detector's pitch, if the orbit is circular
    name: ClassVar[str]  # in `--geometry`
    middle_row: float | None = None  # the row that is level with the source, if that is known and matters
    pitch: float = 0.0  # the sample's travel in one turn, towards higher rows
    lean: float = 0.0  # the axis's angle out of the detector's plane, away from the source at higher rows
    curved: bool = False  # whether the detector is an arc about the source
    _turns: np.ndarray  # in a helix: of each view, from the middle of the travel
    _turn_count: float = 0.0  # of the whole travel, even if only some views are left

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
        return bool(self.pitch or self.lean)

    @property
    def has_slabs(self) -> bool:
        """Whether it is 3D, and each of its rays crosses only some of the slices."""
        return self.is_3d

    @property
    def is_laminography(self) -> bool:
        """Whether the axis leans so far that the sample must be flat, and lie within the volume."""
        return abs(self.lean) >= _LAMINOGRAPHY and not self.pitch

    @property
    def repeats_each_turn(self) -> bool:
        """Whether views that are a turn apart show the same."""
        return not self._turn_count

    @property
    def heights(self) -> np.ndarray:
        """How far the sample has travelled in each view from the middle of its way, in voxels."""
        return self._turns * self.pitch / self.voxel_size if self.pitch else np.zeros(len(self.angles))

    @property
    def added_slices(self) -> int:
        """The volume's slices at each end beyond one for each row."""
        return math.ceil(self._turn_count * abs(self.pitch) / self.voxel_size / 2 - 1e-9)

    def slice_count(self, rows: int, thickness: float | None = None) -> int:
        """The volume's slices, for a detector of so many rows. A flat sample gets only those it fills."""
        if not (thickness and self.is_laminography):
            return rows + 2 * self.added_slices
        return rows + 2 * math.ceil((thickness / self.voxel_size - rows) / 2 + max(1, _SPARE_SHARE * rows))

    @property
    def is_orbit(self) -> bool:
        """Whether it is 3D, and no row is nearly a slice: a helix, a leaning axis, or ASTRA's vectors."""
        return self.is_3d and not self.has_central_fan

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
        return ("cone-cpu",) if self.is_3d else ("fourier", "astra-cpu")

    def central_fan(self) -> "Geometry":
        """The geometry of one row as a slice of its own: without any lean, travel or spread over the rows."""
        return self._changed(pitch=0.0, lean=0.0) if self.is_3d else self

    def middle_row_of(self, rows: int) -> float:
        """The row that is level with the source, on a detector of so many."""
        return (rows - 1) / 2 if self.middle_row is None else self.middle_row

    def with_middle_row(self, row: float | None) -> "Geometry":
        """This geometry with the source level with `row`, if one is given and the source's height matters."""
        return self

    def for_rows(self, rows: range, count: int) -> "Geometry":
        """The geometry of some `rows` of a detector that has `count`, with the same rays."""
        return self.with_middle_row(self.middle_row_of(count) - rows.start)

    def _changed(self, **fields: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(fields)
        return other

    def with_angles(self, angles: np.ndarray) -> Self:
        """This geometry with other angles for its views. A helix travels as before."""
        return self._changed(angles=_checked_angles(angles))

    def for_views(self, views: Any) -> Self:
        """The geometry of some views, with the same rays and the same volume."""
        other = self.with_angles(self.angles[views])
        return other._changed(_turns=self._turns[views]) if self.pitch else other

    def with_pixel_size(self, pixel_size: float) -> Self:
        return self._changed(pixel_size=float(pixel_size))

    def with_orbit(self, pitch: float, lean: float) -> Self:
        """This geometry with that pitch and lean, which may be zero."""
        require_number("pitch", pitch)
        require_number("lean", lean)
        if abs(lean) > STEEPEST_LEAN:
            raise InputError(
                f"the lean must be within {math.degrees(STEEPEST_LEAN):.0f} degrees, and is "
                f"{math.degrees(lean):.4g}: lean= takes radians, and --lean degrees"
            )
        other = self._changed(
            pitch=float(pitch), lean=float(lean), _turn_count=self._turn_count * bool(pitch)
        )
        if pitch and not self.pitch:
            angles = self.angles if np.ptp(self.angles) > _WRAPPED_SPAN else np.unwrap(self.angles)
            way = 1 if angles[-1] >= angles[0] else -1
            turns = way * (angles - (angles.min() + angles.max()) / 2) / (2 * np.pi)
            other = other._changed(_turns=turns, _turn_count=float(np.ptp(turns)))
        return other

    def flattened(self, added: int) -> "Geometry":
        """This geometry with a flat detector, which has `added` rows more at each end."""
        flat = self._changed(curved=False)
        return flat if self.middle_row is None else flat.with_middle_row(self.middle_row + added)

    def fan_angles(self, places: np.ndarray) -> np.ndarray:
        """The angles from the middle ray of those that fall so many columns from the axis."""
        slopes = places / self.source_in_voxels
        return slopes if self.curved else np.arctan(slopes)

    def coarsened(self, share: float) -> Self:
        """This geometry for a detector of the same width with only that `share` of the columns."""
        return self.with_pixel_size(self.pixel_size / share)

    def in_miniature(self, side: int) -> "Geometry":
        """A geometry of this kind for a scan `side` pixels wide, with rays that spread enough to show."""
        share = 3 * side / self.source_in_voxels
        small = (self.coarsened(share) if share else self).with_middle_row(side / 4)
        return (
            small._changed(pitch=small.pitch * min(1, side / 8 / small.added_slices)) if self.pitch else small
        )

    def binned(self, factor: int) -> "Geometry":
        """This geometry for a detector on which `factor` × `factor` pixels are one."""
        row = None if self.middle_row is None or factor == 1 else (self.middle_row + 0.5) / factor - 0.5
        return self.with_pixel_size(self.pixel_size * factor).with_middle_row(row)

    def equivalent_distance(self, given: float | None) -> float | None:
        """The distance at which parallel rays give the same Fresnel fringes as the `given` one does here."""
        return given

    def axis_column(self, columns: int) -> float:
        """Where ASTRA's origin falls on a detector of so many columns."""
        return (columns - 1) / 2

    def in_words(self) -> str:
        """A description for the printed plan."""
        return f"{self.name}{self._orbit_in_words()} (override: --geometry)"

    def _orbit_in_words(self) -> str:
        words = [f", a helix of pitch {self.pitch:g} over {self._turn_count:.3g} turns"] if self.pitch else []
        words += [f", leaning by {math.degrees(self.lean):.4g} degrees"] if self.lean else []
        return "".join([", curved" if self.curved else "", *words])

    def _axes(self, extra_slices: tuple[int, int]) -> tuple[np.ndarray, ...]:
        """Vectors (3, views) in the sample's frame: towards the source, along the detector's rows, along its
        columns, and from the grid's middle to the point of the axis that the detector's middle row sees.
        """
        cos, sin, zero = np.cos(self.angles), np.sin(self.angles), np.zeros(len(self.angles))
        level, axis = np.array([sin, -cos, zero]), np.array([zero, zero, zero + 1])
        to_source = level * math.cos(self.lean) - axis * math.sin(self.lean)
        up = axis * math.cos(self.lean) + level * math.sin(self.lean)
        height = (extra_slices[0] - extra_slices[1]) / 2 - self.heights
        return to_source, np.array([cos, sin, zero]), up, height * axis

    @abstractmethod
    def astra_vectors(self, rows: int | None, extra_slices: tuple[int, int]) -> tuple[str, np.ndarray]:
        """ASTRA's `_vec` kind, and a new array of its vectors in voxels. `rows` is None in 2D.

        The grid has a slice for each row, and `extra_slices` before the first and after the last.
        """


@dataclass(frozen=True, eq=False, init=False)
class ParallelBeam(Geometry):
    """Parallel rays. `angles` in radians; `pixel_size` is the detector pitch, and so the voxel size.

    `pitch` makes it a helix: the sample's travel in one turn of the scan, in the unit of `pixel_size`,
    positive towards higher rows. `lean` is the axis's angle out of the detector's plane, in radians, positive
    if its end at higher rows leans away from the source. A large one is laminography.
    """

    name = "parallel"
    angles: np.ndarray
    pixel_size: float
    pitch: float = 0.0
    lean: float = 0.0

    def __init__(
        self, angles: ArrayLike, pixel_size: float = 1.0, *, pitch: float = 0.0, lean: float = 0.0
    ) -> None:
        require_number("pixel_size", pixel_size, above=0)
        vars(self).update(angles=_checked_angles(angles), pixel_size=float(pixel_size))
        vars(self).update(vars(self.with_orbit(pitch, lean)))

    @property
    def voxel_size(self) -> float:
        return self.pixel_size

    @property
    def rays_are_parallel(self) -> bool:
        return True

    def astra_vectors(self, rows: int | None, extra_slices: tuple[int, int]) -> tuple[str, np.ndarray]:
        to_source, along, up, pivot = self._axes(extra_slices)
        return "parallel3d_vec" if rows else "parallel_vec", _pack_vectors(rows, to_source, pivot, along, up)


@dataclass(frozen=True, eq=False, init=False)
class _DivergentBeam(Geometry):
    """What a fan and a cone share: a point source, and a detector that is flat or an arc about it."""

    angles: np.ndarray
    source_distance: float
    detector_distance: float
    pixel_size: float
    curved: bool = False

    def __init__(
        self,
        angles: ArrayLike,
        source_distance: float,
        detector_distance: float,
        pixel_size: float = 1.0,
        *,
        curved: bool = False,
    ) -> None:
        if curved not in (True, False):
            raise InputError(f"curved must be True or False; got {curved!r}")
        require_number("source_distance (source to axis)", source_distance, above=0)
        require_number("detector_distance (axis to detector)", detector_distance, at_least=0)
        require_number("pixel_size", pixel_size, above=0)
        vars(self).update(
            angles=_checked_angles(angles),
            source_distance=float(source_distance),
            detector_distance=float(detector_distance),
            pixel_size=float(pixel_size),
            curved=bool(curved),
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
            f"pixel size {self.pixel_size:g}{hint}{self._orbit_in_words()}"
        )

    def astra_vectors(self, rows: int | None, extra_slices: tuple[int, int]) -> tuple[str, np.ndarray]:
        to_source, along, up, pivot = self._axes(extra_slices)
        pixel = self.pixel_size / self.voxel_size
        level = self.middle_row_of(rows or 1) - ((rows or 1) - 1) / 2
        source = pivot + to_source * self.source_in_voxels + level * up
        detector = pivot - to_source * self.detector_distance / self.voxel_size + level * (1 - pixel) * up
        return "cone_vec" if rows else "fanflat_vec", _pack_vectors(
            rows, source, detector, along * pixel, up * pixel
        )


class FanBeam(_DivergentBeam):
    """A point source and a line detector.

    `angles` in radians. `source_distance` (source to axis), `detector_distance` (axis to detector)
    and `pixel_size` (detector pitch) share one unit. A `curved` detector is an arc about the source, along
    which `pixel_size` is measured.
    """

    name = "fan"


@dataclass(frozen=True, eq=False, init=False)
class ConeBeam(_DivergentBeam):
    """As `FanBeam`, with a panel of square pixels. `pitch` and `lean` are as in `ParallelBeam`.

    `middle_row` is the row index level with the source, by default the middle one unless the data show
    another.
    """

    name = "cone"
    middle_row: float | None = None
    pitch: float = 0.0
    lean: float = 0.0

    def __init__(
        self,
        angles: ArrayLike,
        source_distance: float,
        detector_distance: float,
        pixel_size: float = 1.0,
        middle_row: float | None = None,
        *,
        pitch: float = 0.0,
        lean: float = 0.0,
        curved: bool = False,
    ) -> None:
        super().__init__(angles, source_distance, detector_distance, pixel_size, curved=curved)
        if middle_row is not None:
            require_number("middle_row", middle_row)
        vars(self).update(middle_row=None if middle_row is None else float(middle_row))
        vars(self).update(vars(self.with_orbit(pitch, lean)))

    @property
    def is_3d(self) -> bool:
        return True

    @property
    def has_central_fan(self) -> bool:
        return not (self.pitch or self.lean)

    def central_fan(self) -> FanBeam:
        fan = FanBeam(
            self.angles, self.source_distance, self.detector_distance, self.pixel_size, curved=self.curved
        )
        return fan._changed(_turn_count=self._turn_count)

    def with_middle_row(self, row: float | None) -> "ConeBeam":
        return self if row is None else self._changed(middle_row=float(row))


@dataclass(frozen=True, eq=False)
class VectorBeam(Geometry):
    """Any of ASTRA's `_vec` geometries. `vectors` count voxels, which measure `scale` in ASTRA's unit."""

    name = "vectors"
    kind: str
    vectors: np.ndarray
    angles: np.ndarray
    scale: float
    curved: bool = (
        False  # if so, the vectors are those of the plane that touches the arc at the axis's column
    )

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
        return ("cone-cpu",) if self.is_3d else ("astra-cpu",)

    @property
    def has_slabs(self) -> bool:
        up = self.vectors[:, 9:]
        return self.is_3d and bool(np.all(np.abs(up[:, 2]) > 0.9 * np.linalg.norm(up, axis=1)))

    @property
    def repeats_each_turn(self) -> bool:
        return not (self.is_3d and np.ptp(self.angles) > 2 * np.pi and np.ptp(self.vectors[:, 5]) > 1)

    def central_fan(self) -> Geometry:
        turns = 0.0 if self.repeats_each_turn else float(np.ptp(self.angles)) / (2 * np.pi)
        return ParallelBeam(self.angles, self.scale)._changed(_turn_count=turns) if self.is_3d else self

    def in_miniature(self, side: int) -> Geometry:
        return self

    def for_views(self, views: Any) -> Self:
        return self._changed(angles=self.angles[views], vectors=self.vectors[views])

    def axis_column(self, columns: int) -> float:
        n = 3 if self.is_3d else 2
        (ray_x, ray_y), middle, along = (self.vectors[:, k * n : k * n + 2].T for k in range(3))
        shifts = (ray_y * middle[0] - ray_x * middle[1]) / (ray_x * along[1] - ray_y * along[0] + 1e-300)
        return float(np.clip((columns - 1) / 2 + np.median(shifts), 0, columns - 1))

    def astra_vectors(self, rows: int | None, extra_slices: tuple[int, int]) -> tuple[str, np.ndarray]:
        vectors = self.vectors.copy()
        if self.is_3d:
            vectors[:, (5,) if self.rays_are_parallel else (2, 5)] += (extra_slices[0] - extra_slices[1]) / 2
        return self.kind, vectors


def as_geometry(given: Any) -> Geometry:
    """`given` if it is a geometry, or else a parallel beam with those angles."""
    return given if isinstance(given, Geometry) else ParallelBeam(given)


def beam_in_pixels(
    angles: np.ndarray, source_distance: float, pixel_size: float = 1.0, curved: bool = False
) -> Geometry:
    """A fan whose detector passes through the axis, or a parallel beam if the source is infinitely far."""
    if source_distance < math.inf:
        return FanBeam(angles, source_distance, 0, pixel_size, curved=curved)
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


def _pack_vectors(rows: int | None, *vectors: np.ndarray) -> np.ndarray:
    """ASTRA's row of numbers for each view. In 2D it has no heights, and no vector along the axis."""
    return np.vstack(vectors if rows else [vector[:2] for vector in vectors[:3]]).T
