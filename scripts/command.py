"""The whole `dgm-tomo reconstruct` command in a process of its own: its time and peak memory. Linux only."""

import contextlib
import functools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile
from common import Case, default_instrument, half_turn, least_time, timed
from peers import direct_pass

import phantoms

# Runs the command, then prints the kernel's high-water mark, which unlike getrusage leaves out the parent's.
_MEASURED = """
import runpy
try:
    runpy.run_module("dgm_tomo", run_name="__main__")
finally:
    print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


@dataclass(frozen=True)
class Usage:
    """What a run took, with start-up and files."""

    seconds: float
    gigabytes: float
    corrections: tuple[str, ...]

    def __str__(self) -> str:
        made = ", ".join(self.corrections) or "nothing"
        return f"{self.seconds:.0f} s, {self.gigabytes:.1f} GB; corrected: {made}"


def run(*arguments: object, workers: int = 2) -> Usage:
    """Reconstruct into a temporary folder. The arguments are the input and the flags."""
    with tempfile.TemporaryDirectory() as folder:
        flags = [*arguments, "--workers", workers, "-o", Path(folder) / "volume.tif"]
        line = [sys.executable, "-c", _MEASURED, "reconstruct", *map(str, flags)]
        cores = sorted(os.sched_getaffinity(0))[:workers]  # a library's threads get no others
        seconds, done = timed(
            subprocess.run,
            line,
            capture_output=True,
            text=True,
            preexec_fn=lambda: os.sched_setaffinity(0, cores),
        )
        if done.returncode:
            raise RuntimeError(f"the command failed: {done.stderr}")
        made = json.loads((Path(folder) / "volume.json").read_text())["corrections"]
    return Usage(seconds, int(done.stdout.split()[-1]) * 1024 / 1e9, tuple(own["name"] for own in made))


def seconds_of(*arguments: object) -> float:
    """The time of any subcommand that takes an output."""
    with tempfile.TemporaryDirectory() as folder:
        line = [sys.executable, "-m", "dgm_tomo", *map(str, arguments), "-o", f"{folder}/volume.tif"]
        return timed(subprocess.run, line, capture_output=True, check=True)[0]


def run_on(sinograms: np.ndarray, flags: str, workers: int = 2) -> Usage:
    """Reconstruct line integrals from a TIFF file."""
    with tempfile.TemporaryDirectory() as folder:
        tifffile.imwrite(path := Path(folder) / "sinograms.tif", sinograms, photometric="minisblack")
        return run(path, "--layout", "sinograms", *flags.split(), workers=workers)


def run_on_stack(slices: int, flags: str = "", size: int = 1024, views: int = 720, workers: int = 2) -> Usage:
    """Reconstruct Shepp-Logan slices at 10⁴ photons. Targets that need the same run share it."""
    return _run_once(Case("shepp_logan", size, views, 1e4), slices, flags, workers)


@functools.cache
def _run_once(case: Case, slices: int, flags: str, workers: int) -> Usage:
    return run_on(case.repeated(slices), f"--angles 0:180 {flags}", workers)


def warm_up() -> None:
    """Compile the loops of a parallel-beam run, which takes time and memory that no later run needs."""
    run_on_stack(16, size=256, views=180)
    run_on_stack(16, "--penalty tv --blur 0.7", size=256, views=180)


class _TracedScanner(phantoms.Scanner):
    integrals = phantoms.Scanner.traced  # many times quicker


@contextlib.contextmanager
def raw_files(rows: int, views: int, columns: int, width: float = 1) -> Iterator[list[object]]:
    """The command's arguments for a foam's uint16 projections, with rings. `width` is in detector widths."""
    scanner = _TracedScanner(half_turn(views), rows, columns, center=(columns - 1) / 2 + 3.3)
    thing = phantoms.foam_3d(width * columns, rows)
    with tempfile.TemporaryDirectory() as folder:
        scan = phantoms.raw_scan(thing, scanner, 2e4, instrument=default_instrument(), rings=0.008)
        paths = scan.written(Path(folder))
        del scan
        yield [paths["input"], "--flats", paths["flats"], "--darks", paths["darks"], "--angles", "0:180"]


def pass_seconds(views: int, columns: int) -> float:
    """The time of one direct pass."""
    sinogram = np.random.default_rng(0).random((views, columns), np.float32)
    return least_time(direct_pass(sinogram, half_turn(views)), 9)


def second_core_gain(views: int, columns: int) -> float:
    """How much a second core speeds up bare direct passes. It is well under 2 if both share hardware."""
    sinogram = np.random.default_rng(0).random((views, columns), np.float32)
    passes = [direct_pass(sinogram, half_turn(views)) for _ in range(2)]

    def seconds(threads: int) -> float:
        with ThreadPoolExecutor(threads) as pool:
            return timed(lambda: list(pool.map(lambda own: [own() for _ in range(10)], passes)))[0]

    return float(np.median([seconds(1) / seconds(2) for _ in range(5)]))


def run_in_passes(arguments: list[object], rows: int, views: int, columns: int) -> tuple[Usage, float]:
    """A run on one core, and its time for each slice in direct passes, which are timed before and after."""
    before, usage = pass_seconds(views, columns), run(*arguments, workers=1)
    return usage, usage.seconds / rows / min(before, pass_seconds(views, columns))
