"""A constraint that the data imply, and that the ramp filter would otherwise neglect."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..prepare.air import in_bands, pixel_noise
from ..solver.arrays import Array, dot, namespace
from ..solver.penalties import Box, Nonnegative

_TOLERANCE = 1e-4
_MOST_STEPS = 30


def mass_of(sinogram: np.ndarray) -> float:
    """Σy, without air that lies clearly below zero, which would eat into faint parts of the object."""
    views = sinogram.reshape(-1, sinogram.shape[-1])
    bands = in_bands(views, 32)
    width = views.shape[1] / bands.shape[1]
    sunken = bands[bands < -3 * pixel_noise(views) / math.sqrt(width)]
    return float(views.sum(dtype=float) - width * sunken.sum())


@dataclass(frozen=True, eq=False)
class MassLimit:
    """R(x) = ½‖x‖² on `bounds` with ⟨A*1, x⟩ ≤ Σy; primal(ξ) clips ξ − μ A*1, with the least μ ≥ 0 that fits.

    Clipping noise at zero adds mass to the air. The ramp hardly weighs the mean of a view, so without
    this limit the surplus, several per cent, would stay.
    """

    bounds: Box | Nonnegative
    lengths: Array  # A*1
    total: float  # Σy

    def primal(self, xi: Array) -> Array:
        return self._warm_started()(xi)

    def _warm_started(self) -> Callable[[Array], Array]:
        mu = 0.0

        def primal(xi: Array) -> Array:
            nonlocal mu
            low, high = -math.inf, math.inf
            for _ in range(_MOST_STEPS):  # Newton's method, kept within a bracket
                shifted = self.lengths * -mu
                shifted += xi
                x = self.bounds.primal(shifted)
                surplus = dot(x, self.lengths) - self.total
                if abs(surplus) <= _TOLERANCE * self.total or (surplus < 0 and mu == 0):
                    break
                low, high = (mu, high) if surplus > 0 else (low, mu)
                free = namespace(x).astype(x == shifted, x.dtype) * self.lengths
                slope = dot(free, free)
                if not slope and high == math.inf:
                    break  # the bounds allow no less
                mu = max(mu + surplus / slope, 0.0) if slope else high
                mu = mu if low < mu < high else (max(low, 0.0) + high) / 2
            return x

        return primal
