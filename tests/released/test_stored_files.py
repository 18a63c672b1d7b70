"""What a released version stored still opens whole."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

import dgm_tomo as dt
from tests.cases import error
from tests.released.write import RUNS, STAMP


@pytest.fixture(params=["b298a4c"])
def folder(request, tmp_path):
    copy = shutil.copytree(Path(__file__).parent / request.param, tmp_path / "copy")
    os.utime(copy / "scan.tif", ns=(STAMP, STAMP))
    return copy


def keys(value, path=""):
    if isinstance(value, list):
        return set.intersection(*(keys(item, path) for item in value)) if value else set()
    if not isinstance(value, dict):
        return set()
    return {f"{path}/{key}" for key in value}.union(*(keys(v, f"{path}/{k}") for k, v in value.items()))


@pytest.mark.parametrize("name", RUNS)
def test_an_unfinished_run_resumes_with_its_slabs_and_the_report_keeps_its_keys(folder, name):
    (run,) = folder.glob(f"{name}.tif.partial/run-*")
    before = tifffile.imread(run / f"{name}.tif")
    records = [record for path in run.glob("slab-*") for record in json.loads(path.read_text())["slices"]]
    released = json.loads((folder / f"{name}_report.json").read_text())
    first, scan = released["slices"][0]["slice"], folder / "scan.tif"
    assert 0 < len(records) < len(before)

    with pytest.raises(dt.InputError, match="--tau"):
        dt.reconstruct_file(scan, folder / f"{name}.tif", "0:180", resume=True, tau=2, **RUNS[name])
    report = dt.reconstruct_file(scan, folder / f"{name}.tif", "0:180", resume=True, **RUNS[name])
    after = tifffile.imread(folder / f"{name}.tif")
    for record in records:
        np.testing.assert_array_equal(after[record["slice"] - first], before[record["slice"] - first])
        assert report["slices"][record["slice"] - first]["residual"] == record["residual"]
    assert max(error(image, before[0]) for image in after) < 0.05
    assert report["center"] == released["center"]
    assert (folder / f"{name}.png").exists()

    fresh = dt.reconstruct_file(scan, folder / "fresh.tif", "0:180", **RUNS[name])
    assert keys(released) | {"/slices/misfit", "/slices/threshold"} <= keys(report) == keys(fresh)
