"""A check that the views and their angles are in the same order."""

import numpy as np

from ...errors import Notice
from ...prepare.air import band_means
from ..sampled import SampledRows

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
    return [_SORTED_VIEWS] if as_stored < 0.8 * by_angle else []
