"""Stopping rules, and the run that feeds them the loop's residuals."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

from ..errors import DivergenceError, InputError, require_count, require_number
from .arrays import norm
from .iteration import Iterate, Problem, iterate

DEFAULT_TAU = 1.01
_DIVERGED = 1e3  # times the size of the data


class StopReason(StrEnum):
    """Why an iteration ended."""

    DISCREPANCY = "discrepancy"
    HELD_OUT = "held-out"
    ITERATIONS = "iterations"
    STALLED = "stalled"
    MAX_ITERATIONS = "max-iterations"


@dataclass(frozen=True)
class Discrepancy:
    """Stop at the first n with ‖A xₙ − y‖ ≤ τδ. `delta` is the norm of the noise in `y`."""

    delta: float
    tau: float = DEFAULT_TAU

    def __post_init__(self) -> None:
        require_number("delta", self.delta, at_least=0)
        require_number("tau", self.tau, above=1)


@dataclass(frozen=True)
class Iterations:
    """Stop after exactly `count` steps."""

    count: int

    def __post_init__(self) -> None:
        require_count("the number of iterations", self.count, at_least=0)


@dataclass(frozen=True)
class APriori:
    """Stop after n = ⌈factor · δ^(−2/(1+ν))⌉ steps, or ⌈factor · δ^(−1/(1+ν))⌉ when accelerated.

    `nu` is the solution's smoothness in the source condition. The paper fixes only the power of δ:
    `factor` carries the problem's units.
    """

    delta: float
    nu: float = 1.0
    factor: float = 1.0

    def __post_init__(self) -> None:
        require_number("delta", self.delta, above=0)
        require_number("factor", self.factor, above=0)
        if not 0 < self.nu <= 1:
            raise InputError(f"nu must be above 0 and at most 1; got {self.nu!r}")

    def _count(self, accelerated: bool) -> int:
        return math.ceil(self.factor * self.delta ** (-(1 if accelerated else 2) / (1 + self.nu)))


Stop = Discrepancy | Iterations | APriori


@dataclass(frozen=True)
class Stall:
    """Give up after `patience` steps if the latter half of the run closed under `share` of the gap to τδ."""

    patience: int
    share: float

    def holds(self, lowest: list[float], target: float) -> bool:
        n = len(lowest) - 1
        # While a threshold still holds x at its start, the residual says nothing.
        moved = lowest[n // 2] < lowest[0] or n >= 20 * self.patience
        return n >= self.patience and moved and lowest[n // 2] - lowest[n] < self.share * (lowest[n] - target)


class Run:
    """An iteration that can be continued, with its momentum, until its rule or the cap stops it."""

    def __init__(
        self,
        problem: Problem,
        stop: Stop | None,
        cap: float,
        stall: Stall | None = None,
        callback: Callable[[Iterate], object] | None = None,
    ) -> None:
        if isinstance(stop, APriori):
            stop = Iterations(stop._count(problem.alpha is not None))
        self._stop, self._cap, self._stall, self._callback = stop, cap, stall, callback
        self._iterates = iterate(problem, int(min(stop.count, cap)) if isinstance(stop, Iterations) else None)
        self._data_norm = norm(problem.data)
        self._lowest: list[float] = []  # momentum makes the residual ripple
        self.residuals: list[float] = []
        self.misfits: list[float] = []
        self.reason: StopReason | None = None
        self.current = self.previous = next(self._iterates)
        self._judge()

    def advance(self, steps: float = math.inf) -> None:
        """Take at most `steps` more steps, and none once stopped."""
        until = self.current.n + steps
        while self.reason is None and self.current.n < until:
            self.previous = self.current  # first, to free the one before it
            self.current = next(self._iterates)
            self._judge()
        if self.reason:
            self._iterates.close()  # frees the loop's arrays

    def _judge(self) -> None:
        n, residual, stop = self.current.n, self.current.residual_norm, self._stop
        self.residuals.append(residual)
        self.misfits.append(self.current.misfit)
        self._lowest.append(min([residual, *self._lowest[-1:]]))
        if not (math.isfinite(residual) and residual <= _DIVERGED * max(self.residuals[0], self._data_norm)):
            raise DivergenceError(
                f"the iteration diverged at step {n}: leave the step automatic, and check that the back "
                "projection is the adjoint of the forward one and that both give finite values"
            )
        if self._callback:
            self._callback(self.current)
        if isinstance(stop, Iterations) and n >= stop.count:
            self.reason = StopReason.ITERATIONS
        elif isinstance(stop, Discrepancy) and residual <= stop.tau * stop.delta:
            self.reason = StopReason.DISCREPANCY
        elif n >= self._cap:
            self.reason = StopReason.MAX_ITERATIONS
        elif isinstance(stop, Discrepancy) and self._stall:
            stalled = self._stall.holds(self._lowest, stop.tau * stop.delta)
            self.reason = StopReason.STALLED if stalled else None
