import os
import shlex
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each core has a test worker already
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def scans():
    if not os.environ.get("DGM_TOMO_SCANS"):
        pytest.skip("DGM_TOMO_SCANS is not set")
    return Path(os.environ["DGM_TOMO_SCANS"])


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs `dgm-tomo` in an empty folder; gives its status, output and error output."""
    from dgm_tomo.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(line):
        return (main(shlex.split(line)), *capsys.readouterr())

    return run


@pytest.fixture
def use_strict_arrays(monkeypatch):
    """A function after whose call the device's arrays know only the standard. It gives a list of uploads."""
    import array_api_strict as xp

    from dgm_tomo.projectors import devices

    def use():
        uploads = []
        monkeypatch.setattr(devices, "upload", lambda array, gpu: uploads.append(1) or xp.asarray(array))
        monkeypatch.setattr(devices, "zeros", lambda shape, gpu: xp.zeros(shape, dtype=xp.float32))
        return uploads

    return use


@pytest.fixture(autouse=True)
def blank_previews(request, monkeypatch):
    """Drawing takes longer than most runs, so only the command's own tests do it."""
    if request.path.name != "test_command.py":
        monkeypatch.setattr("dgm_tomo.job.running.draw_preview", lambda path, *_: path.touch())


@pytest.fixture(autouse=True)
def no_pilots_where_faults_are_not_the_point(request, monkeypatch):
    """The search with pilots takes longer than most small runs, so a test must ask for it."""
    if request.path.parent.name != "correct" and not request.node.get_closest_marker("searches"):
        monkeypatch.setattr("dgm_tomo.correct.sampled.SampledRows.allows_pilots", False)
        monkeypatch.setattr("dgm_tomo.correct.alignment.orbit.can_judge", lambda _: False)


@pytest.fixture(autouse=True, scope="session")
def auto_means_the_cpu():
    """Only a test that names the GPU's back end, or installs its stand-in, gets it. So all machines agree."""
    with pytest.MonkeyPatch.context() as patch:
        for place in "projectors.astra_bridge", "job.cluster":
            patch.setattr(f"dgm_tomo.{place}.has_gpu", lambda: False)
        yield
