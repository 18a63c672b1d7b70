"""The dual gradient method: the package's one iteration loop."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from .arrays import Array, Operator, namespace, norm
from .penalties import Penalty, fresh_primal

StepRule = Callable[[Array, Array], float]
Weighting = Callable[[Array], Array]


def unweighted(residual: Array) -> Array:
    return residual


@dataclass(frozen=True)
class Problem:
    """Minimise the penalty subject to `operator.forward(x) = data`."""

    operator: Operator
    data: Array
    penalty: Penalty
    step: StepRule  # γ, given x and the gradient
    start: Array  # ξ₀ = A*λ₀
    alpha: float | None = None  # None for the plain method
    weighting: Weighting = unweighted  # P, the inner product of the data space
    measured: Array | None = None  # 0 where a datum is missing, 1 elsewhere


@dataclass(frozen=True)
class Iterate:
    """What a callback sees after `n` steps: `residual` is `A x − y`. Do not change the arrays."""

    n: int
    x: Array
    residual: Array
    residual_norm: float


def iterate(problem: Problem, last: int | None = None) -> Iterator[Iterate]:
    """Yield x̂₀, x̂₁, … at one forward and one back projection each, carrying ξ = A*λ in place of λ.

    Step `last` takes no momentum, so it yields the paper's xₙ rather than x̂ₙ.
    """
    A, y, P, alpha = problem.operator, problem.data, problem.weighting, problem.alpha
    primal = fresh_primal(problem.penalty)
    xi = xi_before = problem.start
    for n in itertools.count():
        xi_hat = xi
        if alpha is not None and n > 1 and n != last:
            xi_hat = xi - xi_before
            xi_hat *= (n - 1) / (n + alpha)
            xi_hat += xi
        x = primal(xi_hat)
        residual = A.forward(x) - y if n or namespace(x).any(x != 0) else -y
        if problem.measured is not None:
            residual *= problem.measured
        yield Iterate(n, x, residual, norm(residual))
        gradient = A.adjoint(P(residual))
        xi_before, xi = xi, gradient * -problem.step(x, gradient)
        xi += xi_hat
