"""An input's slices as sinograms, whichever way its pages run."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..errors import InputError
from ..files.frames import Frames, Indices
from ..files.tiff import TiffFrames
from ..files.volumes import flush_to_disk
from ..prepare.stacks import as_float32
from .options import PROJECTIONS

_BLOCK_BYTES = 2**26


@dataclass(frozen=True)
class Sinograms:
    frames: Frames
    layout: str
    first: int = 0  # the input's slice with which `frames` begins

    @property
    def shape(self) -> tuple[int, int, int]:
        pages, rows, columns = self.frames.shape
        return (rows, pages, columns) if self.layout == PROJECTIONS else (pages, rows, columns)

    @property
    def slice_bytes(self) -> int:
        return self.shape[1] * self.shape[2] * self.frames.dtype.itemsize

    def read(self, slices: Indices) -> np.ndarray:
        slices, views = [k - self.first for k in slices], range(self.shape[1])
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


def beam_field(name: str, given: Any, data: Sinograms) -> np.ndarray:
    """Flats or darks as one row for each slice. They are one number, or pages that are frames or slices."""
    count, _, columns = data.shape
    slices = range(count)
    if not isinstance(given, Frames) and np.ndim(given) == 0:
        return np.broadcast_to(np.float32(given), (count, columns))
    frames = given if isinstance(given, Frames) else _InMemory(np.array(given, ndmin=3))
    pages, rows = frames.shape[:2]
    by_frame = rows == count and (pages != count or data.layout == PROJECTIONS)
    if frames.shape[2:] != (columns,) or not (by_frame or pages == count):
        raise InputError(
            f"the {name} have shape {frames.shape}: give frames of {count} rows and {columns} columns"
        )
    if by_frame:
        total = sum(frames.read([k], slices)[0].astype(float) for k in range(pages))
        return as_float32(total / pages)
    return as_float32([frames.read([k], range(rows))[0].mean(axis=0, dtype=float) for k in slices])


class _InMemory(Frames):
    def __init__(self, array: Any) -> None:
        self._array, self.shape = array, array.shape

    def read(self, frames: Indices, rows: Indices) -> np.ndarray:
        return self._array[np.ix_(frames, rows)]
