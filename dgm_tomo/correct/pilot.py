"""A quick fit of binned views. What it cannot explain is a fault, or noise."""

import dataclasses
import functools
import math

import numpy as np

from ..geometry.beams import beam_in_pixels
from ..geometry.coverage import Coverage, smooth_rise
from ..geometry.setup import Setup
from ..model.coarse import ALPHA
from ..model.grid import Grid
from ..model.scan import Extent
from ..model.weighting import Ramp
from ..projectors import backends
from ..solver.iteration import Problem
from ..solver.penalties import Box
from ..solver.steps import constant_step
from ..solver.stopping import Run

_BLUR = 0.75  # bins; leaves next to no aliasing, which no image could explain
_KNEE = 0.5
_STEPS = 16
_MOST_VIEWS = 200
_MOMENTS = 0.5  # the weight of the views' sums and balance points, which the ramp all but ignores
_EVERY = 12  # of the views is held out


@dataclasses.dataclass(frozen=True, eq=False)
class Pilot:
    """Linear, so that it explains any object equally well. Lengths are in the detector's pixels."""

    angles: np.ndarray
    source: float
    columns: int
    center: float
    extent: Extent
    bins: int
    usable: np.ndarray | None = None  # (views, columns)
    views: np.ndarray | slice = dataclasses.field(default_factory=lambda: slice(None))  # of a whole sinogram

    def on_fewer_views(self) -> "Pilot":
        """For what does not change from view to view."""
        if len(self.angles) <= _MOST_VIEWS:
            return self
        views = np.argsort(self.angles)[:: (len(self.angles) - 1) // _MOST_VIEWS + 1]
        usable = None if self.usable is None else self.usable[views]
        return dataclasses.replace(self, angles=self.angles[views], usable=usable, views=views)

    @property
    def width(self) -> float:
        return self.columns / self.bins

    @functools.cached_property
    def places(self) -> np.ndarray:
        """Of the bins, from the axis."""
        return (np.arange(self.bins) + 0.5) * self.width - 0.5 - self.center

    @functools.cached_property
    def _kernel(self) -> np.ndarray:
        distances = (np.arange(self.columns)[:, None] - self.center - self.places) / (_BLUR * self.width)
        kernel = np.exp(-0.5 * np.minimum(distances**2, 50))
        return (kernel / kernel.sum(axis=0)).astype(np.float32)

    def binned(self, sinogram: np.ndarray) -> np.ndarray:
        return sinogram[self.views] @ self._kernel

    @functools.cached_property
    def ray_weights(self) -> np.ndarray:
        ray_weights = np.ones((len(self.angles), self.bins), np.float32)
        if self.extent.truncated or self.extent.half_acquisition:  # the blur lacks one side there
            ray_weights *= smooth_rise((np.minimum(np.arange(self.bins), np.arange(self.bins)[::-1]) - 1) / 3)
        if self.usable is not None:
            ray_weights *= smooth_rise(5 * self.usable.astype(np.float32) @ self._kernel - 4)
        return ray_weights

    @functools.cached_property
    def problem(self) -> Problem:
        beam = beam_in_pixels(self.angles, self.source, self.width)
        center = float(np.clip(-self.places[0] / self.width, 0, self.bins - 1))
        size = int(min(self.extent.size / self.width + 5, 1.4 * self.source / self.width))
        projector = backends.build(Setup(beam, self.bins, center, size), "fourier", 1, 0)
        grid = Grid(
            projector,
            Coverage(beam, self.bins, center).redundancy_weights(self.extent.half_acquisition),
            None,
        )
        weighting = grid.weighting(Ramp(self.bins, _KNEE), np.sqrt(self.ray_weights))
        disc = Box(None, support=np.hypot(*(np.indices((size, size)) - (size - 1) / 2)) < size / 2)
        step = constant_step(1 / grid.measure(weighting))
        return Problem(projector, self.ray_weights, disc, step, grid.zeros(), ALPHA, weighting)

    @functools.cached_property
    def has_moments(self) -> bool:
        """They say nothing of views that are cut off, and a missing wedge leaks out of the detector."""
        missing = Coverage(beam_in_pixels(self.angles, self.source), self.columns, self.center).missing
        return missing < 0.05 and not (self.extent.truncated or self.extent.half_acquisition)

    @functools.cached_property
    def _moments(self) -> np.ndarray:
        """A constant and a slope."""
        if not self.has_moments:
            return np.zeros((self.bins, 0), np.float32)
        return np.linalg.qr(np.vander(self.places, 2))[0].astype(np.float32) * np.float32(_MOMENTS**0.5)

    def moments_of(self, residuals: np.ndarray) -> np.ndarray:
        return (residuals * self.ray_weights) @ self._moments

    def weighted(self, residuals: np.ndarray) -> np.ndarray:
        """A slow drift shows in little else than the moments."""
        return self.problem.weighting(residuals) + self.ray_weights * (
            self.moments_of(residuals) @ self._moments.T
        )

    def fitted(
        self, values: np.ndarray, steps: int = _STEPS, **changes: object
    ) -> tuple[np.ndarray, np.ndarray]:
        """An image, and what it leaves of binned `values`."""
        run = Run(dataclasses.replace(self.problem, data=values, **changes), None, steps)  # type: ignore[arg-type]
        run.advance()
        return run.current.x, -run.current.residual

    def misfit(self, values: np.ndarray, **changes: object) -> float:
        """As a share of the empty image's."""
        return self.problem.misfit(self.fitted(values, **changes)[1]) / (self.problem.misfit(values) or 1)  # type: ignore[arg-type]

    def held_out_misfit(self, sinograms: list[np.ndarray]) -> float:
        """In views that the images were not fitted to, as a share of those views' values."""
        held = np.argsort(np.argsort(self.angles)) % _EVERY == min(_EVERY, len(self.angles)) // 2
        kept = (~held[:, None]).astype(np.float32)
        values, weighting = list(map(self.binned, sinograms)), self.problem.weighting
        left = [self.fitted(v, weighting=lambda r: weighting(r * kept))[1] for v in values]
        misfit, signal = (
            np.sum((np.square(a) * self.ray_weights)[:, held], dtype=float) for a in (left, values)
        )
        return math.sqrt(misfit / signal) if signal else 0.0
