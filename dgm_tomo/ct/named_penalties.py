"""Penalties by name, with weights that follow from the data."""

from collections.abc import Callable

import numpy as np

from ..solver.penalties import L1, Box, Entropy, Nonnegative, Penalty
from ..solver.total_variation import LineSolvedTV, TotalVariation

_WEIGHTS = {"tv": 1.0, "l1": 0.5}  # times the object's typical value


def named_penalty(
    name: str | Penalty,
    weight: float | None,
    constraint: Box | Nonnegative,
    pilot: Callable[[], np.ndarray],
    damped: bool,
) -> Penalty:
    """`pilot` gives a rough image whose projections sum to the data's sum. `damped` is of the weighting."""
    if not isinstance(name, str):
        return name
    if name == "nonneg":
        return constraint
    if name == "entropy":
        mass = float(pilot().sum(dtype=float))
        return Entropy(mass, getattr(constraint, "support", None)) if mass > 0 else constraint
    if weight is None:
        weight = _WEIGHTS[name] * _typical_value(pilot())
    if name == "l1":
        return L1(weight, constraint)
    return (LineSolvedTV if damped else TotalVariation)(weight, constraint)


def _typical_value(image: np.ndarray) -> float:
    """Nine tenths of the object's mass lie at lower values, however little of the grid it fills."""
    values = np.sort(np.abs(image).ravel()[:: 1 + 2 * (image.size // 2**19)])
    mass = np.cumsum(values, dtype=float)
    return float(values[np.searchsorted(mass, 0.9 * mass[-1])])
