"""The time of the whole command in seconds, and of a slice in direct passes."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import peers
import tifffile
from command import run, run_on_stack, warm_up
from common import PENALTIES, SCANS, Case, default_instrument, half_turn, least_time, repeated, timed

import dgm_tomo as dt
import phantoms

from . import Line, target

SLICES, VIEWS, SIZE = 32, 720, 1024


def raw_frames() -> dict[str, np.ndarray]:
    """The uint16 projections, flats and darks of a rod with pores and grains, at 10⁴ photons."""
    thing, instrument = phantoms.rod(SIZE, SLICES), default_instrument()
    if instrument != phantoms.IDEAL:
        parallel = phantoms.Scanner(half_turn(VIEWS), SLICES, SIZE, center=(SIZE - 1) / 2 + 3.3)
        scan = phantoms.raw_scan(thing, parallel, instrument=instrument)
        return {name: getattr(scan, name) for name in ("projections", "flats", "darks")}
    # So far a source makes the beam parallel, and this scanner is much quicker than an ideal `raw_scan`.
    scanner = phantoms.ConeScanner(VIEWS, SLICES, SIZE, source=1e6, off_center=3.3, arc=np.pi)
    integrals = scanner.integrals(thing).swapaxes(0, 1)
    beam, random = np.ones((10, SLICES, SIZE)), np.random.default_rng(0)
    light = {"projections": np.exp(-2 * integrals / integrals.max()), "flats": beam, "darks": 0 * beam}
    return {name: random.poisson(1e4 * share + 100).astype(np.uint16) for name, share in light.items()}


@target
def raw_scan() -> Iterator[Line]:
    warm_up()
    with tempfile.TemporaryDirectory() as folder:
        paths = {name: Path(folder) / f"{name}.tif" for name in ("projections", "flats", "darks")}
        for name, frames in raw_frames().items():
            tifffile.imwrite(paths[name], frames, photometric="minisblack")
        fields = "--flats", paths["flats"], "--darks", paths["darks"]
        usage = run(paths["projections"], *fields, "--angles", "0:180")
    name = f"The command on a sound raw scan, {SLICES} rows × {VIEWS} views × {SIZE} columns"
    yield Line(name, usage.seconds, "s", detail=f"{usage.gigabytes:.1f} GB", decimals=1)


@target
def measured_scan() -> Iterator[Line]:
    if SCANS is None:
        return
    warm_up()
    fields = "--flats", SCANS / "beads/ob_*", "--darks", SCANS / "beads/dc_*"
    usage = run(SCANS / "beads/ct5s_*", *fields, "--angles", "0:360", "--include-end")
    name = "The command on the measured scan beads, 32 rows × 376 views × 835 columns"
    yield Line(name, usage.seconds, "s", detail=f"{usage.gigabytes:.1f} GB", decimals=1)


@target
def cores_and_binning() -> Iterator[Line]:
    warm_up()
    two, one, binned = run_on_stack(80), run_on_stack(80, workers=1), run_on_stack(80, flags="--bin 2")
    name, detail = "The command on 80 slices at 1024²: speed-up from", f"to {two.seconds:.1f} s"
    yield Line(f"{name} a second core", one.seconds / two.seconds, "×", at_least=1.8, detail=detail)
    yield Line(f"{name} `--bin 2`", two.seconds / binned.seconds, "×", at_least=2)


@target
def start_up() -> Iterator[Line]:
    seconds = least_time(lambda: subprocess.check_output([sys.executable, "-m", "dgm_tomo", "--help"]), 3)
    yield Line("`dgm-tomo --help`", seconds, "s", at_most=0.5)


def in_passes(name: str, bound: float, stack: np.ndarray, geometry: Any, **options: Any) -> Line:
    """A slice's share of a whole `reconstruct` on one core, in direct passes timed before and after."""
    direct_pass = peers.direct_pass(stack[0], half_turn(VIEWS))
    before = least_time(direct_pass, 9)
    seconds = timed(dt.reconstruct, stack, geometry, workers=1, **options)[0] / len(stack)
    passes = seconds / min(before, least_time(direct_pass, 9))
    return Line(f"A slice, {name}", passes, "passes", at_most=bound, detail=f"{seconds:.2f} s", decimals=1)


def load_loops(geometry: Any, stack: np.ndarray, penalty: str) -> None:
    """Run a narrow copy of a few slices, coupled and not, so that no compiling is timed."""
    for couple in True, False:
        dt.reconstruct(stack[:8, :, ::8], geometry, penalty=penalty, couple_slices=couple, workers=1)


@target
def parallel_beam() -> Iterator[Line]:
    for photons, penalty, bound in (1e4, "nonneg", 5), (1e6, "nonneg", 13), (1e4, "tv", 40):
        case = Case("shepp_logan", SIZE, VIEWS, photons)
        stack, name = case.repeated(SLICES), f"{case.dose}, {PENALTIES[penalty]}"
        load_loops(case.angles, stack, penalty)
        coupled = in_passes(name, bound, stack, case.angles, penalty=penalty)
        uncoupled = in_passes(
            f"{name}, uncoupled", bound, stack, case.angles, penalty=penalty, couple_slices=False
        )
        yield from (coupled, uncoupled)
        assert coupled.value and uncoupled.value
        yield Line(f"Time coupled over uncoupled, {name}", coupled.value / uncoupled.value, "×", at_most=1.3)


@target
def sparse_object() -> Iterator[Line]:
    case = Case("grains", SIZE, VIEWS, 1e4)
    stack = case.repeated(SLICES)
    yield in_passes(f"{case.dose}, default, loose grains", 5, stack, case.angles)


@target
def fan_beam() -> Iterator[Line]:
    angles, source = half_turn(VIEWS, 360), 3.0 * SIZE
    exact = phantoms.shepp_logan(SIZE).integrals(phantoms.fan_rays(angles, SIZE, source), 2)
    stack = repeated(exact, 1e4, SLICES)
    load_loops(dt.FanBeam(angles, source / 8, 0), stack, "nonneg")
    yield in_passes("10⁴ photons, default, fan beam", 5, stack, dt.FanBeam(angles, source, 0))
