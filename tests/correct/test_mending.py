"""Each fault is mended under `auto`, and named under `none`."""

import dataclasses

import h5py
import numpy as np
import pytest
import tifffile

import dgm_tomo as dt
import phantoms
from tests.cases import error
from tests.correct.faulty import (
    ANGLES,
    COLUMNS,
    FAN,
    ROD,
    ROWS,
    SCANNER,
    loss,
    raw,
    solved,
    solved_without_pilots,
    truth,
)

MOVES = {"jitter", "jump", "drift", "rise"}


@pytest.mark.parametrize(
    ("faults", "name", "words", "allowed"),
    [
        ({"rings": 0.03, "broad_rings": 0.01}, "rings", "rings", 1.6),
        ({"tilt": -4}, "tilt", "axis tilted by -", 1.5),
        ({"jitter": 1.2}, "motion", "across the axis", 1.5),
        ({"rise": 3}, "motion", "along the axis", 1.5),
        ({"zingers": 0.003}, "zingers", "zingers", 0.7),
        ({"lost_views": 6}, "beam", "views 33 to 38 ", 1),
        ({"shaded_flats": 2}, "flats", "flat frames 0, 1 ", 0.7),
        ({"lit_darks": 1}, "flats", "dark frame 7 ", 0.7),
        ({"border": 0.07}, "borders", "3 columns on the left and 4 on the right", 1),
        ({"saturated": 0.01}, "starvation", "saturated, at 65535", 1),
    ],
    ids=str,
)
def test_a_fault_is_mended_or_else_named(faults, name, words, allowed):
    moved, mended, left = (
        bool(faults.keys() & MOVES),
        solved(raw(**faults)),
        solved(raw(**faults), correct="none"),
    )
    assert (list(mended.made), mended.warned) == ([name], "")
    assert words in mended.made[name]["description"]
    assert loss(mended.volume, moved=moved) < allowed < loss(left.volume, moved=moved)
    assert (left.made, words in left.warned, "--correct auto" in left.warned) == ({}, True, True)


@pytest.mark.parametrize(
    ("scanner", "faults", "names"),
    [
        (FAN, {"rings": 0.03}, {"rings"}),
        (FAN, {"tilt": 3, "zingers": 0.002}, {"tilt", "zingers"}),
        (FAN, {"jitter": 1}, {"motion"}),
        (SCANNER, {"jump": 3}, {"motion"}),
        (SCANNER, {"drift": 6}, {"motion"}),
        (SCANNER, {"rings": 0.03, "jitter": 1}, {"rings", "motion"}),
        (SCANNER, {"tilt": 3, "lost_views": 4}, {"tilt", "beam"}),
    ],
)
def test_more_faults_in_fans_and_two_at_once(scanner, faults, names):
    found = solved(raw(ROD, scanner, **faults))
    assert (set(found.made), found.warned) == (names, "")
    assert loss(found.volume, ROD, scanner, moved="motion" in names) < 1.5


@pytest.mark.parametrize(
    "scan",
    [
        lambda: raw(),
        lambda: raw(photons=200),
        lambda: raw(photons=1e6),
        lambda: raw(phantoms.tube(COLUMNS, ROWS)),
        lambda: raw(phantoms.rod(1.6 * COLUMNS, ROWS)),
        lambda: raw(ROD, FAN),
        lambda: raw(ROD, dataclasses.replace(SCANNER, rows=1)),
        lambda: raw(ROD, dataclasses.replace(SCANNER, angles=ANGLES[::4]), photons=500),
        lambda: raw(ROD, dataclasses.replace(SCANNER, angles=np.arange(300) * 0.0631)),
    ],
    ids=["plain", "dim", "bright", "tube", "truncated", "fan", "one row", "few views", "three turns"],
)
def test_a_sound_scan_is_left_alone(scan):
    auto, none = solved(scan()), solved_without_pilots(scan(), correct="none")
    assert (auto.made, auto.warned) == ({}, "")
    np.testing.assert_array_equal(auto.volume, none.volume)


def test_rings_go_and_a_concentric_wall_stays():
    tube = phantoms.tube(COLUMNS, ROWS)
    mended, left = (loss(solved(raw(tube, rings=0.04), correct=c).volume, tube) for c in ("auto", "none"))
    assert mended < left - 1.5


def test_hardening_is_named_and_mended_only_if_asked():
    def rescaled_loss(found):
        return loss(found.volume * np.sum(found.volume * truth()) / np.sum(found.volume**2))

    left, mended = (solved(raw(hardening=4), correct=c) for c in ("auto", "auto,hardening"))
    assert (left.made, "--correct auto,hardening" in left.warned) == ({}, True)
    assert (list(mended.made), mended.warned) == (["hardening"], "")
    assert rescaled_loss(mended) < min(3, rescaled_loss(left) - 1)
    assert solved(raw(), correct="auto,hardening").made == {}


def test_flats_before_and_after_are_interpolated(tmp_path):
    scan = raw(beam_drift=0.08)
    both = solved(scan)
    assert (
        loss(both.volume)
        < 1
        < loss(solved_without_pilots(dataclasses.replace(scan, flats_after=None)).volume)
    )
    parts = scan.darks, scan.flats, scan.projections, scan.flats_after
    keys = np.repeat([2, 1, 0, 1], list(map(len, parts)))
    with h5py.File(tmp_path / "a.nx", "w") as file:
        file["entry/instrument/detector/data"] = np.concatenate(parts)
        file["entry/instrument/detector/image_key"] = keys
        file["entry/sample/rotation_angle"] = np.degrees(ANGLES)[np.maximum(np.cumsum(keys == 0) - 1, 0)]
    dt.reconstruct_file(tmp_path / "a.nx", tmp_path / "a.tif")
    assert error(tifffile.imread(tmp_path / "a.tif"), both.volume) < 1e-4
    with pytest.raises(dt.InputError, match="--flats-after"):
        solved(scan, correct="none")


def test_eight_bits_are_enough():
    scan = raw()
    frames = ((part / 100).round().astype(np.uint8) for part in (scan.projections, scan.flats, scan.darks))
    found = solved(phantoms.RawScan(scan.scanner, scan.scale, *frames, None))
    assert (loss(found.volume) < 1, found.warned) == (True, "")


def test_a_sample_that_touches_the_edge_gets_no_flicker():
    thing = phantoms.Ellipsoids([phantoms.Ellipsoid(1, (14, 5, 0), (32, 22, 1e4))])
    with_air, without = (solved_without_pilots(raw(thing), subtract_air=wanted) for wanted in (True, False))
    assert loss(with_air.volume, thing) < loss(without.volume, thing) + 0.1


@pytest.mark.parametrize("density", [22, 60])
def test_starved_rays_are_filled_in_with_a_warning(density):
    pins = [phantoms.Ellipsoid(density, (x, y, 0), (5, 5, 1e4)) for x, y in [(14, 4), (-12, -10)]]
    thing, scanner = phantoms.Ellipsoids([*ROD.parts, *pins]), dataclasses.replace(SCANNER, rows=2)
    found = solved(raw(thing, scanner, photons=1000, peak=1.4 + density / 3))
    assert (list(found.made), "starved of photons" in found.warned) == (["starvation"], True)


def test_a_given_tilt_is_used_and_a_wrong_one_is_named():
    data = raw(tilt=4).line_integrals()
    result = dt.reconstruct(data, ANGLES, tilt=np.radians(4))
    assert loss(result.volume) < 1.5
    assert [(made.name, made.size) for made in result.corrections] == [("tilt", pytest.approx(4))]
    assert "the data put the axis's tilt at" in solved(raw(tilt=4), tilt=np.radians(-4)).warned


def test_reconstruct_changes_no_data_unless_asked():
    data = raw(tilt=4, zingers=0.003).line_integrals()
    with pytest.warns(dt.DgmWarning, match="not corrected"):
        assert not dt.reconstruct(data, ANGLES).corrections
    with pytest.warns(dt.DgmWarning, match="tilted by .*not corrected"):
        (made,) = dt.reconstruct(data, ANGLES, correct="auto,-tilt,-rings").corrections
    assert (made.name, made.misfit_after < made.misfit_before) == ("zingers", True)


@pytest.mark.parametrize(
    ("correct", "cause"),
    [
        ("ring", "did you mean rings"),
        ("-rings", "auto,-rings"),
        ("none,tilt", "none alone"),
        (True, "a text"),
    ],
)
def test_a_bad_list_is_refused(correct, cause):
    with pytest.raises(dt.InputError, match=cause):
        dt.reconstruct(raw().line_integrals(), ANGLES, correct=correct)


def test_rings_are_mended_beside_a_wrong_tilt():
    found = solved(raw(tilt=1.5, rings=0.03), tilt=np.radians(-0.5))
    assert "the data put the axis's tilt at" in found.warned
    assert "rings" in found.made
