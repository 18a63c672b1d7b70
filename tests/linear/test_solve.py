import numpy as np
import pylops
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import dgm_tomo as dt
from tests.cases import error, needs_astra

random = np.random.default_rng(0)
A = random.random((30, 20))
x = random.random(20)
y = A @ x
TEN = dt.Iterations(10)


@pytest.mark.parametrize(
    "form",
    [
        scipy.sparse.csr_array,
        scipy.sparse.csc_matrix,
        aslinearoperator,
        pylops.MatrixMult,
        np.ndarray.tolist,
        lambda A: (A.dot, A.T.dot),
    ],
)
def test_every_form_of_operator_gives_the_same(form):
    np.testing.assert_allclose(dt.solve(form(A), y, stop=TEN).x, dt.solve(A, y, stop=TEN).x)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "penalty", [dt.Nonnegative(), dt.L1(0.1), dt.Entropy(), dt.TotalVariation(0.1, shape=(4, 5))]
)
def test_precision_is_kept(dtype, penalty):
    assert dt.solve(A.astype(dtype), y.astype(dtype), penalty, TEN).x.dtype == dtype


@needs_astra
def test_an_astra_projector_id_is_used_and_left_alive():
    import astra

    geometry = astra.create_proj_geom("parallel", 1, 12, np.arange(9) / 3)
    identity = astra.create_projector("linear", geometry, astra.create_vol_geom(8, 10))
    matrix = astra.matrix.get(astra.projector.matrix(identity))
    data = (matrix @ random.random(80)).reshape(9, 12)
    expected = dt.solve(matrix, data.ravel(), stop=TEN).x.reshape(8, 10)
    assert error(dt.solve(identity, data, stop=TEN).x, expected) < 1e-4
    assert astra.projector.volume_geometry(identity)["GridColCount"] == 10


@needs_astra
def test_odls_weighted_adjoint_becomes_the_transpose():
    import odl
    from odl.applications import tomo

    space = odl.uniform_discr([-1, -1], [1, 1], (10, 10), dtype="float32")
    ray = tomo.RayTransform(space, tomo.parallel_beam_geometry(space, 7), impl="astra_cpu")
    matrix = np.array([ray(space.element(unit.reshape(10, 10))).asarray().ravel() for unit in np.eye(100)]).T
    data = (matrix @ random.random(100)).reshape(ray.range.shape)
    step = 1 / np.linalg.norm(matrix, 2) ** 2
    expected = dt.solve(matrix, data.ravel(), stop=TEN, step=step).x.reshape(10, 10)
    assert error(dt.solve(ray, data, stop=TEN, step=step).x, expected) < 1e-4


@pytest.mark.parametrize(
    "back", [lambda r: 10 * A.T @ r, lambda r: -A.T @ r, lambda r: A[::-1].T @ r * np.resize([1, -1], 20)]
)
def test_a_false_adjoint_is_refused(back):
    with pytest.raises(dt.InputError, match="adjoint"):
        dt.solve((A.dot, back), y, stop=TEN)


def test_a_diverging_step_ends_in_an_error():
    with pytest.warns(dt.DgmWarning, match="diverge"), pytest.raises(dt.InputError, match="diverged"):
        dt.solve(A, y, dt.Unconstrained(), dt.Iterations(500), step=1.0)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: dt.Discrepancy(1, tau=1), "tau"),
        (lambda: dt.solve(A, y), "give a stop"),
        (lambda: dt.solve(A, y[1:], stop=TEN), "shape"),
        (lambda: dt.solve(A, y * np.nan, stop=TEN), "NaN"),
        (lambda: dt.solve(0 * A, y, stop=TEN), "zeros"),
        (lambda: dt.solve(A, y, stop=TEN, alpha=1), "alpha"),
        (lambda: dt.solve(A, y, dt.Nonnegative, TEN), "penalty"),
        (lambda: dt.solve("A", y, stop=TEN), "A must be"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(dt.InputError, match=cause):
        call()


def test_an_unreachable_level_stalls_and_a_cap_is_reported():
    noisy = y + random.standard_normal(30)
    with pytest.warns(dt.DgmWarning, match="stalled"):
        stalled = dt.solve(A, noisy, stop=dt.Discrepancy(1e-3))
    assert stalled.stop_reason == "stalled"
    assert stalled.iterations < 1000
    with pytest.warns(dt.DgmWarning, match="max_iterations"):
        capped = dt.solve(A, y, stop=dt.Discrepancy(1e-9), max_iterations=5)
    assert (capped.stop_reason, capped.iterations) == ("max-iterations", 5)


def test_the_a_priori_rule_takes_its_count_from_delta():
    assert dt.solve(A, y, stop=dt.APriori(0.01), accelerate=False).iterations == 100
    assert dt.solve(A, y, stop=dt.APriori(0.01)).iterations == 10
    assert dt.solve(A, y, stop=dt.APriori(0.125, nu=0.5, factor=2.01), accelerate=False).iterations == 33


def test_results_say_whether_a_theorem_covers_them():
    stop = dt.Discrepancy(0.5, tau=2)
    assert dt.solve(A, y, stop=TEN).proved
    assert "acceleration" in dt.solve(A, y, stop=stop).why_unproved
    assert "step" in dt.solve(A, y, stop=stop, accelerate=False).why_unproved
    seen = []
    assert dt.solve(A, y, dt.Unconstrained(), stop, proved=True, callback=seen.append).proved
    step = seen[1].x[0] / (A.T @ y)[0]
    assert 0.45 < step * np.linalg.norm(A, 2) ** 2 < 1 - 1 / 2
    with pytest.raises(dt.InputError, match="tau above 2"):
        dt.solve(A, y, dt.Entropy(), stop, proved=True)


def test_entropy_takes_its_step_from_the_largest_column():
    data, seen = A @ (x / x.sum()), []
    solution = dt.solve(A, data, dt.Entropy(), TEN, accelerate=False, callback=seen.append)
    step = np.ptp(np.log(seen[1].x)) / np.ptp(A.T @ seen[0].residual)
    assert step * np.sum(A**2, axis=0).max() == pytest.approx(1, abs=0.03)
    assert solution.x.sum() == pytest.approx(1)
