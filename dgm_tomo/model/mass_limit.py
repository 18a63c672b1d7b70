"""The limit on the image's mass: a constraint that the data imply, and that the ramp filter would neglect."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..machine import compiled
from ..prepare.air import band_means, pixel_noise
from ..solver.arrays import Array, ForEach, dot, empty, in_turn, namespace
from ..solver.paged import Paged
from ..solver.penalties import Box, Nonnegative, Penalty, fresh_primal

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
    total: float  # Σy; infinite for no limit

    def solve(self, xi: Array, mu: float, x: Array) -> float:
        """Fill `x` with primal(ξ), and return its μ: by Newton's method within a bracket, from that μ."""
        low, high = -math.inf, math.inf
        for _ in range(_MOST_NEWTON_STEPS):
            mass, slope = self._clip(xi, mu, x)
            surplus = mass - self.total
            if abs(surplus) <= _MASS_TOLERANCE * self.total or (surplus < 0 and mu == 0):
                break
            low, high = (mu, high) if surplus > 0 else (low, mu)
            if not slope and high == math.inf:
                break  # the bounds allow no less
            mu = max(mu + surplus / slope, 0.0) if slope else high
            mu = mu if low < mu < high else (max(low, 0.0) + high) / 2
        return mu

    def _clip(self, xi: Array, mu: float, x: Array) -> tuple[float, float]:
        """Fill x = clip(ξ − μ A*1). Returns its mass ⟨A*1, x⟩, and its fall with μ: Σ (A*1)² where free."""
        if isinstance(xi, Paged):
            sums = np.zeros(2)
            for page in xi.pages():
                own = xi[page]
                clipped = empty(own.shape, own)
                sums += replace(self, lengths=self.lengths[page])._clip(own, mu, clipped)
                x[page] = clipped
            return sums[0], sums[1]
        if isinstance(xi, np.ndarray) and isinstance(self.bounds, Nonnegative):
            rows = -1, xi.shape[-1]
            return _clip_at_zero(xi.reshape(rows), self.lengths.reshape(rows), x.reshape(rows), mu)
        shifted = xi - mu * self.lengths
        x[...] = self.bounds.primal(shifted)
        free = namespace(x).astype(x == shifted, x.dtype) * self.lengths
        return dot(x, self.lengths), dot(free, free)


@dataclass(frozen=True, eq=False)
class WithinMass:
    """The `limits`, one for the image or one for each row, and under them any penalty that smooths, as TV.

    Smoothing commutes with a shift by μ A*1, which is nearly flat. So one smoothing with the last step's μ is
    enough, and the search for the new μ then only clips.
    """

    limits: Sequence[MassLimit]
    smoothing: Penalty | None = None
    run_tasks: ForEach | None = None  # given if the limits are the rows'

    @property
    def weight(self) -> float | None:
        return getattr(self.smoothing, "weight", None)

    def primal(self, xi: Array) -> Array:
        return self._warm_started()(xi)

    def _warm_started(self) -> Callable[[Array], Array]:
        """A primal map that starts each search for μ from the last one's result."""
        smoothed = None if self.smoothing is None else fresh_primal(self.smoothing)
        mus = [0.0] * len(self.limits)

        def part(image: Array, k: int) -> Array:
            return image[k, ...] if self.run_tasks else image

        def shifted(xi: Array) -> Array:
            result = empty(xi.shape, xi)

            def shift(k: int) -> None:
                _shift(part(xi, k), -mus[k], self.limits[k].lengths, False, part(result, k))

            (self.run_tasks or in_turn)(shift, len(mus))
            return result

        def primal(xi: Array) -> Array:
            source = smoothed(shifted(xi) if any(mus) else xi) if smoothed else xi
            x = empty(xi.shape, xi)

            def limit(k: int) -> None:
                own = part(source, k)
                if smoothed and mus[k]:  # pixels that are zero stay so if μ falls
                    _shift(own, mus[k], self.limits[k].lengths, True, own := empty(own.shape, own))
                mus[k] = self.limits[k].solve(own, mus[k], part(x, k))

            (self.run_tasks or in_turn)(limit, len(mus))
            return x

        return primal


def _shift(image: Array, mu: float, lengths: Array, keeps_zeros: bool, out: Array) -> None:
    """Fill `out` with the image plus μ A*1. If it `keeps_zeros`, pixels that are zero stay so."""
    if isinstance(image, Paged):
        for page in image.pages():
            own = image[page]
            _shift(own, mu, lengths[page], keeps_zeros, moved := empty(own.shape, own))
            out[page] = moved
    elif isinstance(image, np.ndarray):
        _shift_on_host(image.ravel(), np.float32(mu), lengths.ravel(), keeps_zeros, out.reshape(-1))
    else:
        moving = lengths * namespace(image).astype(image != 0, image.dtype) if keeps_zeros else lengths
        out[...] = image + mu * moving


@compiled()
def _shift_on_host(
    image: np.ndarray, mu: np.float32, lengths: np.ndarray, keeps_zeros: bool, out: np.ndarray
) -> None:
    for j in range(len(out)):
        out[j] = image[j] if keeps_zeros and image[j] == 0 else image[j] + mu * lengths[j]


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
    return float(views.sum(axis=1).sum(dtype=float) - width * sunken.sum())
