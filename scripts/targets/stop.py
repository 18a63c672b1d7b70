"""The automatic stop, against the best iterate in hindsight."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from common import PENALTIES, Case, best_in_hindsight, blur_of, in_parallel, solve_centred

from phantoms import psnr

from . import Line, target

OBJECTS = [("shepp_logan", 400), ("asymmetric", 280), ("foam", 208), ("grains", 176), ("moon", 216)]
SCANS = [(30, 3e4), (45, 500), (64, 1e6), (100, 2e3), (150, 1e5), (360, 1e4), (450, 1e6), (600, 1e3)]
FULL_ARCS = [
    # The hardest cases known, for TV and for the default penalty.
    Case("shepp_logan", 320, 600, 1e6),
    Case("shepp_logan", 320, 30, 1e3),
    # Each object in every third scan.
    *(Case(*thing, *scan) for k, thing in enumerate(OBJECTS) for scan in SCANS[k % 3 :: 3]),
]
SHORT_ARCS = [
    Case(*thing, *scan)
    for thing in [("shepp_logan", 224), ("moon", 216)]
    for scan in [(90, 3e3, 45), (120, 3e4, 60), (75, 1e4, 75)]
]
CHANGING_STACKS = [
    Case("asymmetric_3d", 224, 400, 3e5),
    Case("grains_3d", 240, 240, 1e4),
    Case("foam_3d", 288, 60, 3e3),
    Case("grains_3d", 240, 90, 1e5),
    Case("asymmetric_3d", 224, 150, 1e3),
]
SCORED_ROWS = 1, 6, 11, 12  # of 16: each lies at another place in its block of eight
ALIKE_STACKS = [
    Case("shepp_logan", 512, 360, 1e4),
    Case("grains", 256, 360, 1e3),
    Case("foam", 256, 60, 1e5),
]
UNRELATED_SLICES = [
    Case(name, 256, 180, photons)
    for photons in (1e4, 1.3e4, 1e6)
    for name in ("shepp_logan", "foam", "grains", "camera", "sparse pores", "asymmetric")
]


def slice_losses(case: Case) -> dict[str, float]:
    sinogram, losses = case.sinogram(), {}
    for penalty in PENALTIES:
        result = solve_centred(sinogram, case.angles, penalty=penalty)
        best = best_in_hindsight(sinogram, case.angles, case.truth, penalty, blur_of(result))
        losses[penalty] = best - psnr(result.volume, case.truth)
    return losses


@target
def single_slices() -> Iterator[Line]:
    for arc, cases, mean, worst in ("Full arc", FULL_ARCS, 0.5, 1.2), ("45° to 75°", SHORT_ARCS, None, None):
        results = in_parallel(slice_losses, cases)
        for penalty, label in PENALTIES.items():
            losses = [result[penalty] for result in results]
            name, case = f"{arc}, {label}: loss at the stop", cases[np.argmax(losses)]
            yield Line(f"{name}, mean", float(np.mean(losses)), "dB", at_most=mean)
            yield Line(f"{name}, worst", max(losses), "dB", at_most=worst, detail=str(case))


def stack_losses(case: Case) -> dict[str, list[float]]:
    (truth, stack), losses = case.stack(16), {}
    for penalty in PENALTIES:
        result = solve_centred(stack, case.angles, penalty=penalty, couple_slices=False)
        losses[penalty] = [
            best_in_hindsight(stack[k], case.angles, truth[k], penalty, blur_of(result))
            - psnr(result.volume[k], truth[k])
            for k in SCORED_ROWS
        ]
    return losses


@target
def changing_stacks() -> Iterator[Line]:
    results = in_parallel(stack_losses, CHANGING_STACKS)
    for penalty, bound in ("nonneg", 0.15), ("tv", 0.3):
        losses = np.array([result[penalty] for result in results])
        name = f"Uncoupled stacks, {PENALTIES[penalty]}: loss at the stop, mean"
        yield Line(name, losses.mean(), "dB", at_most=bound, detail=f"worst {losses.max():.2f} dB")


def loss_among_unrelated(penalty: str) -> float:
    """The most that a slice loses in a stack of other objects and doses, against being solved alone.

    No blur is undone, as a stack gets one width, and each slice alone would get its own.
    """
    cases = [UNRELATED_SLICES[k] for k in np.random.default_rng(0).permutation(len(UNRELATED_SLICES))]
    stack = np.stack([case.sinogram() / case.sinogram().max() for case in cases])
    truths = [case.truth / case.sinogram().max() for case in cases]
    angles = cases[0].angles
    together = solve_centred(stack, angles, penalty=penalty, blur=0).volume
    return max(
        psnr(solve_centred(sinogram, angles, penalty=penalty, blur=0).volume, truth) - psnr(image, truth)
        for sinogram, image, truth in zip(stack, together, truths, strict=True)
    )


@target
def unrelated_slices() -> Iterator[Line]:
    loss = max(in_parallel(loss_among_unrelated, PENALTIES))
    yield Line("Unrelated slices in one stack: loss against each alone, worst", loss, "dB", at_most=0.5)


def crossings_and_calibrations(case: Case) -> tuple[int, int]:
    """How many slices stop at their first misfit below the threshold, and how many thresholds there are."""
    slices = solve_centred(case.repeated(32), case.angles, couple_slices=False).slices
    crossings = sum(s.misfits[-1] <= s.threshold < s.misfits[:-1].min() for s in slices)
    return crossings, len({s.threshold for s in slices})


@target
def alike_slices() -> Iterator[Line]:
    crossings, calibrations = np.transpose(in_parallel(crossings_and_calibrations, ALIKE_STACKS))
    name, case = "32 alike slices: stops at a first crossing, fewest", ALIKE_STACKS[crossings.argmin()]
    yield Line(name, crossings.min(), at_least=30, detail=str(case), decimals=0)
    name, case = "32 alike slices: calibrations, most", ALIKE_STACKS[calibrations.argmax()]
    yield Line(name, calibrations.max(), at_most=8, detail=str(case), decimals=0)


@target
def iterations() -> Iterator[Line]:
    case = Case("shepp_logan", 256, 180, 1e4)
    variants: dict[str, dict[str, Any]] = {
        "plain": {"accelerate": False, "precondition": False},
        "accelerated": {"precondition": False},
        "accelerated and weighted": {},
    }
    for name, options in variants.items():
        result = solve_centred(case.sinogram(), case.angles, **options)
        detail = f"{psnr(result.volume, case.truth):.1f} dB"
        yield Line(f"Iterations to the stop, {name}", result.slices[0].iterations, detail=detail, decimals=0)
