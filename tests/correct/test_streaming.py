"""Corrections that read neighbouring rows give one volume however the work is divided."""

import json

import dask.array
import numpy as np
import pytest
import tifffile

import dgm_tomo as dt
import phantoms
from tests.cases import disk_full_at
from tests.correct.faulty import ANGLES, COLUMNS, raw, solved

ROWS = 20
THING, SCANNER = phantoms.rod(COLUMNS, ROWS, 1), phantoms.Scanner(ANGLES, ROWS, COLUMNS)
ALONE = {"couple_slices": False, "tilt": np.radians(3), "iterations": 3}


@pytest.fixture(scope="module")
def scan():
    return raw(THING, SCANNER, tilt=3, rise=3, rings=0.03, beam_drift=0.05)


@pytest.fixture(scope="module")
def whole(scan):
    found = solved(scan, **ALONE)
    assert set(found.made) == {"tilt", "motion", "rings", "flats"}
    return found


def test_some_slices_in_small_slabs(scan, whole):
    found = solved(scan, slices="7:15", slab_size=1, workers=3, **ALONE)
    np.testing.assert_array_equal(found.volume, whole.volume[7:15])


def test_on_a_cluster(scan, whole):
    from distributed import Client

    with Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        np.testing.assert_array_equal(solved(scan, client=client, slab_size=8, **ALONE).volume, whole.volume)


def test_resumed(scan, whole, tmp_path):
    options = {"output": tmp_path / "v.tif", **scan.written(tmp_path), **ALONE}
    with disk_full_at(9):
        dt.reconstruct_file(**options, slab_size=8, workers=1)
    assert dt.reconstruct_file(**options, resume=True)["corrections"] == whole.report["corrections"]
    np.testing.assert_array_equal(tifffile.imread(options["output"]), whole.volume)


def test_a_dask_array():
    data = raw(THING, SCANNER, tilt=3).line_integrals()
    lazy, eager = (
        dt.reconstruct(form, ANGLES, **ALONE) for form in (dask.array.from_array(data, (5, -1, -1)), data)
    )
    assert [made.name for made in lazy.corrections] == ["tilt"]
    np.testing.assert_array_equal(lazy.volume.compute(), eager.volume)


def test_the_command_prints_each_correction(command, tmp_path):
    raw(THING, SCANNER, tilt=3).written(tmp_path)
    line = "reconstruct input.tif --flats flats.tif --darks darks.tif --angles 0:180 --slices 9:10 -o"
    status, out, err = command(f"{line} a.tif --tilt 3")
    assert (status, "axis tilted by 3 degrees: corrected" in out + err) == (0, True)
    assert "not corrected. Give --correct auto" in command(f"{line} b.tif --correct none")[2]


@pytest.mark.filterwarnings("ignore::dgm_tomo.DgmWarning")
def test_a_run_from_before_stuck_pixels_were_patched_resumes(tmp_path):
    options = {"output": tmp_path / "v.tif", **raw(THING, SCANNER, stuck_pixels=3).written(tmp_path)}
    options |= {"bin": 2, "couple_slices": False, "iterations": 2}
    with disk_full_at(9):
        dt.reconstruct_file(**options, correct="auto,-pixels", slab_size=8, workers=1)
    (path,) = tmp_path.glob("v.tif.partial/**/state.json")
    state = json.loads(path.read_text())
    del state["identity"]["bad_pixels"]
    state["identity"]["correct"] = "auto"
    path.write_text(json.dumps(state))
    assert len(dt.reconstruct_file(**options, resume=True)["slices"]) == ROWS // 2
