import functools

import numpy as np
import pytest

import dgm_tomo as dt
import phantoms
from tests.cases import FULL_TURN, N, error, scan_of, truth

ARCS = {"full": FULL_TURN, "short": FULL_TURN * 215 / 360, "limited": FULL_TURN / 3}
CONE_ANGLES, ROWS, COLUMNS = FULL_TURN[::3], 24, 48


def fan(arc, sense=1):
    data = scan_of(phantoms.asymmetric(N), ARCS[arc], center=66.2, source=250)
    return data, dt.FanBeam(sense * ARCS[arc], 250, 250, 2)


@functools.cache
def cone(height=20):
    thing = phantoms.asymmetric_3d(COLUMNS, height)
    exact = thing.integrals(phantoms.cone_rays(CONE_ANGLES, ROWS, COLUMNS, 120, 24.7, 13.2), samples=2)
    return phantoms.photon_noise(exact, 1e4), thing.image(COLUMNS, ROWS, samples=3)


@pytest.mark.parametrize("penalty", ["nonneg", "tv", "l1", "entropy"])
@pytest.mark.parametrize("arc", ["full", "short"])
def test_fan_beam_finds_its_centre_and_the_object(arc, penalty):
    result = dt.reconstruct(*fan(arc), penalty=penalty)
    assert result.center == pytest.approx(66.2, abs=0.25)
    assert result.slices[0].stop_reason == "discrepancy"
    assert error(result.volume, truth()) < 0.1


def test_a_limited_fan_gives_a_sound_image():
    assert error(dt.reconstruct(*fan("limited"), center=66.2).volume, truth()) < 0.25


@pytest.mark.parametrize("arc", ARCS)
@pytest.mark.searches
def test_a_reversed_fan_is_noticed(arc):
    with pytest.warns(dt.DgmWarning) as caught:
        dt.reconstruct(*fan(arc, -1), center=66.2, iterations=2)
    assert any("opposite direction" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("penalty", "limit"), [("nonneg", 0.13), ("tv", 0.09), ("l1", 0.13), ("entropy", 0.15)]
)
def test_cone_beam_is_one_problem_with_one_stop(penalty, limit):
    data, image = cone()
    result = dt.reconstruct(data, dt.ConeBeam(CONE_ANGLES, 120, 120, 2, middle_row=13.2), penalty=penalty)
    assert result.center == pytest.approx(24.7, abs=0.25)
    assert [found.stop_reason for found in result.slices] == ["discrepancy"]
    assert error(result.volume, image) < limit


def test_an_object_taller_than_the_cone_keeps_its_end_slices():
    data, image = cone(height=200)
    volume = dt.reconstruct(data, dt.ConeBeam(CONE_ANGLES, 120, 120, 2, middle_row=13.2)).volume
    assert error(volume[4:-4], image[4:-4]) < 0.1
    assert error(volume[[0, -1]], image[[0, -1]]) < 0.35


@pytest.mark.searches
def test_a_reversed_cone_is_noticed():
    with pytest.warns(dt.DgmWarning, match="opposite direction"):
        dt.reconstruct(cone()[0], dt.ConeBeam(-CONE_ANGLES, 120, 120, 2, 13.2), center=24.7, iterations=1)


def test_a_cone_too_large_for_memory_is_refused_with_the_estimate():
    data = np.broadcast_to(np.float32(0), (8000, 60, 8000))
    with pytest.raises(dt.InputError, match=r"cone-beam problem needs about .* GB .* bin"):
        dt.reconstruct(data, dt.ConeBeam(CONE_ANGLES, 1e5, 0))
