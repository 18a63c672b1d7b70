"""Detector rows on their way from the files to the solver, and what is known of how they were made."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..geometry.beams import Geometry
from ..prepare.gaps import fill_gaps


@dataclass(frozen=True, eq=False)
class Row:
    """One detector row in all views."""

    values: np.ndarray  # line integrals, with NaN for what is missing or left out
    gaps: np.ndarray | None = None  # missing values that no fault accounts for
    counts: np.ndarray | None = None  # as stored, if the input is intensities
    open_beam: np.ndarray | None = None  # the flat less the dark

    def with_values(self, values: np.ndarray) -> "Row":
        """A copy with other line integrals, as float32."""
        return dataclasses.replace(self, values=values.astype(np.float32, copy=False))

    def without(self, rays: np.ndarray) -> "Row":
        """A copy with the marked `rays` left out. They no longer count as gaps."""
        gaps = None if self.gaps is None else self.gaps & ~rays
        return dataclasses.replace(self, values=np.where(rays, np.float32(np.nan), self.values), gaps=gaps)


@dataclass(frozen=True, eq=False)
class Rows:
    """A scan's rows, each made on request by `at(index)`."""

    at: Callable[[int], Row]
    count: int
    geometry: Geometry

    def resampled(self, index: int, resample: Callable[[Callable[[int], np.ndarray]], np.ndarray]) -> Row:
        """Row `index` as `resample` interpolates it, with missing rays moved likewise.

        `resample` is given a function from any row's index to its sinogram, and returns one sinogram.
        """
        own, missing = self.at(index), {}

        def values(row: int) -> np.ndarray:
            missing[row] = np.isnan(self.at(row).values)
            return fill_gaps(self.at(row).values)

        moved = resample(values)
        if any(mask.any() for mask in missing.values()):
            moved[resample(lambda row: missing[row].astype(np.float32)) > 0.3] = np.nan
        return Row(moved, own.gaps)


@dataclass(frozen=True)
class Origin:
    """What the search for faults must know of how the input was read and prepared."""

    binning: int = 1  # by which messages turn a column or a row into the input's
    phase_filter_length: float = 0.0  # the length of the phase filter, in pixels
    middle_row_is_given: bool = True  # if false, a cone's middle row is the file's, and yields to the data
    recorded_tilt: float = 0.0  # the file's, in radians, of a sign that the data must decide
    unsigned: tuple[str, ...] = ()  # of "pitch" and "lean", those that the file gives, with an unknown sign
    stuck: Any = None  # the detector's `StuckPixels`, or None if its whole frames are too costly to read


@dataclass(frozen=True, eq=False)
class RobustFields:
    """Flats and darks without their odd frames and zingers.

    A set is the flats that were taken between the same two views. Each view takes its `shares` (views, sets)
    of the `flats` (rows, sets, columns). Without drift, `shares` has one row for all views.
    """

    flats: np.ndarray | None
    shares: np.ndarray
    darks: np.ndarray | None  # (rows, columns)
    odd_flats: Sequence[int] = ()  # the numbers of the frames that were left out
    odd_darks: Sequence[int] = ()
    struck: int = 0  # pixels that had a zinger
    drift: float = 0.0  # of the beam between the sets, as a share of it; 0 if it is not clear
    flat_count: int = 0  # the frames that are averaged in one view's flat

    def for_rows(self, part: slice) -> "RobustFields":
        flats, darks = (None if field is None else field[part] for field in (self.flats, self.darks))
        return dataclasses.replace(self, flats=flats, darks=darks)
