"""A user's penalty, made for host arrays, on a grid whose arrays are on a GPU."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..solver.arrays import Array, like, to_host
from ..solver.penalties import L1, Box, Entropy, Nonnegative, Penalty, Unconstrained, fresh_primal
from ..solver.total_variation import TotalVariation


def for_device(penalty: Any, upload: Callable[[np.ndarray], Array]) -> Penalty:
    """Our own penalties have their masks and bounds moved. The user's own code gets host arrays."""
    if type(penalty) not in (Box, L1, Entropy, TotalVariation, Nonnegative, Unconstrained):
        return _OnHost(penalty)
    parts = vars(penalty)
    images = {name: upload(parts[name]) for name in ("lower", "upper", "support") if np.ndim(parts.get(name))}
    inner = {"constraint": for_device(own, upload)} if (own := parts.get("constraint")) else {}
    return dataclasses.replace(penalty, **images, **inner)


@dataclass(frozen=True)
class _OnHost:
    penalty: Penalty

    @property
    def modulus(self) -> float:
        return getattr(self.penalty, "modulus", 0.5)

    def primal(self, xi: Array) -> Array:
        return like(self.penalty.primal(to_host(xi)), xi)

    def _warm_started(self) -> Callable[[Array], Array]:
        primal = fresh_primal(self.penalty)
        return lambda xi: like(primal(to_host(xi)), xi)
