"""Held-out views: fit most views, and see how well the rest are predicted.

That is the one score behind the stop, the trial of coupling, and the test of a correction.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from ..geometry.coverage import Coverage
from ..penalties.description import StopRule
from ..prepare import spectrum
from ..prepare.center import parabola_vertex
from ..solver.arrays import Array, like, namespace
from ..solver.iteration import Problem
from ..solver.stopping import Run

LEAST_DIRECTIONS = 10  # with fewer, none can be spared
_EVERY = 12  # one direction in so many is held out
_BANDS = 32  # of frequency, in which the share of the noise that was fitted is judged
_LONGEST_WAIT = 100  # steps, for a penalty's threshold to let the image move
_END_SHARE = 0.04  # of a limited arc, that is held out at each end
_MOST_LENGTHENING = 4.0  # of the count, for a missing wedge
# The share of its finest detail in which a view differs from the next, at least, in an ordinary scan.
_USUAL_NOVELTY = 0.05
_MOST_COST_FACTOR = 16.0  # for views that are all the same


class HeldOutViews:
    """Every twelfth direction among the `usable` views. With `ends`, also the ends of a limited arc."""

    def __init__(self, coverage: Coverage, usable: np.ndarray, ends: bool = True) -> None:
        directions, ranks = np.unique(coverage.directions.ranks[usable], return_inverse=True)
        count, views = len(directions), np.flatnonzero(usable)
        self.possible = count >= LEAST_DIRECTIONS
        missing = coverage.missing_share
        # Views between fitted ones say nothing about the missing wedge; views beyond them do.
        self._unseen = missing / (1 - missing) if ends and missing > 0.05 else 0.0
        self._wedge = min(self._unseen, 1)
        end = math.ceil(_END_SHARE * count) if self._wedge else 0
        held = max(2, round((count - 2 * end) / _EVERY))
        between = end + ((np.arange(held) + 0.5) * (count - 2 * end) / held).astype(int)
        from_end = np.minimum(ranks, count - 1 - ranks)

        self._between = views[np.isin(ranks, between)]
        self._outermost = views[from_end < max(1, end // 3)]
        self._fitted = views[
            np.isin(ranks, (between + max(1, min(_EVERY, count // held) // 2)) % max(count - end, 1))
        ]
        self._kept = np.ones((len(usable), 1))
        self._kept[self._between] = self._kept[views[from_end < end]] = 0
        self._kept_share = float(self._kept[views].sum()) / max(len(views), 1)
        self._overlap_frequency = coverage.overlap_frequency
        self._turn = coverage.turn

    @property
    def kept(self) -> np.ndarray:
        """The views that a blinded run fits."""
        return np.flatnonzero(self._kept[:, 0] + (not self.possible))

    def blinded(self, problem: Problem) -> Problem:
        """The problem in which the held-out views get a residual, but have no effect on the image."""
        if not self.possible:
            return problem
        kept = like(self._kept, problem.data)
        return dataclasses.replace(problem, weighting=lambda residual: problem.weighting(residual * kept))

    def power(self, residual: Array, views: np.ndarray | None = None) -> np.ndarray:
        """The mean square of a residual at each frequency, in the held-out views or in some others."""
        xp, views = namespace(residual), self._between if views is None else views
        return spectrum.power(xp.take(residual, xp.asarray(views), axis=residual.ndim - 2))

    def cost_factor(self, sinogram: np.ndarray) -> float:
        """The factor on the cost of a step, if the held-out views are near copies of their neighbours.

        A round object near the axis falls on the pixels in the same way in each view. Without noise to tell
        them apart, aliasing that is fitted in one view then counts as a gain in the next.
        """
        ranks = self._turn.ranks
        in_order = np.unique(ranks, return_index=True)[1]
        views = sinogram[..., self._between, :]
        following = sinogram[..., in_order[(ranks[self._between] + 1) % len(in_order)], :]
        own, change = (spectrum.noise_variance(spectrum.power(part)) for part in (views, following - views))
        novelty = change / (2 * own) if own else 1.0  # 1 for unrelated views
        return max(_USUAL_NOVELTY / max(novelty, _USUAL_NOVELTY / _MOST_COST_FACTOR), 1.0)

    def best_step(
        self,
        problem: Problem,
        data_power: np.ndarray,
        rule: StopRule,
        cap: int,
        watch: Callable[[], None],
    ) -> tuple[float, float]:
        """The step at which the image's error is estimated to be lowest, and all views' misfit there.

        The step has a fraction. `data_power` is for the real detector, also on a coarse grid.
        """
        roughness = spectrum.noise_variance(data_power)
        cost = rule.step_cost * min(1, 4 * self._overlap_frequency) * roughness * len(data_power) / 2
        run = Run(self.blinded(problem), None, cap, callback=lambda _: watch())
        scores = [self._error(run.current.residual, data_power, rule, 0)]
        started = 0

        def last_step() -> float:
            return rule.patience * max(int(np.argmin(scores)), started, 1) + rule.extra_steps

        while run.reason is None and run.current.n <= last_step():
            run.advance(1)
            if run.residuals[-1] == run.residuals[0] and run.current.n < _LONGEST_WAIT:
                started = run.current.n  # a threshold holds the image still at first
            spent = cost * (run.current.n - started)
            scores.append(self._error(run.current.residual, data_power, rule, spent))
        best = int(np.argmin(scores))
        count = parabola_vertex(np.array(scores), best) if 0 < best < len(scores) - 1 else best
        # The arc's ends see only the wedge's margins. Its depths go on filling after those have settled.
        if (lengthening := min(rule.wedge_pace * self._unseen, _MOST_LENGTHENING)) > 1:
            count = max(count, min(count * lengthening, cap - 1))
            while run.reason is None and run.current.n < count:
                run.advance(1)
        misfit = float(np.interp(count, np.arange(len(run.misfits)), run.misfits))
        return count, misfit / math.sqrt(self._kept_share)

    def least_error(self, problem: Problem, most_steps: int, row: int | None) -> float:
        """The least `image_error` that a blinded run reaches, in one `row` if it is of a stack."""
        run, errors = Run(self.blinded(problem), None, most_steps), [math.inf]
        while run.reason is None and errors[-1] == min(errors):
            run.advance(1)
            residual = run.current.residual if row is None else run.current.residual[row, ...]
            errors.append(image_error(self.power(residual)))
        return min(errors)

    def _error(self, residual: Array, data_power: np.ndarray, rule: StopRule, cost: float) -> float:
        """The held-out views' `image_error`, plus what they miss: fitted noise, and the steps' `cost`."""
        columns, roughness = residual.shape[-1], spectrum.noise_variance(data_power)

        def power(views: np.ndarray) -> np.ndarray:
            in_band = self.power(residual, views)
            # A coarse grid fits nothing beyond its band.
            return np.concatenate([in_band * len(data_power) / columns, data_power[columns:]])

        held, fitted = power(self._between), power(self._fitted)
        f = spectrum.frequencies(len(held))
        error = image_error(held, rule.band)
        if self._wedge:
            error += 2 * self._wedge * image_error(power(self._outermost), rule.band)
        # Where views are sparse, noise fitted in one never reaches its neighbours. The share that was
        # fitted shows in how much smaller the fitted residual is.
        bands = np.arange(len(f)) * min(_BANDS, len(f)) // len(f)
        left = np.bincount(bands, fitted) / np.maximum(np.bincount(bands, held), 1e-300)
        fitted_share = 1 - np.sqrt(np.minimum(left, 1))[bands]
        share = rule.noise_share * max(1, rule.sparse / self._overlap_frequency)
        noise = share * min(roughness, spectrum.noise_variance(held))
        # Fine detail can pass for noise, but not in the band that is predicted best.
        floor = min(roughness, float(np.min(np.bincount(bands, held) / np.bincount(bands))))
        whiteness = floor / roughness if roughness else 0.0
        noise += rule.floor_share * max(0.0, 1 - 2 * self._overlap_frequency) * floor * whiteness**2
        unseen = cost + noise * float(np.sum(np.minimum(f, 4 * self._overlap_frequency) * fitted_share**2))
        # Beside a wide wedge, neither counts for much.
        return error + max(0.0, 1 - 2 * self._wedge) * unseen


def image_error(power: np.ndarray, band: float = math.inf) -> float:
    """The squared error in an image, up to a constant, whose views have an error of that `power`.

    By the Fourier slice theorem, each frequency counts by its size. Those above `band` fade out.
    """
    f = spectrum.frequencies(len(power))
    return float(np.sum(f / (1 + (f / band) ** 6) * power))
