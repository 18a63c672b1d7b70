"""Checks of the views against each other: that they are in their angles' order, and the same in each turn."""

import numpy as np

from ...errors import Notice
from ...prepare.air import band_means
from ...prepare.center import interpolate_views
from ..evidence import MARGIN
from ..sampled import SampledRows

_LEAST_CHANGE = 0.02  # of the views, from one turn to another
_SORTED_VIEWS = Notice(
    "sorted-views",
    "the views seem to be sorted by angle, but the angles are not, so each view has the wrong one",
    "give --angles in the order of the views",
)


def check_view_order(sampled: SampledRows) -> list[Notice]:
    """A warning if the angles are out of order, but the views seem to be sorted.

    They then change more smoothly as stored than in the order of their angles.
    """
    angles, order = sampled.geometry.angles, np.argsort(sampled.geometry.angles)
    if not sampled.geometry.is_circular or len(angles) < 10 or not sampled.contrast:
        return []
    if np.median(np.abs(np.diff(angles))) <= 3 * np.median(np.diff(angles[order])):
        return []
    views = band_means(sampled.sinograms[sampled.richest_row])
    views -= views.mean(axis=1, keepdims=True)
    as_stored, by_angle = (np.abs(each[3:] - each[:-3]).mean() for each in (views, views[order]))
    return [_SORTED_VIEWS] if MARGIN * as_stored < by_angle else []


def check_turns_agree(sampled: SampledRows) -> list[Notice]:
    """A warning if the scan has several turns, and views that are a turn apart differ in more than noise.

    Flicker and a shift across the axis are left out of that difference, as they have their own remedies.
    """
    beam, order = sampled.geometry, np.argsort(sampled.geometry.angles)
    angles = beam.angles[order]
    later = angles[angles >= angles[0] + 2 * np.pi]
    if not (beam.is_circular and beam.repeats_each_turn and sampled.contrast) or 4 * len(later) < len(angles):
        return []
    earlier = angles[0] + (later - angles[0]) % (2 * np.pi)
    change, chance, power = 0.0, 0.0, 0.0
    for row in sampled.informative_rows:
        views = band_means(sampled.sinograms[row][order], 32)
        views -= views.mean(axis=1, keepdims=True)
        apart = views[-len(later) :] - interpolate_views(views, angles, earlier[:, None], closed=False)
        slopes = np.gradient(views[-len(later) :], axis=1)
        apart -= (
            slopes
            * np.sum(apart * slopes, axis=1, keepdims=True)
            / (np.sum(slopes**2, axis=1, keepdims=True) + 1e-30)
        )
        change, chance, power = (
            change + np.mean(apart**2),
            chance + np.mean(np.diff(views, 2, axis=0) ** 2),
            power + np.mean(views**2),
        )
    if change < max(2 * chance, _LEAST_CHANGE**2 * power):
        return []
    per_turn = round(len(angles) * 2 * np.pi / (np.ptp(angles) * len(angles) / (len(angles) - 1)))
    text = "the sample changes from turn to turn, so the volume is a blur of its states"
    remedy = f"For one volume from each turn, give --views-per-frame {per_turn}. If it travels, give --pitch"
    return [Notice("changing-sample", text, remedy)]
