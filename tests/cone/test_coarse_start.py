"""A cone whose early steps are coarse comes out as one whose steps are all full."""

import functools

import numpy as np
import pytest
import tifffile

import dgm_tomo as dt
import phantoms
from dgm_tomo.cone import guide, solving
from dgm_tomo.job import running as job
from dgm_tomo.run import memory
from tests.cases import error, frozen, write

BODY = np.s_[5:-5]


@functools.cache
def scan(size=48, rows=26, width=1.0):
    thing, scanner = (
        phantoms.foam_3d(width * size, 2 * rows, seed=1),
        phantoms.ConeScanner(110, rows, size, 180),
    )
    data = phantoms.photon_noise(scanner.integrals(thing) / 32, 3e3)
    return frozen(data), dt.ConeBeam(scanner.angles, 180, 0), scanner.truth(thing) / 32


@pytest.fixture
def starts(monkeypatch):
    """The coarse steps of each slab that took any, which even these small cones may."""
    taken, real = [], solving.started_coarsely
    monkeypatch.setattr(guide, "_FEWEST_COLUMNS", 0)
    monkeypatch.setattr(
        solving, "started_coarsely", lambda *given: taken.append(given[2].coarse_steps) or real(*given)
    )
    return taken


@pytest.mark.parametrize(("size", "rows", "options"), [(48, 26, {}), (47, 25, {"blur": 0.5})])
def test_the_image_and_the_residuals_are_those_of_full_steps(starts, monkeypatch, size, rows, options):
    data, beam, truth = scan(size, rows)
    quick = dt.reconstruct(data, beam, **options)
    monkeypatch.setattr(guide, "_FEWEST_COLUMNS", 1000)
    full = dt.reconstruct(data, beam, **options)
    assert len(starts) == 1 and starts[0] >= 3
    assert error(quick.volume[BODY], truth[BODY]) < 1.03 * error(full.volume[BODY], truth[BODY])
    assert quick.volume.sum() == pytest.approx(full.volume.sum(), rel=0.01)
    ours, theirs = (own.slices[0].residuals for own in (quick, full))
    assert len(ours) == len(theirs) and ours[-1] == pytest.approx(theirs[-1], rel=0.06)


def test_slabs_agree_in_memory_and_on_disk(starts, monkeypatch, tmp_path, caplog):
    data, beam, truth = scan()
    write(tmp_path / "in.tif", data)

    def run(**options):
        given = {"layout": "sinograms", "overwrite": True, "slices": "7:20"} | options
        dt.reconstruct_file(tmp_path / "in.tif", tmp_path / "out.tif", beam, **given)
        return tifffile.imread(tmp_path / "out.tif")

    whole, in_slabs = run(), run(slab_size=5)
    assert error(in_slabs, truth[7:20]) < 1.03 * error(whole, truth[7:20])
    monkeypatch.setattr(job, "free_bytes", lambda cap: 2.6e6)
    monkeypatch.setattr(memory, "_ALLOWANCE", 0)
    monkeypatch.setattr(memory, "_guide_bytes", lambda *_: 0)
    with caplog.at_level("INFO", "dgm_tomo"):
        assert error(run(), whole) < 0.02
    assert "of disk beside the output" in caplog.text and len(starts) == 5


def test_on_a_gpu(starts, monkeypatch):
    pytest.importorskip("astra")
    from tests.projectors import fake_gpu

    data, beam, truth = scan(48, 16)
    on_cpu = dt.reconstruct(data, beam).volume
    fake_gpu.install(monkeypatch, gpus=1)
    assert error(dt.reconstruct(data, beam).volume[BODY], truth[BODY]) < 1.1 * error(
        on_cpu[BODY], truth[BODY]
    )
    assert len(starts) == 2


@pytest.mark.parametrize("case", ["plain", "tv", "weights", "truncated", "count"])
def test_all_steps_are_full_where_fine_detail_is_not_linear(starts, monkeypatch, case):
    monkeypatch.setattr(guide, "_FEWEST_COARSE_STEPS", 2)
    monkeypatch.setattr(guide, "_MOST_SUBSET_MISFIT", np.inf)
    data, beam, _ = scan(48, 16, width=1.5 if case == "truncated" else 1.0)
    weights = np.broadcast_to(np.arange(48) != 30, data.shape)
    options = {"tv": {"penalty": "tv"}, "weights": {"weights": weights}, "count": {"iterations": 8}}
    assert dt.reconstruct(data, beam, **options.get(case, {})).slices[0].iterations >= 4
    assert bool(starts) == (case == "plain")
