"""A rotation axis that does not run along the detector's columns."""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...errors import Notice
from ...prepare.resampling import LANCZOS_REACH, at_columns, between_rows
from ...prepare.stacks import sample_indices
from ..fault import Fault, improves
from ..rows import Row, Rows
from ..sampled import SampledRows
from .cone import has_opposite_rays, refine_roll
from .fit import Alignment
from .motion import fit_alignment

_MIN_SHIFT_PIXELS = 0.25  # that a tilt must cause at the detector's edge
_CONE_CENTER_ROWS = 6  # spread over a cone's detector, whose centres give a first angle
_MIN_RECORDED_RADIANS = math.radians(0.5)  # a smaller tilt in the file is ignored
_STEEP_PIXELS = 3.0  # between the first and last centre, for a steep tilt
_MIN_ROW_SPAN = 40  # from the first sampled row to the last, from which their centres tell the tilt best


@dataclass(frozen=True)
class Tilt(Fault):
    """A tilted axis, which is mended by turning the frames.

    `size` is positive if the axis moves to higher columns in higher rows.
    """

    name, unit = "tilt", "degrees"

    center: float  # in the row halfway up
    rows: int  # of the detector
    columns: int

    @classmethod
    def find(cls, sampled: SampledRows) -> "Tilt | None":
        return estimate_tilt(sampled).tilt

    @classmethod
    def find_as_recorded(cls, sampled: SampledRows) -> Self | None:
        """The tilt that the file records, with the sign that fits better, or None if neither helps.

        On a short arc the search can miss a tilt that the views' fit will still confirm.
        """
        if not _MIN_RECORDED_RADIANS < abs(angle := sampled.origin.recorded_tilt) < 0.5:
            return None
        better = [
            found for sign in (1, -1) if improves(found := cls.at_angle(sign * angle, sampled), sampled)
        ]
        mended = [sampled.also_mending(found) for found in better]
        best = min(mended, key=lambda version: version.held_out_misfit(mended[0]) or 0, default=None)
        return best.faults[-1] if best else None

    @classmethod
    def find_in_cone(cls, sampled: SampledRows) -> Self | None:
        """The roll of a cone's detector, or None. It is found from the rows' centres, then opposite rays.

        A row's centre is sound at any height, though the row is no fan.
        """
        row_count, _, columns = sampled.shape
        if not sampled.pilots or row_count < 3:
            return None

        @functools.cache
        def upright(angle: float) -> SampledRows:
            return sampled.also_mending(cls.at_angle(angle, sampled)) if angle else sampled

        spread = sampled.changed(indices=sample_indices(row_count, _CONE_CENTER_ROWS))
        angle = math.atan(_slope_of_centers(spread, _MIN_SHIFT_PIXELS))
        min_angle = 2 * _MIN_SHIFT_PIXELS / max(row_count, columns)
        if has_opposite_rays(sampled):
            angle = refine_roll(angle, upright, min_angle)
        return cls.at_angle(angle, sampled) if abs(angle) > min_angle else None

    @classmethod
    def at_angle(cls, angle: float, sampled: SampledRows) -> Self:
        """The tilt of `angle` radians, about the given centre or else the one that the rows imply."""
        rows, _, columns = sampled.shape
        centers = [
            center - math.tan(angle) * (row - (rows - 1) / 2) for row, center in sampled.centers.items()
        ]
        is_free = sampled.options.center is None and centers
        return cls(
            size=math.degrees(angle),
            center=float(np.median(centers)) if is_free else sampled.center,
            rows=rows,
            columns=columns,
        )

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


@dataclass(frozen=True, eq=False)
class TiltEstimate:
    """A tilt or None, and the views' shifts if the search for it has fitted those on upright rows."""

    tilt: Tilt | None = None
    upright: SampledRows | None = None
    shifts: Alignment | None = None

    def shifts_of(self, sampled: SampledRows) -> Alignment | None:
        """The fitted shifts, if they were fitted on this very version of the rows."""
        return self.shifts if sampled is self.upright else None


def estimate_tilt(sampled: SampledRows) -> TiltEstimate:
    """The tilt, from the slope of the rows' centres and then from a pilot's fit of what remains."""
    if sampled.geometry.has_central_fan:
        return TiltEstimate(Tilt.find_in_cone(sampled))
    if not sampled.allows_pilots or sampled.shape[0] < 3:
        return TiltEstimate()
    angle, upright = 0.0, sampled
    for _ in range(3):  # each row's centre is itself a little off until the axis is upright
        slope = _slope_of_centers(upright, _MIN_SHIFT_PIXELS / (3 if angle else 1))
        if not (slope := slope or _steep_slope(upright, 0.15 if angle else 1.0)):
            break
        angle += math.atan(slope)
        upright = sampled.also_mending(Tilt.at_angle(angle, sampled))
    fitted = fit_alignment(upright, may_tilt=True)
    if not (angle := angle + fitted.tilt):
        tilt = Tilt.find_as_recorded(sampled)
    elif not improves(tilt := Tilt.at_angle(angle, sampled), sampled):
        tilt = None
    return TiltEstimate(tilt, upright, None if fitted.tilt else fitted)


def _slope_of_centers(sampled: SampledRows, min_shift: float) -> float:
    """The slope of the rows' centres in columns per row, or 0 unless they lie on a clearly sloping line."""
    rows = np.array([row for row in sampled.informative_rows if row in sampled.centers])
    if len(rows) < 3 or np.ptp(rows) < _MIN_ROW_SPAN:
        return 0.0
    centers = np.array([sampled.centers[row] for row in rows])
    slope, intercept = np.polyfit(rows, centers, 1)
    change, scatter = abs(slope) * np.ptp(rows), np.abs(centers - slope * rows - intercept).max()
    return float(slope) if change > max(2 * min_shift, 5 * scatter) and abs(slope) < 0.5 else 0.0


def _steep_slope(sampled: SampledRows, strictness: float) -> float:
    """The median slope between pairs of centres (Theil-Sen), or 0 unless it is steep and clear.

    A large tilt shows in few rows, and despite one that the object drifts out of.
    """
    rows, centers = (np.array(list(part), float) for part in (sampled.centers, sampled.centers.values()))
    if len(rows) < 4:
        return 0.0
    first, second = np.triu_indices(len(rows), 1)
    slope = float(np.median((centers[second] - centers[first]) / (rows[second] - rows[first])))
    intercepts = centers - slope * rows
    scatter = np.sort(np.abs(intercepts - np.median(intercepts)))[-2]
    is_clear = abs(slope) * np.ptp(rows) > max(strictness * _STEEP_PIXELS, max(15 * strictness, 5) * scatter)
    return slope if is_clear and abs(slope) < 0.5 else 0.0


def check_recorded_tilt(sampled: SampledRows) -> list[Notice]:
    """A warning if the file records a tilt that was neither found nor given."""
    angle = sampled.origin.recorded_tilt
    is_settled = sampled.options.tilt is not None or any(isinstance(f, Tilt) for f in sampled.faults)
    if is_settled or not abs(angle) > _MIN_RECORDED_RADIANS:
        return []
    degrees = f"{abs(math.degrees(angle)):.3g}"
    return [
        Notice(
            "unconfirmed-tilt",
            f"the file records an axis that is tilted by {degrees} degrees, which the data do not confirm, "
            "so it is not corrected",
            f"compare --tilt {degrees} and --tilt -{degrees}",
        )
    ]
