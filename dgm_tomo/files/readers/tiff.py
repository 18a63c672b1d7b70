"""TIFF files as frames, with what ImageJ, OME, Micro-Manager and tifffile record of their axes and scale."""

import contextlib
import html
import itertools
import logging
import math
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from ...errors import InputError
from ..contents import convert_length, known_length
from ..frames import Frames, Indices, cut_off, read_raw_rows, reading, require_within_limits, runs
from .folders import require_one_axis

_MICRO_MANAGER_TAG = 51123
_MICRO_MANAGER_AXES = {"time": "Frame", "z": "Slice", "channel": "Channel", "position": "Position"}

# tifffile logs damage that is reported here as errors; without a handler Python would print both.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


class _Frame(NamedTuple):
    """Where one frame lies in its file."""

    path: Path
    dtype: np.dtype
    offset: int  # of its pixels if they are stored as they are, else of its page's directory
    plane: int | None  # within a page that must be decoded


class TiffFrames(Frames):
    """The pages of one or more files, in order."""

    def __init__(self, paths: list[Path]) -> None:
        self.paths, self._frames = paths, list[_Frame]()
        shapes: dict[tuple[int, int], Path] = {}
        for path in paths:
            with _opened(path) as tiff:
                if path is paths[0]:
                    self.pixel_size = pixel_size_in(tiff)
                for shape, frames in _pages(tiff, path):
                    shapes.setdefault(shape, path)
                    self._frames += frames
            if len(shapes) > 1:
                first, other = list(shapes)[:2]
                raise InputError(
                    f"{path} has a page of shape {other}, but the first has {first}: give pages of one size"
                )
        self.shape = (len(self._frames), *next(iter(shapes)))
        self.dtype = np.result_type(*{frame.dtype.newbyteorder("=") for frame in self._frames})
        self.reads_rows = all(frame.plane is None for frame in self._frames)
        require_within_limits(paths[0], self.shape, self.dtype)

    def read(self, frames: Indices, rows: Indices) -> np.ndarray:
        out, row_runs = np.empty((len(frames), len(rows), self.shape[2]), self.dtype), runs(rows)
        wanted = zip((self._frames[k] for k in frames), out, strict=True)
        for path, group in itertools.groupby(wanted, lambda pair: pair[0].path):
            with reading(path), path.open("rb") as file:
                for frame, target in group:
                    if frame.plane is None:
                        target[...] = read_raw_rows(file, frame.offset, frame.dtype, self.shape[2], row_runs)
                    else:
                        target[...] = self._decoded(file, frame)[np.asarray(rows)]
        return out

    def _decoded(self, file: Any, frame: _Frame) -> np.ndarray:
        """One frame, from a page that must be decoded whole."""
        with tifffile.TiffFile(file, offset=0) as tiff:
            # Straight to the page: walking there from the first would take quadratic time over a stack.
            tiff.filehandle.seek(frame.offset)
            return tifffile.TiffPage(tiff, index=0).asarray().reshape(-1, *self.shape[1:])[frame.plane]


@contextmanager
def _opened(path: Path) -> Iterator[tifffile.TiffFile]:
    with reading(path), tifffile.TiffFile(path) as tiff:
        yield tiff


def _pages(tiff: Any, path: Path) -> Iterator[tuple[tuple[int, int], list[_Frame]]]:
    """Yield each page's shape and frames, without thumbnails.

    An error for colour, or a file that is cut off.
    """
    listed = len(tiff.pages)
    if not listed or _has_broken_link(tiff):
        raise cut_off(path)
    claimed, count = claimed_frames(tiff, path), 0
    for page in (tiff.pages.get(index, cache=False) for index in range(listed)):
        if page.is_reduced and listed > 1:  # a thumbnail
            continue
        shape, planes = (page.imagelength, page.imagewidth), page.samplesperpixel * page.imagedepth
        require_within_limits(path, (planes, *shape), page.dtype)
        # Writers store 3 or 4 slices as colour planes by default, but never interleave them.
        is_colour = page.planarconfig == 1 or (page.bitspersample == 8 and not tiff.is_shaped)
        if page.samplesperpixel > 1 and is_colour:
            raise InputError(f"{path} is a colour image: save it as one grey page for each slice or view")
        ends = [start + size for start, size in zip(page.dataoffsets, page.databytecounts, strict=True)]
        dtype = page.dtype.newbyteorder(tiff.byteorder)
        if page.is_final and dtype.kind != "b":
            # ImageJ writes a large stack behind a single directory.
            planes = max(planes, claimed) if listed == 1 else planes
            step = math.prod(shape) * dtype.itemsize
            starts = range(page.dataoffsets[0], page.dataoffsets[0] + planes * step, step)
            ends, frames = [starts.stop], (_Frame(path, dtype, start, None) for start in starts)
        else:
            frames = (_Frame(path, dtype, page.offset, plane) for plane in range(planes))
        too_few = len(ends) < math.prod(page.chunked) and not page.is_final
        if too_few or max(ends) > tiff.filehandle.size:
            raise cut_off(path)
        count += planes
        yield shape, list(frames)
    if count < max(claimed, 1):
        raise cut_off(path)


def _has_broken_link(tiff: Any) -> bool:
    """Whether the last page links to another.

    tifffile ends the list of pages in silence where a link points beyond the file.
    """
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    link = tiff.filehandle.read(tiff.tiff.offsetsize)
    return len(link) < tiff.tiff.offsetsize or struct.unpack(tiff.tiff.offsetformat, link)[0] != 0


def claimed_frames(tiff: Any, path: Path) -> int:
    """The number of frames that the metadata claim. An error if they run along more than one axis."""
    page, axes = tiff.pages.first, {}
    require_one_axis(path, _micro_manager_axes(tiff))
    require_one_axis(path, _ome_axes(tiff))
    if tiff.is_imagej:
        names = {"time": "frames", "z": "slices", "channel": "channels"}
        axes = {axis: tiff.imagej_metadata.get(name, 1) for axis, name in names.items()}
        axes = axes if math.prod(axes.values()) > 1 else {"z": tiff.imagej_metadata.get("images", 1)}
    elif page.shaped_description and page.samplesperpixel == 1:
        shape = list(tifffile.tifffile.shaped_description_metadata(page.shaped_description)["shape"])
        shape = shape[:-3] if shape[-1] == 1 and page.imagewidth > 1 else shape[:-2]
        axes = {f"axis {k}": length for k, length in enumerate(shape)}
    elif tiff.is_ome and page.samplesperpixel == 1 and not tiff.series[0].is_multifile:
        axes = dict(zip(tiff.series[0].axes[:-2], tiff.series[0].shape[:-2], strict=True))
    require_one_axis(path, axes)
    return math.prod(axes.values())


def _ome_pixels(tiff: Any) -> dict[str, str]:
    """The attributes of the first Pixels element in the OME metadata, if any."""
    match = re.search(r"<(?:\w+:)?Pixels\s([^>]*)>", tiff.ome_metadata or "")
    pairs = re.findall(r"""(\w+)\s*=\s*["']([^"']*)["']""", match[1]) if match else []
    return {name: html.unescape(value) for name, value in pairs}


def _ome_axes(tiff: Any) -> dict[str, int]:
    pixels = _ome_pixels(tiff) if tiff.pages.first.samplesperpixel == 1 else {}
    return {axis: int(pixels.get(f"Size{axis[0].upper()}", 1)) for axis in ("time", "z", "channel")}


def _micro_manager_axes(tiff: Any) -> dict[str, int]:
    """The length of each axis, by Micro-Manager's summary or else by each page's own place."""
    if _MICRO_MANAGER_TAG not in tiff.pages.first.tags:
        return {}
    summary = (tiff.micromanager_metadata or {}).get("Summary") or {}
    if "Frames" in summary:  # each position has its own file
        return {
            axis: int(summary.get(f"{_MICRO_MANAGER_AXES[axis]}s", 1)) for axis in ("time", "z", "channel")
        }
    tags = (tiff.pages.get(k, cache=False).tags.valueof(_MICRO_MANAGER_TAG) for k in range(len(tiff.pages)))
    places = [tag for tag in tags if isinstance(tag, dict)]
    return {
        axis: len({str(place.get(f"{name}Index", place.get(name))) for place in places})
        for axis, name in _MICRO_MANAGER_AXES.items()
    }


def pixel_size_in(tiff: Any) -> tuple[float, float, str] | None:
    """A pixel's width, height and unit, by OME or ImageJ.

    The resolution tags alone are mostly a printer's.
    """

    def along(axis: str) -> tuple[float, str | None]:
        if "PhysicalSizeX" in (pixels := _ome_pixels(tiff)):
            name = f"PhysicalSize{axis}" if f"PhysicalSize{axis}" in pixels else "PhysicalSizeX"
            return known_length(float(pixels[name]), pixels.get(f"{name}Unit", "um"))
        count, length = tiff.pages.first.tags[f"{axis}Resolution"].value
        return known_length(float(f"{length / count:.7g}"), str((tiff.imagej_metadata or {})["unit"]))

    with contextlib.suppress(ValueError, KeyError, ZeroDivisionError):
        (width, unit), height = along("X"), along("Y")
        if unit and 0 < width < math.inf and 0 < height[0] < math.inf:
            return width, convert_length(*height, unit), unit
    return None
