"""Every option, declared once with its type, default and help, and checked once.

The flags, the docstrings of `reconstruct` and `reconstruct_file`, and docs/reference.md are made from these
declarations. NumPy is imported only where it is needed, so that `--help` answers at once.
"""

import builtins
import dataclasses
import difflib
import math
import os
import re
import typing
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Self

from . import penalties, selections
from .errors import MAX_SIDE, InputError, require_count, require_number
from .machine import usable_cores

if typing.TYPE_CHECKING:
    from .penalties.description import Description

BACKENDS = ("auto", "astra-cuda", "astra-cpu", "fourier", "cone-cpu")
# The names in `correct`, in the order of mending. Those that show in the frames are mended first in any case.
CORRECTIONS = [
    "flats",
    "pixels",
    "beam",
    "borders",
    "zingers",
    "starvation",
    "rings",
    "tilt",
    LEAN := "lean",  # which changes no data, but the geometry
    "motion",
    "hardening",
    BLUR := "blur",  # which changes no data, but is a part of the operator
]
ONLY_BY_NAME = {"hardening"}  # it changes all values, on an assumption about the object
FILE_DEFAULTS: dict[str, Any] = {
    "correct": "auto"
}  # raw files need mending; arrays come from the user's own pipeline
PATH_OPTIONS = "angles", "flats", "darks", "flats_after", "bad_pixels", "support", "weights", "like"
# What other programs call our options.
_OTHER_NAMES = {
    **dict.fromkeys(("ncore", "n_jobs", "nthreads", "num_threads", "threads", "cores"), "workers"),
    **dict.fromkeys(("num_iter", "n_iter", "niter"), "iterations"),
    **dict.fromkeys(("cor", "rot_center", "rotation_axis"), "center"),
    "theta": "angles",
    "gpu": "backend",
}
_DEFAULT_CAP = 2000
_STEEPEST_TILT = 0.5  # radians
_WIDEST_BLUR = 50  # pixels


class Scope(Enum):
    """What an option governs. `reconstruct` takes only the first kind, and `inspect` the first two."""

    SOLVING = auto()
    INPUT = auto()
    OUTPUT = auto()
    RUN = auto()  # it does not shape the volume, so it may change when a run resumes


@dataclass(frozen=True)
class Declaration:
    """All that is known of an option beyond its name, type and default."""

    group: str  # its heading in --help
    scope: Scope
    help: str
    in_python: str = ""  # what is added to the help for the keyword
    flag_type: type = str  # what the flag parses, if the annotation is `Any`
    metavar: str | None = None
    choices: tuple[str, ...] = ()
    limits: dict[str, Any] | None = None  # keywords of `require_number` or `require_count`
    is_angle: bool = False  # degrees on the command line, radians in Python


def _declarer(group: str, usual_scope: Scope) -> Any:
    def declare(default: Any, help: str, scope: Scope = usual_scope, **more: Any) -> Any:
        return dataclasses.field(default=default, metadata={"is": Declaration(group, scope, help, **more)})

    return declare


_common = _declarer("Most used", Scope.INPUT)
_reading = _declarer("Reading the scan", Scope.INPUT)
_geometry = _declarer("Geometry", Scope.INPUT)
_mending = _declarer("Corrections and phase retrieval", Scope.INPUT)
_volume = _declarer("The volume", Scope.OUTPUT)
_known = _declarer("What is known of the object", Scope.SOLVING)
_method = _declarer("The method and its stop", Scope.SOLVING)
_machine = _declarer("Machine", Scope.RUN)
_batch = _declarer("Batches", Scope.RUN)
_POSITIVE = {"above": 0}


@dataclass(frozen=True, eq=False)
class Options:
    """What was asked of a run."""

    angles: Any = _common(
        None,
        "A range in degrees that leaves STOP out, or a file of angles. By default the input's own.",
        in_python="Also an array in radians, or a beam.",
        metavar="START:STOP|FILE",
    )
    flats: Any = _common(
        None,
        "Open-beam frames: a file, folder or glob.",
        in_python="Also an array, or one number.",
        metavar="PATH",
    )
    darks: Any = _common(
        None,
        "Frames without beam: a file, folder or glob.",
        in_python="Also an array, or one number.",
        metavar="PATH",
    )
    slices: Any = _common(
        None,
        "Only the volume's slices A to B - 1, for a quick look.",
        in_python='As "A:B", a pair or a slice.',
        metavar="A:B",
    )
    bin: int = _common(1, "Average N x N detector pixels first: faster, with less noise.", metavar="N")
    penalty: Any = _common(
        "nonneg",
        f"What kind of image is preferred: one of {', '.join(penalties.names())}. Try tv for few views or "
        "a low dose.",
        Scope.SOLVING,
        in_python="Also a penalty object.",
        metavar="NAME",
    )
    overwrite: bool = _common(False, "Replace an existing output.", Scope.RUN)
    resume: bool = _common(False, "Continue an interrupted run.", Scope.RUN)
    like: Any = _common(
        None,
        "Take the settings of an earlier run, unless they are given again. On the same input, take its "
        "survey too.",
        Scope.RUN,
        metavar="REPORT.json",
    )

    layout: str | None = _reading(
        None, "What each page of the input is. Recognised by default.", choices=("sinograms", "projections")
    )
    axis: str | None = _reading(
        None,
        "How the rotation axis lies in a projection. Recognised by default.",
        choices=("vertical", "horizontal"),
    )
    values: str | None = _reading(
        None, "What the input's values are. Recognised by default.", choices=("line-integrals", "intensities")
    )
    views: Any = _reading(
        None,
        "Use only the input's views A to B - 1, or every STEP-th of them. The angles are still those of all.",
        Scope.SOLVING,
        in_python="Also a tuple, a slice or a range.",
        metavar="A:B[:STEP]",
    )
    skip_views: Any = _reading(
        None,
        "Leave out these of the input's views, such as 3,40:43, which is 3, 40, 41 and 42.",
        Scope.SOLVING,
        in_python="Also a list of numbers.",
        metavar="LIST",
    )
    views_per_frame: int | None = _reading(
        None,
        "A time series: one volume for each N views.",
        Scope.SOLVING,
        metavar="N",
        limits={"at_least": 2},
    )
    include_end: bool = _reading(False, "The last view is at STOP.")
    angle_unit: str | None = _reading(
        None, "The unit of the angles. Recognised from a file's span by default.", choices=("deg", "rad")
    )
    reverse_angles: bool | None = _reading(
        None, "The scan turns the other way. Found for a lab scanner's files."
    )
    flats_after: Any = _reading(
        None,
        "Flats taken after the scan. Each view gets its share of both sets.",
        in_python="Also an array.",
        metavar="PATH",
    )
    frames_dataset: str | None = _reading(None, "HDF5: the stack of frames.", metavar="NAME")
    keys_dataset: str | None = _reading(
        None, "HDF5: 0 for a projection, 1 for a flat, 2 for a dark.", metavar="NAME"
    )
    angles_dataset: str | None = _reading(None, "HDF5: the angles.", metavar="NAME")

    center: float | None = _geometry(
        None, "The rotation axis as a column index. Found by default.", Scope.SOLVING
    )
    tilt: float | None = _geometry(
        None,
        "The axis's angle from the detector's columns, positive if it moves to higher columns in higher "
        "rows. Found by default.",
        Scope.SOLVING,
        in_python="In radians.",
        metavar="DEGREES",
        limits={},
        is_angle=True,
    )
    geometry: str | None = _geometry(
        None, "The kind of beam. By default the file's, or parallel.", choices=("parallel", "fan", "cone")
    )
    source_distance: float | None = _geometry(None, "From the source to the axis.")
    detector_distance: float | None = _geometry(None, "From the axis to the detector.")
    pixel_size: float | None = _geometry(None, "The detector's pitch, in the unit of the distances.")
    length_unit: str | None = _geometry(
        None, "The unit of the distances. Lengths in the file are converted to it.", metavar="m|cm|mm|um|nm"
    )
    middle_row: float | None = _geometry(None, "Cone beam: the row level with the source. Found by default.")
    pitch: float | None = _geometry(
        None,
        "A helix: the sample's travel in one turn, in the unit of the pixel size, positive towards higher "
        "rows.",
        limits={},
    )
    lean: float | None = _geometry(
        None,
        "The axis's angle out of the detector's plane, positive if its end at higher rows leans away from "
        "the source. Laminography, when large. A small one is found in parallel beam.",
        in_python="In radians.",
        metavar="DEGREES",
        limits={},
        is_angle=True,
    )
    curved: bool = _geometry(
        False, "The detector is an arc about the source, along which its pixel size is measured."
    )
    truncated: bool | None = _geometry(
        None, "The object is wider than the detector. Recognised by default.", Scope.SOLVING
    )
    half_acquisition: bool | None = _geometry(
        None, "A full turn with the axis near one edge. Recognised by default.", Scope.SOLVING
    )

    correct: str = _mending(
        "none",
        "The faults to mend: auto (the default for files), none (the default for arrays, which only "
        f"warns), or a list such as auto,-rings or zingers,tilt. The names are {', '.join(CORRECTIONS)}; "
        f"auto leaves out {', '.join(sorted(ONLY_BY_NAME))}.",
        Scope.SOLVING,
        metavar="auto|none|LIST",
    )
    blur: float | None = _mending(
        None,
        "The detector's blur, to be undone: a standard deviation in pixels of the input, or 0 for none. By "
        "default the correction blur finds it.",
        Scope.SOLVING,
        metavar="SIGMA",
        limits={"at_least": 0},
    )
    bad_pixels: Any = _mending(
        None,
        "An image like one projection that is nonzero at bad pixels. They are left out, whatever the "
        "corrections, and whole rows are filled in from their neighbours.",
        Scope.SOLVING,
        in_python="An array, which for sinograms is (slices, columns) or (columns,); `reconstruct_file` also "
        "takes a TIFF file's path.",
        metavar="PATH",
    )
    remove_stripes: bool = _mending(False, "Use Algotom's filters against rings, in place of the correction.")
    subtract_air: bool = _mending(
        True, "Remove any offset and flicker that show in the air beside the object."
    )
    delta_beta: float | None = _mending(
        None, "The material's delta / beta. Turns on Paganin's phase retrieval.", limits=_POSITIVE
    )
    energy: float | None = _mending(
        None, "For phase retrieval: the photons' energy in keV.", limits=_POSITIVE
    )
    propagation_distance: float | None = _mending(
        None,
        "For phase retrieval: from the sample to the detector, in the unit of the pixel size.",
        limits=_POSITIVE,
    )

    size: int | None = _volume(
        None,
        "The side of the image, which crops or pads it. By default the number of columns, or the field of "
        "view in half acquisition.",
        Scope.SOLVING,
        limits={"at_most": MAX_SIDE},
    )
    region: Any = _volume(
        None,
        "Keep only these rows and columns of each slice. The whole slice is still solved.",
        Scope.SOLVING,
        in_python="Also two pairs or two slices.",
        metavar="TOP:BOTTOM,LEFT:RIGHT",
    )
    dtype: Any = _volume("float32", "The type of the stored volume.", choices=("float32", "uint16", "uint8"))
    range: Any = _volume(
        None,
        "The values that an integer type's ends stand for. By default the least and the greatest.",
        in_python='As "LOW:HIGH" or a pair.',
        metavar="LOW:HIGH",
    )

    one_material: bool = _known(
        False, "The object is one substance and voids: find and use its outline, value and beam hardening."
    )
    thickness: float | None = _known(
        None,
        "The object is a sheet this thick, in the unit of the pixel size, and square to the beam at angle "
        "zero; in laminography, square to the axis.",
        limits=_POSITIVE,
    )
    lower: Any = _known(
        0.0,
        "The least value in the image, or -inf for no limit.",
        in_python="Also an image, or None.",
        flag_type=float,
    )
    upper: Any = _known(None, "The greatest value in the image.", in_python="Also an image.", flag_type=float)
    support: Any = _known(
        None,
        "An image that is nonzero where the object may be.",
        in_python="An array; `reconstruct_file` also takes a TIFF file's path.",
        metavar="TIFF",
    )
    couple_slices: bool | None = _known(
        None, "Solve neighbouring slices as one volume. By default where that predicts held-out views better."
    )

    penalty_weight: float | None = _method(
        None,
        "The weight of a penalty that has one, such as tv or l1, in the image's unit. From the data by "
        "default.",
        limits={"at_least": 0},
    )
    weights: Any = _method(
        None,
        "The weight of each ray (angles x columns), such as its inverse variance. 0 leaves a ray out.",
        in_python="An array, which `reconstruct` broadcasts to the sinograms; `reconstruct_file` also "
        "takes a TIFF file's path.",
        metavar="TIFF",
    )
    noise_weights: bool | None = _method(
        None,
        "Weight rays by their counting noise. By default where the noise is uneven enough to gain from it.",
    )
    noise_level: float | None = _method(
        None,
        "Stop at this noise: the standard deviation of one line integral. By default held-out views set "
        "the stop.",
        limits=_POSITIVE,
    )
    tau: float = _method(1.01, "Stop when the misfit is down to tau times the noise.", limits={"above": 1})
    iterations: int | None = _method(None, "Take this many steps, in place of the discrepancy principle.")
    max_iterations: int | None = _method(
        None, f"The most steps that a run may take. {_DEFAULT_CAP} by default."
    )
    accelerate: bool = _method(True, "Use Nesterov's momentum.")
    precondition: bool = _method(
        True,
        "Filter the residual with a damped ramp. Without this and the momentum, the iteration is the "
        "paper's plain one.",
    )
    proved: bool = _method(
        False, "Use settings that the paper's theorems cover. Needs a noise level or a number of iterations."
    )

    backend: str = _machine(
        "auto",
        f"The projector: one of {', '.join(BACKENDS)}. `dgm-tomo check` lists this machine's.",
        Scope.SOLVING,
        metavar="NAME",
    )
    workers: int | None = _machine(
        None, "The cores to use. By default all that the process may.", Scope.SOLVING
    )
    max_memory: str | float | None = _machine(
        None,
        "A cap for the whole process, such as 4G. By default what is free.",
        in_python="Also a number of bytes.",
        metavar="SIZE",
    )
    slab_size: int | None = _machine(
        None, "The slices that are read at once, rounded up to whole blocks. In cone beam, the thickest slab."
    )
    scheduler: str | None = _machine(None, "Run on the Dask cluster at this address.", metavar="ADDRESS")

    quiet: bool = _batch(False, "Print only warnings and errors.")
    skip_existing: bool = _batch(False, "Count a finished output as a success, and resume an unfinished one.")

    @classmethod
    def for_arrays(cls, keywords: dict[str, Any]) -> Self:
        """The options of `reconstruct`. Any other keyword is an `InputError`."""
        _require_known(keywords, names_in(Scope.SOLVING))
        return cls(**keywords)

    @classmethod
    def for_files(cls, keywords: dict[str, Any]) -> Self:
        """The options of `reconstruct_file`. Any other keyword is an `InputError`."""
        _require_known(keywords, list(DECLARED))
        at_home: dict[str, Any] = {
            name: os.path.expanduser(path)
            for name in PATH_OPTIONS
            if isinstance(path := keywords.get(name), str | os.PathLike) and os.fspath(path).startswith("~")
        }
        return cls(**FILE_DEFAULTS | keywords | at_home)

    def for_solving(self) -> Self:
        """A copy without what the source already holds, such as flats and weights, to send to workers."""
        kept = set(names_in(Scope.SOLVING)) - {"weights", "bad_pixels", "views", "skip_views"}
        return type(self)(**{name: getattr(self, name) for name in kept})

    def __post_init__(self) -> None:
        # Other spellings become the one that the report holds.
        object.__setattr__(self, "dtype", getattr(self.dtype, "__name__", str(self.dtype or "float32")))
        object.__setattr__(self, "range", None if self.range is None else _range_as_text(self.range))
        for name in selections.NAMES:
            object.__setattr__(self, name, selections.as_text(name, getattr(self, name)))
        if isinstance(self.correct, list | tuple | set):
            object.__setattr__(self, "correct", ",".join(sorted(map(str, self.correct))) or "none")
        for name in DECLARED:
            _check_as_declared(name, getattr(self, name))
        self._check_stop()
        self._check_penalty()
        self._check_corrections()
        self._check_files()

    def _check_stop(self) -> None:
        if self.iterations and self.noise_level:
            raise InputError("iterations and noise_level are two ways to stop: give only one")
        if self.proved and self.stops_itself:
            raise InputError("no theorem covers a measured noise level: give noise_level or iterations")

    def _check_penalty(self) -> None:
        from .solver.penalties import Box

        described, is_named = self.penalty_description, isinstance(self.penalty, str)
        if self.penalty_weight is not None and not (is_named and described.takes_weight):
            weighted = [name for name in penalties.names() if penalties.describe(name).takes_weight]
            raise InputError(
                f"penalty_weight applies only to the penalties {' and '.join(weighted)}: choose one"
            )
        if not is_named and (self.has_bounds or self.support is not None):
            raise InputError(
                "a penalty object carries its own constraint: leave out lower, upper and support"
            )
        if not is_named and (self.one_material or self.thickness):
            raise InputError(
                "a penalty object carries its own constraint: leave out one_material and thickness"
            )
        if self.has_bounds and not described.takes_bounds:
            raise InputError(f"the {self.penalty} penalty takes a support mask but no bounds: leave them out")
        if self.one_material and not described.takes_bounds:
            raise InputError(
                f"one_material sets a bound, which the {self.penalty} penalty cannot take: choose tv"
            )
        Box(self.lower, self.upper, self.support)

    def _check_corrections(self) -> None:
        if "flats" not in self.corrections.wanted and self.flats_after is not None:
            raise InputError("--flats-after is used by the correction flats: add that to --correct")
        if self.blur and self.blur > _WIDEST_BLUR:
            raise InputError(f"blur counts pixels, and must be at most {_WIDEST_BLUR}; got {self.blur!r}")
        if self.tilt and abs(self.tilt) > _STEEPEST_TILT:
            raise InputError(
                f"the tilt must be within {math.degrees(_STEEPEST_TILT):.0f} degrees, and is "
                f"{math.degrees(self.tilt):.4g}: tilt= takes radians, and --tilt degrees"
            )

    def _check_files(self) -> None:
        if self.values == "line-integrals" and any(
            f is not None for f in (self.flats, self.darks, self.flats_after)
        ):
            raise InputError("flats and darks belong to intensities: leave them out, or leave out --values")
        if self.skip_existing and self.overwrite:
            raise InputError("--skip-existing keeps an output, and --overwrite replaces it: give only one")
        if self.max_memory is not None:
            bytes_from(self.max_memory)
        if self.axis == "horizontal" and self.layout == "sinograms":
            raise InputError("--axis says how the axis lies in a projection: leave it out for sinograms")
        if self.range and self.dtype == "float32":
            raise InputError(
                "--range scales an integer volume: give --dtype uint16 or uint8, or leave it out"
            )
        if (self.delta_beta or self.energy or self.propagation_distance) and not (
            self.delta_beta and self.energy
        ):
            raise InputError("phase retrieval needs --delta-beta and --energy, in keV: give both")

    @property
    def penalty_description(self) -> "Description":
        return penalties.describe(self.penalty)

    @property
    def corrections(self) -> "ChosenCorrections":
        return _chosen_corrections(self.correct)

    @property
    def has_bounds(self) -> bool:
        """Whether the bounds are other than plain nonnegativity."""
        return self.upper is not None or "lower" in self.images or self.lower != 0

    @property
    def images(self) -> dict[str, Any]:
        """The options that are given per pixel, by name."""
        import numpy as np

        return {
            name: value for name in ("lower", "upper", "support") if np.ndim(value := getattr(self, name))
        }

    @property
    def fixes_grid(self) -> bool:
        """Whether an option may be tied to the image's pixels, so that no larger grid can be used."""
        return self.support is not None or bool(self.images) or self.penalty_description.fixes_grid

    @property
    def stops_itself(self) -> bool:
        """Whether held-out views set the stop, as no count or noise level was given."""
        return not (self.iterations or self.noise_level)

    @property
    def is_plain(self) -> bool:
        """Whether the iteration is plain and unweighted, as the proof of the discrepancy principle needs."""
        return self.proved and self.noise_level is not None

    @property
    def cap(self) -> int:
        """The most steps that a run may take."""
        return self.max_iterations or self.iterations or _DEFAULT_CAP

    @property
    def cores(self) -> int:
        return self.workers or usable_cores()

    @property
    def memory_cap(self) -> float | None:
        """`max_memory` in bytes."""
        return None if self.max_memory is None else bytes_from(self.max_memory)

    def slice_range(self, count: int) -> builtins.range:
        """The chosen slices of a volume that has `count`."""
        return selections.chosen("slices", self.slices, count, "the volume's slices")

    def chosen_views(self, count: int) -> list[int] | None:
        """The views that are used of an input that has `count`, or None if that is all."""
        return selections.chosen_views(self.views, self.skip_views, count)

    def skipped_places(self, count: int) -> list[int]:
        """Where the skipped views would stand among those that `views` chooses of the input's `count`."""
        kept = set(self.chosen_views(count) or range(count))
        among = selections.chosen("views", self.views, count, "the input's views")
        return [place for place, view in enumerate(among) if view not in kept]

    def without(self, correction: str) -> Self:
        """A copy in which that correction is not wanted."""
        words = [word for word in self.correct.lower().replace(" ", "").split(",") if word != correction]
        return dataclasses.replace(
            self, correct=",".join(words + [f"-{correction}"] * ("auto" in words)) or "none"
        )

    def region_of(self, size: int) -> tuple[slice, slice]:
        """The rows and the columns that are kept of a slice that is `size` wide."""
        return selections.chosen_region(self.region, (size, size))


FIELDS = {field.name: field for field in dataclasses.fields(Options)}
DECLARED: dict[str, Declaration] = {name: field.metadata["is"] for name, field in FIELDS.items()}


def names_in(*scopes: Scope) -> list[str]:
    return [name for name, declared in DECLARED.items() if declared.scope in scopes]


def flag_type_of(name: str) -> type:
    """What an option's flag parses: the first type in its annotation, unless that is `Any`."""
    annotation: Any = FIELDS[name].type
    first = (typing.get_args(annotation) or [annotation])[0]
    return DECLARED[name].flag_type if first is Any else first


def help_of(name: str) -> str:
    """An option's help, with its default if the text cannot know that."""
    default, text = FIELDS[name].default, DECLARED[name].help
    if default is None or default is False or name in FILE_DEFAULTS:
        return text
    return f"{text} {'On by default' if default is True else f'Default: {default}'}."


def in_keywords(message: str, names: list[str]) -> str:
    """A message about flags, for the user of a function that takes the options `names` as keywords."""

    def keyword(match: re.Match) -> str:
        name, value = match[2].replace("-", "_"), match[3] or ""
        if name not in DECLARED:
            return match[0]
        if flag_type_of(name) is bool:
            text = name + {"no-": "=False", "[no-]": ""}.get(match[1], "=True") + value
        else:
            text = f'{name}="{value.strip()}"' if value else name
        return text if name in (*names, "angles") else f"reconstruct_file's {text}"

    value = r"( (?:auto[\w,{}-]*\w|auto|none|tv|uint16|\d+[MG]|-?\d*:[-\d:,]*\d)\b)?"
    return re.sub(r"(?<![\w-])--(no-|\[no-\])?([a-z]+(?:-[a-z]+)*)" + value, keyword, message)


def _require_known(keywords: dict[str, Any], names: list[str]) -> None:
    for name in keywords.keys() - names:
        if name in ("pitch", "lean", "curved"):
            raise InputError(f"unknown option {name!r}: give it to the beam, as in ConeBeam(..., {name}=...)")
        if name in DECLARED:
            raise InputError(
                f"unknown option {name!r}: it belongs to reconstruct_file, which reads a scan from disk"
            )
        close = difflib.get_close_matches(
            _OTHER_NAMES.get(name, str(name)), [*names, "angles", "progress"], 1, 0.7
        )
        hint = f"did you mean {close[0]}?" if close else f"the options are {', '.join(names)}"
        raise InputError(f"unknown option {name!r}: {hint}")


def _check_as_declared(name: str, value: Any) -> None:
    declared, kind = DECLARED[name], flag_type_of(name)
    if value is FIELDS[name].default:
        return
    if declared.choices and value not in declared.choices:
        raise InputError(f"{name} must be {' or '.join(declared.choices)}; got {value!r}")
    if kind is bool and declared.scope is Scope.SOLVING and value not in (True, False):
        raise InputError(f"{name} must be True or False; got {value!r}")
    if kind is int:
        require_count(name, value, **declared.limits or {})
    elif declared.limits is not None:
        require_number(name, value, **declared.limits)


@dataclass(frozen=True)
class ChosenCorrections:
    """The names in `correct`: all that are to be mended, and those of them that were named one by one."""

    wanted: frozenset[str]
    named: frozenset[str]


def _chosen_corrections(correct: object) -> ChosenCorrections:
    """From a text such as "auto,-rings"."""
    if not isinstance(correct, str):
        raise InputError(f'correct must be a text such as "auto", "none" or "auto,-rings"; got {correct!r}')
    words = [word.strip().lower() for word in correct.split(",")]
    for word in words:
        if word not in ("auto", "none") and word.removeprefix("-") not in CORRECTIONS:
            close = difflib.get_close_matches(word, ["auto", "none", *CORRECTIONS], 1)
            hint = (
                f"did you mean {close[0]}?"
                if close
                else f"give auto, none, or some of {', '.join(CORRECTIONS)}"
            )
            raise InputError(f"correct has the unknown name {word!r}: {hint}")
    dropped = {word[1:] for word in words if word.startswith("-")}
    if dropped and "auto" not in words:
        raise InputError(f"correct={correct} takes names away from nothing: write auto,{correct}")
    if "none" in words and len(words) > 1:
        raise InputError(f"correct={correct} contradicts itself: give none alone")
    automatic = frozenset(CORRECTIONS) - ONLY_BY_NAME
    named = frozenset(words).intersection(CORRECTIONS) - dropped
    return ChosenCorrections((named | automatic if "auto" in words else named) - dropped, named)


def _range_as_text(given: Any) -> str:
    """As LOW:HIGH, which the report can hold."""
    try:
        low, high = map(float, given.split(":") if isinstance(given, str) else given)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(f"--range takes LOW:HIGH, with LOW below HIGH, such as 0:0.05; got {given!r}")
    return f"{low!r}:{high!r}"


def bytes_from(size: str | float) -> float:
    """A number of bytes, or a text such as 4G or 500MB."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?) ?([kmgt]?)(i?)b?", str(size).strip().lower())
    if not match:
        raise InputError(f"--max-memory takes a size such as 4G or 500M; got {size!r}")
    number, prefix, binary = match.groups()
    count = float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " ")
    if count < 1e5:
        raise InputError(f"--max-memory {size} means {count:g} bytes: add a unit, as in 4G or 500M")
    return count
