"""Zeiss (Xradia) .txrm and .xrm: OLE files with a stream for each frame and each fact."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...errors import InputError
from ...prepare.counts import INTENSITIES
from ..contents import PROJECTIONS, VERTICAL, Cone, Contents
from ..frames import Frames, Indices, cut_off, read_raw_rows, reading, require_within_limits, runs
from .lab_scans import unsupported

SUFFIXES = (".txrm", ".xrm")
_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}  # by Zeiss's code
_CONE_BEAM = 1  # in ImageInfo/XrayGeometry
_MOST_RISE = 0.25  # of the detector's height, by which the stage may follow a drift


def read_txrm(path: Path) -> Contents:
    """The scan in a .txrm or .xrm file, with its flats, angles, geometry and recorded shifts."""
    with _opened(path) as file:
        count = int(_required_values(path, file, "ImageInfo/NoOfImages", "<i4")[0])
        count = min(count, int(_number(file, "ImageInfo/ImagesTaken")) or count)
        require_within_limits(path, (count, 1, 1), np.dtype(float))
        if _number(file, "ImageInfo/MosiacRows") * _number(file, "ImageInfo/MosiacColumns") > 1:  # sic
            raise unsupported(path, "a stitched scan (a mosaic)")
        streams = [f"ImageData{k // 100 + 1}/Image{k + 1}" for k in range(count)]
        frames = ZeissFrames(path, file, streams, "ImageInfo/DataType")
        contents = Contents(
            frames, _reference_frames(path, file), values=INTENSITIES, layout=PROJECTIONS, axis=VERTICAL
        )
        contents.angles, contents.angle_unit = _values(file, "ImageInfo/Angles", "<f4", count), "deg"
        contents.angle_source, contents.reversed_angles = path.name, True
        _take_geometry(contents, path, file)
        shifts = [_values(file, f"Alignment/{axis}-Shifts", "<f4", count) for axis in "YX"]
    if shifts[0] is not None and shifts[1] is not None and np.any(shifts):  # type: ignore[arg-type]
        contents.shifts = np.stack(shifts, axis=1)  # type: ignore[arg-type]
        if not np.all(np.abs(contents.shifts) < frames.shape[1:]):
            raise InputError(f"{path} has shifts larger than its frames: check that it is not damaged")
    return contents


def _reference_frames(path: Path, file: Any) -> Frames | None:
    """The flats, which Zeiss calls references, or None."""
    several = [
        "/".join(name)
        for name in file.listdir()
        if len(name) == 2 and name[0].lower() == "multireferencedata" and name[1][5:].isdigit()
    ]
    for folder, streams in ("MultiReferenceData", several), ("ReferenceData", ["ReferenceData/Image"]):
        if streams and file.exists(streams[0]):
            return ZeissFrames(path, file, streams, f"{folder}/DataType")
    return None


def _take_geometry(contents: Contents, path: Path, file: Any) -> None:
    """Put the pixel size and any cone in `contents`."""
    if (voxel := _number(file, "ImageInfo/PixelSize", "<f4")) <= 0:
        return
    count, rows, _ = contents.frames.shape
    heights = _values(file, "ImageInfo/YPosition", "<f4", count)
    if heights is not None and np.ptp(heights) > _MOST_RISE * rows * voxel:
        contents.lost["pitch"] = (
            f"{path} describes a helical scan, whose stage rises by {np.ptp(heights):.3g} um in all"
        )
    source_distance, detector_distance = (
        abs(_number(file, f"ImageInfo/{end}toRADistance", "<f4")) for end in "SD"
    )
    is_cone = _number(file, "ImageInfo/XrayGeometry") == _CONE_BEAM or not file.exists(
        "ImageInfo/XrayGeometry"
    )
    if is_cone and source_distance and (source_distance, detector_distance) != (1, 1):  # which stand for none
        contents.cone, contents.length_unit = Cone(source_distance, detector_distance), "mm"
        contents.pixel_size = voxel / 1000 * (1 + detector_distance / source_distance)
    else:
        contents.pixel_size, contents.length_unit = voxel, "um"


class ZeissFrames(Frames):
    """The frames in those streams of a Zeiss file."""

    reads_rows = True

    def __init__(self, path: Path, file: Any, streams: list[str], type_stream: str) -> None:
        rows, columns = (
            int(_required_values(path, file, f"ImageInfo/Image{side}", "<i4")[0])
            for side in ("Height", "Width")
        )
        code = int(_required_values(path, file, type_stream, "<i4")[0])
        if code not in _TYPES:
            raise InputError(f"{path} has the unknown data type {code}: export it as TIFF")
        self.paths, self.dtype = [path], np.dtype(_TYPES[code])
        self.shape = len(streams), rows, columns
        require_within_limits(path, self.shape, self.dtype)
        size = rows * columns * self.dtype.itemsize
        sizes = {"/".join(name).lower(): file.get_size(name) for name in file.listdir() if "mage" in name[-1]}
        if len(streams) * size > path.stat().st_size or any(sizes.get(s.lower(), 0) < size for s in streams):
            raise cut_off(path)
        self._pieces = _pieces_of(file, streams, size)

    def read(self, frames: Indices, rows: Indices) -> np.ndarray:
        out, row_runs = np.empty((len(frames), len(rows), self.shape[2]), self.dtype), runs(rows)
        with reading(self.paths[0]), self.paths[0].open("rb") as file:
            for k, target in zip(frames, out, strict=True):
                own = self._pieces[k]
                stream: Any = io.BytesIO(own) if isinstance(own, bytes) else _Stream(file, own)
                target[...] = read_raw_rows(stream, 0, self.dtype, self.shape[2], row_runs)
        return out


def _pieces_of(file: Any, streams: list[str], size: int) -> list[bytes | list[range]]:
    """For each stream, the runs of the file's bytes that hold its first `size`; or a tiny one's content.

    olefile takes seconds to open a large file, so the frames are read without it.
    """
    table, length = np.frombuffer(file.fat, np.uint32), file.sectorsize  # each sector's successor
    ends = np.flatnonzero(table != np.arange(1, len(table) + 1, dtype=np.uint32))  # of runs of sectors
    entries = {
        f"{folder.name}/{entry.name}".lower(): entry for folder in file.root.kids for entry in folder.kids
    }

    def pieces(name: str) -> bytes | list[range]:
        if (entry := entries[name.lower()]).size < file.minisectorcutoff:
            return file.openstream(name).read()
        sector, found, left = entry.isectStart, [], size
        while left > 0:
            last = int(ends[np.searchsorted(ends, sector)])
            found.append(range((sector + 1) * length, (last + 2) * length))  # the header comes first
            sector, left = int(table[last]), left - len(found[-1])
        return found

    return list(map(pieces, streams))


class _Stream:
    """Runs of a file's bytes, read as one file."""

    def __init__(self, file: BinaryIO, pieces: list[range]) -> None:
        self._file, self._pieces, self._place = file, pieces, 0

    def seek(self, place: int) -> None:
        self._place = place

    def read(self, count: int) -> bytes:
        parts, start = [], self._place
        for piece in self._pieces:
            if wanted := piece[max(start, 0) : max(start + count, 0)]:
                self._file.seek(wanted.start)
                parts.append(self._file.read(len(wanted)))
            start -= len(piece)
        return b"".join(parts)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import olefile

    with reading(path), path.open("rb") as stream, olefile.OleFileIO(stream) as file:
        yield file


def _values(file: Any, stream: str, dtype: str, count: int = 1) -> np.ndarray | None:
    """The first `count` four-byte values of a stream, or None if it is absent or too short."""
    if not file.exists(stream):
        return None
    content = file.openstream(stream).read()
    return np.frombuffer(content, dtype, count).astype(float) if len(content) >= 4 * count else None


def _required_values(path: Path, file: Any, stream: str, dtype: str, count: int = 1) -> np.ndarray:
    if (values := _values(file, stream, dtype, count)) is None or not np.isfinite(values).all():
        raise InputError(f"{path} has no sound {stream}: check that it is a whole Zeiss scan")
    return values


def _number(file: Any, stream: str, dtype: str = "<i4") -> float:
    """A stream's first value, or 0 if it has no usable one."""
    values = _values(file, stream, dtype)
    return 0.0 if values is None or not np.isfinite(values[0]) else float(f"{values[0]:.7g}")
