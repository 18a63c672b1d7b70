"""Penalties by name, with weights that follow from the data."""

from collections.abc import Callable

import numpy as np

from ..prepare import spectrum
from ..solver.penalties import L1, Box, Entropy, Nonnegative, Penalty
from ..solver.total_variation import LineSolvedTV, TotalVariation
from .data import ProblemData
from .weighting import Ramp

_WEIGHTS = {"tv": 1.0, "l1": 0.5}  # times the object's typical value
_REACHES = 0.5, 1.6
REACH_IN_3D = 1.0


def named_penalty(
    name: str | Penalty,
    weight: float | None,
    constraint: Box | Nonnegative,
    pilot: Callable[[], np.ndarray],
    reach: float | None,
) -> Penalty:
    """`pilot` gives a rough image whose projections sum to the data's sum. TV is solved along lines
    if it has a `reach`.
    """
    if not isinstance(name, str):
        return name
    if name == "nonneg":
        return constraint
    if name == "entropy":
        mass = float(pilot().sum(dtype=float))
        return Entropy(mass, getattr(constraint, "support", None)) if mass > 0 else constraint
    if weight is None:
        weight = _WEIGHTS[name] * typical_value(pilot())
    if name == "l1":
        return L1(weight, constraint)
    return LineSolvedTV(weight, constraint, reach=reach) if reach else TotalVariation(weight, constraint)


def reach_for(data: ProblemData, ramp: Ramp) -> float:
    """Of TV's inner solver: long where the image is smooth over many pixels."""
    if len(data.sinogram.shape) == 3:
        return REACH_IN_3D
    f = spectrum.frequencies(len(data.power))
    # Sharp edges far apart give a level spectrum here. Specks and textures make it rise.
    edges = (data.power - spectrum.noise_variance(data.power)) * f**3
    fine, coarse = (edges[(f >= low) & (f < 3 * low)].sum() / low for low in (0.1, 0.02))
    by_size = len(f) / 1400 if fine < 0.9 * coarse else 0
    return float(np.clip(max(0.055 / ramp.knee, by_size), *_REACHES))


def typical_value(image: np.ndarray) -> float:
    """Nine tenths of the object's mass lie at lower values, however little of the grid it fills."""
    values = np.sort(np.abs(image).ravel()[:: 1 + 2 * (image.size // 2**19)])
    mass = np.cumsum(values, dtype=float)
    return float(values[np.searchsorted(mass, 0.9 * mass[-1])])
