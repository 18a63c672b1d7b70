"""The flags. Each has the name of its Python keyword, and the library holds the defaults and the checks."""

import math
import os
import shlex
from pathlib import Path
from typing import Any

from click import Choice, ClickException, Command, Context, HelpFormatter, Option

from .errors import InputError


def option(*names: str, **settings: Any) -> Option:
    return Option(names, **settings)


def _switch(name: str, text: str) -> Option:
    return option(name, is_flag=True, default=None, help=text)


GROUPS = {
    "Most used": [
        option(
            "-o",
            "--output",
            required=True,
            type=Path,
            metavar="PATH",
            help="NAME.tif, NAME.zarr, or a folder for slices.",
        ),
        option(
            "--angles",
            metavar="START:STOP|FILE",
            help="A range in degrees that leaves STOP out, or a file. By default the input's own.",
        ),
        option("--flats", metavar="PATH", help="Open-beam frames: a file, folder or glob."),
        option("--darks", metavar="PATH", help="Frames without beam."),
        option("--slices", metavar="A:B", help="Only the volume's slices A to B - 1, for a quick look."),
        option(
            "--bin",
            type=int,
            metavar="N",
            help="Average N x N detector pixels first: faster, with less noise.",
        ),
        option("--penalty", type=Choice(["nonneg", "tv", "l1", "entropy"]), help="nonneg by default."),
        _switch("--overwrite", "Replace an existing output."),
        _switch("--resume", "Continue an interrupted run."),
    ],
    "Reading the scan": [
        option(
            "--layout",
            type=Choice(["sinograms", "projections"]),
            help="What a page is. Recognised by default.",
        ),
        option(
            "--axis",
            type=Choice(["vertical", "horizontal"]),
            help="How the rotation axis lies in a projection. Recognised by default.",
        ),
        option("--values", type=Choice(["line-integrals", "intensities"]), help="Recognised by default."),
        _switch("--include-end", "The last view is at STOP."),
        option("--angle-unit", type=Choice(["deg", "rad"]), help="Recognised from a file's span by default."),
        _switch(
            "--reverse-angles/--no-reverse-angles",
            "The scan turns the other way. Found for a lab scanner's files.",
        ),
        option(
            "--flats-after",
            metavar="PATH",
            help="Flats taken after the scan. Each view gets its share of both.",
        ),
        option("--frames-dataset", metavar="NAME", help="HDF5: the stack of frames."),
        option(
            "--keys-dataset", metavar="NAME", help="HDF5: 0 for a projection, 1 for a flat, 2 for a dark."
        ),
        option("--angles-dataset", metavar="NAME", help="HDF5: the angles."),
    ],
    "Geometry": [
        option("--center", type=float, help="The rotation axis as a column index. Found by default."),
        option(
            "--tilt",
            type=float,
            callback=lambda _, __, degrees: None if degrees is None else math.radians(degrees),
            help="The axis's angle from the detector's columns, in degrees. Found by default.",
        ),
        option(
            "--geometry", type=Choice(["parallel", "fan", "cone"]), help="By default the file's, or parallel."
        ),
        option("--source-distance", type=float, help="Source to axis."),
        option("--detector-distance", type=float, help="Axis to detector."),
        option("--pixel-size", type=float, help="The detector pitch, in the unit of the distances."),
        option(
            "--length-unit",
            metavar="m|cm|mm|um|nm",
            help="That unit. Lengths in the file are converted to it.",
        ),
        option(
            "--middle-row", type=float, help="Cone beam: the row level with the source. Found by default."
        ),
        _switch(
            "--truncated/--no-truncated", "The object is wider than the detector. Recognised by default."
        ),
        _switch(
            "--half-acquisition/--no-half-acquisition",
            "A full turn with the axis near one edge. Recognised by default.",
        ),
    ],
    "Corrections and phase retrieval": [
        option(
            "--correct",
            metavar="auto|none|LIST",
            help="Faults to mend: auto by default, or such as auto,-rings or zingers,tilt. The names: "
            "zingers, flats, beam, borders, starvation, rings, tilt, motion, and hardening, which auto "
            "leaves out.",
        ),
        _switch("--remove-stripes", "Algotom's filters against rings, in place of the correction."),
        _switch(
            "--subtract-air/--no-subtract-air", "Remove offset and flicker seen in the air. On by default."
        ),
        option("--delta-beta", type=float, help="The material's delta / beta. Turns on Paganin's filter."),
        option("--energy", type=float, help="In keV."),
        option("--propagation-distance", type=float, help="Sample to detector, in the unit of --pixel-size."),
    ],
    "The volume": [
        option(
            "--size", type=int, help="The side of the image, which crops or pads. The columns by default."
        ),
        option("--dtype", type=Choice(["float32", "uint16", "uint8"]), help="float32 by default."),
        option(
            "--range",
            metavar="LOW:HIGH",
            help="What an integer type's ends stand for. By default the least and greatest value.",
        ),
    ],
    "What is known of the object": [
        option(
            "--one-material",
            is_flag=True,
            help="The object is one substance and voids: find and use its outline, value and beam hardening.",
        ),
        option(
            "--thickness",
            type=float,
            help="The object is a sheet this thick (unit of --pixel-size), square to the beam at angle zero.",
        ),
        option("--lower", type=float, help="The least value in the image: 0 by default, -inf for none."),
        option("--upper", type=float, help="The greatest value in the image."),
        option("--support", metavar="PATH", help="A TIFF image that is nonzero where the object may be."),
        _switch(
            "--couple-slices/--no-couple-slices",
            "Solve neighbouring slices as one volume. By default where it helps.",
        ),
    ],
    "The method and its stop": [
        option(
            "--penalty-weight",
            type=float,
            help="For tv and l1, in the image's unit. From the data by default.",
        ),
        option("--weights", metavar="PATH", help="A TIFF image (angles x columns) of the trust in each ray."),
        _switch(
            "--noise-weights/--no-noise-weights", "Weight rays by their noise. By default where it helps."
        ),
        option(
            "--noise-level",
            type=float,
            help="The standard deviation of a line integral. Measured by default.",
        ),
        option("--tau", type=float, help="Stop at tau times the noise. 1.01 by default."),
        option("--iterations", type=int, help="A fixed count instead."),
        option("--max-iterations", type=int, help="The cap. 2000 by default."),
        _switch("--accelerate/--no-accelerate", "Nesterov's momentum. On by default."),
        _switch("--precondition/--no-precondition", "The weighted data space. On by default."),
        _switch("--proved", "Use settings that the paper's theorems cover."),
    ],
    "Machine": [
        option("--backend", metavar="auto|astra-cuda|astra-cpu|fourier|cone-cpu", help="See dgm-tomo check."),
        option("--workers", type=int, help="Cores to use. All by default."),
        option("--max-memory", metavar="SIZE", help="A cap such as 4G. By default what is free."),
        option("--slab-size", type=int, help="Slices read at once."),
        option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
    ],
}
_OF_THE_OUTPUT = ("output", "overwrite", "resume")
_ONLY_FOR_A_RUN = (*_OF_THE_OUTPUT, "dtype", "range", "slab_size", "scheduler", "max_memory")


def options(for_a_run: bool) -> list[Option]:
    return [
        flag for group in GROUPS.values() for flag in group if for_a_run or flag.name not in _ONLY_FOR_A_RUN
    ]


class GroupedCommand(Command):
    def format_options(self, ctx: Context, formatter: HelpFormatter) -> None:
        for title, group in GROUPS.items():
            if rows := [row for flag in group if flag in self.params and (row := flag.get_help_record(ctx))]:
                with formatter.section(title):
                    formatter.write_dl(rows)


def given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def options_in(line: str) -> dict[str, Any]:
    """The keywords for flags as they would be typed, but for those that name the output."""
    flags: list[Any] = [flag for flag in options(for_a_run=True) if flag.name not in _OF_THE_OUTPUT]
    try:
        words = shlex.split(line.replace("\\", "\\\\") if os.name == "nt" else line)
        return given(Command(None, params=flags, add_help_option=False).make_context("", words).params)
    except ClickException as error:
        raise InputError(error.format_message()) from None
    except ValueError as error:
        raise InputError(f"the flags cannot be split ({error}): close the quotes") from None
