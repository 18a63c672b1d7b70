"""Penalties with a closed form. Each has one duty: `primal(ξ) = argmin R(x) − ⟨ξ, x⟩`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from ..errors import InputError, require_number
from .arrays import Array, like, namespace, to_host


@runtime_checkable
class Penalty(Protocol):
    """A strongly convex R. Set an attribute `modulus` if its σ is not ½, that of ½‖x‖²."""

    def primal(self, xi: Array, /) -> Array: ...


def fresh_primal(penalty: Penalty) -> Callable[[Array], Array]:
    """The primal map for one run, so that runs never share an inner solver's warm start."""
    return penalty._warm_started() if hasattr(penalty, "_warm_started") else penalty.primal


def per_pixel(name: str, values: Array, x: Array) -> Array:
    """A bound or mask in the form of `x`, which may be a flattened image."""
    values = like(values, x)
    if math.prod(values.shape) == math.prod(x.shape) and 1 in (x.ndim, values.ndim):
        return namespace(x).reshape(values, x.shape)
    if values.ndim and tuple(values.shape) != tuple(x.shape)[-values.ndim :]:
        raise InputError(f"{name} must have the image's shape {tuple(x.shape)}; got {tuple(values.shape)}")
    return values


def _on_host(values: Array) -> np.ndarray:
    return to_host(values) if hasattr(values, "__dlpack__") else np.asarray(values)


@dataclass(frozen=True)
class Unconstrained:
    """R(x) = ½‖x‖², so primal(ξ) = ξ: the classical Landweber iteration."""

    def primal(self, xi: Array) -> Array:
        return xi


@dataclass(frozen=True)
class Nonnegative:
    """R(x) = ½‖x‖² on x ≥ 0, so primal(ξ) = max(ξ, 0): the dual projected Landweber iteration."""

    def primal(self, xi: Array) -> Array:
        return namespace(xi).maximum(xi, like(0, xi))


@dataclass(frozen=True, eq=False)
class Box:
    """R(x) = ½‖x‖² on lower ≤ x ≤ upper, with x = 0 outside `support`; primal(ξ) clips ξ.

    Bounds are numbers or images, and None is no bound. `support` is an image that is true where
    the object may be.
    """

    lower: Array = 0.0
    upper: Array = None
    support: Array = None

    def __post_init__(self) -> None:
        lower = _on_host(-math.inf if self.lower is None else self.lower)
        upper = _on_host(math.inf if self.upper is None else self.upper)
        if not np.all((lower <= upper) & (lower < math.inf) & (upper > -math.inf)):
            raise InputError("the lower bound must not exceed the upper one, and neither may be NaN")
        if self.support is not None and not _on_host(self.support).any():
            raise InputError("the support mask is empty: it must be nonzero where the object may be")

    def _limits(self, x: Array) -> tuple[Array, Array]:
        xp = namespace(x)
        lower = per_pixel("the lower bound", -math.inf if self.lower is None else self.lower, x)
        upper = per_pixel("the upper bound", math.inf if self.upper is None else self.upper, x)
        if self.support is None:
            return lower, upper
        inside, zero = per_pixel("the support mask", self.support, x) != 0, like(0, x)
        return xp.where(inside, lower, zero), xp.where(inside, upper, zero)

    def primal(self, xi: Array) -> Array:
        lower, upper = self._limits(xi)
        xp = namespace(xi)
        return xp.minimum(xp.maximum(xi, lower), upper)


@dataclass(frozen=True)
class ConvexSet:
    """R(x) = ½‖x‖² on a closed convex set, so primal(ξ) = project(ξ), the set's nearest point."""

    project: Callable[[Array], Array]

    def primal(self, xi: Array) -> Array:
        # A copy, because projections are often written in place.
        return like(self.project(namespace(xi).asarray(xi, copy=True)), xi)


@dataclass(frozen=True)
class L1:
    """R(x) = ½‖x‖² + β‖x‖₁ with β = `weight`, so primal(ξ) = sign(ξ) max(|ξ| − β, 0), then clipped."""

    weight: float
    constraint: Box | Nonnegative | None = None

    def __post_init__(self) -> None:
        require_number("the L1 weight", self.weight, at_least=0)
        if not isinstance(self.constraint, Box | Nonnegative | None):
            raise InputError("L1 has a closed form only with Nonnegative or Box as its constraint")

    def primal(self, xi: Array) -> Array:
        x = xi - namespace(xi).clip(xi, -float(self.weight), float(self.weight))
        return self.constraint.primal(x) if self.constraint else x


@dataclass(frozen=True, eq=False)
class Entropy:
    """R(x) = Σ x log x on x ≥ 0, Σx = mass, so primal(ξ) = mass · exp(ξ) / Σ exp(ξ).

    Strongly convex in L¹ with modulus 1/(2 mass). x is 0 outside `support`, if one is given.
    """

    mass: float = 1.0
    support: Array = None

    def __post_init__(self) -> None:
        require_number("the mass", self.mass, above=0)
        Box(support=self.support)

    @property
    def modulus(self) -> float:
        return 0.5 / self.mass

    def primal(self, xi: Array) -> Array:
        xp = namespace(xi)
        if self.support is not None:
            xi = xp.where(per_pixel("the support mask", self.support, xi) != 0, xi, like(-math.inf, xi))
        # The shift cancels and keeps exp from overflowing; the floor keeps slow subnormals out.
        shifted = xi - xp.max(xi)
        x = xp.exp(xp.where(shifted > -60, shifted, like(-math.inf, xi)))
        return x * (float(self.mass) / float(xp.sum(x)))
