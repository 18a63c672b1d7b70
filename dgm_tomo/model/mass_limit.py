"""The limit on the image's mass: a constraint that the data imply, and that the ramp filter would neglect."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..machine import compiled
from ..prepare.air import band_means, pixel_noise
from ..solver.arrays import Array, ForEach, dot, empty, namespace, stepped
from ..solver.paged import Paged
from ..solver.penalties import Box, Nonnegative, Penalty, fresh_primal
from ..threads import by_rows

_MASS_TOLERANCE = 1e-4  # a share of Σy
_MOST_NEWTON_STEPS = 30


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
        """A primal map that starts each search for μ from the last one's result."""
        mu = 0.0

        def primal(xi: Array) -> Array:
            nonlocal mu
            x, mu = self.solved(xi, mu)
            return x

        return primal

    def solved(self, xi: Array, mu: float) -> tuple[Array, float]:
        """primal(ξ) and its μ, by Newton's method within a bracket, from that μ."""
        low, high = -math.inf, math.inf
        for _ in range(_MOST_NEWTON_STEPS):
            x, mass, slope = self._clip(xi, mu)
            surplus = mass - self.total
            if abs(surplus) <= _MASS_TOLERANCE * self.total or (surplus < 0 and mu == 0):
                break
            low, high = (mu, high) if surplus > 0 else (low, mu)
            if not slope and high == math.inf:
                break  # the bounds allow no less
            mu = max(mu + surplus / slope, 0.0) if slope else high
            mu = mu if low < mu < high else (max(low, 0.0) + high) / 2
        return x, mu

    def _clip(self, xi: Array, mu: float) -> tuple[Array, float, float]:
        """x = clip(ξ − μ A*1), its mass ⟨A*1, x⟩, and its fall with μ: Σ (A*1)² over unclipped pixels."""
        if isinstance(xi, Paged):
            x, mass, slope = empty(xi.shape, xi), 0.0, 0.0
            for page in xi.pages():
                x[page], own_mass, own_slope = replace(self, lengths=self.lengths[page])._clip(xi[page], mu)
                mass, slope = mass + own_mass, slope + own_slope
            return x, mass, slope
        if isinstance(xi, np.ndarray) and isinstance(self.bounds, Nonnegative):
            x = np.empty(xi.shape, np.float32)
            rows = -1, xi.shape[-1]
            return x, *_clip_at_zero(xi.reshape(rows), self.lengths.reshape(rows), x.reshape(rows), mu)
        shifted = xi - mu * self.lengths
        x = self.bounds.primal(shifted)
        free = namespace(x).astype(x == shifted, x.dtype) * self.lengths
        return x, dot(x, self.lengths), dot(free, free)


@dataclass(frozen=True, eq=False)
class SmoothedWithinMass:
    """A penalty that smooths, such as TV, under the `limits`: one for the image, or one for each row.

    Smoothing commutes with a shift by μ A*1, which is nearly flat. So one smoothing with the last step's μ is
    enough, and the search for the new μ then only clips.
    """

    penalty: Penalty
    limits: Sequence[MassLimit | None]
    run_tasks: ForEach | None = None  # given if the limits are the rows'

    @property
    def weight(self) -> float | None:
        return getattr(self.penalty, "weight", None)

    def primal(self, xi: Array) -> Array:
        return self._warm_started()(xi)

    def _warm_started(self) -> Callable[[Array], Array]:
        smoothed, mus = fresh_primal(self.penalty), [0.0] * len(self.limits)

        def shifted(k: int, xi: Array) -> Array:
            limit = self.limits[k]
            return stepped(xi, -mus[k], limit.lengths, overwrite=False) if limit and mus[k] else xi

        def limited(k: int, x: Array) -> Array:
            if limit := self.limits[k]:
                x, mus[k] = limit.solved(_unshifted(x, limit, mus[k]), mus[k])
            return x

        def for_each(change: Callable[[int, Array], Array], image: Array) -> Array:
            if self.run_tasks is None:
                return change(0, image)
            return by_rows(lambda row: change(row, image[row, ...]), image.shape, image, self.run_tasks)

        return lambda xi: for_each(limited, smoothed(for_each(shifted, xi)))


def _unshifted(x: Array, limit: MassLimit, mu: float) -> Array:
    """An image with μ A*1 added back, but for the pixels that are zero, which stay so if μ falls."""
    if isinstance(x, Paged):
        whole = empty(x.shape, x)
        for page in x.pages():
            whole[page] = _unshifted(x[page], replace(limit, lengths=limit.lengths[page]), mu)
        return whole
    return stepped(x, mu, limit.lengths * namespace(x).astype(x != 0, x.dtype), overwrite=True) if mu else x


@compiled(fastmath={"reassoc", "contract", "nsz"})
def _clip_at_zero(xi: np.ndarray, lengths: np.ndarray, x: np.ndarray, mu: float) -> tuple[float, float]:
    """`MassLimit._clip` for x ≥ 0, in one pass: fill `x`, and return its mass and slope."""
    mass = slope = 0.0
    zero, shift = np.float32(0), np.float32(mu)
    for i in range(len(xi)):
        row_mass = row_slope = zero
        for j in range(xi.shape[1]):
            length = lengths[i, j]
            shifted = xi[i, j] - shift * length
            x[i, j] = value = zero if shifted < 0 else shifted
            row_mass += value * length
            row_slope += zero if shifted < 0 else length * length
        mass, slope = mass + np.float64(row_mass), slope + np.float64(row_slope)
    return mass, slope


def mass_of(sinogram: np.ndarray) -> float:
    """Σy, without air that lies clearly below zero, which would eat into faint parts of the object."""
    views = sinogram.reshape(-1, sinogram.shape[-1])
    bands = band_means(views, 32)
    width = views.shape[1] / bands.shape[1]
    # Bands more than three standard errors below zero.
    sunken = bands[bands < -3 * pixel_noise(views) / math.sqrt(width)]
    return float(views.sum(dtype=float) - width * sunken.sum())
