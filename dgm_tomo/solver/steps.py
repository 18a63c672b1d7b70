"""Operator norms, and the step sizes that follow from them."""

import math

import numpy as np

from ..errors import InputError
from .arrays import Array, Operator, dot, like, namespace, noise_like, norm, to_host
from .iteration import StepRule, Weighting, unweighted
from .penalties import Entropy, Penalty

_EXACT_COLUMNS = 1024
_PROBES = 32


def squared_norm(A: Operator, start: Array, weighting: Weighting = unweighted, steps: int = 25) -> float:
    """‖A*PA‖ from below, by Lanczos steps from `start`: far fewer are needed than of power iteration."""
    v, before = start / norm(start), start
    diagonal: list[float] = []
    beside = [0.0]
    for _ in range(steps):
        w = A.adjoint(weighting(A.forward(v)))
        diagonal.append(dot(w, v))
        if not (math.isfinite(diagonal[0]) and diagonal[0] > 0):
            raise InputError("the operator gives only zeros, or values that are not finite: check A")
        # Relative to the first value, so that squares neither overflow nor underflow.
        w = (w - diagonal[-1] * v - beside[-1] * before) / diagonal[0]
        length = norm(w)
        if length < 1e-5:
            break
        beside.append(length * diagonal[0])
        before, v = v, w / length
    lower_half = np.diag(diagonal) + np.diag(beside[1 : len(diagonal)], -1)
    return float(np.linalg.eigvalsh(lower_half)[-1])


def squared_column_norm(A: Operator, x: Array, y: Array) -> float:
    """The square of A's L¹ → L² norm, its largest column norm. `x` and `y` give the array forms."""
    count = math.prod(x.shape)
    estimate, columns = 0.0, np.arange(count)
    if count > _EXACT_COLUMNS:
        # (A*z)² averages to the squared column norms. The largest of so many averages errs on the
        # safe side unless one column stands out, and that one is then among those measured exactly.
        averages = sum(to_host(A.adjoint(noise_like(y, seed))) ** 2 for seed in range(_PROBES)) / _PROBES
        estimate, columns = float(np.max(averages)), np.argsort(averages, axis=None)[-_PROBES:]
    units = (like(np.eye(1, count, column).reshape(x.shape), x) for column in columns)
    return max(estimate, *(norm(A.forward(unit)) ** 2 for unit in units))


def lipschitz(penalty: Penalty, squared_operator_norm: float) -> float:
    """The paper's L = ‖A‖² / 2σ."""
    return squared_operator_norm / (2 * getattr(penalty, "modulus", 0.5))


def constant_step(step: float) -> StepRule:
    return lambda x, gradient: float(step)


def longest_step(penalty: Penalty, squared_spectral_norm: float) -> StepRule:
    """1/L; for entropy, the inverse of the curvature at the current x rather than at the worst x."""
    if not isinstance(penalty, Entropy):
        return constant_step(1 / lipschitz(penalty, squared_spectral_norm))

    def step(x: Array, gradient: Array) -> float:
        xp = namespace(x)
        # The dual's Hessian is at most max(x) A*A. That holds only nearby, so no pixel may grow by
        # much more than a factor e in a step.
        growth = dot(gradient, x) / float(penalty.mass) - float(xp.min(gradient))
        return 1 / max(squared_spectral_norm * float(xp.max(x)), growth)

    return step
