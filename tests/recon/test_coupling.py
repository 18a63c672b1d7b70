"""Neighbouring slices are solved as one volume only where they are one, and never to their cost."""

import functools

import dask.array
import numpy as np
import pytest
import tifffile

import dgm_tomo as dt
import phantoms
from dgm_tomo.model.weighting import CoupledWeighting, Weighting
from dgm_tomo.solver.arrays import in_turn
from dgm_tomo.survey import coupling
from dgm_tomo.threads import Executor
from tests.cases import error, frozen, write

N, ROWS = 64, 18
ANGLES = np.arange(60) * np.pi / 60
MIDDLE = (N - 1) / 2
THING = phantoms.asymmetric_3d(N, N)


def scanned(cuts, rays=None, photons=2e3):
    rays = rays or phantoms.parallel_rays(ANGLES, N)
    data = phantoms.photon_noise(np.array([cut.integrals(rays, 2) for cut in cuts]) / 30, photons)
    return frozen(np.array([cut.image(N, samples=2) for cut in cuts]) / 30), frozen(data)


CUTS = [THING.cut(row - ROWS / 2) for row in range(ROWS)]
TRUTH, DATA = scanned(CUTS)


def solved(data=DATA, angles=ANGLES, **options):
    return dt.reconstruct(data, angles, **{"center": MIDDLE, **options})


@functools.cache
def usual(penalty="nonneg", couple_slices=None):
    return solved(penalty=penalty, couple_slices=couple_slices)


@pytest.fixture
def short_blocks(monkeypatch):
    monkeypatch.setattr(coupling, "_LONGEST_BLOCK", 6)


@pytest.mark.parametrize(("penalty", "gain"), [("nonneg", 0.7), ("tv", 0.1), ("l1", 0.7)])
def test_a_volume_gains_and_stops_at_a_crossing(penalty, gain):
    coupled, alone = usual(penalty), usual(penalty, False)
    assert all(found.coupled and found.stop_reason == "discrepancy" for found in coupled.slices)
    assert not any(found.coupled for found in alone.slices)
    assert phantoms.psnr(coupled.volume, TRUTH) > phantoms.psnr(alone.volume, TRUTH) + gain


def test_fine_detail_does_not_hide_another_dose():
    exact = phantoms.foam(256).integrals(phantoms.parallel_rays(angles := np.arange(90) * np.pi / 90, 256))
    data = np.stack(
        [phantoms.photon_noise(exact, dose, seed=k) for k, dose in enumerate([1e6, 1e4, 1e4, 1e4])]
    )
    assert [found.coupled for found in dt.reconstruct(data, angles).slices] == [False, True, True, True]


def test_a_slice_of_another_dose_is_not_held_back_by_its_neighbours():
    data = DATA.copy()
    data[9] = scanned(CUTS, photons=1e6)[1][9]
    assert [found.coupled for found in solved(data).slices] == [row != 9 for row in range(ROWS)]


@pytest.mark.filterwarnings("ignore:200 values were not finite")
@pytest.mark.parametrize("kind", ["fan", "gaps", "weights", "truncated", "half", "bounded"])
def test_every_kind_of_scan_gains(kind):
    angles = np.arange(90) * np.pi / 45
    truth, data = scanned(
        CUTS[5:13], phantoms.fan_rays(angles, N, 150) if kind == "fan" else phantoms.parallel_rays(angles, N)
    )
    data, options, seen = data.copy(), {}, np.s_[:]
    if kind == "fan":
        angles = dt.FanBeam(angles, 150, 150, 2)
    elif kind == "gaps":
        data[3, 10:20, 20:40] = np.nan
    elif kind == "weights":
        data[2:4, 30:40] = 9
        options = {"weights": data < 9}
    elif kind == "truncated":
        data, seen = data[..., 12:-12], np.s_[:, 18:-18, 18:-18]
        options = {"center": MIDDLE - 12, "size": N}
    elif kind == "half":
        data, options = data[..., :40], {"size": N, "half_acquisition": True}
    else:
        options = {"upper": truth.max(), "support": truth.max(axis=0) > 0}
    coupled, alone = (solved(data, angles, couple_slices=k, **options) for k in (None, False))
    assert coupled.slices[3].coupled
    assert error(coupled.volume[seen], truth[seen]) < 0.97 * error(alone.volume[seen], truth[seen])


@pytest.mark.parametrize("maker", [phantoms.foam, phantoms.grains])
def test_unrelated_sinograms_are_never_mixed(maker):
    data = scanned([maker(N, seed=k) for k in range(8)])[1]
    np.testing.assert_array_equal(solved(data).volume, solved(data, couple_slices=False).volume)


def test_a_stranger_within_a_volume_is_solved_alone():
    data = DATA.copy()
    data[2] = scanned([phantoms.foam(N)])[1][0]
    result = solved(data, couple_slices=True)
    assert [found.coupled for found in result.slices[1:5]] == [False, False, True, True]
    np.testing.assert_array_equal(result.volume[2], solved(data[2]).volume)


@pytest.mark.parametrize("penalty", ["nonneg", "tv"])
@pytest.mark.parametrize("contrast", [0.1, 1])
def test_a_sheet_in_one_slice_costs_nothing_unless_it_is_faint_under_tv(penalty, contrast):
    allowed = 1.5 if (penalty, contrast) == ("tv", 0.1) else 0.2  # too faint to cut the links
    sheet, its_data = (contrast * a[0] for a in scanned([phantoms.foam(N / 2)], photons=1e12))
    truth, data = TRUTH.copy(), DATA.copy()
    truth[9] += sheet
    data[9] += its_data
    coupled, alone = (solved(data, penalty=penalty, couple_slices=k).volume for k in (True, False))
    assert phantoms.psnr(coupled, truth) > phantoms.psnr(alone, truth)
    assert phantoms.psnr(coupled[9], truth[9]) > phantoms.psnr(alone[9], truth[9]) - allowed


@pytest.mark.parametrize("penalty", ["nonneg", "tv"])
def test_blocks_leave_no_seam(penalty, short_blocks):
    def jumps(volume):
        return np.linalg.norm(np.diff(volume - TRUTH, axis=0), axis=(1, 2))

    in_blocks = solved(penalty=penalty)
    assert len({found.threshold for found in in_blocks.slices}) == 1  # they follow one leader
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(coupling, "_LONGEST_BLOCK", ROWS)
        ratios = jumps(in_blocks.volume) / jumps(solved(penalty=penalty).volume)
    assert np.any(ratios != 1) and ratios[[5, 11]].max() < 1.1 * np.median(ratios)


def test_every_engine_gives_the_same_volume(short_blocks, tmp_path):
    expected, scan = solved(workers=1).volume, write(tmp_path / "scan.tif", DATA)
    np.testing.assert_array_equal(solved(workers=3).volume, expected)
    np.testing.assert_array_equal(solved(dask.array.from_array(DATA, (5, -1, -1))).volume.compute(), expected)
    for name, rows in ("all", slice(None)), ("part", slice(5, 8)):
        output = tmp_path / f"{name}.tif"
        report = dt.reconstruct_file(scan, output, ANGLES, center=MIDDLE, slices=rows, slab_size=1)
        np.testing.assert_array_equal(tifffile.imread(output), expected[rows])
        assert all(record["coupled"] for record in report["slices"])


@pytest.mark.parametrize(
    "options", [{"iterations": 4}, {"noise_level": 0.05}, {"penalty": "entropy"}, {"precondition": False}]
)
def test_it_is_not_guessed_for_a_given_stop_or_another_method(options):
    assert not solved(DATA[:4], **options).slices[1].coupled


def test_it_can_be_asked_for_with_a_given_stop_but_not_with_entropy():
    assert solved(iterations=4, couple_slices=True).slices[1].coupled
    with pytest.raises(dt.InputError, match="leave out couple_slices"):
        solved(penalty="entropy", couple_slices=True)


def test_it_keeps_to_the_array_api(use_strict_arrays):
    expected = usual().volume
    use_strict_arrays()
    assert error(solved().volume, expected) < 2e-3


def test_the_weighting_is_symmetric_and_never_above_that_of_a_slice():
    rng = np.random.default_rng(0)
    flat = Weighting(amplitudes=rng.uniform(0.5, 1, (2, 6)), response=rng.uniform(0.1, 1, 6))
    coupled = CoupledWeighting(flat, rng.uniform(0, 9, (3, 6)), in_turn)
    units = np.eye(48).reshape(48, 4, 2, 6)
    matrix, uncoupled = (np.array([p(unit).ravel() for unit in units]) for p in (coupled, flat))
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-12)
    assert np.linalg.eigvalsh(matrix).min() > 0
    assert np.linalg.eigvalsh(uncoupled - matrix).min() > -1e-12


def test_shared_out_work_is_done_once_and_its_errors_arrive():
    done = []
    with Executor(3) as workers:
        workers.for_each(lambda _: workers.share_out(done.append, 50), range(4))
        with pytest.raises(ZeroDivisionError):
            workers.for_each(lambda _: workers.share_out(lambda k: 1 / (k - 7), 50), [0])
    assert sorted(done) == sorted(4 * list(range(50)))
