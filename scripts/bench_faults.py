"""Faulty and clean raw scans under `correct`. Arguments choose among: faults, pairs, clean, time."""

import dataclasses
import functools
import itertools
import os
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from common import half_turn, in_turns, table

import dgm_tomo as dt
import phantoms

SEED = int(os.environ.get("SEED", 11))  # the estimators were developed with 0 and 7
ENDS = 3  # slices left out of each score: a tilt or a rise takes their rays off the detector


@dataclass(frozen=True)
class Setup:
    name: str
    columns: int
    views: int
    photons: float = 1e4
    rows: int = 16
    arc: float = 180
    source: float = np.inf  # in detector widths
    width: float = 1.0  # of the object's field, likewise
    axis: float = 0.5

    @property
    def thing(self) -> phantoms.Ellipsoids:
        size = self.width * self.columns
        if self.name == "asymmetric_3d":
            return phantoms.asymmetric_3d(size, max(2 * self.rows, size / 3))
        return getattr(phantoms, self.name)(size, self.rows, SEED + self.views)

    @property
    def scanner(self) -> phantoms.Scanner:
        center, angles = self.axis * self.columns - 0.2, half_turn(self.views, self.arc)
        return phantoms.Scanner(angles, self.rows, self.columns, center, self.source * self.columns)

    @functools.cache  # noqa: B019
    def truth(self, size: int) -> np.ndarray:
        return self.scanner.truth(self.thing, size)


OBJECTS = [
    Setup("rod", 128, 150),
    Setup("foam_3d", 112, 120, 3e4),
    Setup("grains_3d", 160, 100, 5e3),
    Setup("rod", 104, 200, arc=360, source=2.5),
]
# Each fault's correction, the loss that it may leave in dB, and its strengths.
FAULTS: dict[str, tuple[str, float, list[float]]] = {
    "rings": ("rings", 1.5, [0.008, 0.02, 0.04]),
    "broad_rings": ("rings", 1.5, [0.015, 0.04]),
    "tilt": ("tilt", 1.5, [0.7, -2, 5]),
    "jitter": ("motion", 1.5, [0.3, 1, 3]),
    "jump": ("motion", 1.5, [1, 4]),
    "drift": ("motion", 1.5, [2, 6]),
    "rise": ("motion", 1.5, [1, 4]),
    "zingers": ("zingers", 0.7, [0.0003, 0.01]),
    "lost_views": ("beam", 1, [1, 6]),
    "shaded_flats": ("flats", 0.7, [1, 3]),
    "lit_darks": ("flats", 0.7, [1, 2]),
    "border": ("borders", 1, [0.04, 0.1]),
    "beam_drift": ("flats", 1, [0.03, 0.1]),
    "saturated": ("starvation", 1, [0.01]),
    "hardening": ("hardening", 3, [2.5, 4]),
}
PAIRED = {
    "rings": 0.02,
    "tilt": 2.5,
    "jitter": 1,
    "rise": 3,
    "zingers": 0.003,
    "lost_views": 4,
    "border": 0.07,
}
KINDS: list[dict[str, Any]] = [
    {},
    {"photons": 200},
    {"photons": 1e6},
    {"rows": 1},
    {"width": 1.6},
    {"arc": 360, "axis": 0.15, "width": 1.6},
    {"arc": 360, "source": 2.0, "rows": 8},
    {"arc": 140, "rows": 8},
]
CLEAN = [
    Setup(name, *rest, **kind)
    for name, rest in [
        ("rod", (128, 150)),
        ("foam_3d", (96, 120)),
        ("grains_3d", (144, 160)),
        ("tube", (120, 180)),
        ("asymmetric_3d", (176, 240)),
    ]
    for kind in KINDS
] + [
    Setup(name, 128, views, photons, 8)
    for name in ("rod", "foam_3d", "grains_3d", "tube", "asymmetric_3d")
    for views, photons in [(20, 1e5), (40, 1e3)]
]


def solved(scan: phantoms.RawScan, **options: Any) -> tuple[np.ndarray, dict[str, Any]]:
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore", category=dt.DgmWarning),
    ):
        output = Path(folder) / "volume.tif"
        report = dt.reconstruct_file(output=output, **scan.written(Path(folder)), **options)
        volume = tifffile.imread(output)
    return volume.reshape(-1, *volume.shape[-2:]), report


def score(setup: Setup, faults: dict[str, Any], correct: str) -> tuple[float, set[str], list[str]]:
    """The PSNR, the corrections made, and the warnings."""
    scan = phantoms.raw_scan(setup.thing, setup.scanner, setup.photons, seed=SEED, **faults)
    options = {"center": setup.scanner.center} if setup.arc < 180 else {}
    if correct == "none":
        scan = dataclasses.replace(scan, flats_after=None)
    volume, report = solved(scan, correct=correct, workers=1, **options)
    truth, body = (
        scan.scale * setup.truth(volume.shape[-1]),
        np.s_[ENDS:-ENDS] if setup.rows > 8 else np.s_[:],
    )
    if faults.keys() & {"jitter", "jump", "drift", "rise"}:
        volume = phantoms.registered(volume, truth)
    if "hardening" in faults:
        volume *= np.sum(volume * truth) / np.sum(volume**2)
    return (
        phantoms.psnr(volume[body], truth[body]),
        {made["name"] for made in report["corrections"]},
        report["warnings"],
    )


@functools.cache
def clean_score(setup: Setup) -> float:
    return score(setup, {}, "none")[0]


def losses(job: tuple[Setup, dict[str, float]]) -> tuple[float, float, bool, bool, bool]:
    """Unmended and mended; whether just those faults were mended; silent if unmended; warned of if mended."""
    setup, faults = job
    before, _, warned = score(setup, faults, "none")
    after, made, left = score(setup, faults, "auto,hardening" if "hardening" in faults else "auto")
    found = clean_score(setup) - before, clean_score(setup) - after
    return *found, made == {FAULTS[name][0] for name in faults}, found[0] > 1 and not warned, bool(left)


def summary(label: str, allowed: float, results: list[tuple]) -> list[object]:
    before, after, right, silent, warned = np.array(results, float).T
    counts = (int(np.sum(part)) for part in (after > allowed, right, silent, warned))
    return [
        label,
        len(results),
        float(before.mean()),
        float(after.mean()),
        float(after.max()),
        allowed,
        *counts,
    ]


def clean_loss(setup: Setup) -> tuple[float, bool, bool]:
    after, made, warned = score(setup, {}, "auto")
    return clean_score(setup) - after, bool(made), bool(warned)


def times(columns: int, views: int, faults: dict[str, Any]) -> list[object]:
    """Sixteen rows, there and back, make the 256."""
    setup = Setup("rod", columns, views)
    scan = phantoms.raw_scan(setup.thing, setup.scanner, seed=SEED, **faults)
    rows = np.tile(np.r_[0:16, 15:-1:-1], 8)
    frames = {name: getattr(scan, name)[:, rows] for name in ("projections", "flats", "darks")}
    scan = dataclasses.replace(scan, **frames)
    none, auto = in_turns(*(functools.partial(solved, scan, correct=c) for c in ("none", "auto")), rounds=2)
    return [f"256 × {views} × {columns}, {', '.join(faults) or 'clean'}", none, auto, auto / none]


if __name__ == "__main__":
    parts = sys.argv[1:] or ["faults", "pairs", "clean", "time"]
    header = (
        "cases | loss if left, dB | mended | worst | allowed | over that | just that mended | silent | warned"
    )
    with ProcessPoolExecutor(2) as pool:
        chosen = [name for name in FAULTS if "faults" in parts or name in parts]
        jobs = [(setup, {name: k}) for setup in OBJECTS for name in chosen for k in FAULTS[name][2]]
        results = list(zip(jobs, pool.map(losses, jobs, chunksize=4), strict=True))
        rows = [summary(name, FAULTS[name][1], [r for (_, f), r in results if name in f]) for name in chosen]
        if "pairs" in parts:
            pairs = list(map(dict, itertools.combinations(PAIRED.items(), 2)))
            jobs = list(zip(itertools.cycle(OBJECTS), pairs))
            rows.append(summary("two at once", 1.5, list(pool.map(losses, jobs))))
        if rows:
            table(f"fault | {header}", rows)
        if "clean" in parts:
            lost, made, warned = np.array(list(pool.map(clean_loss, CLEAN))).T
            row = [len(CLEAN), float(lost.max()), int(made.sum()), int(warned.sum())]
            table("clean scans | worst loss under auto, dB | with a correction | with a warning", [row])
    if "time" in parts:
        shapes = (256, 200), (512, 360)
        timed = (times(*shape, faults) for shape in shapes for faults in ({}, {"rings": 0.02}))
        table("stack, two cores | none, s | auto, s | ratio", timed)
