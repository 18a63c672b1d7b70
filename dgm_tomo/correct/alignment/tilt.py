"""A rotation axis that does not run along the detector's columns."""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...errors import Notice
from ...prepare.resampling import REACH, at_columns, between_rows
from ...prepare.stacks import sample_indices
from ..fault import Fault, improves
from ..rows import Row, Rows
from ..sampled import SampledRows
from .cone import can_compare, roll_from
from .fit import Alignment
from .motion import fit_alignment

_LEAST_SHIFT = 0.25  # pixels, at the detector's edge
_SPREAD = 6  # rows of a cone
_LEAST_RECORDED = math.radians(0.5)
_STEEP = 3.0  # pixels between the first and last centre
_TALL = 40  # rows between the samples, from which their centres tell the tilt best


@dataclass(frozen=True)
class Tilt(Fault):
    """Positive if the axis moves to higher columns in higher rows."""

    name, unit = "tilt", "degrees"

    center: float  # in the middle row
    rows: int
    columns: int

    @classmethod
    def find(cls, sample: SampledRows) -> "Tilt | None":
        return estimate_tilt(sample).tilt

    @classmethod
    def find_as_recorded(cls, sample: SampledRows) -> Self | None:
        """On a short arc the search can miss a tilt that the views' fit will still confirm."""
        if not _LEAST_RECORDED < abs(angle := sample.origin.recorded_tilt) < 0.5:
            return None
        better = [found for sign in (1, -1) if improves(found := cls.at_angle(sign * angle, sample), sample)]
        mended = [sample.also_mending(found) for found in better]
        best = min(mended, key=lambda version: version.held_out_misfit(mended[0]) or 0, default=None)
        return best.faults[-1] if best else None

    @classmethod
    def find_in_cone(cls, sample: SampledRows) -> Self | None:
        """A rolled detector. A row's centre is sound at any height, though the row is no fan."""
        count, _, columns = sample.shape
        if not sample.pilots or count < 3:
            return None

        @functools.cache
        def upright(angle: float) -> SampledRows:
            return sample.also_mending(cls.at_angle(angle, sample)) if angle else sample

        spread = sample.changed(sampled=sample_indices(count, _SPREAD))
        angle, least = (
            math.atan(_slope_of_centers(spread, _LEAST_SHIFT)),
            2 * _LEAST_SHIFT / max(count, columns),
        )
        if can_compare(sample):
            angle = roll_from(angle, upright, least)
        return cls.at_angle(angle, sample) if abs(angle) > least else None

    @classmethod
    def at_angle(cls, angle: float, sample: SampledRows) -> Self:
        rows, _, columns = sample.shape
        centers = [
            center - math.tan(angle) * (row - (rows - 1) / 2) for row, center in sample.centers.items()
        ]
        is_free = sample.options.center is None and centers
        return cls(
            math.degrees(angle), float(np.median(centers)) if is_free else sample.center, rows, columns
        )

    def in_words(self) -> str:
        return f"axis tilted by {self.size:.3g} degrees"

    @property
    def halo(self) -> int:
        reach = max(self.center, self.columns - 1 - self.center)
        angle = math.radians(self.size)
        return math.ceil(abs(math.tan(angle)) * reach + (1 / math.cos(angle) - 1) * self.rows / 2) + REACH

    def offsets(self, row: int) -> float:
        return math.tan(math.radians(self.size)) * (row - (self.rows - 1) / 2)

    def mended(self, rows: Rows, index: int) -> Row:
        """A turn about the middle row's centre: a shear along the columns, then one along the rows."""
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

    def shifts_of(self, sample: SampledRows) -> Alignment | None:
        return self.shifts if sample is self.upright else None


def estimate_tilt(sample: SampledRows) -> TiltEstimate:
    """From the slope of the rows' centres, and then from a pilot's fit of what remains."""
    if sample.geometry.has_central_fan:
        return TiltEstimate(Tilt.find_in_cone(sample))
    if not sample.allows_pilots or sample.shape[0] < 3:
        return TiltEstimate()
    angle, upright = 0.0, sample
    for _ in range(3):  # each row's centre is itself a little off until the axis is upright
        slope = _slope_of_centers(upright, _LEAST_SHIFT / (3 if angle else 1))
        if not (slope := slope or _steep_slope(upright, 0.15 if angle else 1.0)):
            break
        angle += math.atan(slope)
        upright = sample.also_mending(Tilt.at_angle(angle, sample))
    fitted = fit_alignment(upright, may_tilt=True)
    if not (angle := angle + fitted.tilt):
        tilt = Tilt.find_as_recorded(sample)
    elif not improves(tilt := Tilt.at_angle(angle, sample), sample):
        tilt = None
    return TiltEstimate(tilt, upright, None if fitted.tilt else fitted)


def _slope_of_centers(sample: SampledRows, least_shift: float) -> float:
    """0 unless they lie on a line that clearly slopes."""
    rows = np.array([row for row in sample.informative_rows if row in sample.centers])
    if len(rows) < 3 or np.ptp(rows) < _TALL:
        return 0.0
    centers = np.array([sample.centers[row] for row in rows])
    slope, level = np.polyfit(rows, centers, 1)
    change, scatter = abs(slope) * np.ptp(rows), np.abs(centers - slope * rows - level).max()
    return float(slope) if change > max(2 * least_shift, 5 * scatter) and abs(slope) < 0.5 else 0.0


def _steep_slope(sample: SampledRows, strictness: float) -> float:
    """A large tilt shows in few rows, and despite one that the object drifts out of. Else 0."""
    rows, centers = (np.array(list(part), float) for part in (sample.centers, sample.centers.values()))
    if len(rows) < 4:
        return 0.0
    first, second = np.triu_indices(len(rows), 1)
    slope = float(np.median((centers[second] - centers[first]) / (rows[second] - rows[first])))
    levels = centers - slope * rows
    scatter = np.sort(np.abs(levels - np.median(levels)))[-2]
    is_clear = abs(slope) * np.ptp(rows) > max(strictness * _STEEP, max(15 * strictness, 5) * scatter)
    return slope if is_clear and abs(slope) < 0.5 else 0.0


def check_recorded_tilt(sample: SampledRows) -> list[Notice]:
    """A warning if the file records a tilt that was neither found nor given."""
    angle = sample.origin.recorded_tilt
    is_settled = sample.options.tilt is not None or any(isinstance(f, Tilt) for f in sample.faults)
    degrees = f"{abs(math.degrees(angle)):.3g}"
    return [
        Notice(
            "unconfirmed-tilt",
            f"the file records an axis that is tilted by {degrees} degrees, which the data do not confirm, "
            "so it is not corrected",
            f"compare --tilt {degrees} and --tilt -{degrees}",
        )
    ] * (abs(angle) > _LEAST_RECORDED and not is_settled)
