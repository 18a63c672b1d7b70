"""Cone beam beside RTK's FDK, both on two cores."""

import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import peers
import tifffile
from command import run_on
from common import in_parallel, least_time, timed
from cone_scans import ConeScan

import dgm_tomo as dt

from . import Line, target

OBJECTS = "foam", "grains in a rod", "loose grains", "smooth"
SMALL, LARGE = (128, 180), (256, 360)  # the size, and the views


def ours(scan: ConeScan, **options: Any) -> np.ndarray:
    return dt.reconstruct(scan.data, scan.beam, correct="blur", workers=2, **options).volume


def fdk(scan: ConeScan, hann: float = 0.0) -> np.ndarray:
    return peers.fdk(scan.data, scan.scanner.angles, scan.scanner.source, hann)


@functools.cache
def warm_up() -> None:
    """Compile our loops and load RTK, so that neither is timed."""
    scan = ConeScan("smooth", 48, 60)
    ours(scan)
    ours(scan, penalty="tv")
    fdk(scan)


@functools.cache
def small_scans() -> dict[str, tuple[ConeScan, np.ndarray]]:
    """Each object's scan and true volume."""
    scans = in_parallel(lambda name: ConeScan(name, *SMALL), OBJECTS)
    return {
        scan.name: (scan, truth)
        for scan, truth in zip(scans, in_parallel(ConeScan.truth, scans), strict=True)
    }


@target
def beside_fdk() -> Iterator[Line]:
    warm_up()
    at_the_ends = []
    for name, (scan, truth) in small_scans().items():
        plain_seconds, plain = timed(fdk, scan)
        seconds, volume = timed(ours, scan)
        hann_seconds, hann = timed(fdk, scan, hann=1.0)
        unit, label = min(plain_seconds, hann_seconds), f"{scan.size}³, {name}"
        best = np.maximum(scan.scores(plain, truth), scan.scores(hann, truth))
        body, ends = scan.scores(volume, truth) - best
        at_the_ends.append(ends)
        yield Line(f"{label}: default over FDK's better filter", body, "dB", at_least=2)
        yield Line(f"{label}: default, time", seconds / unit, "FDKs", at_most=2, detail=f"{seconds:.1f} s")
        if name == "loose grains":  # they take the most steps
            seconds, volume = timed(ours, scan, penalty="tv")
            yield Line(f"{label}: TV over FDK's better filter", scan.scores(volume, truth)[0] - best[0], "dB")
            yield Line(f"{label}: TV, time", seconds / unit, "FDKs", at_most=10, detail=f"{seconds:.1f} s")
    yield Line(
        "The last voxels that every view sees: default over FDK, least", min(at_the_ends), "dB", at_least=0
    )


@target
def large_volume() -> Iterator[Line]:
    """The whole command this time, which also gives the peak memory."""
    warm_up()
    scan = ConeScan("grains in a rod", *LARGE)
    A = dt.projector(scan.beam, scan.size, "cone-cpu", rows=len(scan.data), workers=2)
    unit, usage = least_time(lambda: A.adjoint(scan.data), 2), run_on(scan.data, scan.flags)
    name, held = f"{scan.size}³, {scan.name}: the command", (scan.data.nbytes + 4 * scan.size**3) / 1e9
    yield Line(f"{name}, time", usage.seconds / unit, "back projections", at_most=6, detail=str(usage))
    ratio, detail = usage.gigabytes / held, f"{usage.gigabytes:.2f} GB"
    yield Line(f"{name}, peak memory over data and volume", ratio, "×", at_most=8, detail=detail)


@target
def slabs() -> Iterator[Line]:
    scan, truth = small_scans()["grains in a rod"]
    errors = []
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder) / "scan.tif", Path(folder) / "volume.tif"
        tifffile.imwrite(source, scan.data)
        for slab_size in None, 16:
            options: dict[str, Any] = {"layout": "sinograms", "slab_size": slab_size, "overwrite": True}
            dt.reconstruct_file(source, output, scan.beam, **options)
            errors.append(np.mean((tifffile.imread(output) - truth) ** 2, axis=(1, 2)))
    loss = 10 * np.log10(errors[1] / errors[0]).max()
    yield Line("Slabs of 16 slices: loss against the whole run, worst slice", loss, "dB", at_most=0.4)
