"""The measured scans in DGM_TOMO_SCANS, as stored and in variants that must give the same findings."""

import contextlib
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from common import SCANS
from findings import Findings, solve

import dgm_tomo as dt

VARIANTS = "binned", "cropped", "thinned", "reversed"
ALIGNMENT = {"tilt", "motion"}


@dataclass(frozen=True)
class Measured:
    """A scan's files, as patterns in its folder, and the keywords of `reconstruct_file` that it needs.

    Without `degrees`, the first and last angle, the angles are those of angles.txt.
    """

    files: dict[str, str]
    degrees: tuple[float, float] | None = None
    options: dict[str, Any] = field(default_factory=dict)
    by_row: bool = False  # whether the files hold sinograms
    misaligned: frozenset[str] = frozenset()  # what it really has of tilt and motion


def _beam(geometry: str, source: float, detector: float, pixel: float) -> dict[str, Any]:
    return {
        "geometry": geometry,
        "source_distance": source,
        "detector_distance": detector,
        "pixel_size": pixel,
    }


_SINOGRAM, _SINOGRAMS, _VIEWS = (
    {"input": f"{name}.tif"} for name in ("sinogram", "sinograms", "projections")
)
_RADIANS = {"dendrite", "gel-fan", "rock-cone"}
MEASURED = {
    "beads": Measured(
        {"input": "ct5s_*", "flats": "ob_*", "darks": "dc_*"},
        (0, 360),
        {"slices": "6:10"},
        misaligned=frozenset({"tilt"}),
    ),
    "two-turns": Measured(_SINOGRAM, (0, 749)),
    "dendrite": Measured(_SINOGRAM),
    "molar-cone": Measured(_VIEWS, (0, 238.8), _beam("cone", 200, 164, 0.7467)),
    "cube": Measured(_SINOGRAM, (0, 180)),
    "rock-cone": Measured(_SINOGRAMS, None, _beam("cone", 4307.69, 12260.36, 0.25), by_row=True),
    "pin": Measured({"input": "projections/*", "flats": "flat_*", "darks": "dark_*"}),
    "gel-fan": Measured(_SINOGRAMS, None, _beam("fan", 100, 200, 0.4), by_row=True),
    "disc-fan-60deg": Measured(_SINOGRAM, None, _beam("fan", 410.66, 143.08, 0.2)),
    "tooth": Measured({"input": "counts.tif", "flats": "flats.tif", "darks": "darks.tif"}, by_row=True),
    "neutron-360": Measured(_SINOGRAM, (0, 360)),
    "porous": Measured(_VIEWS, (0, 180)),
    "needle": Measured(_VIEWS, (-90, 90), misaligned=frozenset(ALIGNMENT)),
    "catalyst": Measured(_SINOGRAMS, by_row=True, misaligned=frozenset(ALIGNMENT)),
}


def _frames(folder: Path, pattern: str, by_row: bool) -> np.ndarray:
    """(frames, rows, columns)"""
    stack = np.stack([tifffile.imread(path) for path in sorted(folder.glob(pattern))])
    if "*" in pattern:
        return stack
    return stack.swapaxes(0, 1) if stack.ndim == 3 else stack[0].swapaxes(0, 1) if by_row else stack[0]


def _varied(frames: np.ndarray, variant: str | None) -> np.ndarray:
    if variant == "cropped":  # evenly, so that the middle stays
        rows, columns = frames.shape[1:]
        return frames[:, rows // 8 : rows - rows // 8, columns // 40 : columns - columns // 40]
    return frames[:, ::-1] if variant == "reversed" else frames


@contextlib.contextmanager
def _arguments(name: str, variant: str | None = None) -> Iterator[dict[str, Any]]:
    """The keywords of `reconstruct_file` for a scan, whose files last as long as the context."""
    assert SCANS, "DGM_TOMO_SCANS names the scans' folder"
    scan, folder = MEASURED[name], SCANS / name
    stacks = {key: _varied(_frames(folder, files, scan.by_row), variant) for key, files in scan.files.items()}
    if scan.degrees:
        angles = np.radians(np.linspace(*scan.degrees, len(stacks["input"])))
    else:
        angles = np.loadtxt(folder / "angles.txt") * (1 if name in _RADIANS else np.pi / 180)
    if variant == "thinned":
        kept = np.sort(np.argsort(angles)[::2])
        stacks["input"], angles = stacks["input"][kept], angles[kept]
    with tempfile.TemporaryDirectory() as scratch:
        paths = {key: Path(scratch) / f"{key}.tif" for key in stacks}
        for key, path in paths.items():
            tifffile.imwrite(path, stacks[key], photometric="minisblack")
        binning = 2 if variant == "binned" else 1
        yield scan.options | paths | {"angles": angles, "layout": "projections", "bin": binning}


def run(name: str, correct: str = "auto", variant: str | None = None) -> tuple[np.ndarray, Findings]:
    """The volume and the findings of a scan, as stored or in one of the `VARIANTS`."""
    with _arguments(name, variant) as arguments:
        return solve(**arguments, correct=correct)


def corrections(name: str, **options: Any) -> dict[str, float]:
    """The size of each correction that the survey finds. This uses the package's internals."""
    from dgm_tomo.inputs.opening import open_input
    from dgm_tomo.job.plan import survey_input
    from dgm_tomo.options import Options

    with _arguments(name) as arguments:
        survey = survey_input(open_input(arguments.pop("input"), Options.for_files(arguments | options)))
    return {made.name: made.size for made in survey.corrections}


def mended(name: str, rows: range) -> tuple[np.ndarray, Any]:
    """Some rows as the command mends them, with the axis in the middle, and their beam; a cone's as fans.

    So every method can be given the same line integrals. This uses the package's internals.
    """
    from dgm_tomo.inputs.opening import open_input
    from dgm_tomo.job.plan import survey_input
    from dgm_tomo.options import Options
    from dgm_tomo.survey.conversion import PreparedRows

    with _arguments(name) as arguments:
        opened = open_input(arguments.pop("input"), Options.for_files(arguments | {"correct": "auto,-blur"}))
        survey = survey_input(opened)
        prepared = PreparedRows(opened.source, survey.conversion)
        prepared.read(prepared.needed_for(rows))
        stack = np.stack([dt.prepare.repair(prepared.row(row).values) for row in rows])
    # A crop moves the axis by half columns, and a Fourier shift does the rest without a blur.
    spare = round(2 * survey.center) - (stack.shape[2] - 1)
    stack = stack[..., max(spare, 0) : stack.shape[2] + min(spare, 0)]
    spectra = np.fft.rfft(np.concatenate([stack, stack[..., ::-1]], axis=2))
    shift = survey.center - round(2 * survey.center) / 2
    spectra *= np.exp(2j * np.pi * np.fft.rfftfreq(2 * stack.shape[2]) * shift)
    return np.fft.irfft(spectra)[..., : stack.shape[2]].astype(
        np.float32
    ), opened.source.geometry.central_fan()
