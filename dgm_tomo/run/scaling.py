"""Line integrals of an extreme size: options on their way to the usual scale, and results on their way back.

Squares of 10²⁰ or 10⁻²⁵ do not fit float32. So the conversion multiplies such data by its `scale`, and the
survey and the solver see only that product. The scale is a power of two, which costs no precision.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ..options import Options
from ..recon.outcome import Outcome
from ..results import Material
from ..solver.arrays import Array
from ..solver.penalties import L1, Box, Entropy, Nonnegative, Penalty, Unconstrained
from ..solver.total_variation import TotalVariation

_Record = TypeVar("_Record")


def scaled_options(options: Options, scale: float) -> Options:
    """The options for data that are multiplied by `scale`."""
    if scale == 1:
        return options
    penalty = options.penalty if isinstance(options.penalty, str) else _scaled_penalty(options.penalty, scale)
    options = _times(options, scale, "lower", "upper", "penalty_weight", "noise_level")
    return dataclasses.replace(options, penalty=penalty)


def unscaled_outcome(outcome: Outcome, scale: float) -> Outcome:
    """The outcome in the unit of the input."""
    if scale == 1:
        return outcome
    image = outcome.image
    if isinstance(image, np.ndarray):
        image = image / np.float32(scale)
    else:  # a slab on disk, for which memory has no room
        for k in range(len(image)):
            image[k] = image[k] / scale
    names = "noise_level", "measured_noise", "residuals", "target", "misfits", "threshold"
    result = _times(outcome.result, 1 / scale, *names)
    return dataclasses.replace(outcome, image=image, residual=outcome.residual / scale, result=result)


def unscaled_material(material: Material | None, scale: float) -> Material | None:
    """The survey's material in the unit of the input."""
    return material and _times(_times(material, 1 / scale, "value"), scale, "hardening")


def _times(record: _Record, factor: float, *names: str) -> _Record:
    """A dataclass with those of the named fields that it has, and that are not None, multiplied."""
    values = {name: getattr(record, name, None) for name in names}
    products = {
        name: (np.asarray(value) if isinstance(value, list | tuple) else value) * factor
        for name, value in values.items()
        if value is not None
    }
    return dataclasses.replace(record, **products)  # type: ignore[type-var]


def _scaled_penalty(penalty: Any, scale: float) -> Any:
    """The same penalty for an image that is multiplied by `scale`. Our own keep their kind."""
    if type(penalty) not in (Box, L1, Entropy, TotalVariation, Nonnegative, Unconstrained):
        return _Scaled(penalty, scale)
    if inner := getattr(penalty, "constraint", None):
        penalty = dataclasses.replace(penalty, constraint=_scaled_penalty(inner, scale))
    return _times(penalty, scale, "lower", "upper", "weight", "mass")


@dataclass(frozen=True)
class _Scaled:
    """s²R(x/s) for the user's own R, which thus sees images in the input's unit."""

    penalty: Penalty
    scale: float

    @property
    def modulus(self) -> float:
        return getattr(self.penalty, "modulus", 0.5)

    def primal(self, xi: Array) -> Array:
        return self.penalty.primal(xi / self.scale) * self.scale
