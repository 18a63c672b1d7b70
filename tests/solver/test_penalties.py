import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import xlogy

import dgm_tomo as dt
from dgm_tomo.solver.total_variation import LineSolvedTV

random = np.random.default_rng(1)
XI = random.standard_normal((6, 7))


def differences(shape):
    """One matrix for each axis, with a zero at its far end."""
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    steps = (np.diff(units, axis=k, append=np.take(units, [-1], k)) for k in range(1, units.ndim))
    return np.array([step.reshape(len(units), -1).T for step in steps])


def total_variation(x, shape, smoothing=0.0):
    return np.sqrt(np.sum((differences(shape) @ x.ravel()) ** 2, axis=0) + smoothing**2).sum()


def test_projections_leave_an_obtuse_angle_with_every_point_of_their_set():
    ball = dt.ConvexSet(lambda x: x / max(1, np.linalg.norm(x)))
    box = dt.Box(-np.abs(XI) / 2, 0.3, support=XI > -1)
    for penalty in dt.Unconstrained(), dt.Nonnegative(), box, ball:
        x = penalty.primal(XI)
        np.testing.assert_allclose(penalty.primal(x), x)
        for other in random.standard_normal((20, 6, 7)):
            assert np.sum((XI - x) * (penalty.primal(other) - x)) <= 1e-12
    assert not box.primal(XI)[XI <= -1].any()


def test_l1_and_the_projection_on_its_dual_ball_sum_to_the_argument():
    np.testing.assert_allclose(dt.L1(0.4).primal(XI) + np.clip(XI, -0.4, 0.4), XI)
    np.testing.assert_allclose(dt.L1(0.4, dt.Nonnegative()).primal(XI), np.maximum(XI - 0.4, 0))


def test_entropy_inverts_the_logarithm_and_cannot_overflow():
    x = dt.Entropy(mass=3).primal(XI)
    assert x.sum() == pytest.approx(3)
    assert np.ptp(np.log(x) - XI) < 1e-12
    np.testing.assert_allclose(dt.Entropy(3).primal(XI + 1e6), x, rtol=1e-8)
    assert dt.Entropy().primal(np.float32([1e30, -1e30, 0])).tolist() == [1, 0, 0]


@pytest.mark.parametrize("shape", [(6, 7), (2, 3, 7)])
@pytest.mark.parametrize("constraint", [None, dt.Nonnegative(), dt.ConvexSet(lambda x: np.maximum(x, 0))])
def test_tv_satisfies_the_identity_of_a_homogeneous_penalty(shape, constraint):
    xi = XI.reshape(shape)
    x = dt.TotalVariation(0.3, constraint).primal(xi)
    assert np.sum((xi - x) * x) == pytest.approx(0.3 * total_variation(x, shape), rel=1e-3)
    assert total_variation(x, shape) < 0.7 * total_variation(xi, shape)


@pytest.mark.parametrize(
    ("penalty", "R", "bounds"),
    [
        (dt.Unconstrained(), lambda x: x @ x / 2, (None, None)),
        (dt.Nonnegative(), lambda x: x @ x / 2, (0, None)),
        (dt.Box(0, 0.25), lambda x: x @ x / 2, (0, 0.25)),
        (dt.L1(0.2), lambda x: x @ x / 2 + 0.2 * np.hypot(x, 1e-5).sum(), (None, None)),
        (dt.Entropy(), lambda x: xlogy(x, x).sum(), (1e-12, None)),
        (
            dt.TotalVariation(0.05, dt.Nonnegative(), (3, 4)),
            lambda x: x @ x / 2 + 0.05 * total_variation(x, (3, 4), 1e-5),
            (0, None),
        ),
    ],
)
def test_exact_data_give_the_minimiser_that_an_independent_solver_finds(penalty, R, bounds):
    A = np.random.default_rng(2).standard_normal((5, 12))
    y = A @ np.array([0.25, 0.25, 0, 0, 0.2, 0.2, 0, 0, 0.02, 0.03, 0.05, 0])
    constraints = [{"type": "eq", "fun": lambda x: A @ x - y}]
    if isinstance(penalty, dt.Entropy):
        constraints.append({"type": "eq", "fun": lambda x: x.sum() - 1})
    options = {"ftol": 1e-13, "maxiter": 2000}
    reference = minimize(
        R, np.full(12, 1 / 12), bounds=[bounds] * 12, constraints=constraints, options=options
    )
    np.testing.assert_allclose(dt.solve(A, y, penalty, dt.Iterations(3000)).x, reference.x, atol=5e-4)


@pytest.mark.parametrize(
    "make",
    [
        lambda: dt.Box(1, 0),
        lambda: dt.Box(np.nan),
        lambda: dt.Box(support=np.zeros((2, 2))),
        lambda: dt.Box(np.zeros((3, 3))).primal(XI),
        lambda: dt.L1(-1),
        lambda: dt.Entropy(0),
        lambda: dt.TotalVariation(np.inf),
        lambda: dt.TotalVariation(1).primal(XI.ravel()),
    ],
)
def test_impossible_penalties_are_refused(make):
    with pytest.raises(dt.InputError):
        make()


@pytest.mark.parametrize("shape", [(13, 18), (1, 9, 6), (5, 10, 7), (3, 19, 17)])
def test_line_solved_tv_converges_to_the_same_image(shape):
    random = np.random.default_rng(4)
    xi, box = np.float32(random.normal(0.5, 1, shape)), dt.Box(0, 0.7, random.random(shape[-2:]) < 0.9)
    by_lines = LineSolvedTV(0.3, box, line_steps=4000)._warm_started()(xi)
    np.testing.assert_allclose(by_lines, dt.TotalVariation(0.3, box, inner_steps=4000).primal(xi), atol=2e-3)


def test_line_solved_tv_flattens_wide_ripples_sooner():
    xi = 5 + np.outer(*[np.cos(np.arange(128, dtype=np.float32) / 4)] * 2) / 4

    def ripples(penalty):
        primal = penalty._warm_started()
        return [primal(xi).std() for _ in range(4)][-1]

    assert ripples(LineSolvedTV(1.0)) < ripples(dt.TotalVariation(1.0)) / 2


def test_tv_of_a_volume_is_the_same_however_threads_share_it():
    xi = np.random.default_rng(0).normal(size=(19, 70, 9)).astype(np.float32)

    def backwards(task, count):
        for k in reversed(range(count)):
            task(k)

    in_order, reordered = (
        LineSolvedTV(0.3, **own)._warm_started()(xi) for own in ({}, {"run_tasks": backwards})
    )
    np.testing.assert_array_equal(in_order, reordered)
    converged = LineSolvedTV(0.3, line_steps=500, run_tasks=backwards)._warm_started()(xi)
    np.testing.assert_allclose(converged, dt.TotalVariation(0.3, inner_steps=2000).primal(xi), atol=2e-3)
