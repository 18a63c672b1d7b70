import numpy as np
import pytest

import dgm_tomo as dt
import phantoms
from dgm_tomo import prepare
from tests.cases import ANGLES, FULL_TURN, N, error, scan_of, sinogram, stack

random = np.random.default_rng(0)


@pytest.mark.parametrize(
    "angles", [ANGLES, FULL_TURN, np.linspace(0, np.pi, 181), random.uniform(0, np.pi, 180)]
)
@pytest.mark.parametrize("columns", [128, 129])
@pytest.mark.parametrize("offset", [0.5, -5.3, 25.6])
def test_the_centre_is_found_within_a_quarter_pixel(angles, columns, offset):
    center = (columns - 1) / 2 + offset
    data = scan_of(phantoms.asymmetric(columns - 2 * abs(offset)), angles, columns, center)
    assert prepare.find_center(data, angles) == pytest.approx(center, abs=0.25)


@pytest.mark.parametrize("angles", [ANGLES, FULL_TURN])
def test_the_centre_survives_truncation_stripes_and_flicker(angles):
    data = scan_of(phantoms.foam(220), angles, center=60.4)
    data = data + random.normal(0, 0.02, N) + random.normal(0.3, 0.03, (180, 1))
    assert prepare.find_center(data, angles) == pytest.approx(60.4, abs=0.25)


def test_flats_and_darks_give_back_the_line_integrals():
    gain, dark = random.uniform(1e4, 2e4, (3, 1, N)), random.uniform(90, 110, (3, 1, N))
    counts = gain * np.exp(-stack()) + dark
    flats = gain + dark + np.array([-5, 5])[:, None]
    for flat in flats, flats.mean(axis=1):
        np.testing.assert_allclose(prepare.line_integrals(counts, flat, dark), stack(), atol=1e-5)
    counts[0, 0, :2] = 0, 50
    assert np.argwhere(np.isnan(prepare.line_integrals(counts, flats, dark))).tolist() == [
        [0, 0, 0],
        [0, 0, 1],
    ]
    with pytest.raises(dt.InputError, match="flats of shape"):
        prepare.line_integrals(counts, flats[..., 1:])


def test_without_flats_the_air_is_the_open_beam():
    np.testing.assert_allclose(prepare.line_integrals(4e4 * np.exp(-stack())), stack(), atol=3e-3)
    with pytest.warns(dt.DgmWarning, match="no air"):
        prepare.line_integrals(np.exp(-scan_of(phantoms.foam(230))))


def test_offset_and_flicker_are_removed_and_nothing_else_is():
    assert error(prepare.subtract_air(sinogram() + 0.4), sinogram()) < 0.002
    assert error(prepare.subtract_air(sinogram() + random.normal(0.1, 0.1, (180, 1))), sinogram()) < 0.006
    for data in sinogram(), scan_of(phantoms.foam(230)), scan_of(phantoms.shepp_logan(300)):
        np.testing.assert_array_equal(prepare.subtract_air(data), data)


def test_gaps_are_interpolated():
    data = np.tile(np.arange(10.0), (3, 1))
    spoilt = data.copy()
    spoilt[0, 3:5], spoilt[2] = np.inf, np.nan
    np.testing.assert_array_equal(prepare.repair(spoilt), data)


def test_stripes_are_removed_in_any_order_of_views():
    stripes, order = 0.3 * np.isin(np.arange(N), [30, 55, 81]), random.permutation(180)
    cleaned = prepare.remove_stripes((sinogram() + stripes)[order], ANGLES[order])
    assert error(cleaned, sinogram()[order]) < error(sinogram() + stripes, sinogram()) / 3


@pytest.mark.parametrize("center", [25.7, 212.4])
def test_noise_does_not_pull_a_half_acquisitions_axis_inwards(center):
    angles = np.linspace(0, 2 * np.pi, 721)
    exact = phantoms.asymmetric(410).integrals(phantoms.parallel_rays(angles, 256, center), 2)
    found = [dt.prepare.find_center(phantoms.photon_noise(exact, 1e3, seed=k), angles) for k in range(24)]
    assert np.mean(found) == pytest.approx(center, abs=0.05)
