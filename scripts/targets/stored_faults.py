"""Faulty scans from another simulator, in the folders faults and faults-2 beside DGM_TOMO_SCANS."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from common import SCANS, in_parallel
from findings import Findings, solve

from phantoms import psnr, registered

from . import Line, count, target

# Each folder's right findings, and the loss in dB that may remain. With no limit it need only be named.
SECOND_SET: dict[str, tuple[str, float | None]] = {
    "wrong-centre": ("other-center", None),
    "stuck-pixels": ("pixels", 2.5),
    "dead-row": ("pixels", 1.5),
    "lost-frames": ("lost-frames", None),
    "unstored-gap": ("unstored-gap", None),
    "offset-on-half-a-turn": ("needs-full-turn", None),
    "post-in-the-beam": ("beam", None),
    "soft-borders": ("borders", 3),
    "fringes": ("fringes", None),
    "scatter": ("scatter", 1.5),
    "afterglow": ("afterglow", 1.5),
    "cone-object-off-the-middle": ("", None),
    "leaning-axis": ("lean", 2),
    "helix": ("helix", None),
    "curved-detector": ("curved-detector", None),
}
BY_VALUES = {"post-in-the-beam", "cone-object-off-the-middle"}  # too many rays are missing for a limit in dB
VALUES_WITHIN = 5  # per cent


def first_set_score(folder: Path) -> float:
    """The PSNR without the two slices at each end."""
    files = {path.stem.replace("-", "_"): path for path in folder.glob("*.tif")}
    correct = "auto,hardening" if folder.name == "hardening" else "auto"
    volume = solve(input=files.pop("projections"), angles="0:180", correct=correct, **files)[0]
    if not volume.size:
        return 0.0
    truth = tifffile.imread(folder.parent / "truth.tif")
    if folder.name in ("jitter", "drift-along-axis"):
        volume = registered(volume, truth)
    if folder.name == "hardening":
        volume *= np.sum(volume * truth) / np.sum(volume**2)
    return psnr(volume[2:-2], truth[2:-2])


@target
def first_set() -> Iterator[Line]:
    if SCANS is None or not (root := SCANS.with_name("faults")).is_dir():
        return
    folders = sorted(path for path in root.iterdir() if path.is_dir())
    scores = dict(zip((path.name for path in folders), in_parallel(first_set_score, folders), strict=True))
    clean = scores.pop("clean")
    yield Line("faults/clean: PSNR", clean, "dB")
    for name, score in scores.items():
        yield Line(f"faults/{name}: loss", clean - score, "dB", at_most=3 if name == "hardening" else 1.5)


def second_set_run(folder: Path) -> tuple[float, float, Findings]:
    """The PSNR, the error of the object's mean value in per cent, and the findings."""
    words = (folder / "flags.txt").read_text().split()
    options: dict[str, Any] = {}
    for flag, value in zip(words[::2], words[1::2], strict=True):
        key = flag.removeprefix("--").replace("-", "_")
        options[key] = folder / value if key == "flats" else value
        with contextlib.suppress(ValueError):
            options[key] = float(value)
    truth = tifffile.imread(folder / "truth.tif")
    volume, found = solve(input=folder / "projections.tif", **options)
    margin = volume.shape[-1] - truth.shape[-1]
    if not volume.size or margin % 2:  # refused, or the grids' voxels do not coincide
        return np.nan, np.nan, found
    cut = np.s_[:, abs(margin) // 2 : -abs(margin) // 2 or None, abs(margin) // 2 : -abs(margin) // 2 or None]
    volume, truth = (volume[cut], truth) if margin > 0 else (volume, truth[cut])
    return psnr(volume, truth), 100 * abs(volume[truth > 0].sum() / truth.sum() - 1), found


@target
def second_set() -> Iterator[Line]:
    if SCANS is None or not (root := SCANS.with_name("faults-2")).is_dir():
        return
    (plain, _, usual), *runs = in_parallel(second_set_run, [root / name for name in ("plain", *SECOND_SET)])
    yield Line("faults-2/plain: PSNR", plain, "dB", detail=str(usual))
    confused = {}
    for (name, (cause, allowed)), (score, error, found) in zip(SECOND_SET.items(), runs, strict=True):
        label, detail = f"faults-2/{name}", f"{score:.1f} dB; {found}".strip("; ")
        confused[name] = found.besides(cause)
        if name in BY_VALUES:
            yield Line(f"{label}: error of the values", error, "%", at_most=VALUES_WITHIN, detail=detail)
        elif cause in ("pixels", "borders", "lean"):
            yield Line(f"{label}: loss", plain - score, "dB", at_most=allowed, detail=detail)
        else:
            answered = found.names(cause) or (allowed is not None and plain - score <= allowed)
            yield Line(f"{label}: mended or named", answered, at_least=1, detail=detail, decimals=0)
    yield count("faults-2: scans that are reported as another fault", confused, at_most=0)
