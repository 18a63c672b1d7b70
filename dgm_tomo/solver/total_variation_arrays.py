"""The steps of `total_variation_lines` in array operations, for a GPU. Lines are solved by FFT."""

from collections.abc import Callable

import numpy as np

from .arrays import Array, constant_like, namespace

KAPPA = 0.05
RELAXATION = 1.8  # λ
# x takes this share of a change in ξ at once. With none or all of it, the outer momentum builds up ripples.
LEAD = 0.5


class ArrayDenoiser:
    """Each call goes on from where the last one ended. `clip` projects on to the bounds."""

    def __init__(self, model: Array, weight: float, rho: float, clip: Callable[[Array], Array]) -> None:
        xp = namespace(model)
        self.field = xp.stack([xp.zeros_like(model)] * model.ndim)  # w
        self._v, self._kept = xp.zeros_like(model), xp.zeros_like(model)
        self._weight, self._rho, self._clip = float(weight), float(rho), clip
        # The inverse of 1 + ρ∇*∇ on a line, at each frequency of the line joined to its mirror image.
        waves = (np.cos(np.pi * np.arange(count + 1) / count) for count in model.shape)
        self._gains = [(1 / (1 + 2 * rho / (1 + KAPPA) * (1 - wave))).astype(np.float32) for wave in waves]

    def __call__(self, xi: Array, steps: int, *_: object) -> Array:
        x = self._kept + LEAD * xi
        for _step in range(steps):
            move = self._solved(self._step_multipliers(xi, x))
            x += RELAXATION * move
        self._kept = x - LEAD * xi
        return self._clip(x + (1 - RELAXATION) * move)

    def _step_multipliers(self, xi: Array, x: Array) -> Array:
        """Update w and v, and return what M⁻¹ is applied to."""
        xp = namespace(xi)
        p = self.field + self._rho * gradient(x)
        p *= self._weight / xp.maximum(xp.sqrt(xp.sum(p * p, axis=0)), self._weight)
        s = self._v + KAPPA * (x - self._clip(x + self._v / KAPPA))
        lack = xi - x + divergence(2 * p - self.field) - (2 * s - self._v)
        self.field += RELAXATION * (p - self.field)
        self._v += RELAXATION * (s - self._v)
        return lack

    def _solved(self, image: Array) -> Array:
        """M⁻¹."""
        xp = namespace(image)
        for axis, gains in enumerate(self._gains):
            spectra = xp.fft.rfft(xp.concat([image, xp.flip(image, axis=axis)], axis=axis), axis=axis)
            spectra *= xp.reshape(constant_like(gains, image), (-1,) + (1,) * (image.ndim - 1 - axis))
            image = xp.fft.irfft(spectra, axis=axis)[(*(slice(None),) * axis, slice(0, len(gains) - 1), ...)]
        return image / (1 + KAPPA)


def _ends(axis: int) -> tuple[tuple, tuple]:
    before = (slice(None),) * axis
    return (*before, slice(None, -1), ...), (*before, slice(1, None), ...)


def gradient(x: Array) -> Array:
    """Forward differences along each axis, stacked."""
    xp = namespace(x)
    slopes = xp.stack([xp.zeros_like(x)] * x.ndim)
    for axis in range(x.ndim):
        head, tail = _ends(axis)
        slopes[(axis, *head)] = x[tail] - x[head]
    return slopes


def divergence(field: Array) -> Array:
    """−∇* of a field that is zero at the far end of each axis."""
    total = namespace(field).sum(field, axis=0)
    for axis in range(total.ndim):
        head, tail = _ends(axis)
        total[tail] -= field[(axis, *head)]
    return total
