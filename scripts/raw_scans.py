"""Simulated raw scans, sound or faulty, and their scores after `reconstruct_file`."""

import dataclasses
import functools
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from common import half_turn

import dgm_tomo as dt
import phantoms

SEED = 11
END_SLICES = 3  # left out of each score: a tilt or a rise takes their rays off the detector


@dataclass(frozen=True)
class Setup:
    """An object of `phantoms`, and the scanner that it stands in."""

    name: str
    columns: int
    views: int
    photons: float = 1e4
    rows: int = 16
    arc: float = 180
    source: float = np.inf  # the source's distance, in detector widths
    width: float = 1.0  # of the object's field, likewise
    axis: float = 0.5  # its place on the detector, likewise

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


@dataclass(frozen=True)
class Outcome:
    """A run's PSNR against the truth, the names of its corrections, and its warnings."""

    psnr: float
    corrections: set[str]
    warnings: list[str]


def solve_files(scan: phantoms.RawScan, **options: Any) -> tuple[np.ndarray, dict[str, Any]]:
    """The volume and the report that `reconstruct_file` makes of the scan's files."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "volume.tif"
        report = dt.reconstruct_file(output=output, **scan.written(Path(folder)), **options)
        volume = tifffile.imread(output)
    return volume.reshape(-1, *volume.shape[-2:]), report


@functools.cache
def _truth(setup: Setup, size: int) -> np.ndarray:
    return setup.scanner.truth(setup.thing, size)


def outcome(setup: Setup, faults: dict[str, Any], correct: str) -> Outcome:
    """Simulate a scan with these faults of `phantoms.raw_scan`, reconstruct it on one core, and score it."""
    scan = phantoms.raw_scan(setup.thing, setup.scanner, setup.photons, seed=SEED, **faults)
    options = {"center": setup.scanner.center} if setup.arc < 180 else {}
    if correct == "none":
        scan = dataclasses.replace(scan, flats_after=None)
    volume, report = solve_files(scan, correct=correct, workers=1, **options)
    truth = scan.scale * _truth(setup, volume.shape[-1])
    if faults.keys() & {"jitter", "jump", "drift", "rise"}:
        volume = phantoms.registered(volume, truth)
    if "hardening" in faults:  # no scan tells which energy's attenuation is wanted
        volume *= np.sum(volume * truth) / np.sum(volume**2)
    body = np.s_[END_SLICES:-END_SLICES] if setup.rows > 8 else np.s_[:]
    corrections = {made["name"] for made in report["corrections"]}
    return Outcome(phantoms.psnr(volume[body], truth[body]), corrections, report["warnings"])
