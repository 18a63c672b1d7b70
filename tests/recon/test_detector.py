"""The detector's noise is measured, its blur is undone in every engine, and the values are true."""

import dataclasses
import functools
import re

import dask.array
import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter

import dgm_tomo as dt
import phantoms
from dgm_tomo.model.detector import Blur, Sharpening
from dgm_tomo.prepare.noise import measure_noise
from dgm_tomo.recon.calibration import smoothed_counts
from phantoms import psnr
from tests.cases import disk_full_at, error, frozen, needs_astra, write

ROWS, COLUMNS = 10, 64
HALF_TURN = np.arange(90) * np.pi / 90
ROD = phantoms.rod(COLUMNS, ROWS, 2)
BEAMS = {
    "parallel": (phantoms.Scanner(HALF_TURN, ROWS, COLUMNS), dt.ParallelBeam(HALF_TURN)),
    "fan": (phantoms.Scanner(2 * HALF_TURN, ROWS, COLUMNS, source=300), dt.FanBeam(2 * HALF_TURN, 300, 0)),
    "cone": (
        phantoms.Scanner(2 * HALF_TURN, ROWS, COLUMNS, source=300, cone=True),
        dt.ConeBeam(2 * HALF_TURN, 300, 0),
    ),
}


@functools.cache
def exact(kind="parallel"):
    return BEAMS[kind][0].truth(ROD), BEAMS[kind][0].traced(ROD)


def instrument(**flaws):
    return dataclasses.replace(phantoms.IDEAL, **flaws)


@functools.cache
def measured(kind="parallel", photons=3e4, **flaws):
    return frozen(instrument(**flaws).measured(exact(kind)[1], photons))


def score(volume, kind="parallel"):
    return psnr(volume[2:-2], exact(kind)[0][2:-2])


@pytest.mark.parametrize(("after", "correlation"), [(0, 0), (0.6, 0.42), (1.2, 0.8)])
def test_the_noise_is_measured_with_its_correlation(after, correlation):
    data = measured(photons=2e3, blur_after=after)
    other = instrument(blur_after=after).measured(exact()[1], 2e3, seed=1)
    noise = measure_noise(data[5], data[6], np.arange(90))
    assert noise.level == pytest.approx(np.std(data[5] - other[5]) / 2**0.5, rel=0.15)
    assert (noise.column_correlation, noise.row_correlation) == pytest.approx([correlation] * 2, abs=0.15)


def test_the_noise_is_printed_and_reported_beside_the_blur(command):
    write("scan.tif", measured(blur_after=0.8))
    status, out, _ = command("reconstruct scan.tif --layout sinograms --angles 0:180 --blur 0.8 -o v.tif")
    assert status == 0
    assert re.search(r"correlated by 0.[56]. between columns and 0.[567]. between rows", out)
    assert "measured noise" in out
    assert "blur of 0.8 pixels (standard deviation): undone (given)" in out


@pytest.mark.parametrize("width", [0.2, 0.6, 1.5, 4])
def test_the_blur_has_its_variance_and_sharpening_never_overshoots_it(width):
    blur, point = Blur(width), np.eye(1, 41, 20, dtype=np.float32)
    spread = blur.blurred(point)[0]
    assert (spread.sum(), spread @ (np.arange(41) - 20) ** 2) == pytest.approx((1, width**2), rel=0.03)
    assert np.max(blur.response(64) * blur.sharpening(64)) < 1.001


def test_the_blur_and_the_weighting_are_symmetric_also_with_gaps_and_held_out_views():
    random = np.random.default_rng(0)
    a, b = random.normal(size=(2, 4, 6, 20)).astype(np.float32)
    blur = Blur(1.3, measured=(random.random(a.shape) > 0.2).astype(np.float32))
    kept = np.float32([[1], [0], [1], [1], [0], [1]])
    weighting = Sharpening(lambda r: r * 1, blur, random.random((4, 20)).astype(np.float32), kept)
    for apply in blur.blurred, weighting:
        assert np.vdot(apply(a), b) == pytest.approx(np.vdot(a, apply(b)), rel=1e-3)
    np.testing.assert_allclose(Blur(1.3).blurred(a), gaussian_filter(a, (1.3, 0, 1.3)), atol=3e-3)


@pytest.mark.parametrize(
    ("kind", "penalty", "gain"),
    [
        ("parallel", "nonneg", 2),
        ("parallel", "tv", 3),
        ("parallel", "l1", 2),
        ("fan", "nonneg", 2),
        ("cone", "nonneg", 1.5),
        ("cone", "tv", 2),
    ],
)
def test_a_given_blur_is_undone(kind, penalty, gain):
    data, beam = measured(kind, blur_before=0.7, blur_after=0.7), BEAMS[kind][1]
    plain, sharp = (dt.reconstruct(data, beam, penalty=penalty, blur=blur) for blur in (None, 1))
    assert score(sharp.volume, kind) > score(plain.volume, kind) + gain
    assert [(made.name, made.size) for made in sharp.corrections] == [("blur", 1)]
    assert sharp.volume[2:-2].sum() == pytest.approx(exact(kind)[0][2:-2].sum(), rel=0.02)


def test_stripes_are_not_sharpened_into_rings():
    clean, striped = (measured(photons=1e5, blur_after=1.2, gain_drift=drift) for drift in (0, 0.002))
    scores = [score(dt.reconstruct(data, HALF_TURN, blur=1.2).volume) for data in (clean, striped)]
    assert scores[1] > scores[0] - 1


@pytest.mark.searches
@pytest.mark.parametrize("flaws", [{"blur_before": 1.0}, {"blur_after": 1.0}])
def test_auto_finds_the_width_on_the_low_side(flaws):
    (made,) = dt.reconstruct(measured(**flaws)[4:5], HALF_TURN, correct="auto").corrections
    assert made.name == "blur" and 0.75 < made.size < 1.08
    assert made.misfit_after < made.misfit_before


@pytest.mark.searches
def test_no_blur_is_found_in_a_sharp_scan_or_a_soft_object_or_unless_it_is_wanted():
    soft = phantoms.photon_noise(phantoms.soft_lumps(96, 1, HALF_TURN)[1], 1e5)
    for data, options in [
        (measured()[4], {"correct": "auto"}),
        (soft, {"correct": "auto", "center": 47.5}),
        (measured(blur_before=1.0)[4], {"correct": "auto,-blur"}),
        (measured(blur_before=1.0)[4], {"correct": "auto", "blur": 0}),
    ]:
        assert not dt.reconstruct(data, HALF_TURN, **options).corrections
    assert not dt.reconstruct(measured(blur_before=1.0)[4, ::3], HALF_TURN[::3], correct="auto").corrections
    short_arc = measured(blur_before=1.0)[4, :70], HALF_TURN[:70]
    assert not dt.reconstruct(*short_arc, correct="blur", center=31.5).corrections


@pytest.mark.parametrize("kind", ["parallel", "cone"])
def test_dask_and_slabs_undo_the_blur_too(kind, tmp_path):
    data, beam = measured(kind, blur_before=0.7, blur_after=0.7), BEAMS[kind][1]
    whole = dt.reconstruct(data, beam, blur=1).volume
    assert (
        error(dt.reconstruct(dask.array.from_array(data, (3, -1, -1)), beam, blur=1).volume.compute(), whole)
        < 1e-3
    )
    paths = write(tmp_path / "scan.tif", data), tmp_path / "v.tif"
    dt.reconstruct_file(
        *paths, beam, layout="sinograms", blur=1, slab_size=4, correct="none", subtract_air=False
    )
    assert error(tifffile.imread(paths[1]), whole) < 0.02


@needs_astra
@pytest.mark.parametrize("kind", ["parallel", "cone"])
def test_the_gpu_path_undoes_the_blur_too(kind, monkeypatch):
    from tests.projectors import fake_gpu

    data, beam = measured(kind, blur_before=0.7, blur_after=0.7), BEAMS[kind][1]
    on_cpu, machine = dt.reconstruct(data, beam, blur=1, penalty="tv").volume, fake_gpu.install(monkeypatch)
    assert score(dt.reconstruct(data, beam, blur=1, penalty="tv").volume, kind) > score(on_cpu, kind) - 1
    assert machine.calls.total()


def test_the_width_counts_the_inputs_pixels_and_a_resumed_run_keeps_it(tmp_path):
    data = np.repeat(np.repeat(measured(blur_after=0.8), 2, axis=0), 2, axis=2)
    path, options = write(tmp_path / "scan.tif", data), {"layout": "sinograms", "bin": 2, "blur": 1.6}
    whole = dt.reconstruct_file(path, tmp_path / "whole.tif", HALF_TURN, **options)
    assert whole["detector"]["blur"] == 1.6 and whole["slices"][0]["measured_noise"] > 0
    assert score(2 * tifffile.imread(tmp_path / "whole.tif")) > 2 + score(
        dt.reconstruct(measured(blur_after=0.8), HALF_TURN).volume
    )
    with disk_full_at(5):
        dt.reconstruct_file(path, tmp_path / "v.tif", HALF_TURN, slab_size=2, **options)
    assert (
        dt.reconstruct_file(path, tmp_path / "v.tif", HALF_TURN, resume=True, **options)["detector"]
        == whole["detector"]
    )
    np.testing.assert_array_equal(*(tifffile.imread(tmp_path / name) for name in ("v.tif", "whole.tif")))


@pytest.mark.parametrize("blur", [-1, np.nan, "wide", 1e3])
def test_an_absurd_blur_is_refused(blur):
    with pytest.raises(dt.InputError, match="blur"):
        dt.reconstruct(measured(), HALF_TURN, blur=blur)


def test_tv_leaves_no_haze_in_the_air():
    thing, angles = phantoms.grains(128), np.arange(60) * np.pi / 60
    data = phantoms.photon_noise(thing.integrals(phantoms.parallel_rays(angles, 128)), 1e3)
    assert dt.reconstruct(data, angles, penalty="tv").volume.sum() == pytest.approx(
        thing.image(128).sum(), rel=0.015
    )


def test_a_band_of_early_stops_follows_its_neighbours_and_a_trend_stays():
    assert min(smoothed_counts([12, 14, 10, 13, 0, 2, 1, 3, 0, 2, 16, 11, 12, 15])) > 6.5
    assert smoothed_counts([5.3] * 14) == [5.3] * 14
    assert smoothed_counts(np.linspace(8, 14, 14))[3:-3] == pytest.approx(np.linspace(8, 14, 14)[3:-3])


@pytest.mark.filterwarnings("ignore::dgm_tomo.DgmWarning")
def test_the_uncoupled_slices_of_a_measured_tilt_series_stop_alike(scans, tmp_path):
    options = {"include_end": True, "couple_slices": False, "slices": "16:40", "correct": "none"}
    report = dt.reconstruct_file(scans / "needle/projections.tif", tmp_path / "v.tif", "-90:90", **options)
    counts = np.array([record["iterations"] for record in report["slices"]])
    assert np.max(np.maximum(counts[1:] / counts[:-1], counts[:-1] / counts[1:])) <= 1.75


def test_an_object_that_shows_no_edges_gets_only_the_blur_that_the_noise_shows():
    angles = np.arange(180) * np.pi / 180
    soft = phantoms.soft_lumps(128, 3, angles)[1]
    found = dt.reconstruct(instrument(blur_after=0.7).measured(soft, 1e4), angles, correct="blur").corrections
    assert sum(made.size for made in found) < 0.8
