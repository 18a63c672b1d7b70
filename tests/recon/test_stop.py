import numpy as np
import pytest

import dgm_tomo as dt
import phantoms
from tests.cases import ANGLES, SCALE, N, clean_result, error, scan_of, sinogram, stack, truth

TRUE_NOISE = float(np.std(sinogram() - sinogram(photons=1e14)))


def residual_of(volume, data=sinogram()):  # noqa: B008
    return np.linalg.norm(dt.projector(ANGLES, N).forward(volume) - data)


@pytest.mark.parametrize("options", [{}, {"penalty": "tv"}, {"tau": 1.5}, {"noise_level": 1.1 * TRUE_NOISE}])
def test_discrepancy_means_the_returned_image_is_within_the_level(options):
    result = dt.reconstruct(sinogram(), ANGLES, **options)
    (found,) = result.slices
    target = options.get("tau", 1.01) * found.noise_level * np.sqrt(sinogram().size)
    assert (found.stop_reason, len(found.residuals)) == ("discrepancy", found.iterations + 1)
    assert found.residuals[-1] == pytest.approx(residual_of(result.volume), rel=1e-4)
    assert residual_of(result.volume) <= target == pytest.approx(found.target)
    if options.keys() & {"tau", "noise_level"}:
        assert found.residuals[:-1].min() > target
    assert found.noise_level == pytest.approx(TRUE_NOISE, rel=0.3)
    assert (result.volume.dtype, result.volume.min()) == (np.float32, 0)


@pytest.mark.parametrize("penalty", ["nonneg", "tv"])
@pytest.mark.parametrize(("views", "photons"), [(30, 1e5), (60, 500), (180, 1e4)])
def test_the_stop_is_near_the_best_count(penalty, views, photons):
    thing, angles = phantoms.grains(N, seed=7), np.arange(views) * np.pi / views
    data, image = scan_of(thing, angles, photons=photons), SCALE * thing.image(N)

    def quality(**options):
        return phantoms.psnr(
            dt.reconstruct(data, angles, penalty=penalty, center=63.5, **options).volume, image
        )

    assert quality() > max(quality(iterations=n) for n in (3, 5, 8, 12, 18, 27, 40, 60, 90)) - 1.2


def test_an_unreachable_level_stalls_soon_with_a_sound_image():
    with pytest.warns(dt.DgmWarning, match="stalled.*centre"):
        result = dt.reconstruct(sinogram(), ANGLES, noise_level=TRUE_NOISE / 10)
    assert result.slices[0].stop_reason == "stalled"
    np.testing.assert_array_equal(result.volume, clean_result().volume)


def test_a_count_and_a_cap():
    counted = dt.reconstruct(sinogram(), ANGLES, iterations=3).slices[0]
    assert (counted.iterations, counted.stop_reason) == (3, "iterations")
    with pytest.warns(dt.DgmWarning, match="unfinished"):
        capped = dt.reconstruct(sinogram(), ANGLES, max_iterations=2).slices[0]
    assert (capped.iterations, capped.stop_reason) == (2, "max-iterations")


@pytest.mark.parametrize("views", [1, 3, 6])
def test_too_few_views_to_hold_out_still_stop(views):
    data, angles = sinogram()[:: 180 // views], ANGLES[:: 180 // views]
    result = dt.reconstruct(data, angles, center=63.5)
    assert result.slices[0].stop_reason == "discrepancy"
    assert error(dt.projector(angles, N).forward(result.volume), data) < 0.03


def test_both_switches_off_is_the_papers_plain_iteration():
    plain = dt.reconstruct(sinogram(), ANGLES, accelerate=False, precondition=False, iterations=20)
    A = dt.projector(ANGLES, N)
    first = dt.reconstruct(sinogram(), ANGLES, precondition=False, iterations=1).volume
    step = float(first.max() / A.adjoint(sinogram()).max())
    assert (
        error(plain.volume, dt.solve(A, sinogram(), stop=dt.Iterations(20), accelerate=False, step=step).x)
        < 1e-4
    )
    assert plain.slices[0].proved


def test_proved_settings_can_be_asked_for():
    assert not clean_result().slices[0].proved
    found = dt.reconstruct(sinogram(), ANGLES, proved=True, noise_level=TRUE_NOISE, tau=3).slices[0]
    assert (found.proved, found.stop_reason) == (True, "discrepancy")


def test_workers_change_nothing_and_neighbours_only_the_stop():
    one, three = (dt.reconstruct(stack(), ANGLES, workers=k, couple_slices=False).volume for k in (1, 3))
    np.testing.assert_array_equal(one, three)
    assert error(one[2], dt.reconstruct(stack()[2], ANGLES).volume) < 0.02


def test_similar_slices_are_equally_sharp():
    data = np.stack([sinogram(photons=4e3, seed=k) for k in range(16)])
    result = dt.reconstruct(data, ANGLES, couple_slices=False)
    gradients = np.array(np.gradient(result.volume, axis=(1, 2)))
    sharpness = np.sum(gradients * np.array(np.gradient(truth()))[:, None], axis=(0, 2, 3))
    assert np.std(np.log(sharpness)) < 0.015


@pytest.mark.parametrize("penalty", ["nonneg", "tv", "l1", "entropy"])
def test_the_whole_reconstruction_keeps_to_the_array_api(penalty, use_strict_arrays):
    expected = dt.reconstruct(sinogram(), ANGLES, penalty=penalty).volume
    uploads = use_strict_arrays()
    tolerance = 0.015 if penalty == "tv" else 2e-3  # other arrays get the plainer inner solver
    assert error(dt.reconstruct(sinogram(), ANGLES, penalty=penalty).volume, expected) < tolerance
    assert uploads


def test_an_exact_disc_near_the_axis_stops_before_it_has_moire():
    angles, disc = 2 * np.pi * np.arange(360) / 360, phantoms.Ellipsoid(1, (0.7, 0), (29, 29))
    exact = phantoms.Ellipsoids([disc]).integrals(phantoms.fan_rays(angles, 96, 192), 1)
    result = dt.reconstruct(exact, dt.FanBeam(angles, 192, 0), center=47.5, correct="none")
    assert result.slices[0].iterations <= 12
    assert result.volume[32:64, 32:64].std() < 0.007
