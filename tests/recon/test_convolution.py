"""A step as a convolution is the projector's step, and coupled blocks follow one leader."""

import dataclasses
import functools
import itertools

import numpy as np
import pytest

import dgm_tomo as dt
import phantoms
from dgm_tomo.model import convolution
from dgm_tomo.model.coupling import change_between
from dgm_tomo.model.data import prepare_data, stack_slices
from dgm_tomo.model.detector import Detector
from dgm_tomo.model.problem import problem_for
from dgm_tomo.model.scan import Scan
from dgm_tomo.model.tuning import choose_tuning
from dgm_tomo.options import Options
from dgm_tomo.recon import stop
from dgm_tomo.solver.iteration import iterate
from dgm_tomo.solver.penalties import Unconstrained
from phantoms import psnr
from tests.cases import error, frozen

SIZE, CENTER = 96, 46.3


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(convolution, "_LEAST_SIZE", 0)


def half_turn(views):
    return np.arange(views) * np.pi / views


@functools.cache
def exact(views, rows=7, width=0.9, name="rod"):
    thing, scanner = (
        getattr(phantoms, name)(width * SIZE, rows),
        phantoms.Scanner(half_turn(views), rows, SIZE, CENTER),
    )
    return frozen(scanner.truth(thing)), frozen(scanner.traced(thing))


def data_of(sinograms, beam, blur, penalty="nonneg", margin=0):
    """With a `margin`, on a wider detector that sees only air there."""
    sinograms = np.pad(sinograms, ((0, 0), (0, 0), (margin, margin))).astype(np.float32)
    options = Options(penalty=penalty, center=CENTER + margin, size=SIZE, backend="fourier")
    scan = Scan(beam, sinograms.shape, options, detector=Detector(blur))
    slices = [prepare_data(scan, 0, sinogram) for sinogram in sinograms]
    slices = [dataclasses.replace(own, extent=dataclasses.replace(own.extent, size=SIZE)) for own in slices]
    changes = list(itertools.starmap(change_between, itertools.pairwise(slices)))
    return stack_slices(slices, changes) if changes else slices[0]


@pytest.mark.parametrize(
    ("views", "rows", "blur", "penalty", "pixel", "blinded"),
    [
        (180, 1, 0, "nonneg", 1, False),
        (20, 1, 0, "nonneg", 2.5, False),
        (180, 1, 0.9, "tv", 1, True),
        (180, 7, 0, "nonneg", 1, True),
        (60, 7, 1.2, "nonneg", 1, False),
        (180, 3, 0.7, "tv", 0.4, False),
    ],
)
def test_its_iterates_are_the_projectors(views, rows, blur, penalty, pixel, blinded):
    """On a detector so wide that the projector's filter, which mirrors the views, does not see their ends."""
    beam = dt.ParallelBeam(half_turn(views), pixel)
    sinograms = phantoms.photon_noise(exact(views)[1][:rows], 1e4)
    data = data_of(sinograms, beam, blur, penalty, margin=2 * SIZE)
    tuning = dataclasses.replace(choose_tuning(data), penalty_weight=0.5 / pixel if penalty == "tv" else None)
    problems = [problem_for(data, dataclasses.replace(tuning, convolves=own)) for own in (False, True)]
    assert [bool(problem.descent) for problem in problems] == [False, True]
    runs = (iterate(data.held_out.blinded(problem) if blinded else problem) for problem in problems)
    for projected, convolved in itertools.islice(zip(*runs, strict=True), 1, 9):
        assert error(convolved.x, projected.x) < 0.012


@pytest.mark.parametrize("penalty", ["nonneg", Unconstrained()], ids=["ours", "one that returns xi"])
def test_a_later_step_leaves_earlier_images_as_they_were(penalty):
    data = data_of(exact(180)[1][:3], dt.ParallelBeam(half_turn(180)), 0, penalty)
    problem = problem_for(data, dataclasses.replace(choose_tuning(data), convolves=True))
    for image, copy in [(step.x, step.x.copy()) for step in itertools.islice(iterate(problem), 6)]:
        np.testing.assert_array_equal(image, copy)


def with_and_without(monkeypatch, *arguments, **options):
    calls, real = [], convolution.Convolution.__call__
    monkeypatch.setattr(convolution.Convolution, "__call__", lambda *own: calls.append(1) or real(*own))
    quick = dt.reconstruct(*arguments, center=CENTER, backend="fourier", **options)
    monkeypatch.setattr(convolution, "_LEAST_SIZE", np.inf)
    return quick, dt.reconstruct(*arguments, center=CENTER, backend="fourier", **options), bool(calls)


@pytest.mark.parametrize(
    ("views", "width", "options"),
    [
        (180, 0.9, {"blur": 0.8}),
        (180, 0.9, {"blur": 0.8, "couple_slices": False}),
        (40, 0.9, {"penalty": "tv"}),
        (180, 1.7, {}),
    ],
)
def test_the_image_and_its_residuals_are_as_with_the_projector(views, width, options, monkeypatch):
    truth, sinograms = exact(views, width=width)
    data = phantoms.Instrument(gain_drift=0, flicker=0).measured(sinograms, 1e4)
    quick, slow, has_convolved = with_and_without(monkeypatch, data, half_turn(views), **options)
    inside = np.hypot(*(np.indices((SIZE, SIZE)) - SIZE / 2)) < 0.45 * SIZE
    assert has_convolved and not quick.warnings
    assert psnr(quick.volume * inside, truth * inside) > psnr(slow.volume * inside, truth * inside) - 0.25
    ours, theirs = quick.slices[3], slow.slices[3]
    assert ours.residuals[0] == pytest.approx(np.linalg.norm(data[3]), rel=1e-4)
    assert ours.threshold == pytest.approx(theirs.threshold, rel=0.3)
    if width < 1 and "blur" not in options:
        A = dt.projector(half_turn(views), SIZE, "fourier", center=CENTER)
        assert ours.residuals[-1] == pytest.approx(
            np.linalg.norm(A.forward(quick.volume[3]) - data[3]), rel=0.02
        )


def test_views_with_gaps_between_them_are_not_taken_for_dense(monkeypatch):
    (truth, sinograms), kept = exact(120), np.sort(np.random.default_rng(0).permutation(120)[:70])
    data = phantoms.photon_noise(sinograms[:, kept], 1e5)
    quick, slow, has_convolved = with_and_without(monkeypatch, data, half_turn(120)[kept], couple_slices=True)
    assert has_convolved and psnr(quick.volume, truth) > psnr(slow.volume, truth) - 0.25


def test_air_that_is_not_at_zero_makes_no_rim(monkeypatch):
    truth, sinograms = exact(180)
    data = phantoms.photon_noise(sinograms[3], 1e5) + 0.03 * sinograms.max()
    with pytest.warns(dt.DgmWarning, match="air"):
        quick, slow, has_convolved = with_and_without(monkeypatch, data, half_turn(180), blur=0.5)
    assert has_convolved and psnr(quick.volume, truth[3]) > psnr(slow.volume, truth[3]) - 0.25


@pytest.mark.parametrize(("name", "penalty"), [("grains_3d", "nonneg"), ("rod", "tv")])
def test_a_run_that_finds_out_what_lies_beyond_the_detector_keeps_the_projector(name, penalty, monkeypatch):
    data = phantoms.photon_noise(exact(180, width=1.7, name=name)[1][3], 1e6)
    quick, slow, _ = with_and_without(monkeypatch, data, half_turn(180), penalty=penalty, blur=0.5)
    np.testing.assert_array_equal(quick.volume, slow.volume)


def test_alike_blocks_stop_together_and_an_unlike_one_by_itself(monkeypatch):
    sinogram, calibrated, real = exact(60)[1][3], [], stop.calibrate
    monkeypatch.setattr(stop, "calibrate", lambda data, watch: calibrated.append(1) or real(data, watch))
    # The last block's rows are faint, so the leader lies in the others.
    stack = [phantoms.photon_noise(sinogram, 1e4, seed=row) * (1 if row < 80 else 0.3) for row in range(120)]
    slices = dt.reconstruct(np.stack(stack), half_turn(60), center=CENTER, couple_slices=True).slices
    assert len(calibrated) == 2
    assert len({(own.threshold, own.iterations) for own in slices[:80]}) == 1
    assert slices[100].threshold == pytest.approx(0.3 * slices[0].threshold, rel=0.3)
