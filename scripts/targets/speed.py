"""The time of the whole command in seconds, and of a slice in direct passes."""

import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from command import (
    pass_seconds,
    raw_files,
    run,
    run_in_passes,
    run_on_stack,
    second_core_gain,
    seconds_of,
    warm_up,
)
from common import PENALTIES, SCANS, Case, half_turn, least_time, repeated, timed

import dgm_tomo as dt
import phantoms

from . import Line, target

SLICES, VIEWS, SIZE = 32, 720, 1024
RAW = 128, 900, 1024  # rows, views and columns


@target
def unit() -> Iterator[Line]:
    yield Line("A direct pass of 900 views × 1024 columns", 1000 * pass_seconds(*RAW[1:]), "ms", decimals=0)


@target
def raw_scan() -> Iterator[Line]:
    warm_up()
    name = "The command on a raw scan of {} rows × {} views × {} columns".format(*RAW)
    with raw_files(*RAW) as arguments:
        (one, passes), two = run_in_passes(arguments, *RAW), run(*arguments)
    yield Line(f"{name}, one core, a slice", passes, "passes", at_most=7, detail=str(one), decimals=1)
    yield Line(
        "The same, speed-up from a second core", one.seconds / two.seconds, "×", at_least=1.8, detail=str(two)
    )
    yield Line("Bare direct passes, speed-up from a second core", second_core_gain(*RAW[1:]), "×")
    with raw_files(*RAW, width=1.6) as arguments:
        one, passes = run_in_passes(arguments, *RAW)
    yield Line(
        "The same, truncated, one core, a slice", passes, "passes", at_most=16, detail=str(one), decimals=1
    )


@target
def measured_scan() -> Iterator[Line]:
    if SCANS is None:
        return
    warm_up()
    fields = "--flats", SCANS / "beads/ob_*", "--darks", SCANS / "beads/dc_*"
    usage = run(SCANS / "beads/ct5s_*", *fields, "--angles", "0:360", "--include-end")
    name = "The command on the measured scan beads, 32 rows × 376 views × 835 columns"
    yield Line(name, usage.seconds, "s", detail=str(usage), decimals=1)


@target
def binning() -> Iterator[Line]:
    warm_up()
    ratio = run_on_stack(80).seconds / run_on_stack(80, flags="--bin 2").seconds
    yield Line("The command on 80 slices at 1024²: speed-up from `--bin 2`", ratio, "×", at_least=2)


@target
def sweep() -> Iterator[Line]:
    warm_up()
    with raw_files(16, 450, 512) as arguments:
        single = run(*arguments, "--slices", "8:9").seconds
        swept = seconds_of("sweep", *arguments, "--slices", "8:9", "--center", "250:270:1")
    yield Line(
        "`sweep` over 20 centres", swept / single, "single-slice runs", at_most=3, detail=f"{swept:.1f} s"
    )


@target
def start_up() -> Iterator[Line]:
    seconds = least_time(lambda: subprocess.check_output([sys.executable, "-m", "dgm_tomo", "--help"]), 3)
    yield Line("`dgm-tomo --help`", seconds, "s", at_most=0.5)


def in_passes(name: str, bound: float, stack: np.ndarray, geometry: Any, **options: Any) -> Line:
    """A slice's share of a whole `reconstruct` on one core, in direct passes timed before and after."""
    before = pass_seconds(VIEWS, SIZE)
    seconds = timed(dt.reconstruct, stack, geometry, workers=1, **options)[0] / len(stack)
    passes = seconds / min(before, pass_seconds(VIEWS, SIZE))
    return Line(f"A slice, {name}", passes, "passes", at_most=bound, detail=f"{seconds:.2f} s", decimals=1)


def load_loops(geometry: Any, stack: np.ndarray, penalty: str) -> None:
    """Run a narrow copy of a few slices, coupled and not, so that no compiling is timed."""
    for couple in True, False:
        dt.reconstruct(stack[:8, :, ::4], geometry, penalty=penalty, couple_slices=couple, workers=1)


@target
def parallel_beam() -> Iterator[Line]:
    for photons, penalty, bound in (1e4, "nonneg", 4), (1e6, "nonneg", 8), (1e4, "tv", 25):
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
    yield in_passes(f"{case.dose}, default, loose grains", 8, stack, case.angles)


@target
def fan_beam() -> Iterator[Line]:
    angles, source = half_turn(VIEWS, 360), 3.0 * SIZE
    exact = phantoms.shepp_logan(SIZE).integrals(phantoms.fan_rays(angles, SIZE, source), 2)
    stack = repeated(exact, 1e4, SLICES)
    load_loops(dt.FanBeam(angles, source / 4, 0), stack, "nonneg")
    yield in_passes("10⁴ photons, default, fan beam", 8, stack, dt.FanBeam(angles, source, 0))
