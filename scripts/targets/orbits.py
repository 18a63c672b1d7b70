"""Helices, leaning axes, curved detectors, laminography, the projector that serves them, and time series."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import peers
from command import run_on
from common import PENALTIES, Case, in_parallel, least_time, table, timed
from orbit_scans import CONE, OrbitScan

import dgm_tomo as dt
import phantoms

from . import Line, target

LEAN = np.radians(10)
# Each slice of a helix whose pitch is the detector's height is seen for one turn, as in the circle.
ORBITS = {
    "helix, parallel": OrbitScan("foam_3d", {"pitch": 40}, turns=3),
    "helix, cone": OrbitScan("rod", {"pitch": -40}, CONE, turns=3),
    "lean of 10°, parallel": OrbitScan("rod", {"lean": LEAN}),
    "lean of 10°, cone": OrbitScan("foam_3d", {"lean": -LEAN}, CONE),
    "lean of 3°, found": OrbitScan("foam_3d", {"lean": np.radians(3)}),
    "lean of 10°, found": OrbitScan("grains_3d", {"lean": -LEAN}),
    "curved detector, cone": OrbitScan("rod", {"curved": True}, 1.3),
    "wobbling orbit, as vectors": OrbitScan("foam_3d", {}, CONE),
}


def wobbling(scan: OrbitScan) -> tuple[np.ndarray, dict[str, Any]]:
    """The scan of a sample that moves by a few pixels across the axis and along it, and ASTRA's geometry."""
    import astra

    (rows, _, columns), angles = scan.shape, scan.angles
    across, along = 2.5 * np.sin(3 * angles), 3 * np.cos(2 * angles + 1)
    circle = astra.create_proj_geom("cone", 1, 1, rows, columns, angles, scan.source * columns, 0)
    vectors = (geometry := astra.geom_2vec(circle))["Vectors"]
    vectors[:, :6] -= np.tile(across[:, None] * vectors[:, 6:9] + along[:, None] * vectors[:, 9:], 2)
    return scan.data(across=across, along=along), geometry


def beside_the_circle(name: str, penalty: str) -> tuple[float, float]:
    scan, circle = ORBITS[name], dataclasses.replace(ORBITS[name], orbit={}, turns=1)
    data, beam = wobbling(scan) if "wobbling" in name else (scan.data(), scan.beam())
    given = [(circle.data(), circle.beam()), (data, circle.beam() if "found" in name else beam)]
    plain, own = (
        scan.psnr(dt.reconstruct(*each, penalty=penalty, correct="lean", workers=1).volume) for each in given
    )
    return plain, own


@target
def orbits() -> Iterator[Line]:
    cases = [(name, penalty) for name in ORBITS for penalty in PENALTIES]
    scores = np.reshape(in_parallel(beside_the_circle, *zip(*cases, strict=True)), (len(ORBITS), -1))
    losses = (scores[:, ::2] - scores[:, 1::2]).max(axis=1)
    rows = ([name, *own] for name, own in zip(ORBITS, scores.tolist(), strict=True))
    shown = table("Orbit | Circle, default, dB | Orbit, default | Circle, TV | Orbit, TV", rows)
    worst = list(ORBITS)[np.argmax(losses)]
    yield Line(
        "Orbits: loss against the circle, worst", losses.max(), "dB", at_most=2, detail=worst, table=shown
    )


def plate_scores(scan: OrbitScan) -> list[float]:
    """Of the best filtered backprojection, and of each penalty without and with the thickness."""
    data, columns = scan.data(), scan.shape[2]
    images = peers.smoothings(peers.laminography(data, scan.beam()))
    solved = (
        dt.reconstruct(data, scan.beam(), penalty=penalty, thickness=thickness, workers=1).volume
        for thickness in (None, columns / 8)
        for penalty in PENALTIES
    )
    return [max(scan.psnr(own, 14) for own in images), *(scan.psnr(own, 14) for own in solved)]


@target
def laminography() -> Iterator[Line]:
    plates = ("plate", 30, np.inf), ("plate", 45, CONE), ("wide plate", 35, np.inf)
    scans = [
        OrbitScan(name, {"lean": np.radians(lean)}, source, photons=1e5, shape=(64, 120, 80))
        for name, lean, source in plates
    ]
    scores = np.array(in_parallel(plate_scores, scans))
    names = [f"{name}, {lean}°, {'cone' if source < np.inf else 'parallel'}" for name, lean, source in plates]
    header = "Laminography | FBP, best smoothing, dB | Default | TV | Default, with thickness | TV, too"
    shown = table(header, ([name, *own] for name, own in zip(names, scores.tolist(), strict=True)))
    gains = scores[:, 1:] - scores[:, :1]
    for k, (label, bound) in enumerate([("default", 1), ("TV", 4)] * 2):
        name = f"Laminography{', thickness given' * (k > 1)}: {label} over FBP, least"
        worst = names[np.argmin(gains[:, k])]
        yield Line(name, gains[:, k].min(), "dB", at_least=bound, detail=worst, table=shown * (k == 3))


@target
def general_projector() -> Iterator[Line]:
    size, angles = 192, np.arange(90) * np.pi / 45
    volume = phantoms.asymmetric_3d(size, size / 2).image(size, size, samples=1)

    def seconds(**orbit: Any) -> float:
        A = dt.projector(dt.ConeBeam(angles, CONE * size, 0, **orbit), size, "cone-cpu", rows=size, workers=2)
        return least_time(lambda: A.adjoint(A.forward(volume)), 3)

    share = seconds() / max(seconds(lean=lean) for lean in (0.1, 0.7))
    yield Line("A leaning cone's projector: speed over the circle's, least", share, "×", at_least=0.5)
    beam = dt.ConeBeam(angles[::9], CONE * size, 0, lean=0.6)
    ours, theirs = (
        dt.projector(beam, size, "cone-cpu", rows=size).forward(volume),
        peers.rtk_views(volume, beam),
    )
    difference = 100 * np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
    yield Line("The same: difference from RTK's projections", difference, "%", at_most=2)


@target
def long_helix() -> Iterator[Line]:
    flags = "--geometry cone --source-distance 192 --detector-distance 0 --pitch 24 --angles 0:{}"
    scans = [OrbitScan("rod", {"pitch": 24}, CONE, turns, shape=(24, 96, 64)) for turns in (3, 6, 60)]
    _, short, long = (run_on(scan.data(), flags.format(360 * scan.turns)) for scan in scans)
    yield Line(
        "A helix of 60 turns over one of 6: time",
        long.seconds / short.seconds,
        "×",
        at_most=10,
        detail=str(long),
    )
    yield Line("The same: peak memory", long.gigabytes / short.gigabytes, "×", at_most=1.3)


@target
def time_series() -> Iterator[Line]:
    case, frames = Case("shepp_logan", 384, 240, 1e4), 6
    stack = case.repeated(12)
    angles = np.concatenate([case.angles + k * np.pi for k in range(frames)])
    series = np.concatenate([stack[..., :: (-1) ** k] for k in range(frames)], axis=1)
    single = least_time(lambda: dt.reconstruct(stack, case.angles), 2)
    whole = timed(dt.reconstruct, series, angles, views_per_frame=case.views)[0]
    each = (whole - single) / (frames - 1)
    yield Line("A time series: each further frame over a single scan", each / single, "×", at_most=1)
