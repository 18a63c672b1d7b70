"""Bruker SkyScan's .log, with the TIFF projections beside it."""

import dataclasses
from pathlib import Path

import numpy as np

from ...errors import MAX_VIEWS, InputError
from ..contents import VERTICAL, Contents
from ..text import Section, section_named, sections_of, text_of
from .lab_scans import cone_of, projections_of, unsupported


def is_skyscan_log(path: Path) -> bool:
    return section_named("Acquisition", sections_of(path, text_of(path))) is not None


def read_log(path: Path) -> Contents:
    """The cone-beam scan that a SkyScan log describes."""
    scan = section_named("Acquisition", sections_of(path, text_of(path)))
    if scan is None:
        raise InputError(f"{path} has no [Acquisition] section: check that it is a whole SkyScan log")
    _require_supported(scan)
    cone = cone_of(scan, "Object to Source (mm)", "Camera to Source (mm)")
    voxel, step = scan.number("Image Pixel Size (um)", above=0) / 1000, scan.number("Rotation Step (deg)")
    prefix, sizes = scan.text("Filename Prefix", path.stem), ("Number Of Rows", "Number Of Columns")
    digits = int(scan.number("Filename Index Length", 0.0))
    contents = projections_of(
        scan, path.parent, prefix, scan.count("Number Of Files", MAX_VIEWS), sizes, digits
    )
    count, rows, _ = contents.frames.shape
    line = scan.number("Optical Axis (line)", -1.0)
    contents.cone = dataclasses.replace(cone, middle_row=line if 0 < line < rows else None)
    contents.pixel_size, contents.length_unit = (
        voxel * (1 + cone.detector_distance / cone.source_distance),
        "mm",
    )
    contents.flats = scan.number("Reference Intensity", 0.0, above=-1) or None
    contents.angles, contents.angle_unit, contents.angle_source = step * np.arange(count), "deg", path.name
    contents.axis, contents.reversed_angles = VERTICAL, scan.text("Rotation Direction", "").upper() == "CW"
    return contents


def _require_supported(scan: Section) -> None:
    """Refuse a scan that is not one circular orbit, or is stitched."""
    trajectory = scan.text("Scanning Trajectory", "round").lower()
    if trajectory not in ("round", "circular"):
        is_helical = "spiral" in trajectory or "heli" in trajectory
        kind = "a helical scan" if is_helical else "a scan"
        raise unsupported(scan.path, f"{kind} with the trajectory {trajectory[:40]!a}")
    if (parts := scan.number("Number of connected scans", 1.0)) > 1:
        raise unsupported(scan.path, f"a stitched scan, of {parts:g} connected scans")
    if (parts := scan.number("Number Of Horizontal Offset Positions", 1.0)) > 1:
        raise unsupported(scan.path, f"a stitched scan, of {parts:g} camera positions")
