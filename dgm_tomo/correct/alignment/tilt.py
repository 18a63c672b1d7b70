"""A rotation axis that does not run along the detector's columns."""

import math
from dataclasses import dataclass

import numpy as np

from ...prepare.resampling import LANCZOS_REACH, at_columns, between_rows
from ..fault import Fault
from ..rows import Row, Rows


@dataclass(frozen=True)
class Tilt(Fault):
    """A tilted axis, which is mended by turning the frames.

    `size` is positive if the axis moves to higher columns in higher rows.
    """

    name, unit = "tilt", "degrees"

    center: float  # in the row halfway up
    rows: int  # of the detector
    columns: int

    def in_words(self) -> str:
        return f"axis tilted by {self.size:.3g} degrees"

    @property
    def halo(self) -> int:
        reach = max(self.center, self.columns - 1 - self.center)
        angle = math.radians(self.size)
        return (
            math.ceil(abs(math.tan(angle)) * reach + (1 / math.cos(angle) - 1) * self.rows / 2)
            + LANCZOS_REACH
        )

    def offsets(self, row: int) -> float:
        return math.tan(math.radians(self.size)) * (row - (self.rows - 1) / 2)

    def mend_row(self, rows: Rows, index: int) -> Row:
        """The row of the frames turned about `center`: a shear along the columns, then one along the rows."""
        angle, middle = math.radians(self.size), (self.rows - 1) / 2
        u, v = np.arange(self.columns) - self.center, index - middle
        heights = middle + v / math.cos(angle) - u[None] * math.tan(angle)
        places = self.center + u * math.cos(angle) + v * math.sin(angle)
        return rows.resampled(index, lambda row: at_columns(between_rows(row, rows.count, heights), places))
