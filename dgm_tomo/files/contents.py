"""What every reader returns."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from .frames import Frames

SINOGRAMS, PROJECTIONS = "sinograms", "projections"
VERTICAL, HORIZONTAL = "vertical", "horizontal"


@dataclass(frozen=True)
class Cone:
    """Distances as in `ConeBeam`."""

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
    values: str | None = None
    layout: str | None = None
    axis: str | None = None
    tilt: float = 0.0  # of that axis, in degrees
    angles: np.ndarray | None = None
    named_angles: np.ndarray | None = None  # signed or decimal numbers in the files' names
    angle_unit: str | None = None
    angle_source: str = ""
    reversed_angles: bool | None = None  # the maker's usual sense against ours, if it has one
    cone: Cone | None = None
    pixel_size: float | None = None  # at the sample, or with `cone` at the detector
    detector_pitch: float | None = None  # if the file has that too
    pixel_height: float | None = None  # if that is recorded apart from the width
    is_only_a_scale: bool = False  # whether `pixel_size` is an image's calibration, which could be either
    length_unit: str | None = None
    shifts: np.ndarray | None = None  # (views, 2): by how many rows and columns each view must be moved
    lost: dict[str, str] = field(default_factory=dict)  # why the file's flats, darks or angles cannot be had
    sidecars: list[Path] = field(default_factory=list)  # read, but holding no frames
    warnings: list[str] = field(default_factory=list)
