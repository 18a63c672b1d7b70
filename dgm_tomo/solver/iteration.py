"""The dual gradient method: the package's one iteration loop."""

import itertools
import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any

from .arrays import Array, Operator, dot, extrapolated, norm, stepped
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
    shows_xi: bool = False  # in each iterate, at the cost of keeping one more image
    misfit_rows: slice | None = None  # of a stack: the rows whose share of the misfit counts, if not all
    steps_taken: int = 0  # 1 if `start` is ξ₁, from a first step that was taken elsewhere
    # A quicker way to ξ − γ A*P(Ax − y), given ξ, γ, x and whether it may overwrite ξ. `operator`, `data` and
    # `weighting` then only measure the residual, and may cover just a sample of the rays.
    descent: Any = None
    primal_keeps_xi: bool = True  # if the penalty neither holds on to ξ nor returns it, ξ may be overwritten
    # Ordered subsets: other views' `operator`, `data`, `weighting` and `measured`, used in turn with these.
    others: Sequence["Problem"] = ()

    def subset_at(self, n: int) -> "Problem":
        """The problem whose views step `n` uses."""
        return (self, *self.others)[n % (1 + len(self.others))]

    def residual(self, x: Array) -> Array:
        """Ax − y, and 0 where a datum is missing."""
        residual = self.operator.forward(x) - self.data
        if self.measured is not None:
            residual *= self.measured
        return residual

    def misfit(self, residual: Array, weighted: Array = None) -> float:
        weighted = self.weighting(residual) if weighted is None else weighted
        if self.misfit_rows:
            residual, weighted = residual[self.misfit_rows, ...], weighted[self.misfit_rows, ...]
        return math.sqrt(max(dot(residual, weighted), 0.0))


@dataclass(frozen=True)
class Iterate:
    """What a callback sees after `n` steps: `residual` is `A x − y`. Do not change the arrays."""

    n: int
    x: Array
    residual: Array
    residual_norm: float
    misfit: float  # the residual's norm in the data space, √⟨r, P r⟩
    xi: Array = None  # of which x is the primal


def iterate(problem: Problem, last: int | None = None) -> Generator[Iterate, None, None]:
    """Yield x̂₀, x̂₁, … at one forward and one back projection each, carrying ξ = A*λ in place of λ.

    Step `last` takes no momentum, so it yields the paper's xₙ rather than x̂ₙ.
    """
    primal, alpha = fresh_primal(problem.penalty), problem.alpha
    xi = xi_hat = problem.start
    for n in itertools.count(problem.steps_taken):
        x, subset = primal(xi_hat), problem.subset_at(n)
        if n or norm(x):
            residual = subset.residual(x)
        else:
            residual = -subset.data if subset.measured is None else -subset.data * subset.measured
        weighted = subset.weighting(residual)
        yield Iterate(
            n,
            x,
            residual,
            norm(residual),
            problem.misfit(residual, weighted),
            xi_hat if problem.shows_xi else None,
        )
        is_private = xi is not xi_hat  # no primal map or callback has seen it
        is_spent = is_private and not (problem.shows_xi or problem.primal_keeps_xi)  # none will see ξ̂ again
        xi_next = _gradient_step(subset, xi_hat, x, weighted, overwrite=is_spent)
        del weighted
        xi_hat = xi_next
        if alpha is not None and n > 0 and n + 1 != last:
            xi_hat = extrapolated(xi, xi_next, n / (n + 1 + alpha), overwrite=is_private)
        xi = xi_next


def _gradient_step(problem: Problem, xi: Array, x: Array, weighted: Array, overwrite: bool) -> Array:
    """ξ − γ A*P(Ax − y). A function of its own, so that the gradient is freed at once."""
    if problem.descent:
        return problem.descent(xi, problem.step(x, None), x, overwrite)
    gradient = problem.operator.adjoint(weighted)
    return stepped(xi, -problem.step(x, gradient), gradient, overwrite=False)  # an operator may keep it
