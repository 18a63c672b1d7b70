"""Everything that is decided before the first slice is solved, and why."""

import dataclasses
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..ct.reconstruct import checked_weights
from ..ct.settings import Settings
from ..ct.survey import Survey, survey
from ..errors import InputError
from ..files.folders import tiff_series
from ..files.frames import Frames
from ..files.hdf5 import Contents, is_hdf5, read_hdf5
from ..files.tiff import TiffFrames
from ..files.volumes import unit_named
from ..machine import require_memory, usable_memory
from ..prepare.air import contrast_of
from ..prepare.center import telling_slices
from ..prepare.counts import INTENSITIES, LINE_INTEGRALS
from ..prepare.gaps import filled
from ..prepare.stacks import as_float32, require_stack_shape
from ..projectors.backends import choose_backend
from ..projectors.geometry import DivergentBeam, is_3d
from .layout import guess_layout
from .options import Reading
from .preparation import Preparation, guess_values, with_air, with_open_beam
from .scan_geometry import Beam, angles_of, beam_of
from .sinograms import Sinograms, beam_field

_NO_AIR_IN_PART = (
    "the chosen slices show no air, so no offset was removed: if other slices do, a run on the whole "
    "stack can give other values. Widen --slices to see, or give --truncated if the object is wider than "
    "the detector"
)


@dataclass(frozen=True)
class Guess:
    value: Any
    basis: str
    override: str


@dataclass(frozen=True, eq=False)
class Plan:
    sinograms: Sinograms
    slices: range
    preparation: Preparation
    geometry: Beam
    unit: str | None
    survey: Survey
    weights: np.ndarray | None  # (angles, columns)
    shown: int  # the slice in the preview
    files: list[Path]  # all that is read
    guesses: dict[str, Guess]
    warnings: list[str]

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.slices), *self.sinograms.shape[1:]

    @property
    def backend(self) -> str:
        return choose_backend(self.geometry, self.survey.settings.backend)

    def in_words(self) -> list[str]:
        slices, views, columns = self.shape
        degrees, size = np.degrees(self.geometry.angles), self.survey.settings.size
        lines = {
            "input": f"{slices} x {views} x {columns} (slices x views x columns)",
            "angles": f"{degrees.min():z.6g} to {degrees.max():z.6g} degrees",
            "geometry": _beam_in_words(self.geometry),
            "back end": self.backend,
            "image": f"{size} x {size}, voxel size {self.geometry.voxel_size:.6g} {self.unit or ''}",
        }
        for name, guess in self.guesses.items():
            value = {True: "yes", False: "no"}[guess.value] if isinstance(guess.value, bool) else guess.value
            why = "given" if guess.basis == "given" else f"{guess.basis}; override: {guess.override}"
            lines[name.replace("_", " ")] = f"{value} ({why})"
        return [f"{name:<17}{text}".rstrip() for name, text in lines.items()]


def _beam_in_words(beam: Beam) -> str:
    if not isinstance(beam, DivergentBeam):
        return "parallel (override: --geometry)"
    hint = " (so the distances count pixels; override: --pixel-size)" if beam.pixel_size == 1 else ""
    return (
        f"{'cone' if is_3d(beam) else 'fan'}, source {beam.source_distance:g}, detector "
        f"{beam.detector_distance:g}, pixel size {beam.pixel_size:g}{hint}"
    )


def make_plan(source: Path, reading: Reading, settings: Settings) -> Plan:
    contents = _contents(source, reading)
    angles = angles_of(reading, contents)
    flats, darks = (_fields(name, reading, contents) for name in ("flats", "darks"))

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
    radians, slices = angles.for_views(views), reading.slice_range(count)
    require_stack_shape(sinograms.shape, len(radians), "the input")
    geometry = beam_of(reading, contents, radians, slices, count)
    choose_backend(geometry, settings.backend)
    require_memory(4 * 24 * views * columns, usable_memory(), "looking at a few slices", "bin the input")

    sampled = [slices[k] for k in telling_slices(len(slices), geometry)]
    samples = dict(zip(sampled, sinograms.read(sampled), strict=True))
    preparation, guesses["values"] = _conversion(reading, flats, darks, sinograms, slices, samples)
    warnings = contents.warnings
    if reading.subtract_air and not settings.truncated:
        preparation, words, doubts = with_air(preparation, samples)
        guesses["air"], warnings = (
            Guess(words, "the detector's edges", "--no-subtract-air"),
            warnings + doubts,
        )
        if len(slices) < count and preparation.usual_air is None and not doubts:
            warnings.append(_NO_AIR_IN_PART)
    if reading.remove_stripes:
        preparation = dataclasses.replace(preparation, stripe_angles=geometry.angles)
    prepared = {k: preparation(k, sample) for k, sample in samples.items()}

    settings, files = _with_images(settings)
    found = survey(list(prepared.values()), geometry, (len(slices), views, columns), settings)
    guesses |= _guesses_of(found, settings)
    files += [
        path for part in (contents.frames, flats, darks) if isinstance(part, Frames) for path in part.paths
    ]
    files += [
        Path(name).absolute()
        for name in (reading.angles, reading.weights)
        if _is_path(name) and Path(name).exists()
    ]
    weights = None if reading.weights is None else checked_weights(_image(reading.weights), (views, columns))
    unit = unit_named(
        reading.length_unit or (contents.length_unit if geometry.pixel_size == contents.pixel_size else None)
    )
    shown = max(
        sorted(prepared, key=lambda k: abs(k - slices[len(slices) // 2])),
        key=lambda k: contrast_of(filled(prepared[k])),
    )
    return Plan(
        sinograms,
        slices,
        preparation,
        geometry,
        unit,
        found,
        weights,
        shown,
        files,
        guesses,
        warnings + found.warnings,
    )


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
        return None if reading.values == LINE_INTEGRALS else getattr(contents, name)
    if not _is_path(given):
        return given
    found = _contents(Path(given), Reading())
    contents.warnings += found.warnings
    return getattr(found, name) or found.frames


def _conversion(
    reading: Reading,
    flats: Any,
    darks: Any,
    sinograms: Sinograms,
    slices: range,
    samples: dict[int, np.ndarray],
) -> tuple[Preparation, Guess]:
    values, basis = reading.values, "given"
    if values is None and not (flats is None and darks is None):
        values, basis = INTENSITIES, "there are flats or darks"
    elif values is None and (values := guess_values(samples)):
        basis = f"the object is {'darker' if values == INTENSITIES else 'brighter'} than its surroundings"
    elif values is None:
        values, basis = LINE_INTEGRALS, "the sampled slices are empty"
    preparation = Preparation(slices)
    if values == INTENSITIES:
        flat = None if flats is None else beam_field("flats", flats, sinograms, slices)
        dark = beam_field("darks", 0 if darks is None else darks, sinograms, slices)
        if flat is not None and np.mean(flat > dark) < 0.1:
            raise InputError("the flats are not brighter than the darks: check that they are not swapped")
        preparation = Preparation(slices, flat, dark)
        preparation = with_open_beam(preparation, samples) if flat is None else preparation
    return preparation, Guess(values, basis, "--values")


def _image(value: Any) -> np.ndarray:
    if not _is_path(value):
        return value
    frames = _contents(Path(value), Reading()).frames
    pages = as_float32(frames.read(range(frames.shape[0]), range(frames.shape[1])))
    return pages[0] if len(pages) == 1 else pages


def _with_images(settings: Settings) -> tuple[Settings, list[Path]]:
    """A support mask may be given as a file."""
    if not _is_path(settings.support):
        return settings, []
    return dataclasses.replace(settings, support=_image(settings.support)), [
        Path(settings.support).absolute()
    ]


def _guesses_of(found: Survey, given: Settings) -> dict[str, Guess]:
    def basis(option: object, otherwise: str) -> str:
        return otherwise if option is None else "given"

    searched = "found from the data" if found.center_found else "the middle, as the data do not show it"
    return {
        "center": Guess(found.settings.center, basis(given.center, searched), "--center"),
        "truncated": Guess(
            found.truncated, basis(given.truncated, "the detector's edges"), "--[no-]truncated"
        ),
        "half_acquisition": Guess(
            found.half_acquisition,
            basis(given.half_acquisition, "the axis and the edges"),
            "--[no-]half-acquisition",
        ),
    }
