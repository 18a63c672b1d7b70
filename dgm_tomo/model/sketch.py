"""A slice binned to a few columns, on which a run of many steps takes a moment."""

import dataclasses
import math

import numpy as np

from ..geometry.beams import beam_in_pixels
from ..options import Options
from ..prepare.resampling import in_bins
from ..prepare.stacks import sample_indices
from ..solver.iteration import Problem
from ..solver.penalties import Penalty
from ..solver.steps import constant_step
from ..solver.stopping import Run
from .coarse import ALPHA
from .data import ProblemData, prepare_data
from .scan import Scan
from .tuning import choose_tuning


class Sketch:
    """Its lengths are in the slice's voxels. A cone's row is taken as a fan."""

    def __init__(self, data: ProblemData, columns: int, views: int, among: np.ndarray | None = None) -> None:
        setup, extent = data.scan.setup, data.extent
        self.width = max(1, math.ceil(setup.columns / columns - 0.3))
        among = np.arange(len(data.sinogram)) if among is None else among
        self._views = among[np.argsort(setup.geometry.angles[among])[sample_indices(len(among), views)]]
        angles, source = setup.geometry.angles[self._views], setup.geometry.source_in_voxels
        beam = beam_in_pixels(angles, source, self.width)
        self.values, self.size = self.binned(data.sinogram), math.ceil(extent.size / self.width)
        options = Options(
            penalty="tv",
            support=np.ones((self.size, self.size), bool),  # fixes the grid
            noise_weights=False,
            center=min(max(in_bins(setup.center, self.width), 0), self.values.shape[1] - 1),
            size=self.size,
            half_acquisition=extent.half_acquisition,
            backend="fourier",
            workers=1,
        )
        self.usable = np.full(self.values.shape, True)
        if data.left_out is not None:
            self.usable = self.binned(data.left_out) == 0
        weights = None if self.usable.all() else self.usable.astype(np.float32)
        small = prepare_data(Scan(beam, self.values.shape, options), 0, self.values, weights)
        tuning, self.operator = choose_tuning(small), small.grid.projector
        self._weighting = small.grid.weighting(tuning.ramp, tuning.amplitudes)
        self._step = constant_step(1 / tuning.squared_norm)

    def binned(self, sinogram: np.ndarray) -> np.ndarray:
        count = sinogram.shape[1] // self.width
        kept = sinogram[self._views, : count * self.width]
        return kept.reshape(len(kept), count, self.width).mean(axis=2, dtype=np.float32)

    def fitted(
        self, values: np.ndarray, penalty: Penalty, start: np.ndarray, steps: int
    ) -> tuple[np.ndarray, float]:
        """An image, and its misfit as a share of the empty image's."""
        problem = Problem(self.operator, values, penalty, self._step, start, ALPHA, self._weighting)
        run = Run(dataclasses.replace(problem, measured=self.usable.astype(np.float32)), None, steps)
        run.advance()
        return run.current.x, run.current.misfit / (problem.misfit(values) or 1)

    def enlarged(self, image: np.ndarray, size: int) -> np.ndarray:
        from scipy.ndimage import affine_transform

        offset = (self.size - 1) / 2 - (size - 1) / 2 / self.width
        return affine_transform(image, np.eye(2) / self.width, offset, (size, size), order=1, mode="nearest")
