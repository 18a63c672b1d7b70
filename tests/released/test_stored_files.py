"""What a released version stored still opens whole, and what it offered is still there."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

import dgm_tomo as dt
from tests.cases import error
from tests.released.write import RUNS, STAMP, interface

HERE = Path(__file__).parent

pytestmark = pytest.mark.searches


def keys(value, path=""):
    if isinstance(value, list):
        return set.intersection(*(keys(item, path) for item in value)) if value else set()
    if not isinstance(value, dict):
        return set()
    return {f"{path}/{key}" for key in value}.union(*(keys(v, f"{path}/{k}") for k, v in value.items()))


class Unfinished:
    """A copy of a run that a release began."""

    def __init__(self, commit, name, tmp_path):
        self.folder = folder = shutil.copytree(HERE / commit, tmp_path / "copy")
        scan, self.angles, self.options = RUNS[commit][name]
        self.scan, self.output = folder / scan, folder / f"{name}.tif"
        os.utime(self.scan, ns=(STAMP, STAMP))
        (run,) = folder.glob(f"{name}.tif.partial/run-*")
        self.volume = tifffile.imread(*run.glob(f"*{name}.tif"))
        self.records = [
            record for path in run.glob("slab-*") for record in json.loads(path.read_text())["slices"]
        ]
        self.report = json.loads((folder / f"{name}_report.json").read_text())
        assert 0 < len(self.records) < len(self.report["slices"])

    def resume(self):
        with pytest.raises(dt.InputError, match="--tau"):
            dt.reconstruct_file(self.scan, self.output, self.angles, resume=True, tau=2, **self.options)
        report = dt.reconstruct_file(self.scan, self.output, self.angles, resume=True, **self.options)
        resumed = {record["slice"]: record["residual"] for record in report["slices"]}
        assert all(resumed[record["slice"]] == record["residual"] for record in self.records)
        assert report["center"] == self.report["center"]
        assert self.output.with_suffix(".png").exists()
        return tifffile.imread(self.output), report

    def fresh_report(self):
        return dt.reconstruct_file(self.scan, self.folder / "fresh.tif", self.angles, **self.options)


@pytest.mark.parametrize("name", RUNS["b298a4c"])
def test_a_run_of_the_first_release_resumes_with_its_slabs_and_the_report_keeps_its_keys(name, tmp_path):
    run = Unfinished("b298a4c", name, tmp_path)
    volume, report = run.resume()
    for index in (record["slice"] - report["slices"][0]["slice"] for record in run.records):
        np.testing.assert_array_equal(volume[index], run.volume[index])
    assert max(error(image, run.volume[0]) for image in volume) < 0.05
    assert (
        keys(run.report) | {"/slices/misfit", "/slices/threshold"} <= keys(report) == keys(run.fresh_report())
    )


@pytest.mark.filterwarnings("ignore::dgm_tomo.DgmWarning")
@pytest.mark.parametrize("name", RUNS["21bc5c1"])
def test_a_run_with_a_stored_survey_ends_as_it_would_have_and_is_not_surveyed_again(
    name, tmp_path, monkeypatch
):
    run = Unfinished("21bc5c1", name, tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr("dgm_tomo.survey.sampling.Sampler.__init__", None)
        patch.setattr("dgm_tomo.run.memory.with_coupling", None)
        volume, report = run.resume()
    # The slices that were left get today's weighting and stop, and today's estimate of any stripes.
    allowed = 0.05 if name == "mended" else 0.03
    assert error(volume, tifffile.imread(run.folder / f"{name}_whole.tif")) < allowed
    for part in "corrections", "guesses", "warnings":
        assert report[part] == run.report[part]
    assert run.report["settings"].items() <= report["settings"].items()
    assert keys(run.report) <= keys(report) & keys(run.fresh_report())


@pytest.mark.parametrize("commit", RUNS)
def test_every_released_name_parameter_and_flag_is_still_there(commit):
    then, now = json.loads((HERE / commit / "interface.json").read_text()), interface()
    for name, released in then["names"].items():
        found = now["names"][name]
        assert set(released["attributes"]) <= set(found["attributes"]), name
        assert set(released["parameters"]) <= set(found["parameters"]), name
        assert found["in_order"][: len(released["in_order"])] == released["in_order"], name
    for command, flags in then["flags"].items():
        assert set(flags) <= set(now["flags"][command])
