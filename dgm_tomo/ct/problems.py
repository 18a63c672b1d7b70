"""One sinogram as a problem for the solver: gaps, grid, weighting, penalty and step."""

import dataclasses
import math

import numpy as np

from ..errors import InputError
from ..prepare.gaps import filled, wide_gaps
from ..solver import steps, theory
from ..solver.arrays import Array, namespace, to_host
from ..solver.iteration import Problem
from ..solver.penalties import Box, Entropy, Nonnegative, Penalty
from ..solver.stopping import Discrepancy, Run, Stop
from . import spectrum
from .holdout import Holdout
from .mass_limit import MassLimit, mass_of
from .named_penalties import constraint_of, named_penalty
from .scan import Scan
from .truncation import continued, hollow
from .weighting import knee_for, noise_weights

_ALPHA = 3.0
_PILOT_STEPS, _OUTLINE_STEPS = 5, 3
_OUTLINE_KNEE = 16  # half waves across the grid
_KNEE_SHARE, _TV_KNEE_SHARE = 0.4, 0.55
# A given level is compared with the unweighted residual, which a high knee keeps above the noise.
_GIVEN_LEVEL_SLOWDOWN = 3.0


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
        usable_views = np.any(~left_out.reshape(-1, *sinogram.shape[-2:]), axis=(0, 2))
        self.holdout = Holdout(scan.coverage, usable_views)
        self.extent = scan.extent_of(sinogram)
        self.grid = scan.grid_for(self.extent, gpu)
        self.power = spectrum.power(sinogram)

        self._measured = self.grid.upload(~left_out) if 0 < self.count < sinogram.size else None
        self._trust = weights if self.count else None  # the user's weights, and 0 where a value is left out
        if self._measured is not None:
            self._trust = ~left_out * (np.float32(1) if weights is None else weights)
        self._weights = self._trust
        settings, wanted = scan.settings, scan.settings.noise_weights
        if (
            weights is None
            and not settings.is_plain
            and (settings.precondition if wanted is None else wanted)
        ):
            by_noise = noise_weights(sinogram, forced=bool(wanted))
            self._weights = self._trust if by_noise is None else by_noise * ~left_out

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
        data = grid.upload(self.sinogram)
        start = self._outline() if self._needs_outline else grid.zeros()
        step = steps.constant_step(1 / squared_norm)
        pilot = Problem(grid.projector, data, constraint, step, start, _ALPHA, weighting, self._measured)

        penalty = named_penalty(settings, constraint, lambda: _rough_image(pilot))
        if knee and isinstance(penalty, Box | Nonnegative) and not settings.proved:
            penalty = self._mass_limited(penalty)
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
        if isinstance(penalty, MassLimit) or self._needs_outline:
            return problem, "the limit on the image's mass, or its start, comes from noisy data"
        return problem, self._why_unproved(problem, stop, 1.0)

    @property
    def _needs_outline(self) -> bool:
        settings = self.scan.settings
        is_entropy = settings.penalty == "entropy" or isinstance(settings.penalty, Entropy)
        has_room = self.extent.truncated and not self.scan.fixed_grid
        return has_room and settings.precondition and not (settings.proved or is_entropy)

    def _outline(self) -> Array:
        """A blurred image of a truncated object, as ξ₀. It must not give away the held-out views."""
        wide, left, right = self.scan.widened(self.extent)
        grid = wide.grid_for(self.extent, self.grid.gpu)
        weighting, squared_norm = grid.weighted(_OUTLINE_KNEE / wide.setup.columns, None)
        data, step = grid.upload(continued(self.sinogram, left, right)), 1 / squared_norm
        problem = Problem(
            grid.projector, data, Nonnegative(), steps.constant_step(step), grid.zeros(), _ALPHA, weighting
        )
        run = Run(self.holdout.blinded(problem), None, _OUTLINE_STEPS)
        run.advance()
        return run.current.x * grid.upload(hollow(self.scan.setup.columns / 2, self.extent.size))

    def _mass_limited(self, bounds: Box | Nonnegative) -> Penalty:
        trust, grid = self._trust, self.grid
        total = mass_of(self.sinogram if trust is None else self.sinogram * trust)
        if total <= 0:
            return bounds
        return MassLimit(
            bounds, grid.lengths if trust is None else grid.projector.adjoint(grid.upload(trust)), total
        )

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
