"""Held-out views: fit most views, and see how well the rest are predicted.

That is the one score behind the stop, the trial of coupling, the width of the blur, and the test of a
correction.
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..geometry.coverage import Coverage
from ..prepare import spectrum
from ..solver.arrays import Array, like, namespace, to_host
from ..solver.iteration import Problem
from ..solver.stopping import Run
from .detector import Blur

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
    """One direction in `every`, among the `usable` views. With `ends`, also the ends of a limited arc.

    `blur` is that in the operator of the runs that are scored.
    """

    def __init__(
        self, coverage: Coverage, usable: np.ndarray, ends: bool = True, blur: float = 0, every: int = _EVERY
    ) -> None:
        self._blur = blur
        directions, ranks = np.unique(coverage.directions.ranks[usable], return_inverse=True)
        count, views = len(directions), np.flatnonzero(usable)
        self.possible = count >= LEAST_DIRECTIONS
        missing = coverage.missing_share
        # Views between fitted ones say nothing about the missing wedge; views beyond them do.
        self.unseen = missing / (1 - missing) if ends and missing > 0.05 else 0.0  # over the measured arc
        self.wedge = min(self.unseen, 1)
        end = math.ceil(_END_SHARE * count) if self.wedge else 0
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

    def power(self, residual: Array, views: np.ndarray | None = None, sharpened: bool = True) -> np.ndarray:
        """The mean square of a residual at each frequency, in the held-out views or in some others.

        It is `sharpened` as in the weighting, since a blur in A hides the image's finest errors.
        """
        xp, views = namespace(residual), self._between if views is None else views
        chosen = xp.take(residual, xp.asarray(views), axis=residual.ndim - 2)
        return spectrum.power(Blur(self._blur).sharpened(chosen) if sharpened and self._blur else chosen)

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

    def scores(self, run: Run, data_power: np.ndarray) -> Iterator[Score]:
        """Yield the score of a blinded run as it stands, and after each further step.

        `data_power` is for the real detector, also on a coarse grid.
        """
        started = 0
        while True:
            if run.residuals[-1] == run.residuals[0] and run.current.n < _LONGEST_WAIT:
                started = run.current.n  # a threshold holds the image still at first
            misfit = run.current.misfit / math.sqrt(self._kept_share)
            yield Score(*self._spectra(run.current.residual, data_power), run.current.n - started, misfit)
            if run.reason:
                return
            run.advance(1)

    def _spectra(self, residual: Array, data_power: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The spectra of a `Score`."""
        columns = residual.shape[-1]

        def power(views: np.ndarray, sharpened: bool = True) -> np.ndarray:
            in_band = self.power(residual, views, sharpened)
            # A coarse grid fits nothing beyond its band.
            return np.concatenate([in_band * len(data_power) / columns, data_power[columns:]])

        held = power(self._between)
        bands = np.arange(len(held)) * min(_BANDS, len(held)) // len(held)

        def over_held(power: np.ndarray) -> np.ndarray:
            return (np.bincount(bands, power) / np.maximum(np.bincount(bands, held), 1e-300))[bands]

        # The share of the noise that was fitted shows in how much smaller the fitted views' residual is.
        fitted_share = 1 - np.sqrt(np.minimum(over_held(power(self._fitted)), 1))
        plain_share = over_held(power(self._between, sharpened=False)) if self._blur else 1 + 0 * held
        at_ends = 2 * self.wedge * power(self._outermost) if self.wedge else 0
        return held + at_ends, fitted_share, 1 / np.maximum(plain_share, 1e-3)

    def errors(self, residual: Array) -> np.ndarray:
        """The `image_error` of each held-out view in one slice's residual."""
        xp = namespace(residual)
        views = to_host(xp.take(residual, xp.asarray(self._between), axis=0))
        return image_error(np.square(spectrum.cosines(views), dtype=float), _FAIR_BAND)

    def least_errors(self, problem: Problem, most_steps: int, row: int | None = None) -> np.ndarray:
        """The `errors` at a blinded run's best step, in one `row` if it is of a stack."""
        run, errors = Run(self.blinded(problem), None, most_steps), list[np.ndarray]()
        while run.reason is None and len(errors) - _PATIENCE <= np.argmin([*map(np.sum, errors), math.inf]):
            run.advance(1)
            errors.append(
                self.errors(run.current.residual if row is None else run.current.residual[row, ...])
            )
        return min(errors, key=np.sum)


def image_error(power: np.ndarray, band: float = math.inf) -> Any:
    """The squared error in an image, up to a constant, whose views have an error of that `power`.

    By the Fourier slice theorem, each frequency counts by its size. Those above `band` fade out.
    """
    f = spectrum.frequencies(power.shape[-1])
    return power @ (f / (1 + (f / band) ** 6))
