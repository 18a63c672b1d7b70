"""Simulated raw scans, sound or faulty, and their scores after `reconstruct_file`."""

import dataclasses
import functools
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from common import default_instrument, half_turn
from findings import Findings, solve

import phantoms

SEED = 11
END_SLICES = 3  # left out of each score: a tilt or a rise takes their rays off the detector

# From a scanner to keywords of `reconstruct_file` that its user gets wrong.
Mistake = Callable[[phantoms.Scanner], dict[str, Any]]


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
    aside: float = 0.0  # the object's distance from the axis, likewise
    height: float = 1.0  # of the object's field, in detector heights; rods are longer in any case
    above: float = 0.0  # its place from the middle row, likewise
    cone: bool = False
    flats: bool = True
    darks: bool = True
    instrument: phantoms.Instrument | None = None  # or the benchmarks' default

    @property
    def thing(self) -> phantoms.Ellipsoids:
        size = self.width * self.columns
        if self.name == "asymmetric_3d":
            thing = phantoms.asymmetric_3d(size, max(2 * self.rows, size / 3))
        else:
            thing = getattr(phantoms, self.name)(size, self.height * self.rows, SEED + self.views)
        aside = self.aside * self.columns
        return thing.moved(aside * np.cos(self.views), aside * np.sin(self.views), self.above * self.rows)

    @property
    def scanner(self) -> phantoms.Scanner:
        center, angles = self.axis * self.columns - 0.2, half_turn(self.views, self.arc)
        return phantoms.Scanner(
            angles, self.rows, self.columns, center, self.source * self.columns, cone=self.cone
        )

    def scan(self, **faults: Any) -> phantoms.RawScan:
        """The raw scan, with these faults of `phantoms.raw_scan`."""
        instrument = self.instrument or default_instrument()
        faults |= {"no_flats": not self.flats, "no_darks": not self.darks}
        return phantoms.raw_scan(self.thing, self.scanner, self.photons, 2.0, SEED, instrument, **faults)


@dataclass(frozen=True)
class Outcome:
    """A run's PSNR against the truth, and what it found. A refused scan scores zero."""

    psnr: float
    found: Findings


def solve_files(scan: phantoms.RawScan, **options: Any) -> tuple[np.ndarray, Findings]:
    """What `reconstruct_file` makes of the scan's files."""
    with tempfile.TemporaryDirectory() as folder:
        return solve(**scan.written(Path(folder)) | options)


@functools.lru_cache(16)
def _truth(setup: Setup, size: int) -> np.ndarray:
    return setup.scanner.truth(setup.thing, size)


def outcome(
    setup: Setup, faults: dict[str, Any], correct: str = "auto", mistake: Mistake | None = None
) -> Outcome:
    """Simulate a scan with these faults of `phantoms.raw_scan`, reconstruct it on one core, and score it."""
    scan = setup.scan(**faults)
    options = {"center": setup.scanner.center} if setup.arc < 180 else {}
    if mistake:
        options |= mistake(scan.scanner)
    if correct == "none":
        scan = dataclasses.replace(scan, flats_after=None)
    volume, found = solve_files(scan, correct=correct, **options)
    if not volume.size:
        return Outcome(0.0, found)
    truth = scan.scale * _truth(setup, volume.shape[-1])
    if faults.keys() & {"jitter", "jump", "drift", "rise"}:
        volume = phantoms.registered(volume, truth)
    if "hardening" in faults:  # no scan tells which energy's attenuation is wanted
        volume *= np.sum(volume * truth) / np.sum(volume**2)
    body = np.s_[END_SLICES:-END_SLICES] if setup.rows > 8 else np.s_[:]
    return Outcome(phantoms.psnr(volume[body], truth[body]), found)


def auto_and_none(setup: Setup) -> tuple[Outcome, float]:
    """A sound scan's outcome, and its PSNR under `--correct none`. Only a corrected scan is run twice."""
    auto = outcome(setup, {})
    return auto, outcome(setup, {}, "none").psnr if auto.found.corrections else auto.psnr
