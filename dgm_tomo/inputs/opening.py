"""An input's files as a source: its layout, angles, geometry, flats and darks."""

import dataclasses
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..correct.rows import Origin
from ..errors import InputError, Notice
from ..files.contents import HORIZONTAL, PROJECTIONS, Contents
from ..files.formats import contents_of
from ..files.frames import Frames, Shifted, Transposed, binned
from ..geometry.beams import Geometry
from ..geometry.setup import require_center
from ..options import Options
from ..prepare.counts import LINE_INTEGRALS
from ..prepare.resampling import binned_index
from ..prepare.stacks import as_float32, require_stack_shape
from ..projectors.backends import choose_backend
from ..projectors.gpu_check import with_checked_backend
from ..results import GIVEN, Guess
from ..survey.source import Source, checked_bad_pixels, checked_weights
from ..survey.survey import Survey
from .flats import combine_flats_and_darks
from .layout import layout_and_axis, mean_frame
from .phase import with_phase_retrieved
from .pixels import Patched, bad_pixels_of
from .scan_geometry import angles_in_file_order, angles_of, geometry_of
from .sinograms import Sinograms


@dataclass(frozen=True, eq=False)
class Input:
    """An opened input: its source of rows, and all that was decided in opening it."""

    source: Source
    sinograms: Sinograms  # what `source` reads
    unit: str | None  # of its lengths
    files: list[Path]  # all that is read
    guesses: dict[str, Guess]
    notices: list[Notice]
    values: str | None  # line integrals or intensities, if the user or the format says so
    options: Options  # as given, but with any mask read from its file, and for the binned detector
    slices: range  # of the volume, that are asked for
    may_reverse: bool  # whether the data have the last word on the sense of rotation

    def in_orbit_of(self, survey: Survey) -> "Input":
        """The same input, with the pitch and the lean that the survey found."""
        source, guesses = survey.in_its_orbit(self.source), dict(self.guesses)
        for name in self.source.origin.unsigned:
            if getattr(source.geometry, name) != getattr(self.source.geometry, name):
                own = guesses[name]
                guesses[name] = Guess(
                    -own.value, f"{own.basis}, with the sign that fits the data", own.override
                )
        return dataclasses.replace(self, source=source, guesses=guesses)

    def with_reversed_angles(self) -> "Input":
        """The same input, turning the other way."""
        beam, before = self.source.geometry, self.guesses["reverse_angles"]
        source = dataclasses.replace(self.source, geometry=beam.with_angles(-beam.angles))
        guess = Guess(not before.value, "that fits the data better", before.override)
        return dataclasses.replace(self, source=source, guesses=self.guesses | {"reverse_angles": guess})


def open_input(path: Path, options: Options) -> Input:
    """Open a file, a folder or a glob as a source of sinograms.

    This settles the angles, the layout, the axis and the geometry, averages the flats and darks, and sets up
    binning and phase retrieval, which are done as the rows are read.
    """
    datasets = options.frames_dataset, options.keys_dataset, options.angles_dataset
    contents = contents_of(path, datasets, wants_angles=options.angles is None)
    angles = angles_of(options, contents)
    fields = [_field_frames(name, options, contents) for name in ("flats", "darks", "flats_after")]
    files = _files_read(options, contents, fields)

    layout, axis = layout_and_axis(options, contents, angles, fields[0])
    guesses = {"layout": layout, "angle_unit": Guess(angles.unit, angles.basis, "--angle-unit")}
    guesses |= _recorded_guesses(options, contents) | ({"axis": axis} if layout.value == PROJECTIONS else {})
    frames, shifts = contents.frames, contents.shifts if "motion" in options.corrections.wanted else None
    if shifts is not None:
        basis = "pixels at most, as the file records them"
        guesses["view_shifts"] = Guess(round(float(np.abs(shifts).max()), 2), basis, "--correct auto,-motion")
    if axis.value == HORIZONTAL:
        frames, *fields = map(_transpose, (frames, *fields))
    stored = Sinograms(frames, layout.value)
    radians = angles.for_views(stored.shape[1])
    require_stack_shape(stored.shape, len(radians), "the input")

    if (named := angles_in_file_order(radians, contents)) is not None:
        radians = named
        guesses["angle_order"] = Guess("by name", "the files' names hold these angles", "number the files")
    may_reverse = "reverse_angles" in guesses
    is_reversed = contents.reversed_angles if may_reverse else options.reverse_angles
    geometry = geometry_of(
        options, contents, -radians if is_reversed else radians, _flag_with_length_unit(options)
    )
    weights, views = _read_weights(options, stored), np.arange(len(radians))
    if (some := options.chosen_views(len(views))) is not None:
        guesses["views"] = Guess(f"{len(some)} of {len(views)}", GIVEN, "--views")
        stored, views = stored.with_views(some), views[some]
        weights = None if weights is None else weights[views]
    mask = _read_bad_pixels(options, stored, axis.value == HORIZONTAL)
    bad = bad_pixels_of(stored, mask, options, are_shifted=shifts is not None)
    if mask is not None:
        guesses["bad_pixels"] = Guess(int(mask.sum()), GIVEN, "--bad-pixels")
    if bad.to_patch is not None:
        stored = Sinograms(Patched(stored, bad.to_patch), stored.layout)
    if shifts is not None:
        shifts = shifts[:, ::-1] if axis.value == HORIZONTAL else shifts
        stored = Sinograms(
            Shifted(stored.frames, shifts[views], mean_frame(fields[0], frames)), stored.layout
        )
    sinograms, beam = stored.binned(options.bin), geometry.beam.for_views(views).binned(options.bin)
    flat, dark, robust = combine_flats_and_darks(
        flats=fields[0],
        darks=fields[1],
        flats_after=fields[2],
        views_before=contents.views_before_flats if options.flats is None else None,
        views=views,
        view_count=len(radians),
        data=stored,
        factor=options.bin,
        bad=bad.to_patch,
    )
    chosen = options.slice_range(beam.slice_count(sinograms.shape[0], options.thickness))
    if flat is not None:
        bad = bad.with_unlit_rows(open_beam := flat - (0 if dark is None else dark))
        live = [row for row in chosen if row not in bad.blank_rows and not beam.is_orbit] or range(len(flat))
        if np.mean(open_beam[live] > 0) < 0.1:
            raise InputError("the flats are not brighter than the darks: check that they are not swapped")
    is_recorded = options.middle_row is None and not isinstance(options.angles, Geometry)
    origin = Origin(
        options.bin,
        middle_row_is_given=not is_recorded,
        recorded_tilt=math.radians(contents.tilt),
        unsigned=tuple(
            name for name in ("pitch", "lean") if name in geometry.guesses and getattr(options, name) is None
        ),
        stuck=bad.found,
    )
    source = Source(
        sinograms.read,
        sinograms.shape,
        beam,
        weights=weights,
        flats=flat,
        darks=dark,
        robust_fields=robust,
        origin=origin,
        bad_pixels=bad.given,
        skipped=options.skipped_places(len(radians)),
    )

    values, notices = options.values or contents.values, contents.notices + geometry.notices
    guesses |= geometry.guesses
    if options.delta_beta:
        has_size = "pixel_size" in guesses or options.pixel_size or isinstance(options.angles, Geometry)
        unit = geometry.unit if has_size else None
        phase = with_phase_retrieved(source, sinograms, values, unit, options)
        source, sinograms, values = phase.source, phase.sinograms, phase.values
        guesses, notices = guesses | {"phase_filter": phase.guess}, notices + phase.notices
    choose_backend(beam, options.backend)
    source.frames(options)
    options, backend_notices = with_checked_backend(options, beam)
    return Input(
        source=source,
        sinograms=sinograms,
        unit=geometry.unit,
        files=files,
        guesses=guesses,
        notices=notices + backend_notices,
        values=values,
        options=_options_for_source(dataclasses.replace(options, bad_pixels=mask), source, sinograms),
        slices=chosen,
        may_reverse=may_reverse,
    )


def _recorded_guesses(options: Options, contents: Contents) -> dict[str, Guess]:
    """The guesses for what the file records: its angles, its sense of rotation and its open beam."""
    guesses = {}
    if options.angles is None:
        guesses["angles_from"] = Guess(contents.angle_source, "found with the frames", "--angles")
    if (
        contents.reversed_angles is not None
        and options.reverse_angles is None
        and not isinstance(options.angles, Geometry)
    ):
        basis = "the maker's usual sense, which the data do not contradict"
        guesses["reverse_angles"] = Guess(contents.reversed_angles, basis, "--[no-]reverse-angles")
    if isinstance(contents.flats, float) and options.flats is None and options.values != LINE_INTEGRALS:
        guesses["open_beam"] = Guess(contents.flats, "from the file", "--flats")
    for kind, names in contents.fields_from.items():
        if getattr(options, kind) is None and options.values != LINE_INTEGRALS:
            override = f"--{kind}, or give a glob of the views alone"
            guesses[kind] = Guess(names, "by their names and their brightness", override)
    return guesses


def _files_read(options: Options, contents: Contents, fields: list[Any]) -> list[Path]:
    """Every file that the run reads, so that the output can be kept from replacing one."""
    stacks = [part for part in (contents.frames, *fields) if isinstance(part, Frames)]
    named = options.angles, options.weights, options.support, options.bad_pixels
    lists = [Path(name).absolute() for name in named if _is_path(name)]
    return (
        [name for part in stacks for name in part.paths]
        + contents.sidecars
        + list(filter(Path.exists, lists))
    )


def _flag_with_length_unit(options: Options) -> str:
    """The flag of a given option that has a length in its unit, if any."""
    has_floor = bool(np.any(np.isfinite(floor := np.array(options.lower, float)) & (floor != 0)))
    given = {"--lower": has_floor, "--upper": options.upper is not None, "--thickness": options.thickness}
    given |= {
        "--penalty-weight": options.penalty_weight,
        "the penalty": not isinstance(options.penalty, str),
    }
    return next((flag for flag, is_given in given.items() if is_given), "")


def _transpose(frames: Any) -> Any:
    """Frames or an array with rows and columns exchanged. A number or None stays as it is."""
    if isinstance(frames, Frames):
        return Transposed(frames)
    return np.swapaxes(frames, -1, -2) if np.ndim(frames) > 1 else frames


def _read_weights(options: Options, stored: Sinograms) -> np.ndarray | None:
    """The user's ray weights on the binned detector. A bin has the weight of its worst pixel."""
    if options.weights is None:
        return None
    return binned(checked_weights(_read_image(options.weights), stored.shape[1:]), (options.bin,), np.minimum)


def _read_bad_pixels(options: Options, stored: Sinograms, is_horizontal: bool) -> np.ndarray | None:
    """The user's mask, which lies as the frames do, with a row for each slice."""
    if options.bad_pixels is None:
        return None
    shape = stored.shape[::2]
    mask = checked_bad_pixels(_read_image(options.bad_pixels), shape[::-1] if is_horizontal else shape)
    return mask.T if is_horizontal else mask


def _is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def _field_frames(name: str, options: Options, contents: Contents) -> Frames | np.ndarray | float | None:
    """The "flats", "darks" or "flats_after" that the user gives, or else those of the input."""
    given = getattr(options, name)
    if given is None and name in contents.lost and options.values != LINE_INTEGRALS:
        raise InputError(f"{contents.lost[name]}, or give --{name}")
    if given is None:
        return None if options.values == LINE_INTEGRALS else getattr(contents, name, None)
    if not _is_path(given):
        return given
    found = contents_of(Path(given))
    contents.notices += found.notices
    if cause := found.lost.get(name.removesuffix("_after")):
        raise InputError(cause)
    return getattr(found, name.removesuffix("_after")) or found.frames


def _read_image(value: Any) -> np.ndarray:
    """The image or stack in a file if `value` is a path, or else `value` itself."""
    if not _is_path(value):
        return value
    frames = contents_of(Path(value)).frames
    pages = as_float32(frames.read(range(frames.shape[0]), range(frames.shape[1])))
    return pages[0] if len(pages) == 1 else pages


def _options_for_source(options: Options, source: Source, sinograms: Sinograms) -> Options:
    """The options with a support mask read from its file, and in terms of the binned detector."""
    changes: dict[str, Any] = {"support": _read_image(options.support)}
    if options.bin > 1 and options.center is not None:
        require_center(options.center, source.shape[-1] * options.bin)
        changes["center"] = max(binned_index(options.center, options.bin), 0)
    if options.bin > 1 and options.noise_level:
        changes["noise_level"] = options.noise_level / math.sqrt(sinograms.averaged)
    return dataclasses.replace(options, **changes)
