"""A slice's image depends on its block and on the survey, and on nothing about the run."""

import dask.array
import numpy as np
import pytest
import tifffile

import dgm_tomo as dt
import phantoms
from tests.cases import ANGLES, FULL_TURN, SCALE, error, sinogram, write

DATA = np.stack([sinogram(66.3, seed=k) for k in range(19)])


@pytest.fixture(scope="module")
def expected():
    return dt.reconstruct(DATA, ANGLES).volume


@pytest.fixture
def run(tmp_path):
    def run(data, angles=ANGLES, **options):
        paths = write(tmp_path / "scan.tif", data), tmp_path / "volume.tif"
        report = dt.reconstruct_file(*paths, angles, overwrite=True, layout="sinograms", **options)
        return tifffile.imread(paths[1]).reshape(report["shape"]), report

    return run


@pytest.mark.parametrize("options", [{"slab_size": 1, "workers": 3}, {"slab_size": 9, "workers": 1}])
def test_slabs_and_workers_do_not_move_the_blocks(run, expected, options):
    volume, report = run(DATA, **options)
    np.testing.assert_array_equal(volume, expected)
    assert len({record["threshold"] for record in report["slices"]}) < 6
    assert all(record["misfit"] <= record["threshold"] for record in report["slices"])


def test_dask_chunks_do_not_move_the_blocks(expected):
    lazy = dt.reconstruct(dask.array.from_array(DATA, chunks=(3, 90, -1)), ANGLES).volume
    np.testing.assert_array_equal(lazy.compute(), expected)
    single = dt.reconstruct(dask.array.from_array(DATA[0], chunks=64), ANGLES, weights=1).volume
    np.testing.assert_array_equal(single.compute(), dt.reconstruct(DATA[0], ANGLES, weights=1).volume)


def test_some_slices_are_exactly_the_whole_runs(run):
    counts = np.uint16(3e4 * np.exp(-DATA))
    counts[-2:] = np.random.default_rng(0).poisson(3e4, counts[-2:].shape)  # by themselves they show no axis
    whole, _ = run(counts)
    for start, stop in (0, 1), (6, 11), (17, 19):
        np.testing.assert_array_equal(run(counts, slices=(start, stop))[0], whole[start:stop])


def test_a_small_object_between_the_first_samples_is_found(run):
    data = np.random.default_rng(0).normal(0, 0.01, (30, *DATA.shape[1:])).astype(np.float32)
    data[5:7] = DATA[:2]
    assert run(data, slices="5:7")[1]["center"] == pytest.approx(66.3, abs=0.25)


def test_some_rows_of_a_cone_are_the_whole_runs_or_get_a_warning(run):
    angles, thing = FULL_TURN[::4], phantoms.asymmetric_3d(32, 18)
    data = phantoms.photon_noise(SCALE * thing.integrals(phantoms.cone_rays(angles, 20, 32, 90), 2), 1e4)
    beam = dt.ConeBeam(angles, 90, 0)
    whole, _ = run(data, beam)
    np.testing.assert_array_equal(run(data, beam, slices="12:15")[0], whole[12:15])
    with pytest.warns(dt.DgmWarning, match="only the chosen rows"):
        part, _ = run(data, beam, slices="4:16", support=np.ones((12, 32, 32)))
    assert error(part[3:-3], whole[7:13]) < 0.1
