"""`solve`: the paper's method on any linear problem."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ..errors import InputError, Notice, require_count, require_number, warn
from ..solver import steps, theory
from ..solver.arrays import Array, Operator, like, namespace, noise_like
from ..solver.iteration import Iterate, Problem
from ..solver.penalties import L1, Entropy, Nonnegative, Penalty
from ..solver.stopping import Discrepancy, Run, Stall, Stop, StopReason
from ..solver.total_variation import TotalVariation
from .operators import GROSS_MISMATCH, ROUNDING_MISMATCH, SUSPECT_MISMATCH, adjoint_mismatch, as_operator

_DEFAULT_CAP = 10_000
_NORM_MARGIN = 1.02  # Lanczos approaches the norm from below


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of `solve`.

    `residuals[n]` is ‖Ax − y‖ after n steps, so the last one is that of `x`. `proved` says whether
    the paper's theorems cover the settings, and `why_unproved` names the condition they break.
    """

    x: Array
    iterations: int
    stop_reason: StopReason
    residuals: np.ndarray
    why_unproved: str | None

    @property
    def proved(self) -> bool:
        return self.why_unproved is None


def solve(
    A: Any,
    y: Array,
    penalty: Penalty | None = None,
    stop: Stop | None = None,
    *,
    accelerate: bool = True,
    step: float | Literal["adaptive"] | None = None,
    alpha: float = 3,
    max_iterations: int | None = None,
    start: Array | None = None,
    proved: bool = False,
    callback: Callable[[Iterate], object] | None = None,
) -> Solution:
    """Minimise `penalty` subject to Ax = y by the dual gradient method.

    Parameters
    ----------
    A
        A projector, a dense or sparse matrix, a SciPy, PyLops or ODL operator, an ASTRA projector id,
        or a pair of functions (forward, adjoint).
    y
        The data. The solution has its array type, and its precision if that is single or double.
    penalty
        `Nonnegative()` by default.
    stop
        `Discrepancy`, `Iterations` or `APriori`.
    accelerate, alpha
        Nesterov's momentum (n − 1)/(n + alpha), with alpha ≥ 2.
    step
        γ, by default just under 1/L. "adaptive" lets entropy follow its local curvature.
    max_iterations
        The cap; by default 10 000 under the discrepancy principle and none otherwise.
    start
        λ₀, shaped like `y`; zero by default.
    proved
        Use settings that the theorems cover: under the discrepancy principle, no acceleration and a
        shorter step. Raises `InputError` if there are none.
    callback
        Called after each step, and for the start, with an object that has `n`, `x`, `residual` and
        `residual_norm`.
    """
    penalty = penalty or Nonnegative()
    if not isinstance(stop, Stop):
        raise InputError("give a stop: Discrepancy(delta), Iterations(count) or APriori(delta)")
    if not isinstance(penalty, Penalty) or isinstance(penalty, type):
        raise InputError(f"penalty must be an object with primal(xi), like Nonnegative(); got {penalty!r}")
    require_number("alpha", alpha, at_least=2)
    if step not in (None, "adaptive"):
        require_number("step", step, above=0)
    if max_iterations is not None:
        require_count("max_iterations", max_iterations)
    by_discrepancy = isinstance(stop, Discrepancy)
    accelerate = accelerate and not (proved and by_discrepancy)

    y = _real_array("y", y)
    operator = as_operator(A, y)
    mismatch = _checked_mismatch(operator, y)
    xi = operator.adjoint(_starting_dual(start, y))
    if step == "adaptive":
        rule = steps.longest_step(penalty, _NORM_MARGIN * steps.squared_norm(operator, noise_like(xi)))
        unproved: str | None = "the theorems take a constant step"
    else:
        lipschitz = _lipschitz(operator, penalty, xi, y)
        if step is None:
            step = (theory.proved_step(penalty, stop, lipschitz) if proved else 1 / lipschitz) / _NORM_MARGIN
        elif step * lipschitz > (4 / 3 if accelerate else 2) and not isinstance(penalty, Entropy):
            text = f"the step {step:g} is so long that it may diverge, as 1/L is {1 / lipschitz:g}"
            warn(Notice("long-step", text, "use step=None"))
        rule = steps.constant_step(step)
        unproved = theory.why_unproved(penalty, stop, accelerate, step * lipschitz)
    if mismatch > ROUNDING_MISMATCH:
        unproved = "the back projection is not the exact adjoint"
    if proved:
        theory.require_proved(unproved)

    problem = Problem(operator, y, penalty, rule, xi, float(alpha) if accelerate else None)
    cap = max_iterations or (_DEFAULT_CAP if by_discrepancy else math.inf)
    # A threshold makes plateaus that end by themselves, and a proved step can be very short.
    patience = 1000 if proved or isinstance(penalty, L1 | TotalVariation) else 100
    run = Run(problem, stop, cap, Stall(patience, share=0.002), callback)
    run.advance()
    assert run.reason
    _warn_if_unfinished(run)
    return Solution(run.current.x, run.current.n, run.reason, np.array(run.residuals), unproved)


def _real_array(name: str, values: Array) -> Array:
    if isinstance(values, np.ndarray) or not hasattr(values, "__dlpack__"):
        values = np.asarray(values)
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
    xp = namespace(values)
    if not xp.isdtype(values.dtype, ("real floating", "integral", "bool")):
        raise InputError(f"{name} must hold real numbers; got {values.dtype}")
    if values.dtype not in (xp.float32, xp.float64):
        values = xp.astype(values, xp.float64)
    if not xp.all(xp.isfinite(values)):
        raise InputError(f"{name} holds NaN or infinite values: repair them or leave those rows out")
    return values


def _starting_dual(start: Array | None, y: Array) -> Array:
    if start is None:
        return namespace(y).zeros_like(y)
    start = like(_real_array("start", start), y)
    if start.shape != y.shape:
        raise InputError(f"start is a dual variable and must have y's shape {y.shape}; got {start.shape}")
    return start


def _checked_mismatch(operator: Operator, y: Array) -> float:
    mismatch = adjoint_mismatch(operator, y)
    notice = Notice(
        "unmatched-adjoint",
        f"the back projection is {mismatch:.0%} away from the adjoint of the forward one",
        "check its scale, orientation and filtering",
    )
    if mismatch > GROSS_MISMATCH:
        raise InputError(str(notice))
    if mismatch > SUSPECT_MISMATCH:
        warn(notice)
    return mismatch


def _lipschitz(operator: Operator, penalty: Penalty, x: Array, y: Array) -> float:
    if isinstance(penalty, Entropy):
        return steps.lipschitz(penalty, steps.squared_column_norm(operator, x, y))
    return steps.lipschitz(penalty, steps.squared_norm(operator, noise_like(x)))


def _warn_if_unfinished(run: Run) -> None:
    reached = f"after {run.current.n} iterations the residual is {run.residuals[-1]:.3g}"
    if run.reason == StopReason.STALLED:
        warn(
            Notice(
                "stalled",
                f"stalled: {reached} and cannot reach tau * delta",
                "Raise delta, or check A and the constraint",
            )
        )
    elif run.reason == StopReason.MAX_ITERATIONS:
        warn(Notice("unfinished", f"not finished: {reached}", "Raise max_iterations"))
    elif run.residuals[-1] > 1.5 * run.residuals[0]:
        warn(
            Notice(
                "diverging",
                f"the iteration is diverging: {reached}, more than at the start",
                "Use a shorter step",
            )
        )
