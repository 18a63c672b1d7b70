"""What every reader returns, and the units of its lengths."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..errors import InputError, Notice
from .frames import Frames

SINOGRAMS, PROJECTIONS = "sinograms", "projections"
VERTICAL, HORIZONTAL = "vertical", "horizontal"

# Each unit's names for ImageJ, OME-TIFF and OME-Zarr.
UNITS = {
    "m": ("m", "m", "meter"),
    "cm": ("cm", "cm", "centimeter"),
    "mm": ("mm", "mm", "millimeter"),
    "um": ("micron", "µm", "micrometer"),
    "nm": ("nm", "nm", "nanometer"),
}
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}
_ANGSTROM = ("å", "angstrom", "ångström", "\\u00c5", "\\u212b")


@dataclass(frozen=True)
class Cone:
    """A cone beam as a file records it, with distances as in `ConeBeam`."""

    source_distance: float
    detector_distance: float
    middle_row: float | None = None


@dataclass
class Contents:
    """What an input file says about its scan. Lengths are in `length_unit`."""

    frames: Frames
    flats: Frames | float | None = None
    darks: Frames | float | None = None
    views_before_flats: list[int] | None = None  # for each flat
    fields_from: dict[str, str] = field(default_factory=dict)  # the names of flats and darks among the views
    values: str | None = None  # line integrals or intensities, if the format says
    layout: str | None = None
    axis: str | None = None
    tilt: float = 0.0  # of that axis, in degrees
    angles: np.ndarray | None = None
    named_angles: np.ndarray | None = None  # signed or decimal numbers in the files' names
    angle_unit: str | None = None
    angle_source: str = ""  # the file or dataset that gave them
    reversed_angles: bool | None = None  # the maker's usual sense against ours, if it has one
    cone: Cone | None = None
    pitch: float = 0.0  # of a helix, with an unknown sign
    lean: float = 0.0  # in degrees, likewise
    pixel_size: float | None = None  # at the sample, or with `cone` at the detector
    detector_pitch: float | None = None  # if the file has that too
    pixel_height: float | None = None  # if that is recorded apart from the width
    is_only_a_scale: bool = False  # whether `pixel_size` is an image's calibration, which could be either
    length_unit: str | None = None
    shifts: np.ndarray | None = None  # (views, 2): by how many rows and columns each view must be moved
    lost: dict[str, str] = field(
        default_factory=dict
    )  # why the file's flats, darks, angles or pitch are unknown
    sidecars: list[Path] = field(default_factory=list)  # read, but holding no frames
    notices: list[Notice] = field(default_factory=list)


def unit_named(name: str | None) -> str | None:
    """A key of UNITS, or None if the name is not known."""
    name = (name or "").strip().lower().replace("μ", "µ").replace("\\u00b5", "µ").replace("metre", "meter")
    return next((unit for unit, names in UNITS.items() if name.removesuffix("s") in (unit, *names)), None)


def given_unit(name: str | None) -> str | None:
    """The user's `length_unit` as a key of UNITS, if they gave one. An error if it is not known."""
    if name and not unit_named(name):
        raise InputError(f"length_unit must be one of {', '.join(UNITS)}; got {name!r}")
    return unit_named(name)


def known_length(value: float, name: str | None) -> tuple[float, str | None]:
    """A length and its unit as a key of UNITS, or None if that is not known. Ångströms become nm."""
    return (value / 10, "nm") if (name or "").strip().lower() in _ANGSTROM else (value, unit_named(name))


def convert_length(value: float, unit: str | None, wanted: str | None) -> float:
    """A length in the `wanted` unit. It is unchanged unless both units are known."""
    if not (unit and wanted) or unit == wanted:
        return value
    return float(f"{value * METRES[unit] / METRES[wanted]:.14g}")


def in_fitting_unit(value: float, unit: str) -> tuple[float, str]:
    """A length in the largest of m, mm, um and nm in which it is at least 1, and that unit."""
    fitting = next((other for other in ("m", "mm", "um") if convert_length(value, unit, other) >= 1), "nm")
    return convert_length(value, unit, fitting), fitting
