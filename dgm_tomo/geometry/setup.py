"""A geometry made concrete by a detector and an image grid."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import MAX_SIDE, InputError, require_count, require_number
from .beams import Geometry, VectorBeam
from .reach import CircularReach, OrbitReach, Reach

_WIDEST_ARC = math.radians(70)


@dataclass(frozen=True, eq=False)
class Setup:
    """A geometry with its detector and image grid: all that a back end needs."""

    geometry: Geometry
    columns: int
    center: float  # the column on which the axis falls
    size: int  # the side of the image, in voxels
    rows: int | None = None  # 3D only
    extra_slices: tuple[int, int] = (0, 0)  # before the first row's slice and after the last row's
    round_only: bool = False  # whether a back end may leave out the grid's corners

    def __post_init__(self) -> None:
        require_count("the number of columns", self.columns, at_most=MAX_SIDE)
        require_count("size", self.size, at_most=2 * MAX_SIDE)
        require_center(self.center, self.columns)
        if self.geometry.is_3d != (self.rows is not None):
            raise InputError("give rows, the number of detector rows, for a 3D geometry and for no other")
        if self.rows is not None:
            require_count("the number of rows", self.rows, at_most=MAX_SIDE)
        if self.geometry.curved and np.abs(self.places).max() > _WIDEST_ARC * self.source_in_voxels:
            raise InputError(
                "the curved detector reaches over 70 degrees from the middle ray: give source_distance, "
                "detector_distance and pixel_size in one unit"
            )
        if self.source_in_voxels <= self.size / math.sqrt(2):
            raise InputError(
                f"the source is {self.source_in_voxels:.4g} voxels from the axis, inside an image "
                f"{self.size} wide: "
                "give source_distance, detector_distance and pixel_size in one unit"
            )

    @property
    def source_in_voxels(self) -> float:
        return self.geometry.source_in_voxels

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
        return self.geometry.middle_row_of(self.rows or 1)

    @property
    def farthest(self) -> float:
        """How far from the axis a voxel's middle can be."""
        return self.size / 2 if self.round_only else (self.size - 1) / math.sqrt(2)

    @property
    def inside(self) -> np.ndarray:
        """A mask of the voxels in a slice that lie within `farthest` of the axis."""
        axis = np.arange(self.size) - (self.size - 1) / 2
        return np.hypot(axis[:, None], axis) <= self.farthest + 1e-6

    @property
    def places(self) -> np.ndarray:
        """Where each column's ray passes the axis, along the detector, in voxels."""
        return np.arange(self.columns) - self.center

    @property
    def vectors(self) -> tuple[str, np.ndarray]:
        """ASTRA's `_vec` kind and its vectors, in voxels from the grid's middle."""
        return self.vectors_for(self.rows)

    def vectors_for(self, rows: int | None) -> tuple[str, np.ndarray]:
        """The same for a detector of so many rows, as when parallel slices are stacked."""
        kind, vectors = self.geometry.astra_vectors(rows, self.extra_slices)
        n = 3 if rows else 2
        vectors[:, n : 2 * n] += ((self.columns - 1) / 2 - self.center) * vectors[:, 2 * n : 3 * n]
        return kind, vectors

    @property
    def source_in_pixels(self) -> tuple[float, float]:
        """The source's distance from the detector in its pixels, and the row that is level with it."""
        if self.rows is None:
            return self.source_in_voxels, 0.0
        source, middle, along, up = self.vectors[1][0].reshape(4, 3)
        normal = np.cross(along, up) / np.linalg.norm(np.cross(along, up))
        level = (self.rows - 1) / 2 + (source - middle) @ up / (up @ up)
        return float(abs((source - middle) @ normal) / np.linalg.norm(along)), float(level)

    def reach(self, radius: float) -> Reach:
        """Where voxels within `radius` of the axis fall on the rows. Slices count from the grid's first."""
        assert self.rows is not None
        if self.geometry.has_central_fan and not any(self.extra_slices):
            return CircularReach(self.middle_row, self.source_in_voxels, radius, self.data_shape[1])
        if self.geometry.curved:  # an arc's ends are nearer to the source, so they see farther along the axis
            widest = np.abs(self.places).max() / self.source_in_pixels[0]
            radius += np.hypot(*self.vectors[1][0, :2]) * (1 / math.cos(widest) - 1)
        parallel = self.geometry.rays_are_parallel
        return OrbitReach(self.vectors[1], parallel, self.rows, self.image_shape[0], radius)

    def for_views(self, views: Any) -> "Setup":
        return dataclasses.replace(self, geometry=self.geometry.for_views(views))

    def part(self, rows: range, slices: range, views: slice) -> "Setup":
        """The setup for some of the detector's rows, the grid's slices and the views, with the same rays."""
        assert self.rows is not None
        beam, extra = self.geometry.for_views(views), (0, len(slices) - len(rows))
        kind, vectors = beam.astra_vectors(self.rows, self.extra_slices)
        vectors[:, 3:6] += (rows.start + rows.stop - self.rows) / 2 * vectors[:, 9:]
        lowering = (slices.start + slices.stop - self.image_shape[0] - extra[1]) / 2
        vectors[:, (5,) if beam.rays_are_parallel else (2, 5)] -= lowering
        geometry = VectorBeam(kind, vectors, beam.angles, beam.voxel_size, beam.curved)
        return dataclasses.replace(self, geometry=geometry, rows=len(rows), extra_slices=extra)


def require_center(center: float, columns: int) -> None:
    """Raise `InputError` unless `center` lies on the detector."""
    require_number("center", center)
    if not -0.5 <= center <= columns - 0.5:
        raise InputError(f"center is a column index from 0 to {columns - 1}; got {center:g}")
