"""The angles and the geometry of an input, from its options and from what the file says."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..files.angle_lists import read_angles
from ..files.hdf5 import Contents
from ..projectors.geometry import ConeBeam, DivergentBeam, FanBeam, ParallelBeam
from .options import Reading

Beam = ParallelBeam | FanBeam | ConeBeam
_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*"
_TURN = 2 * np.pi * 1.05  # a little overscan is common
_LEAST_DEGREES = 28.0


@dataclass(frozen=True)
class Angles:
    """A list in radians, or only its ends while the number of views is open."""

    listed: np.ndarray | None
    ends: tuple[float, float, bool] | None
    unit: str
    basis: str

    def for_views(self, count: int) -> np.ndarray:
        if self.ends:
            return np.linspace(*self.ends[:2], count, endpoint=self.ends[2])
        assert self.listed is not None
        return self.listed


def angles_of(reading: Reading, contents: Contents) -> Angles:
    given = reading.angles
    if isinstance(given, str) and (match := re.fullmatch(f"{_NUMBER}:{_NUMBER}", given)):
        unit = reading.angle_unit or "deg"
        start, stop = (float(end) * (np.pi / 180 if unit == "deg" else 1) for end in match.groups())
        if start == stop:
            raise InputError(f"--angles {given} is an empty range: give START:STOP, such as 0:180")
        return Angles(None, (start, stop, reading.include_end), unit, "given")
    if isinstance(given, tuple) and len(given) == 2:
        raise InputError(
            f'for a range in degrees, give angles="{given[0]}:{given[1]}"; for two views, a list'
        )
    if reading.include_end:
        raise InputError("--include-end applies only to --angles START:STOP: leave it out")
    if isinstance(given, str | os.PathLike):
        if not Path(given).exists():
            raise InputError(f"--angles takes START:STOP or a file, and there is no file {given}")
        return _in_radians(*read_angles(Path(given)), reading.angle_unit, Path(given).name)
    if given is not None:
        values = given.angles if isinstance(given, Beam) else ParallelBeam(given).angles
        return _in_radians(values, None, reading.angle_unit or "rad", "the list")
    if contents.angles is None:
        raise InputError(
            "the input has no angles: give --angles START:STOP or FILE (in HDF5, --angles-dataset)"
        )
    return _in_radians(contents.angles, contents.angle_unit, reading.angle_unit, contents.angle_source)


def _in_radians(values: np.ndarray, named: str | None, given: str | None, source: str) -> Angles:
    span = float(np.ptp(ParallelBeam(values).angles))
    unit, basis = given or named, "given" if given else f"named in {source}"
    if not given and named == "rad" and span > 100:
        raise InputError(f"{source} says radians, but its angles span {span:.4g}: give --angle-unit")
    if unit is None:
        if _TURN < span < _LEAST_DEGREES:
            raise InputError(
                f"the angles in {source} span {span:.4g}, which either unit could: give --angle-unit"
            )
        unit, basis = "rad" if span <= _TURN else "deg", f"those in {source} span {span:.4g}"
    return Angles(np.radians(values) if unit == "deg" else values, None, unit, basis)


def beam_of(reading: Reading, contents: Contents, angles: np.ndarray) -> Beam:
    flags: tuple[Any, ...] = (
        reading.geometry,
        reading.source_distance,
        reading.detector_distance,
        reading.pixel_size,
        reading.middle_row,
    )
    if isinstance(beam := reading.angles, Beam):
        if any(flag is not None for flag in flags):
            raise InputError("the geometry object has its own kind, distances and pixel size: leave them out")
        kind = {ParallelBeam: "parallel", FanBeam: "fan", ConeBeam: "cone"}[type(beam)]
        distances = (
            (beam.source_distance, beam.detector_distance)
            if isinstance(beam, DivergentBeam)
            else (None, None)
        )
        flags = kind, *distances, beam.pixel_size, getattr(beam, "middle_row", None)
    kind, source, detector, pixel_size, middle_row = flags[0] or "parallel", *flags[1:]
    pixel_size = contents.pixel_size if pixel_size is None else pixel_size
    angles = -angles if reading.reverse_angles else angles
    if middle_row is not None and kind != "cone":
        raise InputError("--middle-row applies only to --geometry cone: leave it out")
    if kind == "parallel":
        if source is not None or detector is not None:
            raise InputError("parallel beam has no source or detector distance: give --geometry fan or cone")
        return ParallelBeam(angles, 1.0 if pixel_size is None else pixel_size)
    if source is None or detector is None:
        raise InputError(
            f"--geometry {kind} needs --source-distance and --detector-distance, in the unit of --pixel-size"
        )
    pixel_size = 1.0 if pixel_size is None else pixel_size
    if kind == "fan":
        return FanBeam(angles, source, detector, pixel_size)
    return ConeBeam(angles, source, detector, pixel_size, middle_row)
