"""An image grid with its projector and operator norms, and the same applied to each row of a stack."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass

import numpy as np

from ..projectors import devices
from ..projectors.base import Projector
from ..solver.arrays import Array, noise_like
from ..solver.iteration import Weighting as AnyWeighting
from ..solver.iteration import unweighted
from ..solver.penalties import Penalty, fresh_primal
from ..solver.steps import squared_norm
from ..threads import ForEach, by_rows, once
from .weighting import Ramp, Weighting

_LANCZOS_STEPS = 6
_NORM_MARGIN = 1.1  # so few steps fall short of the norm by up to 7 %


class Grid:
    """Shared by all slices that are solved on it. `gpu` is where its arrays live, or None for the host."""

    def __init__(self, projector: Projector, redundancy_weights: np.ndarray, gpu: int | None) -> None:
        self.projector, self.gpu = projector, gpu
        self._amplitudes = self.upload(np.sqrt(redundancy_weights / redundancy_weights.max()))
        self._norms: dict[Hashable, Future] = {}

    def upload(self, array: np.ndarray) -> Array:
        return devices.upload(np.asarray(array, np.float32), self.gpu)

    def zeros(self, operator: Projector | None = None) -> Array:
        return self.upload(np.zeros((operator or self.projector).image_shape, np.float32))

    @functools.cached_property
    def lengths(self) -> Array:
        """A*1: the total length of the rays through each pixel."""
        return self.projector.adjoint(self.upload(np.ones(self.projector.data_shape, np.float32)))

    def weighting(self, ramp: Ramp | None, amplitudes: np.ndarray | None = None) -> AnyWeighting:
        """P. Without a ramp there are no weights but the slice's own, whose roots are `amplitudes`."""
        own = None if amplitudes is None else self.upload(amplitudes)
        if ramp is None:
            return unweighted if own is None else Weighting(own, None)
        response = ramp.response(self.projector.data_shape[-1])
        return Weighting(self._amplitudes if own is None else own * self._amplitudes, response)

    def squared_norm(self, ramp: Ramp | None, amplitudes: np.ndarray | None = None) -> float:
        """‖A*PA‖."""
        if amplitudes is not None:
            return self.measure(self.weighting(ramp, amplitudes))
        if ramp is None or len(self.projector.image_shape) == 3:
            return once(self._norms, self._measure_with, ramp)[0]
        # Each slice has its own knee. The norm varies smoothly with it, so a few anchors serve the stack.
        octave, share = divmod(math.log2(ramp.knee), 1)
        anchors = (dataclasses.replace(ramp, knee=2**k) for k in (octave, octave + 1))
        below, above = once(self._norms, self._measure_with, *anchors)
        return below ** (1 - share) * above**share

    def _measure_with(self, ramp: Ramp | None) -> float:
        return self.measure(self.weighting(ramp))

    def measure(self, weighting: AnyWeighting, operator: Projector | None = None) -> float:
        # The top eigenvector is smooth or is noise-like, depending on the filter: start from both.
        start = noise_like(self.zeros(operator)) + 0.1
        return _NORM_MARGIN * squared_norm(operator or self.projector, start, weighting, _LANCZOS_STEPS)


class RowwiseProjector(Projector):
    def __init__(self, one: Projector, rows: int, each: ForEach) -> None:
        super().__init__(one.backend, (rows, *one.image_shape), (rows, *one.data_shape), voxel_size=1)
        self._one, self._each = one, each

    def _stays_on_device(self, array: Array) -> bool:
        return True

    def _forward(self, image: Array) -> Array:
        return by_rows(lambda row: self._one.forward(image[row, ...]), self.data_shape, image, self._each)

    def _adjoint(self, views: Array) -> Array:
        return by_rows(lambda row: self._one.adjoint(views[row, ...]), self.image_shape, views, self._each)


@dataclass(frozen=True, eq=False)
class RowwisePenalty:
    """The sum of one penalty for each row."""

    penalties: Sequence[Penalty]
    each: ForEach

    def primal(self, xi: Array) -> Array:
        return self._warm_started()(xi)

    def _warm_started(self) -> Callable[[Array], Array]:
        primals = list(map(fresh_primal, self.penalties))
        return lambda xi: by_rows(lambda row: primals[row](xi[row, ...]), xi.shape, xi, self.each)
