"""How a scan's angles cover the circle, and how often each line is measured."""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import InputError, Notice
from .beams import Geometry

_ROUNDING = 1e-4  # radians; angles in files are rarely more exact


@dataclass(frozen=True)
class Arc:
    """Angles folded into one period, counted from the end of their widest gap."""

    period: float
    places: np.ndarray  # of each view
    ranks: np.ndarray  # of each view's direction; repeats share one
    directions: int
    step: float  # between directions, on average
    closed: bool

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
    folded = np.mod(angles + _ROUNDING, period)
    order = np.argsort(folded, kind="stable")
    gaps = np.diff(folded[order], append=folded[order[0]] + period)
    widest = int(np.flatnonzero(gaps > gaps.max() - _ROUNDING)[-1])
    order, gaps = np.roll(order, -widest - 1), np.roll(gaps, -widest - 1)
    span, inner = period - gaps[-1], gaps[:-1]
    is_new = inner > 0.3 * span / len(angles) + 1e-6
    places, ranks = np.empty(len(angles)), np.empty(len(angles), int)
    places[order], ranks[order] = np.cumsum([0, *inner]), np.cumsum([0, *is_new])
    directions = int(is_new.sum()) + 1
    closed = directions == 1 or gaps[-1] < max(2.2 * inner.max(), period / 100)
    return Arc(
        period, places, ranks, directions, period / directions if closed else span / (directions - 1), closed
    )


def require_radians(angles: np.ndarray) -> list[Notice]:
    """Refuse angles that must be degrees, and return warnings about those that may be."""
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
            if is_whole or np.abs(step - golden).min() < 1e-3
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


class Coverage:
    """`directions` folds parallel views onto half a turn; `turn` never does."""

    def __init__(self, geometry: Geometry, columns: int, center: float) -> None:
        parallel = geometry.rays_are_parallel
        self.turn = arc_of(geometry.angles, 2 * np.pi)
        self.directions = arc_of(geometry.angles, np.pi) if parallel else self.turn
        self._places = np.arange(columns) - center
        self._fan_angles = np.arctan(self._places / geometry.source_in_voxels)
        self.near, self.reach = sorted([center + 0.5, columns - 0.5 - center])

        arc = self.directions
        # The share of a half turn that no view sees.
        self.missing = 0.0 if arc.closed else max(0.0, 1 - arc.length / np.pi)
        # The frequency up to which neighbouring views overlap; a fan's opposite rays lie between them.
        self.sampled = 2 / (arc.step * columns) * (2 if arc.closed and not parallel else 1)

    @property
    def allows_half_acquisition(self) -> bool:
        return self.turn.closed and self.reach > 1.25 * self.near

    @property
    def is_short_arc(self) -> bool:
        """Whether so much of the half turn is missing that an image takes many steps to fill the wedge."""
        return self.missing > 0.1

    def redundancy_weights(self, half_acquisition: bool) -> np.ndarray:
        """Each ray's share of its line, so that all parts of the image converge alike."""
        turn = self.turn
        if not half_acquisition and (self.directions is not turn or turn.closed):
            return self.directions.shares()[:, None]
        opposite_places = (turn.places[:, None] + np.pi - 2 * self._fan_angles) % (2 * np.pi)
        own, opposite = self._along_arc(turn.places[:, None]), self._along_arc(opposite_places)
        if half_acquisition:
            own, opposite = own * self._across(self._places), opposite * self._across(-self._places)
        # Smooth across the detector, or the ramp filter would turn the steps into streaks.
        return turn.shares()[:, None] * own / (own + opposite)

    def _along_arc(self, places: np.ndarray) -> np.ndarray:
        if self.turn.closed:
            return np.ones_like(places)
        margin = self.turn.step / 2
        inside = np.minimum(places + margin, self.turn.length - margin - places)
        return smooth_rise(inside / min(math.radians(20), self.turn.length / 2))

    def _across(self, places: np.ndarray) -> np.ndarray:
        inside = np.minimum(places - self._places[0], self._places[-1] - places) + 0.5
        return smooth_rise(inside / max(2 * self.near, 1))


def smooth_rise(x: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(x, 0, 1)) ** 2
