"""one_material and thickness: what they find, what they gain, and that the data can contradict them."""

import functools
import json

import numpy as np
import pytest
import tifffile

import dgm_tomo as dt
import phantoms
from dgm_tomo.options import Options
from dgm_tomo.priors.outline import outline_of
from dgm_tomo.recon import count
from dgm_tomo.survey.source import array_source
from dgm_tomo.survey.survey import Survey, survey_scan
from phantoms.ellipsoids import Ellipsoid, Ellipsoids
from phantoms.plates import Plate
from tests.cases import ANGLES, error, frozen, write

N, VALUE = 96, 0.035
MIDDLE = (N - 1) / 2
PLATE = phantoms.plate(N, seed=1)
TILTS = np.radians(np.arange(-60, 61, 3))


def arc(degrees):
    return np.radians(20 + np.arange(degrees + 1))


def noisy(integrals, photons=1e5, seed=0):
    return frozen(phantoms.photon_noise(integrals, photons, integrals.max(), seed))


def scanned(thing, angles=ANGLES, spread=1, seed=0):
    integrals = VALUE * thing.integrals(phantoms.parallel_rays(angles, N))
    return noisy(phantoms.hardened(integrals, spread), seed=seed)


def solved(data, angles=ANGLES, **options):
    return dt.reconstruct(data, angles, **{"center": MIDDLE, **options})


@pytest.mark.parametrize(
    ("name", "degrees", "shape"),
    [("circle", 50, "circle"), ("ellipse", 50, "ellipse"), ("hexagon", 70, "hull"), ("circle", 179, "hull")],
)
@pytest.mark.parametrize("source", [np.inf, 400])
def test_the_outline_holds_the_object_and_assumes_only_what_fits(name, degrees, shape, source):
    rim, angles = Plate(phantoms.plate(200, name, 2).polygons[:1]), arc(degrees)
    rays = (
        phantoms.fan_rays(angles, 200, source, 103)
        if source < np.inf
        else phantoms.parallel_rays(angles, 200, 103)
    )
    outline = outline_of(noisy(rim.integrals(rays) / 80), angles, 103, source, may_assume=True)
    surplus, area = outline.mask(200) - rim.image(200), rim.image(200).sum()
    assert outline.shape == shape
    assert np.minimum(surplus, 0).sum() > -0.01 * area
    assert name == "hexagon" or surplus.sum() < 0.04 * area


def test_clean_data_give_the_value_and_no_hardening():
    result = solved(scanned(PLATE), one_material=True)
    assert result.material.value == pytest.approx(VALUE, rel=0.02)
    assert result.material.hardening == 0
    assert result.volume.max() == pytest.approx(result.material.value)


def test_hardening_is_straightened():
    data, lengths = scanned(PLATE, spread=3), PLATE.integrals(phantoms.parallel_rays(ANGLES, N))
    found = solved(data, one_material=True).material
    assert error(data + found.hardening * data**2, found.value * lengths) < 0.015
    assert error(data * lengths.sum() / data.sum(), lengths) > 0.03


def test_a_short_arc_is_filled_and_all_is_reported(tmp_path):
    angles, truth = arc(70), PLATE.image(N)
    data = noisy(phantoms.hardened(VALUE * PLATE.integrals(phantoms.fan_rays(angles, N, 400)), 2.5))
    beam, output = dt.FanBeam(angles, 200, 200, 1), tmp_path / "volume.tif"
    options = {"center": MIDDLE, "penalty": "tv"}
    report = dt.reconstruct_file(
        write(tmp_path / "scan.tif", data), output, beam, one_material=True, **options
    )
    assert phantoms.matthews(tifffile.imread(output).reshape(N, N), truth) > 0.95
    assert phantoms.matthews(solved(data, beam, **options).volume, truth) < 0.9
    guesses = report["guesses"]
    assert guesses["outline"]["value"] == "circle" and "assumed" in guesses["outline"]["basis"]
    assert guesses["material_value"]["value"] == pytest.approx(2 * VALUE, rel=0.1)
    assert guesses["hardening"]["value"] == pytest.approx(0.13, abs=0.05)


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        (Ellipsoids([Ellipsoid(1, (34, 4), (3, 3))]), "more than its value"),
        (Plate([hole[::-1] for hole in PLATE.polygons[1:4]]), "neither void nor solid"),
    ],
)
def test_a_second_material_contradicts_it(extra, cause):
    rays = phantoms.parallel_rays(ANGLES, N)
    share = 0.5 if isinstance(extra, Plate) else 1
    with pytest.warns(dt.DgmWarning, match="contradict one_material") as caught:
        solved(noisy(VALUE * (PLATE.integrals(rays) + share * extra.integrals(rays))), one_material=True)
    assert any(cause in str(warning.message) for warning in caught)


def test_contradicted_data_are_not_straightened():
    with pytest.warns(dt.DgmWarning, match="contradict one_material"):
        assert solved(scanned(phantoms.shepp_logan(N)), one_material=True).material.hardening == 0


@pytest.mark.filterwarnings("ignore:the residual has stripes")
def test_an_arc_that_cannot_settle_the_object_says_so():
    with pytest.warns(dt.DgmWarning, match="too short to settle|contradict one_material"):
        solved(scanned(phantoms.plate(N, "hexagon", 1), arc(25)), arc(25), one_material=True)


@pytest.mark.parametrize("penalty", ["nonneg", "tv"])
def test_each_slice_of_a_stack_has_its_own_outline(penalty):
    ball = Ellipsoids([Ellipsoid(1, (3, 0, 0), (35, 35, 12)), Ellipsoid(-1, (9, 4, 3), (9, 9, 9))])
    cuts = [ball.cut(z) for z in np.arange(4.5, 13)]
    truth = VALUE * np.array([cut.image(N) for cut in cuts])
    data = noisy(VALUE * np.array([cut.integrals(phantoms.parallel_rays(ANGLES, N)) for cut in cuts]), 1e4)
    result = solved(data, one_material=True, penalty=penalty, couple_slices=True)
    assert result.slices[2].coupled and error(result.volume, truth) < 0.08
    assert not result.volume[6, :, :28].any() and result.volume[0, :, :28].any()


def test_a_cone_gets_the_value_and_no_outline():
    angles, thing = (
        2 * ANGLES[::2],
        Ellipsoids([Ellipsoid(1, (2, 0, 0), (18, 18, 99)), Ellipsoid(-1, (6, 3, 0), (6, 6, 6))]),
    )
    data = noisy(0.05 * thing.integrals(phantoms.cone_rays(angles, 6, 48, 300), 2))
    found = dt.reconstruct(data, dt.ConeBeam(angles, 300, 0), center=23.5, one_material=True).material
    assert (found.outline, found.value) == ("none", pytest.approx(0.05, rel=0.04))


@functools.cache
def tilted(height=0):
    thing = phantoms.sheet(N, 24, height)
    return noisy(VALUE * thing.integrals(phantoms.parallel_rays(TILTS, N)), 3e4), VALUE * thing.image(N)


@pytest.mark.parametrize("height", [0, -12])
def test_a_sheet_gains_wherever_it_lies(height):
    data, truth = tilted(height)
    known = solved(data, dt.ParallelBeam(TILTS, 2), thickness=48).volume * 2
    with pytest.warns(dt.DgmWarning, match="explains the data poorly"):
        assert error(known, truth) < 0.6 * error(solved(data, TILTS).volume, truth)


def test_too_thin_a_sheet_is_contradicted():
    with pytest.warns(dt.DgmWarning) as caught:
        solved(tilted()[0], TILTS, thickness=15)
    assert "contradict thickness" in str(caught[0].message)


@pytest.mark.parametrize("values", ["line-integrals", "intensities"])
def test_a_sheet_is_not_taken_for_air(values, tmp_path):
    data, truth = tilted()
    scan = write(tmp_path / "scan.tif", 900 * np.exp(-data) if values == "intensities" else data)
    dt.reconstruct_file(scan, tmp_path / "volume.tif", TILTS, center=MIDDLE, thickness=24, values=values)
    assert tifffile.imread(tmp_path / "volume.tif").sum() == pytest.approx(truth.sum(), rel=0.15)


@pytest.mark.parametrize("options", [{"one_material": True}, {"thickness": 24}])
def test_they_keep_to_the_array_api(options, use_strict_arrays):
    scan = (tilted()[0], TILTS) if "thickness" in options else (scanned(PLATE), ANGLES)
    expected = solved(*scan, **options).volume
    use_strict_arrays()
    assert error(solved(*scan, **options).volume, expected) < 0.01


@pytest.mark.parametrize("options", [{"one_material": True}, {"thickness": 24}])
def test_what_was_found_survives_the_resume_state(options):
    data, angles = (tilted()[0], TILTS) if "thickness" in options else (scanned(PLATE), ANGLES)
    found = survey_scan(array_source(data, dt.ParallelBeam(angles)), Options(center=MIDDLE, **options))
    assert Survey.from_json(json.loads(json.dumps(found.as_json()))) == found


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"one_material": True}, "whole object in view"),
        ({"one_material": True, "penalty": "entropy"}, "choose tv"),
        ({"thickness": 5, "penalty": dt.Nonnegative()}, "its own constraint"),
        ({"thickness": 0.01}, "in the unit"),
        ({"thickness": -1}, "thickness"),
    ],
)
def test_what_cannot_work_names_its_cause(options, cause):
    with pytest.raises(dt.InputError, match=cause):
        solved(tilted()[0], TILTS, **options)


def test_no_object_is_an_error():
    with pytest.raises(dt.InputError, match="found no object"):
        solved(np.zeros((180, N)), one_material=True)


def test_a_short_arc_runs_on_while_the_wedge_fills(monkeypatch):
    data, truth = scanned(phantoms.asymmetric(N), arc(45)), VALUE * phantoms.asymmetric(N).image(N)
    found = solved(data, arc(45)).volume
    monkeypatch.setattr(count, "_MOST_LENGTHENING", 1)
    assert phantoms.psnr(found, truth) > phantoms.psnr(solved(data, arc(45)).volume, truth) + 0.2
