"""An image grid with its projector and operator norms, and the same applied to each row of a stack."""

import dataclasses
import functools
import math
from collections.abc import Hashable
from concurrent.futures import Future

import numpy as np

from ..projectors import devices
from ..projectors.base import Projector
from ..solver.arrays import Array, ForEach, noise_like
from ..solver.iteration import Weighting as AnyWeighting
from ..solver.iteration import unweighted
from ..solver.steps import squared_norm
from ..threads import by_rows, once
from .weighting import Ramp, Weighting

LANCZOS_STEPS = 6  # in an estimate of ‖A*PA‖
_MOST_RECENT = 5  # of a convolution's kernels and projectors, that a grid keeps
NORM_MARGIN = 1.1  # so few steps fall short of the norm by up to 7 %


class Grid:
    """An image grid with its projector and cached operator norms, shared by all slices solved on it.

    `gpu` is where its arrays live, or None for the host.
    """

    def __init__(self, projector: Projector, redundancy_weights: np.ndarray, gpu: int | None) -> None:
        self.projector, self.gpu = projector, gpu
        self.amplitudes = self.upload(np.sqrt(redundancy_weights / redundancy_weights.max()))
        self._norms: dict[Hashable, Future] = {}
        # Calls a function of hashable arguments, and keeps the last few results for other slices.
        self.recent = functools.lru_cache(_MOST_RECENT)(lambda function, *arguments: function(*arguments))

    def upload(self, array: np.ndarray) -> Array:
        """`array` as float32, on the grid's device."""
        return devices.upload(np.asarray(array, np.float32), self.gpu)

    def zeros(self, operator: Projector | None = None) -> Array:
        """An empty image for `operator`, by default for the grid's own projector."""
        return devices.zeros((operator or self.projector).image_shape, self.gpu)

    @functools.cached_property
    def lengths(self) -> Array:
        """A*1: the total length of the rays through each pixel."""
        return self.projector.adjoint(devices.zeros(self.projector.data_shape, self.gpu) + 1)

    def weighting(self, ramp: Ramp | None, amplitudes: np.ndarray | None = None) -> AnyWeighting:
        """The weighting P for that ramp filter. `amplitudes` are the square roots of the slice's ray weights.

        Without a ramp, the redundancy weights are left out too.
        """
        own = None if amplitudes is None else self.upload(amplitudes)
        if ramp is None:
            return unweighted if own is None else Weighting(own, None)
        response = ramp.response(self.projector.data_shape[-1])
        return Weighting(self.amplitudes if own is None else own * self.amplitudes, response)

    def squared_norm(self, ramp: Ramp | None, amplitudes: np.ndarray | None = None) -> float:
        """‖A*PA‖ for `weighting(ramp, amplitudes)`. It is cached unless there are `amplitudes`."""
        if amplitudes is not None:
            return self.measure(self.weighting(ramp, amplitudes))
        if ramp is None or len(self.projector.image_shape) == 3:
            return once(self._norms, self._measure_with_ramp, ramp)[0]
        # Each slice has its own knee. The norm varies smoothly with it, so a few anchors serve the stack.
        octave, share = divmod(math.log2(ramp.knee), 1)
        anchors = (dataclasses.replace(ramp, knee=2**k) for k in (octave, octave + 1))
        below, above = once(self._norms, self._measure_with_ramp, *anchors)
        return below ** (1 - share) * above**share

    def _measure_with_ramp(self, ramp: Ramp | None) -> float:
        return self.measure(self.weighting(ramp))

    def measure(self, weighting: AnyWeighting, operator: Projector | None = None) -> float:
        """An estimate of ‖A*PA‖ by Lanczos steps, with a margin so that it is not too low."""
        # The top eigenvector is smooth or is noise-like, depending on the filter: start from both.
        start = noise_like(self.zeros(operator)) + 0.1
        return NORM_MARGIN * squared_norm(operator or self.projector, start, weighting, LANCZOS_STEPS)


class RowwiseProjector(Projector):
    """One slice's projector, applied to those `rows` of a stack. Only with all of them has it a transpose."""

    def __init__(self, slice_projector: Projector, rows: slice, run_tasks: ForEach) -> None:
        self._rows, count = rows, rows.stop - rows.start
        super().__init__(
            slice_projector.backend,
            (count, *slice_projector.image_shape),
            (count, *slice_projector.data_shape),
            voxel_size=1,
        )
        self._slice_projector, self._run_tasks = slice_projector, run_tasks

    def forward(self, image: Array) -> Array:
        return super().forward(image[self._rows, ...])

    def apart(self) -> tuple[Projector, np.ndarray | None]:
        plain, gains = self._slice_projector.apart()
        return RowwiseProjector(plain, self._rows, self._run_tasks), gains

    def _stays_on_device(self, array: Array) -> bool:
        return True

    def _forward(self, image: Array) -> Array:
        return by_rows(
            lambda row: self._slice_projector.forward(image[row, ...]),
            self.data_shape,
            image,
            self._run_tasks,
        )

    def _adjoint(self, views: Array) -> Array:
        return by_rows(
            lambda row: self._slice_projector.adjoint(views[row, ...]),
            self.image_shape,
            views,
            self._run_tasks,
        )
