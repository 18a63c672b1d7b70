"""Helices, leaning axes, laminography and curved detectors, from exact line integrals."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile

import dgm_tomo as dt
import phantoms
from tests.cases import disk_full_at, error, frozen, needs_astra, write
from tests.files import instruments

SIZE, ROWS, TURN, SOURCE = 40, 16, 48, 120
ROD = phantoms.rod(SIZE, 70, 1)
HELIX = "--angles 0:1080 --layout sinograms --pitch 16 "
HELIX += "--geometry cone --source-distance 120 --detector-distance 0"


def angles_of(turns=1):
    return np.arange(turns * TURN) * 2 * np.pi / TURN


@functools.cache
def scan(source=SOURCE, turns=1, thing=ROD, rows=ROWS, **orbit):
    scanner = phantoms.Scanner(angles_of(turns), rows, SIZE, 20.3, source, cone=source < np.inf, **orbit)
    return frozen(phantoms.photon_noise(scanner.traced(thing) / 20, 1e5))


def beam(source=SOURCE, turns=1, **orbit):
    if source == np.inf:
        return dt.ParallelBeam(angles_of(turns), **orbit)
    return dt.ConeBeam(angles_of(turns), source, 0, **orbit)


def off(volume, slices=10, thing=ROD):
    """The error of the volume's middle slices."""
    truth = phantoms.Scanner(angles_of(), slices, SIZE).truth(thing) / 20
    return error(volume[(len(volume) - slices) // 2 :][:slices], truth)


@functools.cache
def helix():
    return dt.reconstruct(scan(turns=3, pitch=16), beam(turns=3, pitch=16))


@pytest.mark.parametrize(
    ("source", "turns", "orbit", "options"),
    [
        (np.inf, 2, {"pitch": -12}, {}),
        (np.inf, 1, {"lean": 0.15}, {"penalty": "tv", "blur": 0.3}),
        (SOURCE, 1, {"lean": -0.15}, {"noise_level": 0.02}),
        (SOURCE, 2, {"pitch": 12}, {"penalty": "entropy", "iterations": 25}),
        (50, 1, {"curved": True}, {}),
        (70, 2, {"curved": True, "pitch": 12, "lean": 0.1}, {}),
    ],
)
def test_an_orbit_gives_the_object(source, turns, orbit, options):
    result = dt.reconstruct(scan(source, turns, **orbit), beam(source, turns, **orbit), **options)
    assert off(result.volume) < 0.11
    assert result.center == pytest.approx(20.3, abs=0.15)


def test_a_helix_extends_the_volume_and_stops_itself():
    assert (helix().volume.shape, helix().slices[0].stop_reason) == ((ROWS + 48, SIZE, SIZE), "discrepancy")
    assert off(helix().volume, 40) < 0.09


def test_angles_that_begin_anew_in_each_turn_give_the_whole_helix():
    wrapped = angles_of(3) % (2 * np.pi)
    wrapped[[0, TURN]] = -1e-4, 2 * np.pi
    np.testing.assert_allclose(
        dt.ConeBeam(wrapped, SOURCE, 0, pitch=16).heights, beam(turns=3, pitch=16).heights, atol=0.01
    )


@pytest.mark.searches
def test_the_pitch_follows_the_order_of_the_views():
    backwards = dt.ConeBeam(angles_of(3)[::-1], SOURCE, 0, pitch=-16)
    assert off(dt.reconstruct(scan(turns=3, pitch=16)[:, ::-1], backwards, iterations=10).volume, 40) < 0.1


def test_a_helix_in_slabs_resumed_and_in_part_is_the_whole_one(command):
    write("scan.tif", scan(turns=3, pitch=16))
    options = {"layout": "sinograms", "slab_size": 22, "correct": "none"}
    with disk_full_at(30):
        dt.reconstruct_file("scan.tif", "v.tif", beam(turns=3, pitch=16), **options)
    dt.reconstruct_file("scan.tif", "v.tif", beam(turns=3, pitch=16), resume=True, **options)
    assert error(tifffile.imread("v.tif")[8:-8], helix().volume[8:-8]) < 0.02
    printed = command(f"reconstruct scan.tif -o part.tif {HELIX} --slices 40:44")[1]
    assert error(tifffile.imread("part.tif"), helix().volume[40:44]) < 0.02
    assert "a helix of pitch 16" in printed and "not sought        tilt, motion, blur" in printed


def test_a_helix_that_cannot_go_in_slabs_is_written_whole(command):
    write("scan.tif", scan(turns=3, pitch=16))
    assert command(f"reconstruct scan.tif -o v.tif {HELIX} --penalty entropy --iterations 25")[0] == 0
    assert off(tifffile.imread("v.tif"), 40) < 0.12


def test_a_helix_runs_lazily_and_on_disk(monkeypatch, tmp_path):
    import dask.array

    data, geometry = scan(turns=3, pitch=16), beam(turns=3, pitch=16)
    lazy = dt.reconstruct(dask.array.from_array(data, (-1, 50, -1)), geometry).volume
    assert error(lazy[32:40].compute(), helix().volume[32:40]) < 0.02
    monkeypatch.setattr("dgm_tomo.cone.slabs.Divider.array_bytes", lambda *_: 10**12)
    monkeypatch.setattr("dgm_tomo.job.destination.Destination.require_space", lambda *_, **__: None)
    options = {"layout": "sinograms", "slices": "32:40", "correct": "none"}
    dt.reconstruct_file(write(tmp_path / "a.tif", data), tmp_path / "v.tif", geometry, **options)
    assert error(tifffile.imread(tmp_path / "v.tif"), helix().volume[32:40]) < 0.02


def test_a_flat_sample_gets_a_thin_volume_about_itself():
    plate = phantoms.flat_plate(34, 6)
    data = scan(np.inf, thing=plate.moved(0, 0, 5), rows=40, lean=0.6)
    thin = dt.reconstruct(data, beam(np.inf, lean=0.6), thickness=6, iterations=40).volume
    assert (len(thin), off(thin, thing=plate, slices=8) < 0.55) == (8, True)
    assert np.average(range(8), weights=thin.sum(axis=(1, 2))) == pytest.approx(3.5, abs=0.3)


@needs_astra
def test_astras_3d_vectors_need_no_gpu():
    import astra

    geometry = astra.geom_2vec(astra.create_proj_geom("cone", 1, 1, ROWS, SIZE, angles_of(), SOURCE, 0))
    assert off(dt.reconstruct(scan(), astra.geom_postalignment(geometry, (-0.8, 0))).volume) < 0.1


@pytest.mark.parametrize(
    ("true", "given", "words"),
    [
        ({"pitch": 16}, {"pitch": -16}, "opposite pitch"),
        ({"lean": 0.2}, {"lean": -0.2}, "opposite"),
        ({"pitch": 16}, {"pitch": 14.8}, "a pitch of about 16"),
        ({"pitch": 16}, {"pitch": 15.2}, "a pitch of about"),
    ],
)
@pytest.mark.searches
def test_a_wrong_sign_or_size_gets_a_warning(true, given, words):
    turns = 3 if "pitch" in true else 1
    with pytest.warns(dt.DgmWarning) as caught:
        dt.reconstruct(scan(turns=turns, **true), beam(turns=turns, **given), iterations=1)
    assert words in str(caught[0].message)


def test_a_fast_helix_is_not_read_with_the_wrong_layout(command):
    write("scan.tif", scan(turns=3, pitch=22).swapaxes(0, 1))
    status, printed, complaint = command(
        f"inspect scan.tif {HELIX.replace('--layout sinograms', '')} --pitch 22"
    )
    assert "layout            projections" in printed or (status == 2 and "give --layout" in complaint)


def test_a_correction_that_cannot_be_sought_says_so():
    with pytest.warns(dt.DgmWarning, match="motion cannot be found"):
        dt.reconstruct(scan(lean=-0.15), beam(lean=-0.15), correct="motion", iterations=1)


@pytest.mark.parametrize(("after", "found"), [(0.9, [pytest.approx(0.9, abs=0.12)]), (0, []), (2.5, [])])
def test_the_blur_that_the_airs_noise_shows_is_undone_in_an_orbit_only_by_name(after, found):
    thing = phantoms.asymmetric_3d(0.7 * SIZE, 30)
    exact = phantoms.Scanner(angles_of(), ROWS, SIZE, lean=0.1).integrals(thing)
    instrument = phantoms.Instrument(blur_before=0, blur_after=after, read_noise=0, flicker=0.003)
    data = instrument.measured(exact, 1e4) / 20
    result = dt.reconstruct(data, beam(np.inf, lean=0.1), correct="blur")
    assert [made.size for made in result.corrections] == found
    if found:
        plain = dt.reconstruct(data, beam(np.inf, lean=0.1), correct="auto")
        assert not plain.corrections
        assert off(result.volume, thing=thing) < 0.85 * off(plain.volume, thing=thing)


@pytest.mark.searches
def test_rings_are_mended_in_a_helix():
    data = scan(turns=3, pitch=16) + np.float32(np.random.default_rng(0).normal(0, 0.03, (ROWS, 1, SIZE)))
    result = dt.reconstruct(data, beam(turns=3, pitch=16), correct="rings")
    assert ([made.name for made in result.corrections], off(result.volume, 40) < 0.075) == (["rings"], True)


@pytest.mark.searches
def test_a_small_lean_is_found_and_mended_unless_that_is_turned_off(command):
    write("scan.tif", scan(np.inf, rows=28, lean=0.12))
    line = "scan.tif --angles 0:360 --layout sinograms"
    assert "undo: --correct auto,-lean" in command(f"reconstruct {line} -o v.tif")[1]
    (made,) = json.loads(Path("v.json").read_text())["corrections"]
    assert (made["size"], off(tifffile.imread("v.tif")) < 0.1) == (pytest.approx(6.9, abs=0.4), True)
    assert "--lean" in command(f"inspect {line} --correct auto,-lean")[2]
    assert "leaning by" in command("inspect scan.tif --like v.json")[1]


@pytest.mark.parametrize(
    ("orbit", "entries"), [({"lean": 0.3}, {"ObjectTilt": -17.19}), ({"pitch": 16}, {"Pitch": -4})]
)
@pytest.mark.searches
def test_nikons_lean_and_pitch_take_their_signs_from_the_data(tmp_path, orbit, entries):
    turns = 3 if "pitch" in orbit else 1
    counts = np.uint16(6e4 * np.exp(-scan(turns=turns, **orbit).swapaxes(0, 1).clip(0)))
    path = instruments.nikon(tmp_path, counts, -360 / TURN, **entries)
    if "pitch" in orbit:
        path.write_text(path.read_text().replace("XTekCT", "XTekHelixCT"))
    dt.reconstruct_file(path, tmp_path / "v.tif", iterations=12)
    assert off(tifffile.imread(tmp_path / "v.tif") / 4, 4) < (0.12 if "pitch" in orbit else 0.3)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--curved", "give --geometry fan or cone"),
        ("--geometry fan --source-distance 99 --detector-distance 0 --pitch 3", "give --geometry cone"),
        ("--lean 80", "within 75 degrees"),
        ("--pitch nan", "finite"),
        ("--pitch 5 --views-per-frame 24", "does not come back"),
        ("--lean 5 --one-material", "need a circular scan"),
        ("--geometry fan --source-distance 9 --detector-distance 0 --curved", "70 degrees"),
    ],
)
def test_what_makes_no_sense_is_refused(command, flags, cause):
    write("scan.tif", scan())
    status, _, complaint = command(f"reconstruct scan.tif -o v.tif --angles 0:360 --layout sinograms {flags}")
    assert (status, cause in complaint) == (2, True), complaint
