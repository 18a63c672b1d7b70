"""The angles and the geometry of an input, from its options and from what the file says."""

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, Notice
from ..files.angle_lists import read_angles
from ..files.contents import Contents, convert_length, given_unit
from ..geometry.beams import ConeBeam, FanBeam, Geometry, ParallelBeam, as_geometry
from ..options import Options
from ..results import Guess

_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*"
_MOST_RADIANS = 2 * np.pi * 1.05  # the widest span that is taken for radians: a little overscan is common
_LEAST_DEGREES = 28.0  # the narrowest span that is taken for degrees


@dataclass(frozen=True)
class Angles:
    """The views' angles in radians: a list, or only the ends of a range while the number of views is open."""

    listed: np.ndarray | None
    ends: tuple[float, float, bool] | None  # start, stop, and whether the stop is a view
    unit: str  # in which they were given
    basis: str  # the reason for `unit`

    def for_views(self, count: int) -> np.ndarray:
        """The angles of a scan with `count` views. A list is returned whatever its length."""
        if self.ends:
            return np.linspace(*self.ends[:2], count, endpoint=self.ends[2])
        assert self.listed is not None
        return self.listed


def angles_of(options: Options, contents: Contents) -> Angles:
    """The angles from --angles (a range, a file, an array or a geometry), or else from the input."""
    given = options.angles
    if isinstance(given, str) and (match := re.fullmatch(f"{_NUMBER}:{_NUMBER}", given)):
        unit = options.angle_unit or "deg"
        start, stop = (float(end) * (np.pi / 180 if unit == "deg" else 1) for end in match.groups())
        if start == stop:
            raise InputError(f"--angles {given} is an empty range: give START:STOP, such as 0:180")
        return Angles(None, (start, stop, options.include_end), unit, "given")
    if isinstance(given, tuple) and len(given) == 2:
        raise InputError(
            f'for a range in degrees, give angles="{given[0]}:{given[1]}"; for two views, a list'
        )
    if isinstance(given, dict):
        raise InputError(
            "an ASTRA geometry is for arrays: give a beam, or give reconstruct a dask array of line integrals"
        )
    if options.include_end:
        raise InputError("--include-end applies only to --angles START:STOP: leave it out")
    if isinstance(given, str | os.PathLike):
        if not Path(given).exists():
            raise InputError(f"--angles takes START:STOP or a file, and there is no file {given}")
        return _in_radians(*read_angles(Path(given)), options.angle_unit, Path(given).name)
    if given is not None:
        values = as_geometry(given).angles
        return _in_radians(values, None, options.angle_unit or "rad", "the list")
    if "angles" in contents.lost:
        raise InputError(f"{contents.lost['angles']}, or give --angles")
    if contents.angles is None:
        raise InputError(
            "the input has no angles: give --angles START:STOP or FILE (in HDF5, --angles-dataset)"
        )
    return _in_radians(contents.angles, contents.angle_unit, options.angle_unit, contents.angle_source)


def _in_radians(values: np.ndarray, named: str | None, given: str | None, where: str) -> Angles:
    """The angles, in the unit that is `given` by the user, `named` in the file, or implied by their span."""
    span = float(np.ptp(ParallelBeam(values).angles))
    unit, basis = given or named, "given" if given else f"named in {where}"
    if not given and named == "rad" and span > 100:
        raise InputError(f"{where} says radians, but its angles span {span:.4g}: give --angle-unit")
    if unit is None:
        if _MOST_RADIANS < span < _LEAST_DEGREES:
            raise InputError(
                f"the angles in {where} span {span:.4g}, which either unit could: give --angle-unit"
            )
        unit, basis = "rad" if span <= _MOST_RADIANS else "deg", f"those in {where} span {span:.4g}"
    return Angles(np.radians(values) if unit == "deg" else values, None, unit, basis)


def angles_in_file_order(radians: np.ndarray, contents: Contents) -> np.ndarray | None:
    """The angles in the order of the files, if their names hold the same ones in another order. Else None."""
    if contents.named_angles is None or not len(radians) == len(contents.named_angles) > 2:
        return None
    named = np.radians(contents.named_angles)
    paired, near = np.sort(radians)[np.argsort(np.argsort(named))], np.ptp(named) / len(named) / 4
    return paired if np.abs(paired - named).max() < near < np.abs(radians - named).max() else None


@dataclass(frozen=True)
class InputGeometry:
    """An input's beam, the unit of its lengths, and which of them came from the file."""

    beam: Geometry
    unit: str | None
    guesses: dict[str, Guess]
    notices: list[Notice]


def geometry_of(
    options: Options, contents: Contents, angles: np.ndarray, flag_with_length: str = ""
) -> InputGeometry:
    """The geometry from the options, with the file's lengths for those that are not given.

    `flag_with_length` names a given option whose unit an image's scale would change.
    """
    given = _given_geometry(options)
    kind = given["geometry"] or ("cone" if contents.cone else "parallel")
    if given["middle_row"] is not None and kind != "cone":
        raise InputError("--middle-row applies only to --geometry cone: leave it out")
    if kind == "parallel" and not (given["source_distance"] is None and given["detector_distance"] is None):
        raise InputError("parallel beam has no source or detector distance: give --geometry fan or cone")
    if kind == "fan" and (given["pitch"] or given["lean"]):
        raise InputError("a fan's rows are separate slices: for --pitch or --lean, give --geometry cone")
    if kind == "parallel" and given["curved"]:
        raise InputError("--curved is an arc about the source: give --geometry fan or cone")
    if "pitch" in contents.lost and given["pitch"] is None:
        raise InputError(f"{contents.lost['pitch']}: give --pitch")
    unit, notices = given_unit(options.length_unit), []
    recorded = {
        name: convert_length(value, contents.length_unit, unit)
        for name, value in _recorded_lengths(contents, kind).items()
    }
    if contents.is_only_a_scale and recorded and given["pixel_size"] is None:
        reason = "it may be the sample's and not the detector's" if kind != "parallel" else ""
        if not reason and flag_with_length and not unit:
            reason = f"{flag_with_length} may be meant per pixel"
        if reason:
            size, recorded = f"{contents.pixel_size:g} {contents.length_unit}", {}
            notices = [
                Notice(
                    "unused-pixel-size",
                    f"the file's pixel size, {size}, is not used, as {reason}",
                    "give --pixel-size, or 1 to count pixels",
                )
            ]
    used = {name: value for name, value in recorded.items() if given[name] in (None, value)}
    unit = unit or (contents.length_unit if used else None)
    guesses = {
        name: Guess(value, f"from the file, in {unit or 'no known unit'}", f"--{name.replace('_', '-')}")
        for name, value in used.items()
    }
    own = given | used
    if kind != "parallel" and "pixel_size" in used and not (contents.cone or contents.detector_pitch):
        notices.append(
            Notice(
                "sample-pixel-size",
                "the file has only the sample's pixel size, which is taken for the detector's",
                "give --pixel-size",
            )
        )
    pixel_size = 1.0 if own["pixel_size"] is None else own["pixel_size"]
    if own["lean"] is None and contents.lean and kind != "fan":
        own["lean"], guesses["lean"] = (
            math.radians(contents.lean),
            Guess(contents.lean, "from the file, in degrees", "--lean"),
        )
    orbit, curved = {name: own[name] or 0.0 for name in ("pitch", "lean")}, bool(own["curved"])
    if kind == "parallel":
        return InputGeometry(ParallelBeam(angles, pixel_size, **orbit), unit, guesses, notices)
    if None in (distances := (own["source_distance"], own["detector_distance"])):
        raise InputError(
            f"--geometry {kind} needs --source-distance and --detector-distance, in the unit of --pixel-size"
        )
    if kind == "fan":
        return InputGeometry(FanBeam(angles, *distances, pixel_size, curved=curved), unit, guesses, notices)
    row = contents.cone.middle_row if own["middle_row"] is None and contents.cone else own["middle_row"]
    return InputGeometry(
        ConeBeam(angles, *distances, pixel_size, row, curved=curved, **orbit), unit, guesses, notices
    )


def _given_geometry(options: Options) -> dict[str, Any]:
    """The kind of beam and its lengths, from the flags or a geometry object. None for what is not given."""
    names = "source_distance", "detector_distance", "pixel_size", "middle_row", "pitch", "lean", "curved"
    flags = {name: getattr(options, name) for name in ("geometry", *names)}
    if not isinstance(beam := options.angles, Geometry):
        return flags
    if any(flag is not None and flag is not False for flag in flags.values()):
        raise InputError("the geometry object has its own kind, lengths and orbit: leave them out")
    return {"geometry": beam.name, **{name: getattr(beam, name, None) for name in names}}


def _recorded_lengths(contents: Contents, kind: str) -> dict[str, float]:
    """The lengths that the file records, as that kind of beam takes them."""
    size, cone = contents.pixel_size, contents.cone
    travel = {"pitch": contents.pitch} if contents.pitch and kind != "fan" else {}
    if cone and size and kind == "parallel":
        return travel | {
            "pixel_size": size * cone.source_distance / (cone.source_distance + cone.detector_distance)
        }
    lengths = {"pixel_size": size if kind == "parallel" or cone else contents.detector_pitch or size}
    if cone and kind != "parallel":
        lengths |= {"source_distance": cone.source_distance, "detector_distance": cone.detector_distance}
    return travel | {name: value for name, value in lengths.items() if value is not None}
