"""A scan whose rows can be read on request, whether from an array or from files."""

import bisect
import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..correct.frames.pixels import find_stuck_pixels
from ..correct.rows import Origin, RobustFields
from ..errors import InputError
from ..geometry.beams import Geometry
from ..options import Options
from ..prepare.gaps import Runs, mask_of
from ..prepare.stacks import as_float32, slice_count
from ..projectors.base import Projector

BLOCK_ROWS = 8  # in a block of slices that are not coupled
_MOST_FRAME_PIXELS = 2**24  # of an array whose whole frames are searched for stuck pixels


@dataclass(frozen=True, eq=False)
class Source:
    """A scan's geometry, flats, darks and weights, and a function that reads its rows."""

    read: Callable[..., Any]  # from rising rows, and a range of views or all, to their sinograms as stored
    shape: tuple[int, int, int]  # rows, views, columns
    geometry: Geometry
    weights: np.ndarray | None = None  # (views, columns) or (rows, views, columns)
    flats: np.ndarray | None = None  # the mean flat, (rows, columns)
    darks: np.ndarray | None = None
    robust_fields: RobustFields | None = None  # the flats and darks without bad frames and zingers
    first_row: int = 0  # of the flats, the darks, and weights that differ from row to row
    projector: Projector | None = None  # the user's own, whose grid is then the only one
    gpu: int | None = None  # the user's choice; by default slices take turns on all
    block_rows: int = BLOCK_ROWS  # 1 keeps each slice from depending on any other
    origin: Origin = dataclasses.field(default_factory=Origin)
    bad_pixels: Runs = ()  # the user's, by row
    skipped: Sequence[int] = ()  # where views were left out, as places in the scan with them

    def without_bad_pixels(self, row: int, stored: np.ndarray) -> np.ndarray:
        """A stored row as float32, with NaN at the pixels that were given as bad or found stuck."""
        values = as_float32(stored)
        for runs in self.bad_pixels, self.origin.stuck.runs if self.origin.stuck else ():
            values[:, mask_of(runs, range(row, row + 1), self.shape[2])[0]] = np.nan
        return values

    def _held_part(self, rows: range) -> slice:
        """Where those rows lie in the flats, darks and weights, which begin at `first_row`."""
        return slice(rows.start - self.first_row, rows.stop - self.first_row)

    def fields(self, rows: range) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The mean flats and darks of some rows."""
        flats, darks = (
            None if field is None else field[self._held_part(rows)] for field in (self.flats, self.darks)
        )
        return flats, darks

    def fields_at(self, row: int, robust: bool) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The flat and the dark of one row. A `robust` flat is (views, columns) if the beam drifts."""
        rows = range(row, row + 1)
        if not (robust and self.robust_fields):
            return self.fields(rows)
        own = self.robust_fields.for_rows(self._held_part(rows))
        return None if own.flats is None else own.shares @ own.flats[0], own.darks

    def weights_of(self, rows: range) -> np.ndarray | None:
        """The user's ray weights for those rows, as (rows, views, columns), or None."""
        if self.weights is None:
            return None
        own = self.weights[self._held_part(rows)] if self.weights.ndim == 3 else self.weights
        return np.broadcast_to(own, (len(rows), *self.shape[1:]))

    def slice_count(self, options: Options) -> int:
        return self.geometry.slice_count(self.shape[0], options.thickness)

    def frames(self, options: Options) -> list[range]:
        """The views of each whole frame of a time series, less the skipped ones; or all as one frame."""
        count = self.shape[1] + len(self.skipped)
        if (length := options.views_per_frame or count) > count:
            raise InputError(f"--views-per-frame {length} is more than the scan's {count} views: give fewer")
        ends = [end - bisect.bisect_left(self.skipped, end) for end in range(0, count + 1, length)]
        frames = list(itertools.starmap(range, itertools.pairwise(ends)))
        if options.views_per_frame and min(map(len, frames)) < 2:
            raise InputError("--skip-views leaves a frame with under two views: skip fewer, or give --views")
        return frames

    def for_views(self, views: range) -> "Source":
        """The source of only those views."""
        if len(views) == self.shape[1]:
            return self
        part, robust = slice(views.start, views.stop), self.robust_fields
        if robust and len(robust.shares) > 1:
            robust = dataclasses.replace(robust, shares=robust.shares[part])
        return dataclasses.replace(
            self,
            read=functools.partial(_read_among, self.read, views),
            shape=(self.shape[0], len(views), self.shape[2]),
            geometry=self.geometry.for_views(part),
            weights=None if self.weights is None else self.weights[..., part, :],
            robust_fields=robust,
            skipped=(),
        )

    def trimmed_to(self, rows: range) -> "Source":
        """The source without other rows' flats, darks and weights, which keeps a cluster's tasks small."""
        flats, darks = self.fields(rows)
        robust = self.robust_fields.for_rows(self._held_part(rows)) if self.robust_fields else None
        weights = (
            self.weights_of(rows) if self.weights is not None and self.weights.ndim == 3 else self.weights
        )
        return dataclasses.replace(
            self, weights=weights, flats=flats, darks=darks, robust_fields=robust, first_row=rows.start
        )


def _read_among(
    read: Callable[..., Any], among: range, rows: Sequence[int], views: range | None = None
) -> Any:
    return read(rows, among if views is None else among[views.start : views.stop])


def array_source(sinograms: Any, geometry: Geometry, **more: Any) -> Source:
    """A source that reads from anything with a shape and indexing. A single sinogram is a stack of one."""

    def read(rows: Sequence[int], views: range | None = None) -> list[Any]:
        part = () if views is None else (slice(views.start, views.stop),)
        return [sinograms[(*(row,) * (len(sinograms.shape) - 2), *part, ...)] for row in rows]

    view_count, columns = sinograms.shape[-2:]
    shape, stuck = (slice_count(sinograms), view_count, columns), None
    # A few views of any other array may cost as much as all.
    if isinstance(sinograms, np.ndarray) and shape[0] * columns <= _MOST_FRAME_PIXELS:
        stack = np.asarray(sinograms).reshape(shape)
        stuck = find_stuck_pixels(lambda rows, views: stack[np.ix_(rows, views)], shape)
    return Source(read, shape, geometry, origin=Origin(stuck=stuck), **more)


def checked_bad_pixels(mask: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The user's mask of bad pixels as booleans of the detector's `shape`. An error if it is not usable."""
    try:
        bad = as_float32(np.atleast_1d(mask)) != 0
    except (TypeError, ValueError):
        raise InputError(
            "bad_pixels must be an array, or for reconstruct_file the path of an image"
        ) from None
    if bad.shape not in (shape, shape[1:]):
        raise InputError(
            f"the mask of bad pixels has shape {bad.shape}: give one image of {shape[0]} rows and {shape[1]} "
            "columns, like a projection before any binning"
        )
    if bad.all():
        raise InputError("the mask of bad pixels marks every pixel: make it zero at the good ones")
    return np.broadcast_to(bad, shape)


def checked_weights(weights: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The user's ray weights as float32, broadcast to `shape`. An error if they are not usable."""
    weights = as_float32(np.atleast_1d(weights))
    if not (np.all(weights >= 0) and weights.any()):
        raise InputError("weights must be finite, not negative, and not all zero")
    try:
        return np.broadcast_to(weights, shape)
    except ValueError:
        raise InputError(f"weights of shape {weights.shape} do not fit sinograms of shape {shape}") from None
