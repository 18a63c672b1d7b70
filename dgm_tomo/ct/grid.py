"""An image grid with its projector, and the operator norms measured on it."""

import functools
import math
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any

import numpy as np

from ..projectors import devices
from ..projectors.base import Projector
from ..solver.arrays import Array, noise_like
from ..solver.iteration import Weighting as AnyWeighting
from ..solver.iteration import unweighted
from ..solver.steps import squared_norm
from .weighting import Weighting, damped_ramp

_LANCZOS_STEPS = 6
_NORM_MARGIN = 1.1  # so few steps fall short of the norm by up to 7 %


def once(table: dict[Hashable, Future], compute: Callable[[Any], Any], *keys: Hashable) -> list[Any]:
    """Values that threads share: whoever asks first computes one, and the others wait for it."""
    for key in keys:
        mine = Future[Any]()
        if table.setdefault(key, mine) is mine:
            try:
                mine.set_result(compute(key))
            except BaseException as error:
                mine.set_exception(error)
    return [table[key].result() for key in keys]


class Grid:
    """Shared by all slices that are solved on it. `gpu` is where its arrays live, or None for the host."""

    def __init__(self, projector: Projector, ray_weights: np.ndarray, gpu: int | None) -> None:
        self.projector, self.gpu = projector, gpu
        self._amplitudes = self.upload(np.sqrt(ray_weights / ray_weights.max()))
        self._norms: dict[Hashable, Future] = {}

    def upload(self, array: np.ndarray) -> Array:
        return devices.upload(np.asarray(array, np.float32), self.gpu)

    def zeros(self) -> Array:
        return self.upload(np.zeros(self.projector.image_shape, np.float32))

    @functools.cached_property
    def lengths(self) -> Array:
        """A*1: the total length of the rays through each pixel."""
        return self.projector.adjoint(self.upload(np.ones(self.projector.data_shape, np.float32)))

    def weighted(self, knee: float | None, own_weights: np.ndarray | None) -> tuple[AnyWeighting, float]:
        """The weighting P and ‖A*PA‖. Without a knee there is no filter, and no weights but `own_weights`."""
        weighting = self._weighting(knee, own_weights)
        if own_weights is not None or (knee is not None and len(self.projector.image_shape) == 3):
            return weighting, self._measure(weighting)
        if knee is None:
            return weighting, once(self._norms, self._measure_at, None)[0]
        # Each slice has its own knee. The norm varies smoothly with it, so a few anchors serve the stack.
        octave, share = divmod(math.log2(knee), 1)
        below, above = once(self._norms, self._measure_at, 2**octave, 2 ** (octave + 1))
        return weighting, below ** (1 - share) * above**share

    def _weighting(self, knee: float | None, own_weights: np.ndarray | None) -> AnyWeighting:
        own = None if own_weights is None else self.upload(np.sqrt(own_weights / own_weights.max()))
        if knee is None:
            return unweighted if own is None else Weighting(own, None)
        amplitudes = self._amplitudes if own is None else own * self._amplitudes
        return Weighting(amplitudes, damped_ramp(self.projector.data_shape[-1], knee))

    def _measure_at(self, knee: float | None) -> float:
        return self._measure(self._weighting(knee, None))

    def _measure(self, weighting: AnyWeighting) -> float:
        # The top eigenvector is smooth or is noise-like, depending on the filter: start from both.
        start = noise_like(self.zeros()) + 0.1
        return _NORM_MARGIN * squared_norm(self.projector, start, weighting, _LANCZOS_STEPS)
