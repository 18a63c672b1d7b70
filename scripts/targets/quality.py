"""Image quality beside svmbir and filtered backprojection, and the accuracy of the centre."""

import functools
from collections import defaultdict
from collections.abc import Iterator
from unittest import mock

import numpy as np
import peers
from common import PENALTIES, Case, exact_stack, half_turn, in_parallel, measured, solve_centred

import dgm_tomo as dt
import phantoms
from phantoms import psnr

from . import Line, target

# Small, as svmbir's system matrices take minutes. The one case that we lose shows that only at full size.
SLICES = [
    Case("shepp_logan", 160, 45, 1e5),
    Case("foam", 160, 60, 1e4),
    Case("grains", 160, 30, 1e4),
    Case("shepp_logan", 160, 180, 1e3),
    Case("foam", 160, 180, 500),
    Case("camera", 160, 90, 1e4),
    Case("gravel", 160, 120, 1e5),
    Case("grains", 256, 400, 1e4),
    Case("foam", 160, 120, 1e4, arc=120),
    Case("shepp_logan", 160, 120, 1e4, arc=120),
]
# Each kind of scan once, from few views at a low dose to the ample ones that suit svmbir.
STACKS = [
    Case("smooth texture", 128, 400, 1e5),
    Case("asymmetric_3d", 128, 400, 300),
    Case("grains_3d", 160, 120, 1e4),
    Case("rough texture", 128, 120, 300),
    Case("foam_3d", 128, 45, 1e3),
    Case("asymmetric_3d", 128, 45, 1e5),
]
STACK_ROWS = 16
CONVOLVED = [
    Case("shepp_logan", 320, 400, 1e4),
    Case("foam", 320, 225, 3e4),
    Case("grains", 320, 90, 1e4),
    Case("foam", 320, 60, 1e3),
    Case("gravel", 256, 240, 3e3),
]


def by_each_method(sinogram: np.ndarray, angles: np.ndarray) -> dict[str, np.ndarray]:
    images = {"FBP": peers.fbp(sinogram, angles), "svmbir": peers.svmbir(sinogram, angles)}
    return images | {name: solve_centred(sinogram, angles, penalty=name).volume for name in PENALTIES}


def slice_scores(case: Case) -> dict[str, float]:
    images = by_each_method(case.sinogram(), case.angles)
    return {method: psnr(image, case.truth) for method, image in images.items()}


def stack_scores(case: Case) -> dict[str, float]:
    """The PSNR of svmbir and of each penalty, coupled and not; then with a sheet that lies in one slice."""
    truth, stack = case.stack(STACK_ROWS, planes=4)  # with fewer, the object's edges are less exact than TV's
    sheet, middle = phantoms.foam(case.size / 2), STACK_ROWS // 2
    sheet_truth, sheet_stack = (
        truth.copy(),
        exact_stack(case.name, case.size, case.views, STACK_ROWS, 4)[1].copy(),
    )
    sheet_truth[middle] += truth.max() / 2 * sheet.image(case.size)
    sheet_stack[middle] += truth.max() / 2 * sheet.integrals(phantoms.parallel_rays(case.angles, case.size))
    sheet_stack = measured(sheet_stack, case.photons, seed=5)

    scores = {"svmbir": psnr(peers.svmbir(stack, case.angles), truth)}
    for penalty in PENALTIES:
        for method, couple in (penalty, None), (f"uncoupled {penalty}", False):
            plain, with_sheet = (
                solve_centred(data, case.angles, penalty=penalty, couple_slices=couple).volume
                for data in (stack, sheet_stack)
            )
            scores[method] = psnr(plain, truth)
            scores[f"{method}, with a sheet"] = psnr(with_sheet, sheet_truth)
            scores[f"{method}, the sheet's slice"] = psnr(with_sheet[middle], sheet_truth[middle])
    return scores


def group_scores(cases: list[Case]) -> dict[Case, dict[str, float]]:
    return {case: stack_scores(case) if case in STACKS else slice_scores(case) for case in cases}


@functools.cache
def all_scores() -> dict[Case, dict[str, float]]:
    """Each case's scores. Cases of one geometry share a process, and so svmbir's costly matrix."""
    groups = defaultdict(list)
    for case in sorted(SLICES + STACKS, key=lambda case: -case.size * case.views):  # the slowest first
        groups[case.size, case.views, case.arc].append(case)
    return {
        case: score for group in in_parallel(group_scores, groups.values()) for case, score in group.items()
    }


def leads(scores: dict[Case, dict[str, float]], method: str, over: str) -> dict[Case, float]:
    return {case: score[method] - score[over] for case, score in scores.items()}


def mean(name: str, values: dict[Case, float], at_least: float | None = None) -> Line:
    return Line(f"{name}, mean", float(np.mean(list(values.values()))), "dB", at_least=at_least)


def least(name: str, values: dict[Case, float], at_least: float | None = None) -> Line:
    case = min(values, key=values.__getitem__)
    return Line(f"{name}, least", values[case], "dB", at_least=at_least, detail=str(case))


@target
def single_slices() -> Iterator[Line]:
    scores = {case: all_scores()[case] for case in SLICES}
    tv = leads(scores, "tv", over="svmbir")
    yield mean("Slices: TV over svmbir", tv, at_least=2)
    yield least("Slices on a full arc: TV over svmbir", {c: tv[c] for c in tv if c.arc == 180}, at_least=0)
    yield mean("Slices: default over svmbir", leads(scores, "nonneg", over="svmbir"))
    yield mean("Slices: default over FBP", leads(scores, "nonneg", over="FBP"))


@target
def stacks() -> Iterator[Line]:
    scores = {case: all_scores()[case] for case in STACKS}
    tv = leads(scores, "tv", over="svmbir")
    textured = {case: tv[case] for case in tv if case.name.endswith("texture")}
    solid = {case: tv[case] for case in tv if case not in textured}
    yield mean("Stacks: TV over svmbir", tv)
    yield least("Piecewise constant stacks: TV over svmbir", solid, at_least=3)
    yield least("Textured stacks: TV over svmbir", textured, at_least=0)
    yield least("Stacks: default over svmbir", leads(scores, "nonneg", over="svmbir"), at_least=-3)
    default = {case: lead for case, lead in leads(scores, "nonneg", over="svmbir").items() if case in solid}
    yield least("Piecewise constant stacks: default over svmbir", default, at_least=0)
    yield mean(
        "Stacks: default over uncoupled", leads(scores, "nonneg", over="uncoupled nonneg"), at_least=0.7
    )
    ours = [name + part for name in PENALTIES for part in ("", ", with a sheet", ", the sheet's slice")]
    gains = {case: min(score[m] - score[f"uncoupled {m}"] for m in ours) for case, score in scores.items()}
    yield least("Stacks, also with a thin sheet: coupled over uncoupled", gains, at_least=-0.2)


def convolution_loss(case: Case, penalty: str) -> float:
    """What a slice loses in dB by steps that are convolutions. This switches them off inside the package."""
    from dgm_tomo.model import convolution

    def score() -> float:
        return psnr(solve_centred(case.sinogram(), case.angles, penalty=penalty).volume, case.truth)

    with mock.patch.object(convolution, "_LEAST_SIZE", np.inf):
        projected = score()
    return projected - score()


@target
def convolutions() -> Iterator[Line]:
    cases = [(case, penalty) for case in CONVOLVED for penalty in PENALTIES]
    losses = in_parallel(convolution_loss, *zip(*cases, strict=True))
    case, penalty = cases[np.argmax(losses)]
    detail = f"{case}, {PENALTIES[penalty]}; mean {np.mean(losses):.2f} dB"
    yield Line(
        "Steps as convolutions: loss against the projector, worst",
        max(losses),
        "dB",
        at_most=0.25,
        detail=detail,
    )


def centre_error(angles: np.ndarray, width: float, offsets: tuple[float, float]) -> float:
    """The worst of six slices of 512 columns. `width` is the object's, in detector widths."""
    errors = []
    for make in phantoms.asymmetric, phantoms.foam, phantoms.grains:
        for offset, photons in zip(offsets, (1e3, 1e5), strict=True):
            center = 255.5 + offset
            exact = make(width * 512).integrals(phantoms.parallel_rays(angles, 512, center), 2)
            errors.append(abs(dt.prepare.find_center(measured(exact, photons), angles) - center))
    return max(errors)


@target
def centre() -> Iterator[Line]:
    scans = {
        "half acquisition": (np.linspace(0, 2 * np.pi, 721), 1.6, (-204.3, 170.9)),
        "180°": (half_turn(360), 0.85, (5.3, -31.6)),
        "uneven angles": (np.sort(np.random.default_rng(0).uniform(0, np.pi, 360)), 0.85, (5.3, -31.6)),
        "truncated": (half_turn(360), 1.8, (5.3, -31.6)),
    }
    errors = in_parallel(lambda scan: centre_error(*scan), scans.values())
    yield Line(
        "Error of the centre, worst", max(errors), "px", at_most=0.25, detail=list(scans)[np.argmax(errors)]
    )
