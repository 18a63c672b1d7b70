"""Raw scans of a porous rod, and what `reconstruct_file` makes of them."""

import functools
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import tifffile

import dgm_tomo as dt
import phantoms

ROWS, COLUMNS, CENTER = 14, 88, 44.2
ANGLES = np.arange(100) * np.pi / 100
ROD = phantoms.rod(COLUMNS, ROWS, 3)
SCANNER = phantoms.Scanner(ANGLES, ROWS, COLUMNS, CENTER)
FAN = phantoms.Scanner(np.arange(150) * np.pi / 75, ROWS, COLUMNS, CENTER, source=240)


class Outcome(NamedTuple):
    volume: np.ndarray
    report: dict

    @property
    def made(self):
        return {entry["name"]: entry for entry in self.report["corrections"]}

    @property
    def warned(self):
        return "\n".join(self.report["warnings"])


@functools.cache
def raw(thing=ROD, scanner=SCANNER, **faults):
    return phantoms.raw_scan(thing, scanner, **faults)


def solved(scan, **options):
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore", category=dt.DgmWarning),
    ):
        output = Path(folder) / "volume.tif"
        report = dt.reconstruct_file(output=output, **scan.written(Path(folder)) | {"workers": 1} | options)
        return Outcome(tifffile.imread(output), report)


def solved_without_pilots(scan, **options):
    """Quicker, where no fault needs them."""
    with mock.patch("dgm_tomo.correct.sampled.SampledRows.allows_pilots", False):
        return solved(scan, **options)


@functools.cache
def truth(thing=ROD, scanner=SCANNER):
    return raw(thing, scanner).scale * scanner.truth(thing)


@functools.cache
def _clean_volume(thing, scanner):
    return solved_without_pilots(raw(thing, scanner), correct="none").volume


def loss(volume, thing=ROD, scanner=SCANNER, moved=False):
    """In dB below the sound scan, without the end slices."""
    right = truth(thing, scanner)
    volume = phantoms.registered(volume, right) if moved else volume
    clean, found = (phantoms.psnr(v[3:-3], right[3:-3]) for v in (_clean_volume(thing, scanner), volume))
    return clean - found


def warnings_of(*arguments, **options):
    """Of `reconstruct`, as one text."""
    with warnings.catch_warnings(action="ignore", category=dt.DgmWarning):
        return "\n".join(dt.reconstruct(*arguments, **options).warnings)
