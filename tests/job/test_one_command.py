"""From an instrument's files to the volume that was asked for."""

import functools
import json

import numpy as np
import pytest
import tifffile
import zarr

import dgm_tomo as dt
import phantoms
from dgm_tomo.files.readers.folders import image_series
from dgm_tomo.files.writers.preview import scale_bar
from dgm_tomo.files.writers.tiff import TiffVolume
from dgm_tomo.inputs.opening import open_input
from dgm_tomo.job.plan import make_plan
from dgm_tomo.options import Options
from tests.cases import disk_full_at, error, frozen, stack, write
from tests.files import instruments

SIZE, ROWS, VIEWS = 48, 32, 60
DEGREES = np.arange(VIEWS) * 360 / VIEWS
THING = phantoms.asymmetric_3d(SIZE, ROWS)
CONE = {
    "geometry": "cone",
    "source_distance": 30,
    "detector_distance": 90,
    "pixel_size": 1,
    "length_unit": "mm",
}


def plan_for(path, options):
    return make_plan(open_input(path, options))


@functools.cache
def counts(source=1e6, columns=SIZE, arc=360, off_center=0.0):
    scanner = phantoms.ConeScanner(VIEWS, ROWS, columns, source, off_center, arc=np.radians(arc))
    means = 6e4 * np.exp(-scanner.integrals(THING).swapaxes(0, 1) / 30)
    return frozen(np.random.default_rng(0).poisson(means).astype(np.uint16))


@pytest.fixture
def run(tmp_path):
    def run(source, angles=None, output="volume.tif", **options):
        report = dt.reconstruct_file(source, tmp_path / output, angles, **{"overwrite": True} | options)
        return zarr.open(tmp_path / output) if "zarr" in output else tifffile.imread(
            tmp_path / output
        ), report

    return run


def guessed(path, angles="0:360", **options):
    opened = open_input(path, Options.for_files({"angles": angles, **options}))
    return {name: guess.value for name, guess in opened.guesses.items()}


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """The cone's volume and the parallel one, from TIFF stacks that are described by flags."""

    @functools.cache
    def volume(is_cone):
        folder = tmp_path_factory.mktemp("plain")
        path = write(folder / "a.tif", counts(120) if is_cone else counts())
        options = CONE | {"flats": 6e4} if is_cone else {}
        dt.reconstruct_file(path, folder / "v.tif", "0:360", layout="projections", axis="vertical", **options)
        return tifffile.imread(folder / "v.tif")

    return volume


@pytest.mark.parametrize(("name", "is_reversed"), [("nikon", False), ("skyscan", True), ("zeiss", True)])
@pytest.mark.searches
def test_a_lab_scan_needs_no_flag_and_its_data_decide_the_sense(run, tmp_path, plain, name, is_reversed):
    degrees, frames = DEGREES * (-1 if is_reversed else 1), counts(120)
    if name == "zeiss":
        path = instruments.zeiss(tmp_path / "a.txrm", frames, degrees, np.full(frames.shape[1:], 6e4))
    else:
        path = getattr(instruments, name)(tmp_path, frames, degrees[1])
    volume, report = run(path)
    assert error(volume, plain(True)) < 0.01
    assert (report["voxel_size"], report["length_unit"]) == (0.25, "mm")
    assert report["guesses"]["reverse_angles"]["value"] == is_reversed


@pytest.mark.searches
def test_a_resumed_lab_scan_keeps_the_sense_that_its_data_decided(run, tmp_path, monkeypatch):
    path = instruments.nikon(tmp_path, counts(120), DEGREES[1])
    expected, report = run(path, slab_size=16)
    assert report["guesses"]["reverse_angles"]["basis"] == "that fits the data better"
    with disk_full_at(16):
        run(path, output="resumed.tif", slab_size=16)
    monkeypatch.setattr("dgm_tomo.survey.sampling.Sampler.__init__", None)
    volume, resumed = run(path, output="resumed.tif", slab_size=16, overwrite=False, resume=True)
    np.testing.assert_array_equal(volume, expected)
    assert resumed["guesses"] == report["guesses"]


def test_what_a_file_records_can_be_overridden_or_converted(tmp_path):
    path = instruments.nikon(tmp_path, counts(120)[:6], 6)

    def beam(**options):
        found = open_input(path, Options.for_files(options))
        return (
            *list(vars(found.source.geometry).values())[1:4],
            found.unit,
            found.source.geometry.angles[1] > 0,
        )

    assert beam() == (30, 90, 1, "mm", False)
    assert beam(source_distance=31, reverse_angles=False) == (31, 90, 1, "mm", True)
    assert beam(length_unit="um", pixel_size=900) == (30e3, 90e3, 900, "um", False)


def test_a_zeiss_scans_recorded_shifts_are_applied_beneath_its_reference(tmp_path):
    gain = np.random.default_rng(1).uniform(0.6, 1, (ROWS, SIZE))
    moved = np.uint16(np.roll(counts()[:4], (-1, 2), (1, 2)) * gain)
    shifts = {"Alignment/Y-Shifts": np.float32([1] * 4), "Alignment/X-Shifts": np.float32([-2] * 4)}
    path = instruments.zeiss(tmp_path / "a.txrm", moved, DEGREES[:4], 6e4 * gain, shifts)
    mended, left = (
        open_input(path, Options.for_files({"correct": how})).source.read([15])[0] for how in ("auto", "none")
    )
    assert error(mended[:, :-2], (counts()[:4, 15] * gain[15])[:, :-2]) < 1e-3
    np.testing.assert_array_equal(left, moved[:, 15])


def test_an_mrc_tilt_series_with_a_horizontal_axis(run, tmp_path, plain):
    (tmp_path / "a.mrc.mdoc").write_text(instruments.mdoc(DEGREES))
    volume, report = run(instruments.mrc(tmp_path / "a.mrc", counts().swapaxes(1, 2).copy()))
    assert (report["guesses"]["axis"]["value"], report["voxel_size"]) == ("horizontal", 0.75)
    assert error(volume * 0.75, plain(False)) < 0.01


@pytest.mark.parametrize("arc", [180, 360])
@pytest.mark.parametrize("columns", [SIZE, 22], ids=["flicker", "leaving the view"])
def test_real_projections_and_their_sinograms_are_told_apart(tmp_path, arc, columns):
    flicker = np.random.default_rng(0).normal(1, 0.08, (VIEWS, 1, 1))
    frames = np.float32(counts(300, columns, arc, 1.5) * flicker)
    assert guessed(write(tmp_path / "a.tif", frames), f"0:{arc}")["layout"] == "projections"
    assert guessed(tmp_path / "a.tif", f"0:{arc}")["axis"] == "vertical"
    assert guessed(write(tmp_path / "a.tif", frames.swapaxes(0, 1)), f"0:{arc}")["layout"] == "sinograms"


def test_a_round_object_that_drifts_along_the_axis_keeps_that_axis(tmp_path):
    frames = np.stack([np.roll(counts()[0] / 2 + counts()[0, :, ::-1] / 2, k // 15, 0) for k in range(VIEWS)])
    assert guessed(write(tmp_path / "a.tif", np.float32(frames)), layout="projections")["axis"] == "vertical"


@pytest.mark.searches
def test_a_steep_tilt_of_a_short_round_object_is_found(tmp_path):
    beads = [phantoms.Ellipsoid(1, (0, 0, z), (7, 7, 2)) for z in range(-12, 13, 6)]
    thing = phantoms.Ellipsoids([phantoms.Ellipsoid(1, (0, 0, -4), (9, 9, 24)), *beads])
    data = phantoms.ConeScanner(VIEWS, SIZE, SIZE, 1e6, roll=np.radians(10), arc=np.pi).integrals(thing) / 20
    options = Options.for_files({"angles": "0:180", "layout": "sinograms"})
    made = plan_for(write(tmp_path / "a.tif", phantoms.photon_noise(data, 1e4)), options).survey.corrections[
        0
    ]
    assert (made.name, made.size) == ("tilt", pytest.approx(10, abs=0.5))


@pytest.mark.parametrize(
    "names",
    [
        ["tilt_-60", "tilt_-2", "tilt_0", "tilt_+2", "tilt_+60"],
        ["t-10.5", "t-10.25", "t-0.5", "t0.25", "t0.5", "t10"],
        ["a_-3", "a_-2", "a_-1"],
        ["a_0.25", "a_0.5", "a_1.0", "a_1.25"],
        ["scan-1", "scan-2", "scan-10"],
        ["run1.2", "run1.9", "run1.11"],
        ["a_1_0.0", "a_2_-3.0", "a_3_3.0"],
    ],
)
def test_signs_and_decimals_in_names_give_their_order(tmp_path, names):
    for name in names:
        (tmp_path / f"{name}.tif").touch()
    assert [path.stem for path in image_series(tmp_path)[0]] == names


def test_files_that_are_named_by_their_angles_get_those_in_any_list(tmp_path):
    degrees = np.array([4, 2, 0, -2, -4])
    for angle, frame in zip(degrees, counts(), strict=False):
        write(tmp_path / f"s_{angle:+.1f}.tif", frame)
    source = open_input(tmp_path, Options.for_files({"angles": np.radians(degrees)})).source
    np.testing.assert_allclose(np.degrees(source.geometry.angles), degrees[::-1])
    np.testing.assert_array_equal(source.read([9])[0], counts()[4::-1, 9])


def test_sorted_views_with_unsorted_angles_are_named(tmp_path):
    path, order = write(tmp_path / "a.tif", counts(arc=180)), np.argsort(np.abs(np.arange(VIEWS) - 30.1))
    angles = np.radians(DEGREES / 2)[order]
    assert any(
        notice.code == "sorted-views"
        for notice in plan_for(path, Options.for_files({"angles": angles})).notices
    )
    assert not plan_for(write(path, counts(arc=180)[order]), Options.for_files({"angles": angles})).notices


@pytest.mark.parametrize("roll", [9, 0])
@pytest.mark.searches
def test_a_recorded_tilt_is_applied_with_the_sign_that_fits_or_else_named(tmp_path, roll):
    scanner = phantoms.ConeScanner(40, ROWS, SIZE, 1e6, roll=np.radians(roll), arc=2.2)
    frames = phantoms.photon_noise(scanner.integrals(THING) / 30, 1e4).swapaxes(0, 1).copy()
    (tmp_path / "a.mdoc").write_text(instruments.mdoc(np.degrees(scanner.angles), "Tilt axis angle = 171.0"))
    plan = plan_for(instruments.mrc(tmp_path / "a.mrc", frames), Options.for_files({"center": 23.5}))
    tilts = [made.size for made in plan.survey.corrections if made.name == "tilt"]
    assert tilts == [pytest.approx(9, abs=1)] * bool(roll)
    assert any("--tilt -9" in notice.remedy for notice in plan.notices) == (not roll)


def test_oblong_pixels_give_the_pitch_across_the_axis_and_a_warning(tmp_path):
    path = write(
        tmp_path / "a.tif", counts(), imagej=True, resolution=(2, 4), metadata={"unit": "mm", "axes": "ZYX"}
    )
    found = open_input(path, Options.for_files({"angles": "0:360", "axis": "horizontal"}))
    assert found.source.geometry.pixel_size == 0.25
    assert "0.5 mm apart" in found.notices[0].text


def test_time_and_channel_axes_are_refused_by_name(tmp_path):
    pages = np.zeros((3, 2, 8, 8), np.uint16)
    write(tmp_path / "ome.tif", pages, ome=True, metadata={"axes": "TCYX"})
    write(tmp_path / "imagej.tif", pages, imagej=True, metadata={"axes": "TCYX"})
    with tifffile.TiffWriter(tmp_path / "manager.tif") as tiff:
        for time, channel in np.ndindex(3, 2):
            tag = 51123, "s", 0, json.dumps({"FrameIndex": time, "ChannelIndex": channel}), True
            tiff.write(pages[0, 0], metadata=None, extratags=[tag])
    for name in "ome", "imagej", "manager":
        with pytest.raises(dt.InputError, match="3 along time and 2 along channel"):
            guessed(tmp_path / f"{name}.tif")


@pytest.mark.parametrize(
    "saved",
    [
        {"imagej": True, "resolution": (1 / 0.65, 1 / 0.65), "metadata": {"unit": "\\u00B5m", "axes": "ZYX"}},
        {"ome": True, "metadata": {"PhysicalSizeX": 0.65, "axes": "ZYX"}},
    ],
)
def test_an_images_own_scale_is_used_unless_a_bound_may_count_pixels(tmp_path, saved):
    path = write(tmp_path / "a.tif", stack(), **saved)
    assert guessed(path)["pixel_size"] == 0.65
    assert guessed(path, length_unit="nm", upper=1)["pixel_size"] == 650
    kept = open_input(path, Options.for_files({"angles": "0:180", "upper": 1}))
    assert kept.source.geometry.pixel_size == 1
    assert "--upper" in kept.notices[0].text


def test_a_run_that_began_without_the_images_scale_resumes_without_it(run, tmp_path):
    path = write(
        tmp_path / "a.tif", stack(10), imagej=True, resolution=(2, 2), metadata={"unit": "mm", "axes": "ZYX"}
    )
    options = {"couple_slices": False, "correct": "none", "iterations": 2}
    with disk_full_at(9):
        run(path, "0:180", pixel_size=1, **options)
    state = json.loads((stored := tmp_path / "volume.tif.partial/state.json").read_text())
    state["identity"] = {name: value for name, value in state["identity"].items() if name != "bin"} | {
        "pixel_size": None
    }
    stored.write_text(json.dumps(state))
    volume, report = run(path, "0:180", resume=True, **options)
    assert (report["voxel_size"], report["length_unit"]) == (1, None)
    assert volume[9].sum() / volume[0].sum() == pytest.approx(1.9, abs=0.1)


def test_binning_keeps_the_values_and_the_inputs_centre(run, tmp_path, plain):
    fields = {"flats": np.full((ROWS, SIZE), 6e4), "darks": np.zeros((ROWS, SIZE))}
    volume, report = run(write(tmp_path / "a.tif", counts(off_center=2.0)), "0:360", bin=2, **fields)
    assert (report["center"], report["voxel_size"]) == (pytest.approx(25.5, abs=0.3), 2)
    assert (
        error(volume, plain(False).reshape(ROWS // 2, 2, SIZE // 2, 2, SIZE // 2, 2).mean(axis=(1, 3, 5)))
        < 0.1
    )
    with pytest.warns(dt.DgmWarning) as caught:
        run(tmp_path / "a.tif", "0:360", bin=2, center=18, slices="8:9", iterations=1)
    assert any("centre at 25." in str(w.message) and "not at 18" in str(w.message) for w in caught)


def test_an_integer_volume_has_one_scale_in_its_file_and_report(run, tmp_path):
    path = write(tmp_path / "a.tif", stack(10))
    options = {"couple_slices": False, "correct": "none"}
    values = run(path, "0:180", **options)[0]
    with disk_full_at(9):
        run(path, "0:180", dtype="uint16", **options)
    stored, report = run(path, "0:180", dtype=np.uint16, resume=True, **options)
    with tifffile.TiffFile(tmp_path / "volume.tif") as tiff:
        line = tiff.imagej_metadata
    assert (stored.dtype, report["range"], report["clipped"]) == (np.uint16, [values.min(), values.max()], 0)
    np.testing.assert_allclose(line["c0"] + line["c1"] * stored, values, atol=line["c1"])

    group, report = run(path, "0:180", "volume.zarr", dtype="uint8", range="0:0.02", **options)
    assert report["clipped"] == pytest.approx(np.mean(values > 0.02)) and report["clipped"] > 0.01
    np.testing.assert_allclose(group["0"][:] * group.attrs["scale_factor"], values.clip(0, 0.02), atol=5e-5)
    assert [group[level].shape for level in "012"] == [(10, 128, 128), (5, 64, 64), (2, 32, 32)]
    np.testing.assert_allclose(
        group["1"][:], group["0"][:].reshape(5, 2, 64, 2, 64, 2).mean(axis=(1, 3, 5)), atol=0.5
    )
    reports = [
        json.loads((tmp_path / name).read_text())["output"] for name in ("volume.json", "volume.zarr.json")
    ]
    assert reports == ["volume.tif", "volume.zarr"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"range": "0:1"}, "--dtype"),
        ({"dtype": "uint8", "range": "1:0"}, "LOW below HIGH"),
        ({"bin": 0}, "bin"),
        ({"bin": 20}, "give less"),
        ({"axis": "horizontal", "layout": "sinograms"}, "--axis"),
        ({"delta_beta": 100}, "--energy"),
        ({"delta_beta": 100, "energy": 20, "propagation_distance": 5}, "--length-unit"),
        ({"delta_beta": 100, "energy": 20, "pixel_size": 1, "length_unit": "um"}, "--propagation-distance"),
    ],
)
def test_flags_that_cannot_work_are_refused(tmp_path, options, cause):
    with pytest.raises(dt.InputError, match=cause):
        guessed(write(tmp_path / "a.tif", stack()), **options)


@pytest.mark.parametrize(
    ("voxel", "unit", "bar"),
    [(0.002, "mm", (100, "200 µm")), (1, None, (100, "100 pixels")), (5e-9, "m", (100, "500 nm"))],
)
def test_the_scale_bar_has_a_round_length(voxel, unit, bar):
    assert scale_bar(TiffVolume(None, range(1), (400, 400), voxel, unit)) == (pytest.approx(bar[0]), bar[1])
