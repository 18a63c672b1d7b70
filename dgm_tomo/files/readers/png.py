"""Grey PNG files as frames."""

import math
import struct
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..frames import Frames, Indices, cut_off, reading, require_within_limits

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_GREY, _GREY_AND_ALPHA = 0, 4  # colour types
_BEST_COMPRESSION = 1032  # that deflate can reach
_TAIL_BYTES = 4096  # in which the last chunk is sought, as some programs write on after it


class PngFrames(Frames):
    """One frame for each file."""

    reads_rows = False

    def __init__(self, paths: list[Path]) -> None:
        self.paths, first = paths, _shape_and_type(paths[0])
        for path in paths[1:]:
            if (own := _shape_and_type(path)) != first:
                raise InputError(
                    f"{path} has the shape {own[0]} and the type {own[1]}, but the first image has "
                    f"{first[0]} and {first[1]}: give images of one kind"
                )
        self.shape, self.dtype = (len(paths), *first[0]), first[1]
        require_within_limits(paths[0], self.shape, self.dtype)

    def read(self, frames: Indices, rows: Indices) -> np.ndarray:
        from imagecodecs import png_decode

        out = np.empty((len(frames), len(rows), self.shape[2]), self.dtype)
        for k, target in zip(frames, out, strict=True):
            with reading(self.paths[k]):
                target[...] = np.atleast_3d(png_decode(self.paths[k].read_bytes()))[np.asarray(rows), :, 0]
        return out


def _shape_and_type(path: Path) -> tuple[tuple[int, int], np.dtype]:
    """From the file's header. An error for colour, or a file that is cut off."""
    with reading(path), path.open("rb") as file:
        header, size = file.read(26), path.stat().st_size
        file.seek(max(size - _TAIL_BYTES, 0))
        is_whole = b"IEND" in file.read()
    if not header.startswith(SIGNATURE):
        raise InputError(f"{path} is not a PNG file, whatever its name: check that it is whole")
    if len(header) < 26 or not is_whole:
        raise cut_off(path)
    columns, rows, bits, colour_type = struct.unpack(">16xIIBB", header)
    if colour_type not in (_GREY, _GREY_AND_ALPHA):
        raise InputError(f"{path} is a colour image: save it as a grey PNG or TIFF, of 16 bits if you can")
    if math.prod((rows, columns, bits)) / 8 > _BEST_COMPRESSION * size:
        raise cut_off(path)
    return (rows, columns), np.dtype(np.uint16 if bits > 8 else np.uint8)
