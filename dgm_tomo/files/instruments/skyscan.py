"""Bruker SkyScan's .log, with the TIFF projections beside it."""

import dataclasses
import glob
import re
from pathlib import Path

import numpy as np

from ...errors import MAX_VIEWS, InputError
from ..contents import VERTICAL, Contents
from ..text import Section, section_named, sections_of, text_of
from .lab_scans import cone_of, in_its_code_page, projections_of, unsupported

_PART = re.compile(r"~\d+_?$")  # ends the name of one of several connected scans


def is_skyscan_log(path: Path) -> bool:
    return section_named("Acquisition", sections_of(path, text_of(path))) is not None


def read_log(path: Path) -> Contents:
    """The cone-beam scan that a SkyScan log describes."""
    scan = section_named("Acquisition", sections := sections_of(path, text_of(path)))
    if scan is None:
        raise InputError(f"{path} has no [Acquisition] section: check that it is a whole SkyScan log")
    _require_supported(scan)
    scan = in_its_code_page(scan, "Filename Prefix", lambda _: path.parent)
    cone = cone_of(scan, "Object to Source (mm)", "Camera to Source (mm)")
    voxel, step = scan.number("Image Pixel Size (um)", above=0) / 1000, scan.number("Rotation Step (deg)")
    prefix, sizes = scan.text("Filename Prefix", path.stem), ("Number Of Rows", "Number Of Columns")
    if _PART.search(path.stem) and not _PART.search(prefix):  # it has the whole scan's prefix
        prefix = path.stem
    digits = int(scan.number("Filename Index Length", 0.0))
    is_1172 = any("1172" in section.text("Scanner", "") for section in sections)
    # A 1172 counts its NAME_arc.tif, which people often do not copy.
    has_arc = is_1172 or any(path.parent.glob(f"{glob.escape(prefix)}*arc.tif"))
    count = scan.count("Number Of Files", MAX_VIEWS)
    contents = projections_of(scan, path.parent, prefix, count, sizes, digits, may_count_another=has_arc)
    count, rows, _ = contents.frames.shape
    line = scan.number("Optical Axis (line)", -1.0)  # counted from the last row
    contents.cone = dataclasses.replace(cone, middle_row=rows - 1 - line if 0 < line < rows else None)
    contents.pixel_size, contents.length_unit = (
        voxel * (1 + cone.detector_distance / cone.source_distance),
        "mm",
    )
    contents.flats = scan.number("Reference Intensity", 0.0, above=-1) or None
    contents.angles, contents.angle_unit, contents.angle_source = step * np.arange(count), "deg", path.name
    contents.axis, contents.reversed_angles = VERTICAL, scan.text("Rotation Direction", "").upper() == "CW"
    if _is_spiral(scan):
        contents.lost["pitch"] = f"{path} describes a helical scan (a spiral), whose travel is not read"
    return contents


def _is_spiral(scan: Section) -> bool:
    return bool(re.search("spiral|heli", scan.text("Scanning Trajectory", ""), re.IGNORECASE))


def _require_supported(scan: Section) -> None:
    """Refuse a scan that is neither a circle nor a helix, or is stitched."""
    trajectory = scan.text("Scanning Trajectory", "round").lower()
    if trajectory not in ("round", "circular") and not _is_spiral(scan):
        raise unsupported(scan.path, f"a scan with the trajectory {trajectory[:40]!a}")
    if (parts := scan.number("Number of connected scans", 1.0)) > 1 and not _PART.search(scan.path.stem):
        stem = scan.path.stem
        names = sorted(path.name for path in scan.path.parent.glob(f"{glob.escape(stem)}~*[0-9].log"))
        raise InputError(
            f"{scan.path} describes a stitched scan, of {parts:g} connected scans. Each is a whole scan: "
            f"give them one at a time ({', '.join(names) or f'{stem}~00.log and so on'})"
        )
    if (parts := scan.number("Number Of Horizontal Offset Positions", 1.0)) > 1:
        raise unsupported(scan.path, f"a stitched scan, of {parts:g} camera positions")
