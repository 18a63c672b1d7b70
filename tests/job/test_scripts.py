"""What scripts and batches need: parts of a scan, an earlier run's settings, sweeps, progress and saving."""

import json
import shutil
import warnings
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile

import dgm_tomo as dt
from dgm_tomo.cli import printing
from dgm_tomo.job.workspace import Workspace
from tests.cases import ANGLES, clean_result, error, sinogram, stack, truth, write

PLAIN = "scan.tif --angles 0:180"


@pytest.fixture
def scan(command):
    return write(Path("scan.tif"), stack())


def report_of(name):
    return json.loads(Path(f"{name}.json").read_text(), parse_constant=pytest.fail)


@pytest.mark.parametrize("layout", ["sinograms", "projections"])
def test_chosen_views_keep_their_angles_and_weights(command, layout):
    data, weights = stack().copy(), np.float32(np.exp(-sinogram()))
    data[:, [4, 40, 42]] = 9
    write("scan.tif", data if layout == "sinograms" else data.swapaxes(0, 1))
    write("weights.tif", weights)
    flags = f"--layout {layout} --views 0:178:2 --skip-views 4,40:43 --weights weights.tif --correct none"
    assert command(f"reconstruct {PLAIN} {flags} -o v.tif")[0] == 0
    kept = [k for k in range(0, 178, 2) if k not in (4, 40, 42)]
    expected = dt.reconstruct(data[:, kept], ANGLES[kept], weights=weights[kept]).volume
    assert error(tifffile.imread("v.tif"), expected) < 1e-3
    with h5py.File("scan.h5", "w") as file:
        choice = {"views": slice(0, 178, 2), "skip_views": [4, range(40, 43)], "weights": weights}
        assert (
            error(dt.reconstruct(file.create_dataset("a", data=data), ANGLES, **choice).volume, expected) == 0
        )


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--views 10", "takes A:B or"),
        ("--views 0:9:0", "takes A:B or"),
        ("--views 0:200", "input's views, 0:180"),
        ("--skip-views 180", "input's views, 0:180"),
        ("--skip-views 3-5", "takes numbers"),
        ("--skip-views 1:", "leave 1 of"),
        ("--region 0:10", "takes TOP"),
        ("--region 0:10,100:129", "a slice's columns, 0:128"),
        ("--like scan.tif", "not a report"),
        ("--skip-existing --overwrite", "only one"),
    ],
)
def test_a_bad_choice_is_named_and_leaves_nothing(command, scan, flags, cause):
    status, _, complaint = command(f"reconstruct {PLAIN} -o v.tif {flags}")
    assert (status, cause in complaint, list(Path().iterdir())) == (2, True, [scan])


def test_a_region_is_that_part_of_the_whole(command, scan):
    assert "30 x 108 of 128 x 128" in command(f"reconstruct {PLAIN} --region 10:40,20: -o v.mrc")[1]
    whole = dt.reconstruct(stack(), ANGLES).volume
    assert error(mrcfile.read("v.mrc"), whole[:, 10:40, 20:]) < 1e-3
    assert error(dt.reconstruct(stack(), ANGLES, region=np.s_[10:40, 20:]).volume, whole[:, 10:40, 20:]) == 0
    assert report_of("v")["shape"] == [3, 30, 108]


def test_like_takes_the_settings_and_on_the_same_input_the_survey(command, scan, monkeypatch):
    command(f"reconstruct {PLAIN} --penalty tv --lower -inf --pixel-size 2 --slices 1:2 -o look.tif")
    with monkeypatch.context() as patch:
        patch.setattr("dgm_tomo.job.plan.survey_scan", lambda *_, **__: pytest.fail("surveyed again"))
        assert (
            "taken from look.json" in command("reconstruct scan.tif --like look.json --slices : -o a.tif")[1]
        )
        report = dt.reconstruct_file(scan, "b.tif", like="look.json", penalty="nonneg")
    assert error(tifffile.imread("a.tif")[1], tifffile.imread("look.tif")) < 1e-5
    assert (report["settings"]["penalty"], report["voxel_size"], report["shape"][0]) == ("nonneg", 2, 1)

    assert dt.reconstruct_file(scan, "c.tif", like="look.json", center=63.75)["center"] == 63.75
    write(scan, stack(center=60))
    assert dt.reconstruct_file(scan, "d.tif", like="look.json")["center"] == pytest.approx(60, abs=0.2)


def test_like_shows_angles_in_degrees_and_a_switch_can_be_turned_off(command, scan):
    command(f"reconstruct {PLAIN} --tilt 0.5 --remove-stripes --iterations 1 -o a.tif")
    printed = command("reconstruct scan.tif --like a.json --no-remove-stripes -o b.tif")[1]
    assert "tilt=0.5 degrees" in printed and "remove_stripes" not in printed


def test_like_takes_no_number_whose_unit_has_changed(command, scan):
    flags = "--bin 2 --size 40 --region 0:10,0:10 --pixel-size 0.2 --length-unit mm --iterations 1"
    command(f"reconstruct {PLAIN} {flags} -o a.tif")
    report = dt.reconstruct_file(scan, "b.tif", like="a.json", bin=1, length_unit="mm")
    assert (report["shape"], report["voxel_size"]) == ([3, 128, 128], 0.2)
    assert "--pixel-size for lengths in mm" in command("inspect scan.tif --like a.json --length-unit um")[2]
    assert command("inspect scan.tif --like a.json --length-unit um --pixel-size 200")[0] == 0


def test_chosen_views_keep_their_place_between_the_flats(tmp_path):
    columns, share = np.linspace(0, 1, 128), (np.arange(180)[:, None] + 0.5) / 180
    before, after = np.full((1, 1, 128), 1e4), 1e4 * (0.8 + 0.2 * columns[None, None])
    counts = np.float32((before + share * (after - before)) * np.exp(-sinogram()))
    options = {"flats": before, "flats_after": after, "layout": "sinograms", "subtract_air": False}
    choice = {"views": "0:120", "iterations": 5, "center": 63.5}
    dt.reconstruct_file(write(tmp_path / "a.tif", counts), tmp_path / "v.tif", ANGLES, **options, **choice)
    expected = dt.reconstruct(sinogram(), ANGLES, **choice).volume
    assert error(tifffile.imread(tmp_path / "v.tif").squeeze(), expected) < 1e-3


def test_like_asks_again_for_an_array(scan):
    dt.reconstruct_file(scan, "a.tif", ANGLES, iterations=2)
    with pytest.raises(dt.InputError, match="as angles: give that again"):
        dt.reconstruct_file(scan, "b.tif", like="a.json")
    assert dt.reconstruct_file(scan, "b.tif", ANGLES, like="a.json")["slices"][0]["iterations"] == 2


def test_a_batch_is_quiet_and_keeps_what_is_finished(command, scan):
    line = "--angles 0:180 -o v.tif --quiet --skip-existing"
    assert command(f"reconstruct scan.tif {line}") == (0, "", "")
    stamp = Path("v.tif").stat().st_mtime_ns
    assert command(f"reconstruct scan.tif {line}") == (0, "", "")
    Path("other").mkdir()
    shutil.copy(scan, "other")
    assert "scan.tif, not from" in command(f"reconstruct other/scan.tif {line}")[2]
    assert Path("v.tif").stat().st_mtime_ns == stamp


@pytest.mark.parametrize("flag", ["--resume", "--skip-existing"])
def test_a_kill_as_the_output_appears_is_tidied_up(command, scan, monkeypatch, flag):
    def killed_once_published(workspace, clear=Workspace._clear):
        if not Path("v.tif").exists():
            return clear(workspace)
        Path("v.tif.partial/state.json").unlink(missing_ok=True)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Workspace, "_clear", killed_once_published)
        assert command(f"reconstruct {PLAIN} -o v.tif")[0] == 1
    assert Path("v.tif.partial").exists()
    assert command(f"reconstruct {PLAIN} -o v.tif {flag}")[0] == 0
    assert not Path("v.tif.partial").exists()
    assert "exists" in command(f"reconstruct {PLAIN} -o v.tif --resume --penalty tv")[2]


@pytest.mark.parametrize("name", ["scan_0.5mm", "dir.v2/", "dir.new/"])
def test_a_folder_may_have_a_point_in_its_name(command, scan, name):
    assert command(f"reconstruct {PLAIN} -o {name} --iterations 1")[0] == 0
    assert (len(list(Path(name).iterdir())), report_of(name.strip("/"))["shape"][0]) == (3, 3)


def test_a_tilde_is_the_home_folder(scan, monkeypatch, tmp_path):
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, str(tmp_path))
    np.save("angles.npy", ANGLES)
    dt.reconstruct_file("~/scan.tif", "~/v.tif", "~/angles.npy", iterations=1)
    assert (Path("v.tif").exists(), Path("~").exists()) == (True, False)


def test_a_sweep_is_best_at_the_true_centre(command):
    write("scan.tif", stack(center=60))
    status, printed, _ = command(f"sweep {PLAIN} --center 57:63:1.5 --slices 0:1 -o sweep.tif")
    errors = [error(page, truth()) for page in tifffile.imread("sweep.tif")]
    assert (status, report_of("sweep")["centers"], np.argmin(errors)) == (0, [57, 58.5, 60, 61.5], 2)
    assert (errors[2] < 0.1, "found center      60" in printed) == (True, True)
    assert Path("sweep.png").read_bytes().startswith(b"\x89PNG")
    for text, cause in {
        "60": "takes A:B:STEP",
        "1:2:0": "takes A:B:STEP",
        "120:140:5": "column index",
    }.items():
        assert cause in command(f"sweep {PLAIN} --center {text} -o other.tif")[2]


def test_progress_is_a_bar_or_a_function(capsys):
    calls = []
    dt.reconstruct(stack(), ANGLES, iterations=1, progress=lambda *counts: calls.append(counts))
    assert (calls, capsys.readouterr().err) == ([(k, 3) for k in range(4)], "")
    dt.reconstruct(stack(), ANGLES, iterations=1, progress=True)
    assert "3/3" in capsys.readouterr().err


def test_a_result_is_saved_with_its_scale(tmp_path):
    import dask.array

    beam, path = dt.FanBeam(2 * ANGLES, 3000, 1000, 0.5), tmp_path / "v.h5"
    with warnings.catch_warnings(action="ignore"):  # the geometry is not the scan's
        result = dt.reconstruct(dask.array.from_array(stack(), (2, -1, -1)), beam, iterations=1)
        result.save(path, length_unit="mm")
        with h5py.File(path) as file:
            assert error(file["entry/data/data"][()], result.volume.compute()) == 0
            assert (result.voxel_size, file["entry/data/x"][1], file["entry/data/x"].attrs["units"]) == (
                0.375,
                0.375,
                "mm",
            )
    with pytest.raises(dt.InputError, match="give overwrite=True"):
        clean_result().save(path)
    clean_result().save(path, dtype="uint8", overwrite=True)
    assert list(tmp_path.iterdir()) == [path]


def test_a_result_prints_as_one_line():
    text = repr(clean_result())
    assert (len(text) < 130, "128 x 128" in text, "discrepancy" in text) == (True, True, True)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"ncore": 2}, "did you mean workers"),
        ({"bin": 2}, "belongs to reconstruct_file"),
        ({"skip_views": [500]}, "^skip_views 500"),
    ],
)
def test_errors_of_reconstruct_advise_its_keywords(options, advice):
    with pytest.raises(dt.InputError, match=advice):
        dt.reconstruct(sinogram(), ANGLES, **options)


def test_a_lack_of_memory_advises_no_flag(monkeypatch):
    monkeypatch.setattr("dgm_tomo.run.arrays.usable_memory", lambda: 1e6)
    with pytest.raises(dt.InputError, match="or give couple_slices=False") as refusal:
        dt.reconstruct(stack(), ANGLES, couple_slices=True)
    assert "--" not in str(refusal.value)


def test_only_our_warnings_are_printed_as_ours(capsys):
    with warnings.catch_warnings(action="always"), printing.library_messages():
        for category in DeprecationWarning, RuntimeWarning, dt.DgmWarning:
            warnings.warn(category.__name__, category, stacklevel=1)
    assert [line for line in capsys.readouterr().err.splitlines() if line.startswith("Warning")] == [
        "Warning: DgmWarning"
    ]
