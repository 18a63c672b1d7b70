"""An input's files as a source: its layout, angles, geometry, flats and darks."""

import dataclasses
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..ct.settings import Settings
from ..errors import InputError
from ..files.folders import tiff_series
from ..files.frames import Frames
from ..files.hdf5 import Contents, is_hdf5, read_hdf5
from ..files.tiff import TiffFrames
from ..files.volumes import unit_named
from ..prepare.counts import LINE_INTEGRALS
from ..prepare.stacks import as_float32, require_stack_shape
from ..survey.source import Source, checked_weights
from .beam_fields import beam_fields
from .layout import guess_layout
from .options import Reading
from .scan_geometry import angles_of, beam_of
from .sinograms import Sinograms


@dataclass(frozen=True)
class Guess:
    value: Any
    basis: str
    override: str


@dataclass(frozen=True, eq=False)
class Input:
    source: Source
    sinograms: Sinograms  # what `source` reads
    unit: str | None
    files: list[Path]  # all that is read
    guesses: dict[str, Guess]
    warnings: list[str]


def open_input(path: Path, reading: Reading) -> Input:
    contents = _contents(path, reading)
    angles = angles_of(reading, contents)
    flats, darks, after = (_fields(name, reading, contents) for name in ("flats", "darks", "flats_after"))

    layout, basis = reading.layout or contents.layout, "given" if reading.layout else "the file's format"
    if layout is None:
        count = None if angles.listed is None else len(angles.listed)
        layout, basis = guess_layout(contents.frames, count, flats)
    guesses = {
        "layout": Guess(layout, basis, "--layout"),
        "angle_unit": Guess(angles.unit, angles.basis, "--angle-unit"),
    }
    sinograms = Sinograms(contents.frames, layout)
    count, views, columns = sinograms.shape
    radians = angles.for_views(views)
    require_stack_shape(sinograms.shape, len(radians), "the input")
    geometry = beam_of(reading, contents, radians)

    dates = contents.views_before_flats if flats is contents.flats else None
    flat, dark, sound = beam_fields(flats, darks, after, dates, sinograms)
    chosen = reading.slice_range(count)
    if flat is not None and np.mean((flat > (0 if dark is None else dark))[chosen.start : chosen.stop]) < 0.1:
        raise InputError("the flats are not brighter than the darks: check that they are not swapped")
    weights = None if reading.weights is None else checked_weights(_image(reading.weights), (views, columns))
    source = Source(sinograms.read, sinograms.shape, geometry, weights, flat, dark, sound)

    files = [
        name
        for part in (contents.frames, flats, darks, after)
        if isinstance(part, Frames)
        for name in part.paths
    ]
    files += [
        Path(name).absolute()
        for name in (reading.angles, reading.weights)
        if _is_path(name) and Path(name).exists()
    ]
    unit = unit_named(
        reading.length_unit or (contents.length_unit if geometry.pixel_size == contents.pixel_size else None)
    )
    return Input(source, sinograms, unit, files, guesses, contents.warnings)


def _is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def _contents(source: Path, reading: Reading) -> Contents:
    names = reading.frames_dataset, reading.keys_dataset, reading.angles_dataset
    if is_hdf5(source):
        return read_hdf5(source.absolute(), *names)
    if any(names):
        raise InputError(f"{source} is not an HDF5 file: leave the dataset names out")
    paths, warnings = tiff_series(source)
    return Contents(TiffFrames([path.absolute() for path in paths]), warnings=warnings)


def _fields(name: str, reading: Reading, contents: Contents) -> Frames | np.ndarray | float | None:
    given = getattr(reading, name)
    if given is None:
        return None if reading.values == LINE_INTEGRALS else getattr(contents, name, None)
    if not _is_path(given):
        return given
    found = _contents(Path(given), Reading())
    contents.warnings += found.warnings
    return getattr(found, name.removesuffix("_after")) or found.frames


def _image(value: Any) -> np.ndarray:
    if not _is_path(value):
        return value
    frames = _contents(Path(value), Reading()).frames
    pages = as_float32(frames.read(range(frames.shape[0]), range(frames.shape[1])))
    return pages[0] if len(pages) == 1 else pages


def with_images(settings: Settings) -> tuple[Settings, list[Path]]:
    """A support mask may be given as a file."""
    if not _is_path(settings.support):
        return settings, []
    return dataclasses.replace(settings, support=_image(settings.support)), [
        Path(settings.support).absolute()
    ]
