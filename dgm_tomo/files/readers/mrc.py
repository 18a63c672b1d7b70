"""MRC stacks, with the tilt angles that lie beside them."""

import math
import warnings
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..angle_lists import read_angles
from ..contents import PROJECTIONS, VERTICAL, Contents
from ..frames import Frames, Indices, cut_off, read_raw_rows, reading, require_within_limits, runs
from ..instruments.tilt_series import mdoc_axis, mdoc_pixel_size
from ..text import text_of

SUFFIXES = (".mrc", ".mrcs", ".st", ".ali", ".preali")
_HEADER_BYTES = 1024
_IMOD_STAMP, _IMOD_PLACE = 1146047817, 152  # the flags follow the stamp


class MrcFrames(Frames):
    """The sections of an MRC file. `angstroms` is its pixel size, if it records one."""

    reads_rows = True

    def __init__(self, path: Path) -> None:
        import mrcfile.utils

        # Older programs leave out the stamps that the standard asks for.
        with reading(path), warnings.catch_warnings(action="ignore"):
            if (size := path.stat().st_size) < _HEADER_BYTES:
                raise cut_off(path)
            with mrcfile.open(path, header_only=True, permissive=True) as file:
                header = file.header.copy()
            stored = mrcfile.utils.data_dtype_from_header(header)
        stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_PLACE)
        # The standard's bytes and words are signed, but not all programs' are.
        is_unsigned = stored.kind == "i" and header.dmin >= 0 and header.dmax > np.iinfo(stored).max
        is_unsigned |= stored == np.int8 and stamp == _IMOD_STAMP and not flags & 1
        self._stored = np.dtype(stored.str.replace("i", "u")) if is_unsigned else stored
        self.paths, self.dtype = [path], self._stored.newbyteorder("=")
        self.shape = int(header.nz), int(header.ny), int(header.nx)
        require_within_limits(path, self.shape, self.dtype)
        self._start = _HEADER_BYTES + int(header.nsymbt)
        if not _HEADER_BYTES <= self._start <= size - math.prod(self.shape) * self.dtype.itemsize:
            raise cut_off(path)
        spacing = float(f"{float(header.cella.x) / max(int(header.mx), 1):.7g}")
        self.angstroms = spacing if 0 < spacing < math.inf and spacing != 1 else None  # 1 stands for unknown

    def read(self, frames: Indices, rows: Indices) -> np.ndarray:
        out, row_runs = np.empty((len(frames), len(rows), self.shape[2]), self.dtype), runs(rows)
        step = math.prod(self.shape[1:]) * self.dtype.itemsize
        with reading(self.paths[0]), self.paths[0].open("rb") as file:
            for k, target in zip(frames, out, strict=True):
                target[...] = read_raw_rows(
                    file, self._start + k * step, self._stored, self.shape[2], row_runs
                )
        return out


def is_mrc(path: Path, start: bytes) -> bool:
    return path.suffix.lower() in SUFFIXES or start[208:212] == b"MAP "


def read_mrc(path: Path, wants_angles: bool) -> Contents:
    """The tilt series in an MRC file, with the angles, axis and pixel size from the files beside it."""
    frames = MrcFrames(path)
    contents, angstroms = Contents(frames, layout=PROJECTIONS), frames.angstroms
    is_aligned = path.suffix.lower() == ".ali"  # by IMOD, which then refines the angles too
    lists = _beside(path, *((".tlt", ".rawtlt") if is_aligned else (".rawtlt", ".tlt")))
    notes = _beside(path, ".mdoc")
    if notes:
        text = text_of(notes[0])
        contents.axis, contents.tilt = (VERTICAL, 0.0) if is_aligned else mdoc_axis(text)
        angstroms = angstroms or mdoc_pixel_size(notes[0], text)
    if angstroms:
        contents.pixel_size, contents.length_unit = float(f"{angstroms / 10:.7g}"), "nm"
    contents.sidecars = lists + notes
    if wants_angles and contents.sidecars:
        angle_file = contents.sidecars[0]
        (contents.angles, contents.angle_unit), contents.angle_source = (
            read_angles(angle_file),
            angle_file.name,
        )
        if len(contents.angles) != frames.shape[0]:
            raise InputError(
                f"{angle_file} has {len(contents.angles)} angles, but {path} has {frames.shape[0]} frames: "
                "give --angles with one for each"
            )
    return contents


def _beside(path: Path, *suffixes: str) -> list[Path]:
    """The files that exist with those suffixes, added to the name or in place of its own."""
    names = (
        stem + form for end in suffixes for stem in (path.name, path.stem) for form in (end, end.upper())
    )
    return [found for name in names if (found := path.with_name(name)).is_file()]
