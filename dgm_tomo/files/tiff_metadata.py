"""What ImageJ, OME, Micro-Manager and tifffile say about a TIFF's axes and its scale."""

import contextlib
import html
import math
import re
from pathlib import Path
from typing import Any

import tifffile

from ..errors import InputError
from .units import converted, known_length

_MICRO_MANAGER_TAG = 51123
_MICRO_MANAGER_AXES = {"time": "Frame", "z": "Slice", "channel": "Channel", "position": "Position"}


def claimed_frames(tiff: Any, path: Path) -> int:
    """Refuses pages that run along more than one axis."""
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


def require_one_axis(path: Path, lengths: dict[str, int]) -> None:
    if len(long := [f"{length} along {axis}" for axis, length in lengths.items() if length > 1]) > 1:
        raise InputError(
            f"{path} has more than three axes, with {' and '.join(long)}: "
            "save each time point or channel as its own stack"
        )


def _ome_pixels(tiff: Any) -> dict[str, str]:
    match = re.search(r"<(?:\w+:)?Pixels\s([^>]*)>", tiff.ome_metadata or "")
    pairs = re.findall(r"""(\w+)\s*=\s*["']([^"']*)["']""", match[1]) if match else []
    return {name: html.unescape(value) for name, value in pairs}


def _ome_axes(tiff: Any) -> dict[str, int]:
    pixels = _ome_pixels(tiff) if tiff.pages.first.samplesperpixel == 1 else {}
    return {axis: int(pixels.get(f"Size{axis[0].upper()}", 1)) for axis in ("time", "z", "channel")}


def _micro_manager_axes(tiff: Any) -> dict[str, int]:
    """By the acquisition's summary, or else by each page's own place."""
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
    """The width, the height and their unit. The resolution tags alone are mostly a printer's."""

    def along(axis: str) -> tuple[float, str | None]:
        if "PhysicalSizeX" in (pixels := _ome_pixels(tiff)):
            name = f"PhysicalSize{axis}" if f"PhysicalSize{axis}" in pixels else "PhysicalSizeX"
            return known_length(float(pixels[name]), pixels.get(f"{name}Unit", "um"))
        count, length = tiff.pages.first.tags[f"{axis}Resolution"].value
        return known_length(float(f"{length / count:.7g}"), str((tiff.imagej_metadata or {})["unit"]))

    with contextlib.suppress(ValueError, KeyError, ZeroDivisionError):
        (width, unit), height = along("X"), along("Y")
        if unit and 0 < width < math.inf and 0 < height[0] < math.inf:
            return width, converted(*height, unit), unit
    return None
