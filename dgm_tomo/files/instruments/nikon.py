"""Nikon's .xtekct, with the TIFF projections and the angle list beside it."""

import re
from pathlib import Path, PureWindowsPath

import numpy as np

from ...errors import MAX_VIEWS, InputError
from ..angle_lists import read_angles
from ..contents import VERTICAL, Contents, unit_named
from ..text import Section, plain_name, section_named, sections_of, text_of
from .lab_scans import cone_of, in_its_code_page, projections_of, unsupported

# Degrees. In a cone, so small a lean is just another middle row, which the data show.
_HARMLESS_TILT = 1.0


def read_xtekct(path: Path, wants_angles: bool) -> Contents:
    """The cone-beam scan that a .xtekct file describes."""
    sections = sections_of(path, text_of(path))
    scan = section_named("XTekCT", sections) or section_named("XTekHelixCT", sections)
    if scan is None:
        raise InputError(f"{path} has no [XTekCT] section: check that it is a whole .xtekct file")
    scan = in_its_code_page(scan, "Name", _folder)
    pitch, count = scan.number("DetectorPixelSizeX", above=0), scan.count("Projections", MAX_VIEWS)
    if abs(scan.number("DetectorPixelSizeY", pitch) / pitch - 1) > 1e-3:
        raise unsupported(path, "a detector whose pixels are not square")
    cone = cone_of(scan, "SrcToObject", "SrcToDetector")
    prefix = scan.text("Name") + scan.text("InputSeparator", "")
    contents = projections_of(scan, _folder(scan), prefix, count, ("DetectorPixelsY", "DetectorPixelsX"))
    contents.cone, contents.pixel_size = cone, pitch
    contents.length_unit = unit_named(scan.text("Units", "mm"))
    contents.flats = scan.number("WhiteLevel", 0.0, above=-1) or None
    contents.axis, contents.reversed_angles = VERTICAL, True
    if wants_angles:
        _take_angles(contents, scan, count)
    if abs(tilt := scan.number("ObjectTilt", 0.0)) > _HARMLESS_TILT:
        contents.lean = tilt
    if "heli" in path.suffix.lower() or any(map(_is_helical, sections)):
        contents.pitch = scan.number("Pitch", 0.0)
        if not contents.pitch:
            contents.lost["pitch"] = f"{path} describes a helical scan, but has no Pitch"
    return contents


def is_copy(path: Path) -> bool:
    """Whether it is a NAME_01.xtekct that CT Pro left beside NAME.xtekct, with no projections of its own."""
    if not (match := re.fullmatch(r"(.+)_\d+", path.stem)) or not path.with_stem(match[1]).is_file():
        return False
    own = re.compile(rf"{re.escape(path.stem)}[_ ]\d+\.tiff?", re.IGNORECASE)
    return not any(own.fullmatch(other.name) for other in path.parent.iterdir())


def _is_helical(section: Section) -> bool:
    has_pitch = any(
        "heli" in key and values[0].lower() not in ("0", "0.0", "false", "")
        for key, values in section.entries.items()
    )
    return "heli" in section.name.lower() or has_pitch


def _folder(scan: Section) -> Path:
    """The folder of the projections. Its recorded name may be a whole path on the scanner's computer."""
    home, named = scan.path.parent, PureWindowsPath(scan.text("InputFolderName", ""))
    return next(path for path in (home / named.as_posix(), home / named.name, home) if path.is_dir())


def _take_angles(contents: Contents, scan: Section, count: int) -> None:
    """Put the angles in `contents`: from a list beside the file, or else from its start and step."""
    names = dict.fromkeys((scan.path.stem, scan.text("Name")))
    wanted = [plain_name(name + end) for end in (".ang", "_ctdata.txt") for name in names] + ["_ctdata.txt"]
    present = {plain_name(path.name): path for path in scan.path.parent.iterdir()}
    contents.angle_unit, initial = "deg", scan.number("InitialAngle", 0.0)
    if not (listed := next((present[name] for name in wanted if name in present), None)):
        steps = scan.number("AngularStep") * np.arange(count)
        contents.angles, contents.angle_source = initial + steps, scan.path.name
        return
    angles = read_angles(listed)[0]
    if len(angles) not in (count, count + 1):  # the first view may be taken again at the end
        raise InputError(
            f"{listed} has {len(angles)} angles, but {scan.path.name} has {count} projections: "
            "check that it is whole, or give --angles"
        )
    # _ctdata.txt counts from the first view. Another list may have the initial angle in it already.
    if abs(angles[0]) < abs(angles[0] - initial):
        angles = angles + initial
    contents.angles, contents.angle_source = angles[:count], listed.name
    contents.sidecars.append(listed)
