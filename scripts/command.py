"""The whole `dgm-tomo reconstruct` command in a process of its own: its time and peak memory. Linux only."""

import functools
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile
from common import Case, timed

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


def run(*arguments: object, workers: int = 2) -> Usage:
    """Reconstruct into a temporary folder. The arguments are the input and the flags."""
    with tempfile.TemporaryDirectory() as folder:
        flags = [*arguments, "--workers", workers, "-o", Path(folder) / "volume.tif"]
        line = [sys.executable, "-c", _MEASURED, "reconstruct", *map(str, flags)]
        seconds, done = timed(subprocess.run, line, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"the command failed: {done.stderr}")
    return Usage(seconds, int(done.stdout.split()[-1]) * 1024 / 1e9)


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
