"""NumPy's .npy files as frames."""

import math
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..frames import Frames, Indices, cut_off, reading, require_within_limits

SIGNATURE = b"\x93NUMPY"


class NpyFrames(Frames):
    """The pages of a saved array. One with fewer than three axes is a single page."""

    reads_rows = True

    def __init__(self, path: Path) -> None:
        with reading(path), path.open("rb") as file:
            is_first_version = np.lib.format.read_magic(file) == (1, 0)
            read_header = getattr(np.lib.format, f"read_array_header_{1 if is_first_version else 2}_0")
            shape, _, dtype = read_header(file)
            held = path.stat().st_size - file.tell()
        if len(shape) > 3:
            raise InputError(f"{path} has the shape {shape}: save each scan as its own array of three axes")
        frames, rows, columns = (1, 1, 1, *shape)[-3:]
        self.paths, self.shape, self.dtype = [path], (frames, rows, columns), dtype.newbyteorder("=")
        require_within_limits(path, self.shape, dtype)
        if math.prod(shape) * dtype.itemsize > held:
            raise cut_off(path)

    def read(self, frames: Indices, rows: Indices) -> np.ndarray:
        out = np.empty((len(frames), len(rows), self.shape[2]), self.dtype)
        with reading(self.paths[0]):
            pages = np.load(self.paths[0], mmap_mode="r").reshape(self.shape, order="A")
            for k, target in zip(frames, out, strict=True):
                target[...] = pages[k, np.asarray(rows)]
        return out
