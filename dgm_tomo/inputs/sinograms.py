"""An input's slices as sinograms, whichever way its pages run."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile

from ..errors import InputError
from ..files.contents import PROJECTIONS
from ..files.frames import Binned, Frames, Indices
from ..files.readers.tiff import TiffFrames
from ..files.writers.volume import flush_to_disk
from ..prepare.stacks import FEWEST_COLUMNS

_BLOCK_BYTES = 2**26


@dataclass(frozen=True)
class Sinograms:
    frames: Frames
    layout: str
    first: int = 0  # the input's slice with which `frames` begins
    averaged: int = 1  # of the input's pixels in each value

    @property
    def shape(self) -> tuple[int, int, int]:
        pages, rows, columns = self.frames.shape
        return (rows, pages, columns) if self.layout == PROJECTIONS else (pages, rows, columns)

    @property
    def slice_bytes(self) -> int:
        return self.shape[1] * self.shape[2] * self.frames.dtype.itemsize

    def binned(self, factor: int) -> "Sinograms":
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
        slices, views = [k - self.first for k in slices], range(self.shape[1]) if views is None else views
        if self.layout == PROJECTIONS:
            return self.frames.read(views, slices).swapaxes(0, 1)
        return self.frames.read(slices, views)

    @property
    def needs_unpacking(self) -> bool:
        """Whether every slab would decode every projection again."""
        return self.layout == PROJECTIONS and not self.frames.reads_rows

    def unpacked(self, slices: range, path: Path) -> "Sinograms":
        """The same slices from an uncompressed copy, made unless `path` holds it already."""
        if not path.exists():
            self._unpack(slices, path)
        return dataclasses.replace(self, frames=TiffFrames([path]), first=slices.start)

    def _unpack(self, slices: range, path: Path) -> None:
        _, views, columns = self.shape
        unfinished = path.with_suffix(".tmp")
        step = max(1, _BLOCK_BYTES // (self.shape[0] * columns * self.frames.dtype.itemsize))
        blocks = (
            self.frames.read(range(views)[start : start + step], slices) for start in range(0, views, step)
        )
        with unfinished.open("wb") as file:
            pages, shape = (page for block in blocks for page in block), (views, len(slices), columns)
            tifffile.imwrite(
                file, pages, shape=shape, dtype=self.frames.dtype, bigtiff=True, photometric="minisblack"
            )
            flush_to_disk(file)
        unfinished.replace(path)
