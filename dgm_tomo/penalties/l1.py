"""The penalty for small objects in empty space: R(x) = ½‖x‖² + β‖x‖₁ within the bounds."""

from ..solver.penalties import L1
from .description import Description, Ingredients, typical_value

_WEIGHT = 0.5  # β over the object's typical value


def _build(given: Ingredients) -> L1:
    weight = _WEIGHT * typical_value(given.rough_image()) if given.weight is None else given.weight
    return L1(weight, given.constraint)


DESCRIPTION = Description(_build, (L1,), takes_weight=True)
