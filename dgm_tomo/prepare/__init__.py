"""From raw counts to line integrals, and the rotation centre: plain functions on arrays.

Sinograms are (slices, angles, columns) or (angles, columns). No function changes its input.
"""

from .air import subtract_air
from .center import find_center
from .counts import line_integrals
from .gaps import repair
from .stripes import remove_stripes

__all__ = ["find_center", "line_integrals", "remove_stripes", "repair", "subtract_air"]
