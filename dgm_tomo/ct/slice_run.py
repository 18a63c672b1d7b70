"""One slice from its data to its stop."""

import math
from collections.abc import Callable

import numpy as np

from ..prepare.air import pixel_noise
from ..solver.arrays import Array, extrapolated, norm, to_host
from ..solver.iteration import Problem
from ..solver.penalties import Entropy
from ..solver.stopping import DEFAULT_TAU, Discrepancy, Iterations, Run, Stall, Stop, StopReason
from . import diagnosis, spectrum
from .problems import SliceData
from .results import SliceResult

_STALL = Stall(patience=12, share=0.1)
_PROVED_STALL = Stall(patience=500, share=0.002)  # a proved step can be very short
_LEAST_LEVEL = 0.002  # of the data's RMS: no grid of pixels fits an object better


class SliceRun:
    """Measures the noise level when made, then iterates on request. `watch` is called at every step."""

    def __init__(self, data: SliceData, watch: Callable[[], None] = lambda: None) -> None:
        self._data, self._watch, self._settings = data, watch, data.scan.settings
        self._level = self._settings.noise_level
        self._count: float | None = None  # where held-out views put the stop, with its fraction
        self._stalled = False
        if self._settings.iterations:
            self._start(Iterations(self._settings.iterations))
        elif self._level is not None:
            self._start(Discrepancy(data.delta(self._level), self._settings.tau))
        else:
            self._start_measured()

    def _start(self, stop: Stop) -> None:
        problem, self._unproved = self._data.problem(stop)
        self._run = self._new_run(problem, stop, self._settings.cap)

    def _new_run(self, problem: Problem, stop: Stop | None, cap: float) -> Run:
        stall = _PROVED_STALL if self._settings.proved else _STALL if self._count is None else None
        watch = self._watch  # a callback that held `self` would keep the iterates alive in a cycle
        return Run(problem, stop, cap, stall, lambda _: watch())

    def _start_measured(self) -> None:
        data, settings = self._data, self._settings
        if not (data.holdout.possible and data.sinogram.any()):
            if self._level is None:
                views = data.sinogram.reshape(-1, data.sinogram.shape[-1])
                self._level = max(pixel_noise(views), _LEAST_LEVEL * math.sqrt(data.power.mean()))
                self._start(Discrepancy(data.delta(self._level), settings.tau))
            return
        problem, self._unproved = data.problem(None)
        quick = settings.accelerate and settings.precondition and not isinstance(problem.penalty, Entropy)
        roughness = spectrum.noise_variance(data.power)
        self._count = data.holdout.best_count(problem, roughness, quick, settings.cap, self._watch)
        self._run = self._new_run(problem, None, math.ceil(self._count))
        if self._level is None and settings.tau > DEFAULT_TAU:
            self._run.advance()
            self._level = self._measured_level()
            self._run = self._new_run(
                problem, Discrepancy(data.delta(self._level), settings.tau), math.ceil(self._count)
            )

    def _measured_level(self) -> float:
        # A hair above, so that the inequality survives rounding when a user checks it.
        return (
            1.0001
            * norm(self._at_stop("residual"))
            / min(self._settings.tau, DEFAULT_TAU)
            / self._data.delta(1)
        )

    def advance(self, steps: float = math.inf) -> None:
        """Take at most `steps` more steps, with the momentum of those before, and none once stopped."""
        before = self._run.current.n
        self._run.advance(steps)
        if self._run.reason == StopReason.STALLED and not self._stalled:
            # The run has gone into the noise by now: return to what the data support.
            self._stalled, taken = True, self._run.current.n - before
            self._start_measured()
            self._run.advance(steps - taken)

    @property
    def finished(self) -> bool:
        return self._run.reason is not None

    def _at_stop(self, field: str) -> Array:
        """Between two steps when the count has a fraction, so that similar slices get similar images."""
        run = self._run
        last = getattr(run.current, field)
        if self._count is None or run.reason != StopReason.MAX_ITERATIONS or self._count == run.current.n:
            return last
        return extrapolated(getattr(run.previous, field), last, self._count - run.current.n)

    @property
    def image(self) -> np.ndarray:
        return self._data.scan.cropped(to_host(self._at_stop("x")))

    @property
    def residual(self) -> np.ndarray:
        return to_host(self._at_stop("residual"))

    @property
    def result(self) -> SliceResult:
        """If the run is not finished, its reason is max-iterations."""
        run, level, reason = self._run, self._level, self._run.reason or StopReason.MAX_ITERATIONS
        if self._stalled:
            reason = StopReason.STALLED
        elif self._count is not None and self.finished and self._count < self._settings.cap:
            level, reason = level or self._measured_level(), StopReason.DISCREPANCY
        residuals = np.array([*run.residuals[:-1], norm(self._at_stop("residual"))])
        target = None if level is None else self._settings.tau * self._data.delta(level)
        return SliceResult(
            run.current.n, reason, level, residuals, target, self._data.extent.truncated, self._unproved
        )

    def warnings(self) -> list[str]:
        return diagnosis.of_slice(self._data, self.result, self.residual)
