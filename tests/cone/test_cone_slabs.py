import functools
import re

import dask.array
import numpy as np
import pytest
import tifffile

import dgm_tomo as dt
import phantoms
from dgm_tomo.cone import guide
from dgm_tomo.job import running as job
from dgm_tomo.run import memory
from dgm_tomo.solver.paged import Paged
from tests.cases import disk_full_at, error, frozen, write

SIZE, VIEWS, SOURCE = 48, 60, 110
THING = phantoms.foam_3d(SIZE, 1.5 * SIZE, seed=1)


@functools.cache
def scan(**faults):
    scanner = phantoms.ConeScanner(VIEWS, SIZE, SIZE, SOURCE, **faults)
    data = phantoms.photon_noise(scanner.integrals(THING) / 24, 1e4)
    return frozen(data), dt.ConeBeam(scanner.angles, SOURCE, 0)


@functools.cache
def truth():
    return phantoms.ConeScanner(VIEWS, SIZE, SIZE, SOURCE).truth(THING) / 24


@functools.cache
def whole():
    return dt.reconstruct(*scan()).volume


def loss(volume, slices=slice(8, -8)):
    """In dB against the clean scan, solved whole."""
    return 20 * np.log10(error(volume[slices], truth()[slices]) / error(whole()[slices], truth()[slices]))


@pytest.fixture
def run(tmp_path):
    def from_file(data=None, beam=None, **options):
        if not (path := tmp_path / "in.tif").exists():
            write(path, scan()[0] if data is None else data)
        report = dt.reconstruct_file(
            path, tmp_path / "out.tif", beam or scan()[1], layout="sinograms", **options
        )
        return tifffile.imread(tmp_path / "out.tif"), report

    return from_file


def test_the_scanner_agrees_with_rays_traced_one_by_one():
    scanner, thing = phantoms.ConeScanner(7, 12, 16, 40, off_center=1.5), phantoms.asymmetric_3d(16, 12)
    traced = thing.integrals(phantoms.cone_rays(scanner.angles, 12, 16, 40, 9.0), samples=2)
    assert error(scanner.integrals(thing), traced) < 1e-4


def test_a_paged_array_computes_as_one_in_memory(tmp_path):
    values = np.random.default_rng(0).random((5, 4, 3), np.float32)
    paged = Paged(values.shape, tmp_path)
    paged[:] = values
    paged[1:3, 2:] = values[1:3, 2:] = 7
    paged *= paged + 1
    assert np.array_equal(paged[:], values * (values + 1))
    assert not list(tmp_path.iterdir())


def test_slabs_leave_no_seam_and_show_progress(run):
    seen = []
    volume, report = run(slab_size=12, progress=lambda done, total: seen.append(done))
    assert [entry["slice"] for entry in report["slices"]] == seen[:-1] == [0, 12, 24, 36]
    assert max(loss(volume, slice(k, k + 1)) for k in range(SIZE)) < 0.4


def test_chosen_slices_are_the_whole_runs(run):
    assert error(run(slices="6:9")[0], whole()[6:9]) < 0.02


def test_the_slices_that_every_view_sees_are_named(run, caplog):
    with caplog.at_level("INFO", "dgm_tomo"):
        first, end = run(slices="24:25")[1]["seen_by_every_view"]
    lowest = SIZE / 2 * (SIZE / 2 / np.hypot(SIZE / 2, SOURCE))  # the nearest voxel's rise, at the last row
    assert (first, end) == (round(lowest), SIZE - round(lowest))
    assert f"slices {first} to {end - 1} are seen by every view" in caplog.text


def test_a_cone_resumes_with_the_slabs_that_are_left(run):
    with disk_full_at(30):
        run(slab_size=24)
    seen = []
    volume, _ = run(slab_size=24, resume=True, progress=lambda done, total: seen.append(done))
    assert seen == [24, 48]
    assert loss(volume) < 0.1


@pytest.mark.parametrize("penalty", ["nonneg", "tv"])
def test_the_cap_that_a_refusal_names_will_do_and_puts_slabs_on_disk(run, monkeypatch, caplog, penalty):
    options = {"slices": "20:28", "penalty": penalty, "iterations": 4}
    expected = run(**options)[0]
    monkeypatch.setattr(memory, "held_memory", lambda: 0)
    monkeypatch.setattr(job, "free_bytes", lambda cap: cap)
    with pytest.raises(dt.InputError, match=r"allow --max-memory \d+M.*--slices") as refusal:
        run(**options, overwrite=True, max_memory="10M")
    cap = re.search(r"--max-memory (\d+M)", str(refusal.value))[1]
    assert error(run(**options, overwrite=True, max_memory=cap)[0], expected) < 0.02

    monkeypatch.setattr(memory, "_ALLOWANCE", 0)
    monkeypatch.setattr(memory, "_guide_bytes", lambda *_: 0)
    with caplog.at_level("INFO", "dgm_tomo"):
        assert error(run(**options, overwrite=True, max_memory="2.1M")[0], expected) < 0.02
    assert "of disk beside the output" in caplog.text


def test_a_dask_array_is_solved_in_slabs():
    volume = dt.reconstruct(dask.array.from_array(scan()[0], (24, -1, -1)), scan()[1]).volume
    assert volume.chunks[0] == (24, 24)
    assert loss(volume.compute()) < 0.1


def test_a_cluster_shares_the_slabs(run):
    from distributed import Client

    with Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        volume, report = run(client=client)
    assert len(report["slices"]) == 2
    assert loss(volume) < 0.1


@pytest.mark.searches
def test_a_rolled_detector_is_found_and_undone(run):
    volume, report = run(scan(roll=np.radians(4))[0])
    assert [(made["name"], made["size"]) for made in report["corrections"]] == [
        ("tilt", pytest.approx(4, abs=0.2))
    ]
    assert loss(volume) < 1.5


@pytest.mark.searches
def test_the_row_level_with_the_source_is_found(run):
    volume, report = run(scan(off_level=-7)[0])
    assert report["guesses"]["middle_row"]["value"] == pytest.approx(16.5, abs=1)
    assert loss(volume) < 1


@pytest.mark.searches
def test_a_wrong_middle_row_is_doubted():
    with pytest.warns(dt.DgmWarning, match="check --middle-row"):
        dt.reconstruct(scan()[0], dt.ConeBeam(scan()[1].angles, SOURCE, 0, middle_row=34), iterations=1)


def test_a_short_scan_of_a_long_object_stays_stable():
    assert loss(dt.reconstruct(*scan(arc=4.0), center=23.5).volume) < 2


@pytest.mark.parametrize(("every", "subsets"), [(1, 2), (5, 1)], ids=["dense", "sparse"])
def test_steps_take_half_the_views_unless_that_harms(monkeypatch, every, subsets):
    scanner = phantoms.ConeScanner(120 // every, 16, SIZE, SOURCE)
    data, beam = (
        phantoms.photon_noise(scanner.integrals(THING) / 24, 1e4),
        dt.ConeBeam(scanner.angles, SOURCE, 0),
    )
    chosen, real = [], guide._subsets
    monkeypatch.setattr(guide, "_subsets", lambda *given: chosen.append(real(*given)) or chosen[-1])
    result = dt.reconstruct(data, beam)
    monkeypatch.setattr(guide, "_MOST_SUBSET_MISFIT", 0)
    on_all, true = dt.reconstruct(data, beam), scanner.truth(THING) / 24
    assert [len(found) if found else 1 for found in chosen] == [subsets, 1]
    assert error(result.volume, true) < 1.02 * error(on_all.volume, true)
    assert result.slices[0].residuals[-1] == pytest.approx(on_all.slices[0].residuals[-1], rel=0.05)
