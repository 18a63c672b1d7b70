"""Held-out views: fit most views, and see how well the rest are predicted.

That is the one score behind the stop, the trial of coupling, the width of the blur, and the test of a
correction.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..geometry.coverage import Coverage
from ..prepare import spectrum
from ..solver.arrays import Array, like, namespace, to_host
from ..solver.iteration import Iterate, Problem, unweighted
from ..solver.stopping import Run
from .detector import Blur, Sharpening

LEAST_DIRECTIONS = 10  # with fewer, none can be spared
_EVERY = 12  # one direction in so many is held out
_BANDS = 32  # of frequency, in which the share of the noise that was fitted is judged
_LONGEST_WAIT = 100  # steps, for a penalty's threshold to let the image move
_PATIENCE, _FAIR_BAND = 2, 0.7  # where two runs are compared: steps past the best, and what is not aliasing
_END_SHARE = 0.04  # of a limited arc, that is held out at each end
# The share of its finest detail in which a view differs from the next, at least, in an ordinary scan.
_USUAL_NOVELTY = 0.05
_MOST_COST_FACTOR = 16.0  # for views that are all the same


@dataclass(frozen=True, eq=False)
class Score:
    """How well one step of a blinded run does. The arrays are spectra along the detector."""

    error: np.ndarray  # the power of the held-out views' residual
    fitted_share: np.ndarray  # of the other views' noise, which the image has taken up
    noise_gain: np.ndarray  # by which the sharpening raises the residual's power
    moves: int  # the steps so far that have moved the image
    misfit: float  # scaled from the fitted views to all


class HeldOutViews:
    """One direction in `every`, among the `usable` views. With `ends`, also the ends of a limited arc."""

    def __init__(
        self, coverage: Coverage, usable: np.ndarray, ends: bool = True, every: int = _EVERY
    ) -> None:
        directions, ranks = np.unique(coverage.directions.ranks[usable], return_inverse=True)
        count, views = len(directions), np.flatnonzero(usable)
        self.possible = count >= LEAST_DIRECTIONS
        missing = coverage.missing_share
        # Views between fitted ones say nothing about the missing wedge; views beyond them do.
        self.unseen = missing / (1 - missing) if ends and missing > 0.05 else 0.0  # over the measured arc
        self._wedge = min(self.unseen, 1)
        end = math.ceil(_END_SHARE * count) if self._wedge else 0
        held = max(2, round((count - 2 * end) / every))
        between = end + ((np.arange(held) + 0.5) * (count - 2 * end) / held).astype(int)
        from_end = np.minimum(ranks, count - 1 - ranks)

        self._between = views[np.isin(ranks, between)]
        self._outermost = views[from_end < max(1, end // 3)]
        self._fitted = views[
            np.isin(ranks, (between + max(1, min(every, count // held) // 2)) % max(count - end, 1))
        ]
        self._kept = np.ones((len(usable), 1))
        self._kept[self._between] = self._kept[views[from_end < end]] = 0
        self._kept_share = float(self._kept[views].sum()) / max(len(views), 1)
        self._turn = coverage.turn
        self._fitted = self._fitted[:: math.ceil(_EVERY / every)]
        self.watched = np.unique(np.concatenate([self._between, self._outermost, self._fitted]))

    @property
    def kept(self) -> np.ndarray:
        """The views that a blinded run fits."""
        return np.flatnonzero(self._kept[:, 0] + (not self.possible))

    @property
    def fitted_among_watched(self) -> np.ndarray:
        """The places in `watched`, the views that are scored, of those that a blinded run fits."""
        return np.flatnonzero(self._kept[self.watched, 0])

    def _taken(self, residual: Array, views: np.ndarray) -> Array:
        """Those views of a residual that has all views, or only the watched ones."""
        xp, has_all = namespace(residual), residual.shape[-2] == len(self._kept)
        places = views if has_all else np.searchsorted(self.watched, views)
        return xp.take(residual, xp.asarray(places), axis=residual.ndim - 2)

    def blinded(self, problem: Problem) -> Problem:
        """The problem in which the held-out views get a residual, but have no effect on the image."""
        if not self.possible:
            return problem
        if problem.descent:  # its misfit leaves them out in any case
            return dataclasses.replace(problem, descent=dataclasses.replace(problem.descent, kept=self._kept))
        kept, weighting = like(self._kept, problem.data), problem.weighting
        if isinstance(weighting, Sharpening):
            weighting = dataclasses.replace(weighting, kept=kept)
        return dataclasses.replace(problem, weighting=lambda residual: weighting(residual * kept))

    def power(self, residual: Array) -> np.ndarray:
        """The mean square of a residual at each frequency, in the held-out views."""
        return spectrum.power(self._taken(residual, self._between))

    def cost_factor(self, sinogram: np.ndarray) -> float:
        """The factor on the cost of a step, if the held-out views are near copies of their neighbours.

        A round object near the axis falls on the pixels in the same way in each view. Without noise to tell
        them apart, aliasing that is fitted in one view then counts as a gain in the next.
        """
        ranks = self._turn.ranks
        in_order = np.unique(ranks, return_index=True)[1]
        views = sinogram[..., self._between, :]
        following = sinogram[..., in_order[(ranks[self._between] + 1) % len(in_order)], :]
        own, change = (spectrum.roughness(spectrum.power(part)) for part in (views, following - views))
        novelty = change / (2 * own) if own else 1.0  # 1 for unrelated views
        return max(_USUAL_NOVELTY / max(novelty, _USUAL_NOVELTY / _MOST_COST_FACTOR), 1.0)

    def scores(
        self, problem: Problem, data_power: np.ndarray, cap: int, watch: Callable[[], None] = lambda: None
    ) -> Iterator[Score]:
        """Yield the score of the problem's blinded run at its start, and after each of at most `cap` steps.

        `data_power` is for the real detector, also on a coarse grid.
        """
        run = Run(self.blinded(problem), None, cap, callback=lambda _: watch())
        share = 1 if problem.descent else self._kept_share
        return self.scores_of(run, lambda step: step.residual, problem, data_power, share)

    def scores_of(
        self,
        run: Run,
        residual_of: Callable[[Iterate], Array],
        problem: Problem,
        data_power: np.ndarray,
        share: float,
    ) -> Iterator[Score]:
        """The same for any run that fits that `share` of the views, given its watched views' residual."""
        started = 0
        while True:
            if run.residuals[-1] == run.residuals[0] and run.current.n < _LONGEST_WAIT:
                started = run.current.n  # a threshold holds the image still at first
            spectra = self._spectra(residual_of(run.current), data_power, problem)
            yield Score(*spectra, run.current.n - started, run.current.misfit / math.sqrt(share))
            if run.reason:
                return
            run.advance(1)

    def _spectra(
        self, residual: Array, data_power: np.ndarray, problem: Problem
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The spectra of a `Score`. They are sharpened too, as a blur in A hides the finest errors."""
        columns = residual.shape[-1]
        sharpening = problem.weighting if isinstance(problem.weighting, Sharpening) else None

        def power(views: np.ndarray, sharpens: bool = True) -> np.ndarray:
            chosen = self._taken(residual, views)
            if sharpening:
                chosen = sharpening.without_stripes(chosen)
                chosen = Blur(sharpening.blur.width).sharpened(chosen) if sharpens else chosen
            chosen = chosen[problem.misfit_rows, ...] if problem.misfit_rows else chosen
            # A coarse grid fits nothing beyond its band.
            return np.concatenate([spectrum.power(chosen) * len(data_power) / columns, data_power[columns:]])

        held = power(self._between)
        bands = np.arange(len(held)) * min(_BANDS, len(held)) // len(held)

        def over_held(power: np.ndarray) -> np.ndarray:
            return (np.bincount(bands, power) / np.maximum(np.bincount(bands, held), 1e-300))[bands]

        # The share of the noise that was fitted shows in how much smaller the fitted views' residual is.
        fitted_share = 1 - np.sqrt(np.minimum(over_held(power(self._fitted)), 1))
        plain_share = over_held(power(self._between, sharpens=False)) if sharpening else 1 + 0 * held
        at_ends = 2 * self._wedge * power(self._outermost) if self._wedge else 0
        return held + at_ends, fitted_share, 1 / np.maximum(plain_share, 1e-3)

    def errors(self, residual: Array, problem: Problem, row: int | None = None) -> np.ndarray:
        """The `image_error` of each held-out view in the problem's residual, or in one `row` of it."""
        views = self._taken(residual, self._between)
        if isinstance(problem.weighting, Sharpening):
            views = problem.weighting.without_stripes(views)
        spectra = spectrum.cosines(to_host(views if row is None else views[row, ...]))
        return image_error(np.square(spectra, dtype=float), _FAIR_BAND)


class BlindRun:
    """A problem's run without the held-out views, which is continued as far as it is asked."""

    def __init__(self, held_out: HeldOutViews, problem: Problem, row: int | None = None) -> None:
        blinded = held_out.blinded(problem)
        if blinded.descent:  # the weighting then only gives the misfit, which plays no part here
            blinded = dataclasses.replace(blinded, weighting=unweighted)
        self._run, self._errors = Run(blinded, None, math.inf), list[np.ndarray]()
        self._errors_in = lambda residual: held_out.errors(residual, problem, row)

    def least_errors(self, most_steps: int) -> np.ndarray:
        """The `errors` at its best step. It ends soon after that."""
        errors = self._errors
        while len(errors) < min(most_steps, int(np.argmin([*map(np.sum, errors), math.inf])) + _PATIENCE + 1):
            self._run.advance(1)
            errors.append(self._errors_in(self._run.current.residual))
        return min(errors, key=np.sum)


def image_error(power: np.ndarray, band: float = math.inf) -> Any:
    """The squared error in an image, up to a constant, whose views have an error of that `power`.

    By the Fourier slice theorem, each frequency counts by its size. Those above `band` fade out.
    """
    f = spectrum.frequencies(power.shape[-1])
    return power @ (f / (1 + (f / band) ** 6))
