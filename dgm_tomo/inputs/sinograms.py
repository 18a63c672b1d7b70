"""An input's slices as sinograms, whichever way its pages run."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile

from ..errors import InputError
from ..files.contents import PROJECTIONS
from ..files.frames import Binned, Frames, Indices, Selected
from ..files.readers.tiff import TiffFrames
from ..files.writers.volume import flush_to_disk
from ..prepare.stacks import FEWEST_COLUMNS

_BLOCK_BYTES = 2**26  # of projections that are decoded at once for a working copy


@dataclass(frozen=True)
class Sinograms:
    """Frames in either layout, seen as (slices, views, columns)."""

    frames: Frames
    layout: str
    first: int = 0  # the input's slice with which `frames` begins
    averaged: int = 1  # how many of the input's pixels are averaged in each value

    @property
    def shape(self) -> tuple[int, int, int]:
        pages, rows, columns = self.frames.shape
        return (rows, pages, columns) if self.layout == PROJECTIONS else (pages, rows, columns)

    @property
    def slice_bytes(self) -> int:
        return self.shape[1] * self.shape[2] * self.frames.dtype.itemsize

    def with_views(self, views: Indices) -> "Sinograms":
        """The same with only those views."""
        selected = Selected(self.frames, np.array(views), axis=0 if self.layout == PROJECTIONS else 1)
        return dataclasses.replace(self, frames=selected)

    def binned(self, factor: int) -> "Sinograms":
        """The same with `factor` × `factor` detector pixels averaged as they are read."""
        if factor == 1:
            return self
        rows, _, columns = self.shape
        if columns // factor < FEWEST_COLUMNS:
            raise InputError(
                f"--bin {factor} leaves under {FEWEST_COLUMNS} of the {columns} columns: give less"
            )
        high = min(factor, rows)
        factors = (1, high, factor) if self.layout == PROJECTIONS else (high, 1, factor)
        return Sinograms(Binned(self.frames, factors), self.layout, averaged=high * factor)

    def read(self, slices: Indices, views: Indices | None = None) -> np.ndarray:
        """Those slices as stored, in those views or all."""
        slices, views = [k - self.first for k in slices], range(self.shape[1]) if views is None else views
        if self.layout == PROJECTIONS:
            return self.frames.read(views, slices).swapaxes(0, 1)
        return self.frames.read(slices, views)

    @property
    def needs_unpacking(self) -> bool:
        """Whether each read of a few slices would decode every projection again."""
        return self.layout == PROJECTIONS and not self.frames.reads_rows

    def working_copy(self, slices: range, path: Path) -> "Sinograms":
        """The same slices from an uncompressed copy, made unless `path` holds it already."""
        if not path.exists():
            self._unpack(slices, path)
        return dataclasses.replace(self, frames=TiffFrames([path]), first=slices.start)

    def _unpack(self, slices: range, path: Path) -> None:
        """Write those rows of every projection to an uncompressed TIFF, which appears only when complete."""
        _, view_count, columns = self.shape
        unfinished = path.with_suffix(".tmp")
        step = max(1, _BLOCK_BYTES // (self.shape[0] * columns * self.frames.dtype.itemsize))
        blocks = (
            self.frames.read(range(view_count)[start : start + step], slices)
            for start in range(0, view_count, step)
        )
        with unfinished.open("wb") as file:
            pages, shape = (page for block in blocks for page in block), (view_count, len(slices), columns)
            tifffile.imwrite(
                file, pages, shape=shape, dtype=self.frames.dtype, bigtiff=True, photometric="minisblack"
            )
            flush_to_disk(file)
        unfinished.replace(path)
