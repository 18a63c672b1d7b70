"""The pilot by which faults are found. What it cannot explain is a fault, or noise."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from ..geometry.beams import beam_in_pixels
from ..geometry.coverage import Coverage, smooth_rise
from ..geometry.setup import Setup
from ..model.coarse import MOMENTUM_ALPHA
from ..model.grid import Grid
from ..model.held_out import HeldOutViews
from ..model.pilot import Bins, Pilot, bin_places
from ..model.scan import WIDEST_GRID, Extent
from ..model.weighting import Ramp, Weighting
from ..projectors import backends
from ..solver.iteration import Problem
from ..solver.penalties import Box
from ..solver.steps import constant_step

_KNEE = 0.5  # of the ramp filter, where 1 is the bins' Nyquist frequency
FIT_STEPS = 16  # of a usual fit


class LinearPilot(Pilot):
    """A pilot without a lower bound, so that it explains any object equally well.

    Lengths are in the detector's pixels. `angles` and `usable`, which marks rays, are for its `views` only.
    """

    def __init__(
        self,
        angles: np.ndarray,
        source_distance: float,
        columns: int,
        center: float,
        extent: Extent,
        bin_count: int,
        usable: np.ndarray | None = None,
        views: np.ndarray | slice = np.s_[:],
        curved: bool = False,
    ) -> None:
        self._curved = curved
        self.angles, self.source_distance, self.columns = angles, source_distance, columns
        self._center, self._extent, self._usable = center, extent, usable
        bins = Bins.gaussian(columns, center, bin_count)
        self.places = bin_places(columns, center, bin_count)
        is_cut_off = extent.truncated or extent.half_acquisition

        self.ray_weights = np.ones((len(angles), bin_count), np.float32)
        if is_cut_off:  # the outer bins' blur lacks one side
            from_edge = np.minimum(np.arange(bin_count), np.arange(bin_count)[::-1])
            self.ray_weights *= smooth_rise((from_edge - 1) / 3)
        if usable is not None:
            self.ray_weights *= smooth_rise(bins.average(5 * usable.astype(np.float32)) - 4)

        # The views' moments say nothing if they are cut off, and a missing wedge leaks out of the detector.
        self._coverage = Coverage(beam_in_pixels(angles, source_distance), columns, center)
        self.has_moments = not self._coverage.is_short_arc and not is_cut_off
        super().__init__(bins, self._linear_problem(bins), FIT_STEPS, views)

    def _linear_problem(self, bins: Bins) -> Problem:
        beam = beam_in_pixels(self.angles, self.source_distance, bins.width, self._curved)
        size = int(min(self._extent.size / bins.width + 5, WIDEST_GRID * self.source_distance / bins.width))
        projector = backends.build(Setup(beam, bins.count, bins.center, size), "fourier", 1, 0)
        redundancy = Coverage(beam, bins.count, bins.center).redundancy_weights(self._extent.half_acquisition)
        grid = Grid(projector, redundancy, None)
        self.ramp = Ramp(bins.count, _KNEE).response(bins.count)
        amplitudes = np.sqrt(self.ray_weights * redundancy / redundancy.max(), dtype=np.float32)
        self.weighting = Weighting(amplitudes, self.ramp)
        self.disc = np.hypot(*(np.indices((size, size)) - (size - 1) / 2)) < size / 2
        step, free = constant_step(1 / grid.measure(self.weighting)), Box(None, support=self.disc)
        return Problem(projector, self.ray_weights, free, step, grid.zeros(), MOMENTUM_ALPHA, self.weighting)

    def with_beam(self, angles: np.ndarray, source_distance: float) -> "LinearPilot":
        """The same pilot for views that were taken in another geometry."""
        detector = self.columns, self._center, self._extent, self.bins.count, self._usable, self.views
        return LinearPilot(angles, source_distance, *detector, self._curved)

    def held_out_misfit(self, sinograms: list[np.ndarray], map_: Callable[..., Iterable] = map) -> float:
        """The misfit in views that the images were not fitted to, as a share of those views' values."""
        held_out = HeldOutViews(self._coverage, self.ray_weights.sum(axis=1) > 0, ends=False)
        values, blinded = list(map(self.binned, sinograms)), held_out.blinded(self.problem).weighting
        residuals = list(map_(lambda own: self.fitted(own, weighting=blinded)[1], values))
        misfit, signal = (
            held_out.power(np.sqrt(self.ray_weights) * part).sum() for part in (residuals, values)
        )
        return math.sqrt(misfit / signal) if signal else 0.0
