"""How a scan's angles cover the circle, and how often each line is measured."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError, Notice
from .beams import Geometry

_ANGLE_TOLERANCE = 1e-4  # radians; angles in files are rarely more exact


class Coverage:
    """Which lines through the object a scan measures, and how densely.

    `directions` is the arc with parallel views folded onto half a turn; `turn` is never folded so.
    """

    def __init__(self, geometry: Geometry, columns: int, center: float) -> None:
        parallel = geometry.rays_are_parallel
        self.turn = arc_of(geometry.angles, 2 * np.pi)
        self.directions = arc_of(geometry.angles, np.pi) if parallel else self.turn
        # The views in the order in which each is most like the next.
        self.order, self._repeats, step = self.turn.order, geometry.repeats_each_turn, self.directions.step
        if not self._repeats:  # a slice is seen over some part of a helix, which has no ends of its own
            self.turn, self.directions = (replace(own, closed=True) for own in (self.turn, self.directions))
            angles = geometry.angles if np.ptp(geometry.angles) > 2 * np.pi else np.unwrap(geometry.angles)
            self.order, step = np.argsort(angles), max(step, float(np.ptp(angles)) / len(angles))
        self._places = np.arange(columns) - center
        self._fan_angles = geometry.fan_angles(self._places)
        # The distances, in columns, from the axis to the detector's nearer and farther edge.
        self.near_reach, self.reach = sorted([center + 0.5, columns - 0.5 - center])

        arc = self.directions
        # The share of a half turn that no view sees.
        self.missing_share = 0.0 if arc.closed else max(0.0, 1 - arc.length / np.pi)
        # The frequency, as a share of Nyquist, up to which neighbouring views overlap. On a full turn, a
        # fan's opposite rays lie between them.
        self.overlap_frequency = 2 / (step * columns) * (2 if arc.closed and not parallel else 1)

    @property
    def allows_half_acquisition(self) -> bool:
        """Whether the views make a full turn, with the axis well off the detector's middle."""
        return self.turn.closed and self.reach > 1.25 * self.near_reach

    @property
    def is_short_arc(self) -> bool:
        """Whether so much of the half turn is missing that an image takes many steps to fill the wedge."""
        return self.missing_share > 0.1

    def redundancy_weights(self, half_acquisition: bool) -> np.ndarray:
        """Each ray's share of its line, so that all parts of the image converge alike."""
        turn = self.turn
        if not self._repeats:
            own, opposite = self._detector_taper(self._places), self._detector_taper(-self._places)
            return np.ones((len(turn.places), 1)) * (own / (own + opposite) if half_acquisition else 1)
        if not half_acquisition and (self.directions is not turn or turn.closed):
            return self.directions.shares()[:, None]
        # The ray at fan angle γ in the view at β is measured again at −γ in the view at β + π − 2γ.
        opposite_places = (turn.places[:, None] + np.pi - 2 * self._fan_angles) % (2 * np.pi)
        own, opposite = self._arc_taper(turn.places[:, None]), self._arc_taper(opposite_places)
        if half_acquisition:
            own, opposite = (
                own * self._detector_taper(self._places),
                opposite * self._detector_taper(-self._places),
            )
        # Smooth across the detector, or the ramp filter would turn the steps into streaks.
        return turn.shares()[:, None] * own / (own + opposite)

    def _arc_taper(self, places: np.ndarray) -> np.ndarray:
        """A weight for each place on the arc, which falls smoothly to zero at the ends of an open one."""
        if self.turn.closed:
            return np.ones_like(places)
        margin = self.turn.step / 2
        inside = np.minimum(places + margin, self.turn.length - margin - places)
        return smooth_rise(inside / min(math.radians(20), self.turn.length / 2))

    def _detector_taper(self, places: np.ndarray) -> np.ndarray:
        """A weight for each place on the detector, which falls to zero at its edges across the overlap."""
        inside = np.minimum(places - self._places[0], self._places[-1] - places) + 0.5
        return smooth_rise(inside / max(2 * self.near_reach, 1))


@dataclass(frozen=True)
class Arc:
    """Angles folded into one period, counted from the end of their widest gap."""

    period: float  # π or 2π
    places: np.ndarray  # each view's angle from the arc's start
    ranks: np.ndarray  # of each view's direction; repeats share one
    directions: int  # their number
    step: float  # between directions, on average
    closed: bool  # whether the directions go all the way round the period

    @property
    def order(self) -> np.ndarray:
        """The views' numbers, from the arc's start to its end."""
        return np.argsort(self.ranks, kind="stable")

    @property
    def length(self) -> float:
        return self.step * self.directions

    def shares(self) -> np.ndarray:
        """The angle that each view stands for: the inverse of the views' smoothed density."""
        from scipy.ndimage import gaussian_filter1d

        bins = 16 * self.directions
        spots = np.clip((self.places + self.step / 2) / self.length * bins - 0.5, 0, bins - 1)
        cells = spots.astype(int)
        # Shared between two bins, so that a rounding error in an angle changes next to nothing.
        counts = np.bincount(cells, 1 - spots % 1, bins + 1) + np.bincount(cells + 1, spots % 1, bins + 1)
        density = gaussian_filter1d(counts[:bins], 16.0, mode="wrap" if self.closed else "reflect")
        return self.length / bins / np.interp(spots, np.arange(bins), density)


def arc_of(angles: np.ndarray, period: float) -> Arc:
    """The arc that the angles cover, modulo `period`."""
    folded = np.mod(angles + _ANGLE_TOLERANCE, period)
    order = np.argsort(folded, kind="stable")
    gaps = np.diff(folded[order], append=folded[order[0]] + period)
    widest = int(np.flatnonzero(gaps > gaps.max() - _ANGLE_TOLERANCE)[-1])
    order, gaps = np.roll(order, -widest - 1), np.roll(gaps, -widest - 1)
    span, inner = period - gaps[-1], gaps[:-1]
    # Views much closer than the mean spacing repeat one direction.
    is_new = inner > 0.3 * span / len(angles) + 1e-6
    places, ranks = np.empty(len(angles)), np.empty(len(angles), int)
    places[order], ranks[order] = np.cumsum([0, *inner]), np.cumsum([0, *is_new])
    directions = int(is_new.sum()) + 1
    closed = directions == 1 or gaps[-1] < max(2.2 * inner.max(), period / 100)
    return Arc(
        period=period,
        places=places,
        ranks=ranks,
        directions=directions,
        step=period / directions if closed else span / (directions - 1),
        closed=closed,
    )


def check_radians(angles: np.ndarray, many_turns: bool = False) -> list[Notice]:
    """Refuse angles that must be degrees, and warn of those that may be. A helix has `many_turns`."""
    span, distinct = float(np.ptp(angles)), np.unique(angles)
    step = float(np.median(np.diff(distinct))) if len(distinct) > 1 else 0.0
    if span > 4.2 * np.pi:
        turns = f"the angles span {span:.4g} radians, or {span / 2 / np.pi:.1f} turns"
        # Round steps, or an end on 180 or 360, do not come about in radians.
        ends = np.array([span, span + step]) / 180
        if abs(step * 1e3 - round(step * 1e3)) < 1e-4 or np.any(np.abs(ends - np.round(ends)) < 1e-5):
            raise InputError(f"{turns}, and look like degrees: convert them to radians with numpy.radians")
        golden = np.pi * np.array([3 - 5**0.5, (5**0.5 - 1) / 2, (3 - 5**0.5) / 2, 5**0.5 - 1])
        is_whole = abs(span + step / 2 - 2 * np.pi * round(span / 2 / np.pi)) <= min(step, 0.1)
        return (
            []
            if many_turns or is_whole or np.abs(step - golden).min() < 1e-3
            else [Notice("many-turns", f"{turns}", "if they are degrees, give radians")]
        )
    if len(angles) > 1 and span < np.radians(8):
        return [
            Notice(
                "tiny-arc",
                f"the angles span only {np.degrees(span):.3g} degrees: were they converted to radians "
                "twice? If the command was given radians, add --angle-unit rad",
            )
        ]
    return []


def smooth_rise(x: np.ndarray) -> np.ndarray:
    """A smooth step, sin²(πx/2), from 0 at x ≤ 0 to 1 at x ≥ 1."""
    return np.sin(np.pi / 2 * np.clip(x, 0, 1)) ** 2
