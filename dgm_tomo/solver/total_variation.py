"""The total variation penalty, whose primal map is TV denoising."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, require_count, require_number
from .arrays import Array, ForEach, extrapolated, in_turn, like, namespace
from .penalties import Box, Nonnegative, Penalty, Unconstrained
from .total_variation_arrays import ArrayDenoiser, divergence, gradient

_COLD_STEPS = 300
_HANDOVER = 90  # calls


@dataclass(frozen=True)
class TotalVariation:
    """R(x) = ½‖x‖² + β Σ|∇x| on `constraint`, with β = `weight` and forward differences.

    primal(ξ) is found by fast gradient projection on the dual field p, |p| ≤ β, with
    x = project(ξ + div p). Within a run each call takes `inner_steps` steps from the last call's p.
    `shape` is the image's (2D or 3D) when the operator works on flat vectors.
    """

    weight: float
    constraint: Penalty | None = None
    shape: tuple[int, ...] | None = None
    inner_steps: int = 10

    def __post_init__(self) -> None:
        require_number("the TV weight", self.weight, at_least=0)
        require_count("inner_steps", self.inner_steps)

    def primal(self, xi: Array) -> Array:
        return self._warm_started(max(self.inner_steps, _COLD_STEPS))(xi)

    def _warm_started(self, steps: int | None = None) -> Callable[[Array], Array]:
        return _Projecting(self, steps or self.inner_steps)

    def _image_shape(self, received: tuple[int, ...]) -> tuple[int, ...]:
        shape = tuple(self.shape or received)
        if math.prod(shape) != math.prod(received) or len(shape) > 3:
            raise InputError(f"TV needs a 1D, 2D or 3D shape of {math.prod(received)} values; got {shape}")
        if self.shape is None and len(shape) == 1:
            raise InputError("the operator works on flat vectors: give TotalVariation the image's shape=")
        return shape


@dataclass(frozen=True)
class LineSolvedTV(TotalVariation):
    """The same R, with an inner solver whose reach does not shrink with the pixel.

    Its errors fall on the finest detail, where outer momentum builds them up in the end. So it is for a
    weighting that damps such detail, and hands over to gradient projection once ξ changes slowly.
    """

    line_steps: int = 3
    reach: float = 1.6  # ADMM's ρ: more flattens wide parts sooner, and dims specks
    run_tasks: ForEach = in_turn  # spreads a volume over threads

    def _warm_started(self, steps: int | None = None) -> Callable[[Array], Array]:
        return (
            super()._warm_started(steps) if steps else _AlongLines(self, _Projecting(self, self.inner_steps))
        )


@dataclass(eq=False)
class _Projecting:
    """A primal map with its warm start. Not a closure, so that it can wait on disk between calls."""

    penalty: TotalVariation
    steps: int
    field: Array = None

    def __call__(self, xi: Array) -> Array:
        xp, weight = namespace(xi), self.penalty.weight
        constraint = self.penalty.constraint or Unconstrained()
        image = xp.reshape(xi, self.penalty._image_shape(tuple(xi.shape)))
        if weight == 0:
            return xp.reshape(constraint.primal(image), xi.shape)
        if self.field is None:
            self.field = xp.stack([xp.zeros_like(image)] * image.ndim)
        momenta, box = list(_momenta(self.steps)), _as_box(constraint)
        if box and isinstance(image, np.ndarray) and image.ndim > 1:
            from .total_variation_kernel import denoise

            x = denoise(image, self.field, weight, momenta, *box._limits(image))
        else:
            x, self.field = _denoise(image, self.field, float(weight), momenta, constraint.primal)
        return xp.reshape(x, xi.shape)


@dataclass(eq=False)
class _AlongLines:
    penalty: LineSolvedTV
    later: _Projecting
    lines: Any = None
    calls: int = 0

    def __call__(self, xi: Array) -> Array:
        penalty, box = self.penalty, _as_box(self.penalty.constraint or Unconstrained())
        self.calls += 1
        if self.calls > _HANDOVER or not (box and penalty.weight):
            return self.later(xi)
        if not self.lines and isinstance(xi, np.ndarray) and xi.dtype == np.float32:
            from .total_variation_lines import Denoiser

            self.lines = Denoiser(xi, penalty.weight, penalty.reach, *box._limits(xi))
        self.lines = self.lines or ArrayDenoiser(
            xi, penalty.weight, penalty.reach, (penalty.constraint or box).primal
        )
        x = self.lines(xi, penalty.line_steps, penalty.run_tasks)
        if self.calls == _HANDOVER:
            self.later.field, self.lines = self.lines.field, None
        return x


def _as_box(constraint: Penalty) -> Box | None:
    if isinstance(constraint, Box):
        return constraint
    return {Nonnegative: Box(), Unconstrained: Box(None)}.get(type(constraint))


def _momenta(steps: int) -> Iterator[float]:
    t = 1.0
    for _ in range(steps):
        t, before = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
        yield (before - 1) / t


def _denoise(
    xi: Array, field: Array, weight: float, momenta: list[float], project: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The compiled kernel's steps in array operations, for GPU arrays and any constraint."""
    xp = namespace(xi)
    ahead = field
    for momentum in momenta:
        moved = ahead + gradient(project(xi + divergence(ahead))) / (4 * xi.ndim)
        moved *= weight / xp.maximum(xp.sqrt(xp.sum(moved * moved, axis=0)), like(weight, xi))
        ahead, field = extrapolated(field, moved, momentum), moved
    return project(xi + divergence(field)), field
