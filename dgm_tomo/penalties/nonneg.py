"""The default penalty: R(x) = ½‖x‖² within the bounds, which are x ≥ 0 unless others are given."""

from ..solver.penalties import Box, Nonnegative
from .description import Description

DESCRIPTION = Description(lambda ingredients: ingredients.constraint, (Box, Nonnegative), only_clips=True)
