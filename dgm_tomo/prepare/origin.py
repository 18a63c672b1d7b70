"""What was done to a scan's rows before the survey, and what its files claim."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Origin:
    binning: int = 1  # by which messages turn a column or a row into the input's
    smoothing: float = 0.0  # the length of the phase filter, in pixels
    level_is_given: bool = True  # or else a cone's middle row is only recorded, and yields to the data
    recorded_tilt: float = 0.0  # radians, of a sign that the data must decide
