"""The penalty for small bright objects: R(x) = Σ x log x, with the total mass that the data show."""

from ..solver.penalties import Entropy, Penalty
from .description import Description, Ingredients, StopRule


def _build(given: Ingredients) -> Penalty:
    mass = float(given.rough_image().sum(dtype=float))
    return Entropy(mass, getattr(given.constraint, "support", None)) if mass > 0 else given.constraint


DESCRIPTION = Description(
    _build,
    (Entropy,),
    halo=None,  # the total mass ties every voxel to every other
    stop_rule=StopRule(step_cost=0),  # its steps are so short that a small gain is still the object's
    takes_bounds=False,
    takes_start=False,
)
