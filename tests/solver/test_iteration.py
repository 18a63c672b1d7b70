"""The loop against the paper's formulas, written out with λ."""

import array_api_strict as xp
import numpy as np
import pytest

import dgm_tomo as dt

random = np.random.default_rng(0)
A = random.standard_normal((12, 20))
y = A @ random.dirichlet(np.ones(20))
NORM = np.linalg.norm(A, 2) ** 2

PRIMALS = [
    (dt.Unconstrained(), lambda xi: xi),
    (dt.Nonnegative(), lambda xi: np.maximum(xi, 0)),
    (dt.Box(0.01, 0.06), lambda xi: np.clip(xi, 0.01, 0.06)),
    (dt.L1(0.02), lambda xi: np.sign(xi) * np.maximum(np.abs(xi) - 0.02, 0)),
    (dt.Entropy(), lambda xi: np.exp(xi) / np.exp(xi).sum()),
]


def paper(primal, count, alpha=None, start=0 * y, step=0.9 / NORM):
    """x̂₀ … x̂ₙ₋₁, and xₙ."""
    dual = before = start
    iterates = []
    for n in range(count):
        ahead = dual + (n - 1) / (n + alpha) * (dual - before) if alpha else dual
        iterates.append(primal(A.T @ ahead))
        before, dual = dual, ahead - step * (A @ iterates[-1] - y)
    return [*iterates, primal(A.T @ dual)]


@pytest.mark.parametrize("alpha", [None, 2, 3.5])
@pytest.mark.parametrize("start", [0 * y, 0.01 * random.standard_normal(12)])
@pytest.mark.parametrize(("penalty", "primal"), PRIMALS)
def test_iterates_are_the_papers(penalty, primal, start, alpha):
    seen = []
    options = {"accelerate": bool(alpha), "alpha": alpha or 3, "start": start, "step": 0.9 / NORM}
    solution = dt.solve(A, y, penalty, dt.Iterations(15), callback=seen.append, **options)
    expected = paper(primal, 15, alpha, start)
    np.testing.assert_allclose([iterate.x for iterate in seen], expected, atol=1e-12)
    np.testing.assert_allclose(solution.x, expected[-1], atol=1e-12)
    np.testing.assert_allclose(solution.residuals, [np.linalg.norm(A @ x - y) for x in expected])
    np.testing.assert_allclose(seen[4].residual, A @ expected[4] - y, atol=1e-12)


def test_discrepancy_returns_the_first_extrapolated_iterate_within_the_level():
    iterates = paper(PRIMALS[1][1], 60, alpha=3)
    first = next(n for n, x in enumerate(iterates) if np.linalg.norm(A @ x - y) <= 1.2 * 0.05)
    solution = dt.solve(A, y, stop=dt.Discrepancy(0.05, 1.2), step=0.9 / NORM)
    assert (solution.iterations, solution.stop_reason) == (first, "discrepancy")
    np.testing.assert_allclose(solution.x, iterates[first], atol=1e-12)


@pytest.mark.parametrize("penalty", [penalty for penalty, _ in PRIMALS])
def test_the_plain_residual_never_rises(penalty):
    noisy = y + 0.1 * np.sin(np.arange(12))
    residuals = dt.solve(A, noisy, penalty, dt.Iterations(300), accelerate=False).residuals
    assert np.all(np.diff(residuals) <= 1e-12)
    assert residuals[-1] < residuals[0]


def test_a_step_costs_one_forward_and_one_back_projection():
    def calls(count):
        log = []
        pair = (lambda x: log.append("A") or A @ x), (lambda r: log.append("T") or A.T @ r)
        dt.solve(pair, y, stop=dt.Iterations(count))
        return np.array([log.count("A"), log.count("T")])

    assert list(calls(30) - calls(10)) == [20, 20]


@pytest.mark.parametrize("penalty", [*(p for p, _ in PRIMALS), dt.TotalVariation(0.01, dt.Box(), (4, 5))])
def test_the_solver_keeps_to_the_array_api(penalty):
    strict = dt.solve(xp.asarray(A), xp.asarray(y), penalty, dt.Iterations(10)).x
    assert isinstance(strict, type(xp.asarray(y)))
    np.testing.assert_allclose(
        np.from_dlpack(strict), dt.solve(A, y, penalty, dt.Iterations(10)).x, atol=1e-10
    )
