"""One sinogram as a problem for the solver: gaps, grid, weighting, penalty and step."""

import dataclasses
import math

import numpy as np

from ..prepare.gaps import filled, wide_gaps
from ..solver import steps, theory
from ..solver.arrays import namespace, to_host
from ..solver.errors import InputError
from ..solver.iteration import Problem
from ..solver.penalties import Entropy
from ..solver.stopping import Discrepancy, Run, Stop
from . import spectrum
from .named_penalties import constraint_of, named_penalty
from .scan import Scan
from .weighting import knee_for, noise_weights

_ALPHA = 3.0
_PILOT_STEPS = 5
_KNEE_SHARE, _TV_KNEE_SHARE = 0.4, 0.55
# The rule looks at the unweighted residual, which a high knee leaves above the noise until the image is spoilt.
_GIVEN_LEVEL_SLOWDOWN = 4.0


class SliceData:
    """A sinogram (in cone beam, all rows) with its gaps filled, and what is known about it."""

    def __init__(self, scan: Scan, sinogram: np.ndarray, weights: np.ndarray | None, gpu: int | None) -> None:
        self.scan = scan
        missing = np.isnan(sinogram)
        self.gaps = int(np.count_nonzero(missing))
        left_out = wide_gaps(missing) if self.gaps else missing
        if weights is not None:
            left_out = left_out | (weights == 0)
            sinogram = np.where(weights == 0, np.float32(np.nan), sinogram)
        if self.gaps or weights is not None:
            sinogram = filled(sinogram.reshape(-1, sinogram.shape[-1])).reshape(sinogram.shape)
        self.sinogram, self.count = sinogram, int(sinogram.size - np.count_nonzero(left_out))
        self.usable_views = ~left_out.all(axis=-1).reshape(-1, sinogram.shape[-2]).all(axis=0)
        self.extent = scan.extent_of(sinogram)
        self.grid = scan.grid_for(self.extent, gpu)
        self.power = spectrum.power(sinogram)

        settings = scan.settings
        wanted = settings.noise_weights
        if (
            weights is None
            and not settings.is_plain
            and (settings.precondition if wanted is None else wanted)
        ):
            weights = noise_weights(sinogram, forced=bool(wanted))
        self._measured = None
        if 0 < self.count < sinogram.size:
            self._measured = self.grid.upload(~left_out)
            weights = ~left_out * (np.float32(1) if weights is None else weights)
        self._weights = weights if self.count else None

    def problem(self, stop: Stop | None) -> tuple[Problem, str | None]:
        """The problem for a stop (None for a measured one), and why no theorem covers it."""
        settings, grid = self.scan.settings, self.grid
        knee = None
        if settings.precondition and not settings.is_plain:
            knee = knee_for(
                self.power, self.scan.coverage.sampled, _TV_KNEE_SHARE if settings.is_tv else _KNEE_SHARE
            )
            knee /= _GIVEN_LEVEL_SLOWDOWN if isinstance(stop, Discrepancy) else 1
        weighting, squared_norm = grid.weighted(knee, self._weights)
        constraint = constraint_of(settings, grid.upload)
        data, start = grid.upload(self.sinogram), grid.zeros()
        step = steps.constant_step(1 / squared_norm)
        pilot = Problem(grid.projector, data, constraint, step, start, _ALPHA, weighting, self._measured)

        penalty = named_penalty(settings, constraint, lambda: _rough_image(pilot))
        alpha = _ALPHA if settings.accelerate and not settings.is_plain else None
        problem = dataclasses.replace(
            pilot, penalty=penalty, step=steps.longest_step(penalty, squared_norm), alpha=alpha
        )
        if stop is None:
            return problem, "the noise level was measured, not given"
        if settings.proved:
            return self._proved(problem, stop, squared_norm), None
        if isinstance(penalty, Entropy):
            return problem, "the theorems take a constant step"
        return problem, self._why_unproved(problem, stop, 1.0)

    def _proved(self, problem: Problem, stop: Stop, squared_norm: float) -> Problem:
        if isinstance(problem.penalty, Entropy):
            if self.scan.settings.precondition and not self.scan.settings.is_plain:
                raise InputError("the proved entropic step is for unweighted data: turn precondition off")
            squared_norm = steps.squared_column_norm(problem.operator, problem.start, problem.data)
        lipschitz = steps.lipschitz(problem.penalty, squared_norm)
        step = theory.proved_step(problem.penalty, stop, lipschitz)
        theory.require_proved(self._why_unproved(problem, stop, step * lipschitz))
        return dataclasses.replace(problem, step=steps.constant_step(step))

    def _why_unproved(self, problem: Problem, stop: Stop, step_times_lipschitz: float) -> str | None:
        if self.scan.backend == "astra-cuda":
            return "the back projection is not the exact adjoint"
        if isinstance(stop, Discrepancy) and self._weights is not None and self.scan.settings.is_plain:
            return "the residual is not measured with the ray weights"
        return theory.why_unproved(problem.penalty, stop, problem.alpha is not None, step_times_lipschitz)

    def delta(self, noise_level: float) -> float:
        return noise_level * math.sqrt(self.count)


def _rough_image(problem: Problem) -> np.ndarray:
    run = Run(problem, None, _PILOT_STEPS)
    run.advance()
    xp = namespace(problem.data)
    wanted = float(xp.sum(problem.data))
    projected = wanted + float(xp.sum(run.current.residual))
    return to_host(run.current.x) * (wanted / projected if min(wanted, projected) > 0 else 0.0)
