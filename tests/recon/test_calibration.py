"""δ is fixed before the run, shared by alike slices only, and can fail to be reached."""

import dataclasses

import numpy as np
import pytest

import dgm_tomo as dt
import phantoms
from dgm_tomo.model import coarse
from dgm_tomo.recon import block, stop
from tests.cases import ANGLES, SCALE, N, clean_result, error, scan_of, sinogram

ALIKE = np.stack([sinogram(seed=k) for k in range(16)])


def crossed_once(found):
    return found.stop_reason == "discrepancy" and found.misfits[-1] <= found.threshold < min(
        found.misfits[:-1]
    )


@pytest.mark.parametrize("penalty", ["nonneg", "tv"])
def test_alike_slices_share_a_threshold_and_stop_at_its_first_crossing(penalty):
    slices = dt.reconstruct(ALIKE, ANGLES, penalty=penalty, couple_slices=False).slices
    assert len({found.threshold for found in slices}) <= 4
    assert all(len(found.misfits) == len(found.residuals) for found in slices)
    # So small a slice's noise can move its crossing far from its neighbours'. It then stops at their count.
    assert sum(map(crossed_once, slices)) >= (11 if penalty == "nonneg" else 6)
    assert all(crossed_once(found) or found.stop_reason == "held-out" for found in slices)


def test_tau_scales_the_threshold():
    usual, early = clean_result().slices[0], dt.reconstruct(sinogram(), ANGLES, tau=2.02).slices[0]
    assert early.threshold == pytest.approx(2 * usual.threshold)
    assert crossed_once(early) and early.iterations < usual.iterations


def test_a_given_stop_is_tested_on_the_plain_residual():
    by_level = dt.reconstruct(sinogram(), ANGLES, noise_level=0.02).slices[0]
    assert (by_level.threshold, list(by_level.misfits)) == (by_level.target, list(by_level.residuals))
    assert dt.reconstruct(sinogram(), ANGLES, iterations=3).slices[0].threshold is None


def test_unlike_slices_are_solved_as_if_alone():
    others = [sinogram(photons=1e3), scan_of(phantoms.foam(N)), 0 * sinogram(), sinogram() - sinogram(seed=1)]
    volume = dt.reconstruct(np.stack([*ALIKE[:4], *others]), ANGLES, center=63.5, couple_slices=False).volume
    np.testing.assert_array_equal(volume[4:6], [dt.reconstruct(s, ANGLES).volume for s in others[:2]])
    assert np.abs(volume[6:]).max() < 0.05 * SCALE


def with_delta_times(factor, module, monkeypatch):
    real = module.calibrate

    def scaled(*arguments):
        found = real(*arguments)
        return dataclasses.replace(found, delta=factor * found.delta)

    monkeypatch.setattr(module, "calibrate", scaled)


@pytest.mark.parametrize("factor", [0.5, 3])
def test_alike_slices_that_cross_never_or_far_too_soon_stop_at_their_count_and_say_so(factor, monkeypatch):
    expected = dt.reconstruct(ALIKE[:3], ANGLES, couple_slices=False).volume
    with_delta_times(factor, block, monkeypatch)
    result = dt.reconstruct(ALIKE[:3], ANGLES, couple_slices=False)
    assert [found.stop_reason for found in result.slices] == ["held-out"] * 3
    assert error(result.volume, expected) < 0.02


def test_the_count_ends_a_run_that_cannot_cross_and_says_so(monkeypatch):
    expected = clean_result().volume
    with_delta_times(0.5, stop, monkeypatch)
    result = dt.reconstruct(sinogram(), ANGLES)
    (found,) = result.slices
    assert found.stop_reason == "held-out"
    assert min(found.misfits) > found.threshold
    assert error(result.volume, expected) < 0.02


@pytest.mark.parametrize("kind", ["parallel", "fan", "truncated", "bounded", "dense"])
def test_a_coarse_grid_gives_the_full_grids_image(kind, monkeypatch):
    size, angles = 301, np.arange(360) * np.pi / 360 * (2 if kind == "fan" else 1)
    thing = phantoms.asymmetric(size * (1.8 if kind == "truncated" else 1))
    rays = (
        phantoms.fan_rays(angles, size, 700, 153.4)
        if kind == "fan"
        else phantoms.parallel_rays(angles, size, 153.4)
    )
    data = phantoms.photon_noise(
        thing.integrals(rays, 2), 300 if kind == "dense" else 700, peak=4.5 if kind == "dense" else 2
    )
    beam = dt.FanBeam(angles, 700, 700, 2) if kind == "fan" else angles
    options = {"center": 153.4, "upper": 1.5 if kind == "bounded" else None}
    used, real = [], coarse.coarse_data
    monkeypatch.setattr(
        coarse, "coarse_data", lambda data, columns: used.append(columns) or real(data, columns)
    )
    quick = dt.reconstruct(data, beam, **options)
    assert used[-1] < size
    monkeypatch.setattr(coarse, "_COLUMN_SHARES", ())
    full, truth = dt.reconstruct(data, beam, **options), thing.image(size, samples=2)
    assert phantoms.psnr(quick.volume, truth) > phantoms.psnr(full.volume, truth) - 0.2
    assert quick.slices[0].residuals[:2] == pytest.approx(full.slices[0].residuals[:2], rel=0.15)
    assert quick.slices[0].noise_level == pytest.approx(full.slices[0].noise_level, rel=0.02)
    assert quick.volume.min() >= 0 and quick.volume.max() <= (options["upper"] or np.inf)


def test_clean_fine_pores_keep_the_full_grid(monkeypatch):
    angles = np.arange(360) * np.pi / 360
    data = phantoms.photon_noise(phantoms.porous(256, angles, 0.9, 0)[1], 1e6)
    volume = dt.reconstruct(data, angles).volume
    monkeypatch.setattr(coarse, "_COLUMN_SHARES", ())
    np.testing.assert_array_equal(volume, dt.reconstruct(data, angles).volume)
