"""The detector's model, through the command's defaults: sharpness, harm, true values, and bands."""

import dataclasses
import functools
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import peers
import tifffile
from common import PENALTIES, default_instrument, half_turn, in_parallel, solve_centred, table
from scipy.ndimage import binary_erosion, distance_transform_edt, gaussian_filter, median_filter

import dgm_tomo as dt
import phantoms
from phantoms import psnr

from . import Line, target

SIZE, ROWS = 160, 16
BODY = np.s_[3:-3]  # the slices that are scored
# The object, the views, the photons, and the blur before and after the counting.
BLURRED = [
    ("rod", 240, 5e3, 0.8, 0),
    ("grains_3d", 180, 5e3, 0, 0.8),
    ("foam_3d", 240, 1e5, 0, 0.8),
    ("rod", 240, 5e3, 0, 1.2),
    ("foam_3d", 180, 2e4, 1.2, 0),
    ("grains_3d", 240, 3e5, 1.0, 0),
    ("rod", 240, 5e3, 1.5, 0),
    ("foam_3d", 240, 5e4, 0, 1.5),
]
# The object, the views and the photons.
WEIGHED = [
    ("tube", 60, 1e4),
    ("rod", 240, 1e3),
    ("foam_3d", 60, 5e3),
    ("foam_3d", 180, 1e3),
    ("grains_3d", 60, 5e3),
    ("grains_3d", 240, 1e5),
]


@functools.cache
def exact(name: str, views: int, rows: int = ROWS) -> tuple[np.ndarray, np.ndarray]:
    """The true volume and its sinograms."""
    if name == "soft lumps":
        return phantoms.soft_lumps(SIZE, rows, half_turn(views))
    scanner = phantoms.Scanner(half_turn(views), rows, SIZE)
    if name == "soft lumps in a tube":
        wall = phantoms.Ellipsoids(phantoms.tube(SIZE, rows).parts[:2])
        truth, sinograms = exact("soft lumps", views, rows)
        return truth + scanner.truth(wall), sinograms + scanner.traced(wall)
    thing = getattr(phantoms, name)(SIZE, rows, 23)
    return scanner.truth(thing), scanner.traced(thing)


def measured(name: str, views: int, photons: float, **flaws: Any) -> np.ndarray:
    return dataclasses.replace(default_instrument(), **flaws).measured(exact(name, views)[1], photons, seed=3)


def by_the_command(sinograms: np.ndarray, **options: Any) -> tuple[np.ndarray, float]:
    """The volume under the defaults for files, and the blur that was undone."""
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder) / "scan.tif", Path(folder) / "volume.tif"
        tifffile.imwrite(paths[0], sinograms, photometric="minisblack")
        report = dt.reconstruct_file(*paths, "0:180", layout="sinograms", workers=1, **options)
        return tifffile.imread(paths[1]), report["detector"]["blur"]


def overshoot(volume: np.ndarray, truth: np.ndarray) -> float:
    """The most by which the commonest material's mean at any depth from its edge exceeds that inside."""
    levels, counts = np.unique(truth[truth > 0].round(3), return_counts=True)
    depths = distance_transform_edt(truth.round(3) == levels[counts.argmax()])[BODY].round()
    shells = [volume[BODY][depths == depth].mean() for depth in (1, 2, 3)]
    return float(max(shells) / volume[BODY][depths > 3].mean() - 1)


def blurred_scores(name: str, views: int, photons: float, before: float, after: float) -> dict[str, float]:
    truth, sinograms = (
        exact(name, views)[0],
        measured(name, views, photons, blur_before=before, blur_after=after),
    )
    direct = np.array([peers.fbp(dt.prepare.subtract_air(row), half_turn(views)) for row in sinograms])
    scores = {
        method: max(psnr(volume[BODY], truth[BODY]) for volume in volumes)
        for method, volumes in (
            ("FBP", peers.smoothings(direct)),
            ("Wiener", peers.wieners(direct, before + after)),
        )
    }
    for penalty in PENALTIES:
        volume, scores["width"] = by_the_command(sinograms, penalty=penalty)
        scores[penalty], scores[f"{penalty} overshoot"] = (
            psnr(volume[BODY], truth[BODY]),
            overshoot(volume, truth),
        )
    return scores


@target
def sharpness() -> Iterator[Line]:
    scores = in_parallel(blurred_scores, *zip(*BLURRED, strict=True))
    names = [
        f"{name}, {photons:g} photons, σ = {before + after} {'before' if before else 'after'}"
        for name, _, photons, before, after in BLURRED
    ]
    for penalty, bound in ("nonneg", 2), ("tv", 4):
        leads = [own[penalty] - own["FBP"] for own in scores]
        name = f"Blurred scans: {PENALTIES[penalty]} over FBP's best smoothing, least"
        yield Line(name, min(leads), "dB", at_least=bound, detail=names[np.argmin(leads)])
    rows = (
        [name, f"{own['width']:.2f}", *(own[method] for method in ("FBP", "Wiener", *PENALTIES))]
        for name, own in zip(names, scores, strict=True)
    )
    header = "Scan | Blur found | FBP, best smoothing, dB | FBP, best Wiener filter | Default | TV"
    worst = 100 * max(own[f"{penalty} overshoot"] for own in scores for penalty in PENALTIES)
    yield Line("Blurred scans: overshoot of edges, worst", worst, "%", at_most=10, table=table(header, rows))


SHARP = {"blur_before": 0, "blur_after": 0}
# Scans that a blur in A could harm.
UNBLURRED: dict[str, Callable[[], tuple[str, np.ndarray]]] = {
    "a sharp detector": lambda: ("rod", measured("rod", 180, 1e4, **SHARP)),
    "a sharp detector and fine grains": lambda: ("grains_3d", measured("grains_3d", 180, 1e5, **SHARP)),
    "a soft object": lambda: ("soft lumps", measured("soft lumps", 180, 1e4, **SHARP)),
    "a soft object, little noise": lambda: ("soft lumps", measured("soft lumps", 180, 1e6, **SHARP)),
    "a soft object in a tube": lambda: (name := "soft lumps in a tube", measured(name, 180, 1e4, **SHARP)),
    "fringes": lambda: ("foam_3d", measured("foam_3d", 180, 1e4, fringes=1.0)),
    "a median filter": lambda: ("rod", median_filter(measured("rod", 180, 1e4, **SHARP), (3, 1, 3))),
    "a filter along rows": lambda: ("rod", gaussian_filter(measured("rod", 180, 1e3, **SHARP), (0, 0, 1))),
}


def cost_of_blur(case: str, penalty: str) -> tuple[float, float]:
    """What `auto` loses against `auto,-blur` in dB, and the width that it found."""
    name, sinograms = UNBLURRED[case]()
    truth, (volume, width) = exact(name, 180)[0][BODY], by_the_command(sinograms, penalty=penalty)
    without = by_the_command(sinograms, penalty=penalty, correct="auto,-blur")[0] if width else volume
    return psnr(without[BODY], truth) - psnr(volume[BODY], truth), width


@target
def harm() -> Iterator[Line]:
    cases = [(case, penalty) for case in UNBLURRED for penalty in PENALTIES]
    costs, widths = zip(*in_parallel(cost_of_blur, *zip(*cases, strict=True)), strict=True)
    found = (
        f"{case}, {PENALTIES[penalty]}: σ = {width}, {cost:+.2f} dB"
        for (case, penalty), cost, width in zip(cases, costs, widths, strict=True)
        if width
    )
    name = "Sharp, soft, fringed and filtered scans: loss from `blur`, worst"
    yield Line(name, max(costs), "dB", at_most=0.2, detail="; ".join(found))


def value_errors(name: str, views: int, photons: float, penalty: str) -> tuple[float, float]:
    """In %: of the total, and of the worst region's mean. A region is a material away from its edges.

    The beam has one energy and no scatter here, as those change what the true value is.
    """
    truth = exact(name, views)[0]
    volume = by_the_command(measured(name, views, photons, hardening=1, scatter=0), penalty=penalty)[0][BODY]
    errors, levels = [], truth.round(3)
    for level, count in zip(*np.unique(levels, return_counts=True), strict=True):
        if count > 500 and (region := binary_erosion(levels == level, iterations=2)[BODY]).sum() > 200:
            errors.append(abs(volume[region].mean() - level) / (level or truth.max()))
    return 100 * abs(volume.sum() / truth[BODY].sum() - 1), 100 * max(errors)


@target
def true_values() -> Iterator[Line]:
    for penalty, label in PENALTIES.items():
        errors = np.array(in_parallel(value_errors, *zip(*WEIGHED, strict=True), [penalty] * len(WEIGHED)))
        for what, own in zip(("the total", "a region's mean"), errors.T, strict=True):
            name, views, photons = WEIGHED[own.argmax()]
            detail = f"{name}, {views} views, {photons:g} photons"
            yield Line(f"Error of {what}, {label}, worst", own.max(), "%", at_most=2, detail=detail)


def largest_step_in_noise(coupled: bool, photons: float) -> float:
    """The largest change of the noise from three slices to the next three, in %, in an even rod."""
    truth, sinograms = (np.repeat(part[ROWS // 2, None], 100, axis=0) for part in exact("rod", 120))
    volume = by_the_command(default_instrument().measured(sinograms, photons), couple_slices=coupled)[0]
    inside = binary_erosion(truth[0].round(3) == 1, iterations=3)
    noise = np.convolve(volume[6:-6, inside].std(axis=1), np.ones(3), "valid")
    return 100 * float(np.max(np.maximum(noise[3:] / noise[:-3], noise[:-3] / noise[3:])) - 1)


def loss_from_sharing(name: str, penalty: str) -> float:
    """The most that one of 24 alike slices at 300 photons loses in a stack, against being solved alone."""
    truth, sinogram = (part[ROWS // 2] for part in exact(name, 180))
    stack = np.stack([phantoms.photon_noise(sinogram, 300, seed=seed) for seed in range(24)])
    together = solve_centred(stack, half_turn(180), penalty=penalty, couple_slices=False).volume
    alone = (solve_centred(own, half_turn(180), penalty=penalty).volume for own in stack)
    return max(psnr(own, truth) - psnr(shared, truth) for own, shared in zip(alone, together, strict=True))


@target
def one_volume() -> Iterator[Line]:
    for coupled in True, False:
        steps = in_parallel(largest_step_in_noise, [coupled] * 2, [1e3, 3e4])
        name = f"100 alike slices, {'' if coupled else 'un'}coupled: largest step in the noise along the axis"
        yield Line(name, max(steps), "%", decimals=0)
    losses = in_parallel(loss_from_sharing, ["rod", "rod", "grains_3d", "grains_3d"], [*PENALTIES] * 2)
    yield Line("Uncoupled slices that share a calibration: loss, worst", max(losses), "dB", at_most=0.5)
