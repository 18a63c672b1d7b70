"""A geometry made concrete by a detector and an image grid."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ..errors import MAX_SIDE, InputError, require_count, require_number
from .beams import Geometry, Reach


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

    def reach(self, radius: float) -> Reach:
        """Where voxels within `radius` of the axis fall on the rows."""
        return self.geometry.reach(self.rows or 1, radius)

    def part(self, rows: range, slices: range, views: slice) -> "Setup":
        """The setup for some rows, slices and views. `rows` and `slices` count from this detector's first
        row.
        """
        geometry = self.geometry.for_rows(rows, self.rows or 1).with_angles(self.geometry.angles[views])
        extra = rows.start - slices.start, slices.stop - rows.stop
        return dataclasses.replace(self, geometry=geometry, rows=len(rows), extra_slices=extra)


def require_center(center: float, columns: int) -> None:
    """Raise `InputError` unless `center` lies on the detector."""
    require_number("center", center)
    if not -0.5 <= center <= columns - 0.5:
        raise InputError(f"center is a column index from 0 to {columns - 1}; got {center:g}")
