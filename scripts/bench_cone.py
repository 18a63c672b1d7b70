"""Cone beam beside RTK's FDK, on objects longer than the detector with exact line integrals.

Arguments choose among 128, 256, faults, memory and large. All but the last run by default.
"""

import dataclasses
import functools
import math
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from bench_volumes import run
from common import table, timed
from peers import fdk

import dgm_tomo as dt
import phantoms

_SOURCE = 2.93  # widths of the detector from the axis: a half angle of 10°


def long_object(name: str, size: int, rows: int) -> phantoms.Ellipsoids:
    if name == "smooth":
        return phantoms.asymmetric_3d(size, 2 * rows)
    if name == "foam":
        return phantoms.foam_3d(size, 1.3 * rows, seed=3)
    grains = phantoms.grains_3d(size, 1.3 * rows, seed=3)
    if name == "loose grains":
        return grains
    rod = phantoms.Ellipsoid(0.5, (0, 0, 0), (0.47 * size, 0.47 * size, 100 * size))
    return phantoms.Ellipsoids([rod, *grains.parts])


class Case:
    def __init__(self, name: str, size: int, views: int, rows: int | None = None, **faults: float) -> None:
        self.size, self.thing = size, long_object(name, size, rows or size)
        self.scanner = phantoms.ConeScanner(
            views, rows or size, size, _SOURCE * max(size, rows or 0), **faults
        )
        self.data = phantoms.photon_noise(self.scanner.integrals(self.thing) * (2 / size), 1e4)
        self.beam = dt.ConeBeam(self.scanner.angles, self.scanner.source, 0)
        self.flags = (
            "--angles 0:360 --layout sinograms --geometry cone --detector-distance 0 "
            f"--source-distance {self.scanner.source}"
        )

    @functools.cached_property
    def truth(self) -> np.ndarray:
        return self.scanner.truth(self.thing).astype(np.float32) * (2 / self.size)

    def ours(self, **options: Any) -> np.ndarray:
        return dt.reconstruct(self.data, self.beam, **options).volume

    def theirs(self, hann: float = 0.0) -> np.ndarray:
        return fdk(self.data, self.scanner.angles, self.scanner.source, hann)

    def scores(self, volume: np.ndarray) -> np.ndarray:
        """PSNR in the body, and in the last four slices' worth of voxels that every view sees."""
        rows, source = len(volume), self.scanner.source
        radius = np.hypot(*(np.indices(volume.shape[1:]) - (self.size - 1) / 2))
        level, heights = (rows - 1) / 2 + self.scanner.off_level, np.arange(rows)[:, None, None]
        cast = level + (heights - level) / (1 - radius / source)
        margin, inside = np.minimum(cast, rows - 1 - cast), radius < 0.48 * self.size
        squares, peak = (volume - self.truth) ** 2, np.ptp(self.truth)
        parts = inside & (margin >= 4), inside & (margin >= 0) & (margin < 4)
        return np.array([10 * math.log10(peak**2 / squares[part].mean()) for part in parts])


def beside_fdk(size: int, views: int, names: tuple[str, ...]) -> Iterator[list[object]]:
    for name in names:
        case = Case(name, size, views)
        rounds = [[timed(call) for call in (case.theirs, case.ours)] for _ in range(3 if size < 200 else 1)]
        theirs, ours = (min(each[k][0] for each in rounds) for k in (0, 1))
        tv_seconds, tv = timed(case.ours, penalty="tv")
        scores = map(case.scores, (rounds[0][0][1], case.theirs(hann=1.0), rounds[0][1][1], tv))
        cells = (f"{body:.1f}, {last:.1f}" for body, last in scores)
        yield [f"{size}³, {name}", *cells, theirs, ours / theirs, tv_seconds / theirs]


def faults(folder: Path, name: str, size: int = 128, views: int = 180) -> list[object]:
    def from_files(case: Case, **options: Any) -> tuple[np.ndarray, dict]:
        tifffile.imwrite(folder / "in.tif", case.data)
        options |= {"layout": "sinograms", "overwrite": True}
        report = dt.reconstruct_file(folder / "in.tif", folder / "out.tif", case.beam, **options)
        return tifffile.imread(folder / "out.tif"), report

    clean = Case(name, size, views)
    whole, look = from_files(clean)[0], slice(size // 8, size // 8 + 4)
    chosen, truth = from_files(clean, slices=look)[0], clean.truth[look]
    few = phantoms.psnr(whole[look], truth) - phantoms.psnr(chosen, truth)
    slabs = from_files(clean, slab_size=16)[0]
    errors = [np.mean((volume - clean.truth) ** 2, axis=(1, 2)) for volume in (whole, slabs)]
    rolled, raised = Case(name, size, views, roll=np.radians(4)), Case(name, size, views, off_level=14)
    (upright, with_roll), (level, with_level) = from_files(rolled), from_files(raised)
    roll = next((made["size"] for made in with_roll["corrections"] if made["name"] == "tilt"), 0.0)
    row, body = with_level["guesses"]["middle_row"]["value"] - (size - 1) / 2, clean.scores(whole)[0]
    return [
        *(name, few, float(10 * np.log10(errors[1] / errors[0]).max())),
        *(roll, body - rolled.scores(upright)[0], row, body - raised.scores(level)[0]),
    ]


def whole_command(folder: Path, size: int, views: int, rows: int, capped: bool = False) -> list[object]:
    """A capped run has a quarter of the data and the volume together, and is killed and resumed."""
    case, seconds = Case("smooth", size, views, rows), 0.0
    tifffile.imwrite(folder / "in.tif", case.data)
    total = case.data.nbytes + 4 * rows * size**2
    cap = f" --max-memory {total // 4_000_000}M --resume" * capped
    if capped:
        seconds = timed(killed_after_a_slab, folder, case.flags + cap)[0]
    more, peak = run(folder, case.flags + cap)
    look = slice(rows // 2 - 2, rows // 2 + 2)
    middle = dataclasses.replace(case.scanner, rows=4).truth(case.thing) * (2 / size)
    score = phantoms.psnr(tifffile.memmap(folder / "out.tif")[look], middle)
    return [
        f"{rows} × {views} × {size}",
        total / 1e9,
        total / 4e9 if capped else "",
        seconds + more,
        peak,
        score,
    ]


def killed_after_a_slab(folder: Path, flags: str) -> None:
    line = [
        sys.executable,
        "-m",
        "dgm_tomo",
        "reconstruct",
        "in.tif",
        "-o",
        "out.tif",
        "--overwrite",
        *flags.split(),
    ]
    with subprocess.Popen(line, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not any(folder.glob("*.partial/*/slab-*.json")):
            time.sleep(0.5)
        process.kill()


if __name__ == "__main__":
    chosen = sys.argv[1:] or ["128", "256", "faults", "memory"]
    objects = "foam", "grains in a rod", "loose grains", "smooth"
    warnings.simplefilter("default", dt.DgmWarning)
    for penalty in "nonneg", "tv":  # compiles
        Case("smooth", 48, 60).ours(penalty=penalty)
    if {"128", "256"} & set(chosen):
        Case("smooth", 48, 60).theirs()  # loads RTK
    for size, views in (128, 180), (256, 360):
        if str(size) in chosen:
            header = (
                "dB: body, last seen | FDK | FDK, Hann | default | TV | FDK, s | default, FDKs | TV, FDKs"
            )
            table(header, beside_fdk(size, views, objects if size < 200 else objects[:2]))
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        header = (
            "rows × views × columns | data and volume, GB | cap | seconds | peak memory | dB, middle slices"
        )
        if "faults" in chosen:
            table(
                "dB lost | four `--slices` | slabs of 16, worst slice | roll of 4°: found | lost "
                "| source 14 rows off: found | lost",
                (faults(folder, name) for name in objects),
            )
        if "memory" in chosen:
            table(header, [whole_command(folder, 512, 40, 1536, capped=True)])
        if "large" in chosen:
            table(header, [whole_command(folder, 512, 720, 512)])
