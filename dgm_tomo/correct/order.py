"""Views that were sorted by angle, while their list of angles was not."""

import numpy as np

from ..prepare.air import in_bands
from ..projectors.geometry import VectorBeam
from .evidence import Evidence

_SORTED = (
    "the views seem to be sorted by angle, but the angles are not, so each view has the wrong one: give "
    "--angles in the order of the views"
)


def of_order(evidence: Evidence) -> list[str]:
    angles, order = evidence.geometry.angles, np.argsort(evidence.geometry.angles)
    if isinstance(evidence.geometry, VectorBeam) or len(angles) < 10 or not evidence.contrast:
        return []
    if np.median(np.abs(np.diff(angles))) <= 3 * np.median(np.diff(angles[order])):
        return []
    views = in_bands(evidence.sinograms[evidence.richest])
    views -= views.mean(axis=1, keepdims=True)
    as_stored, by_angle = (np.abs(each[3:] - each[:-3]).mean() for each in (views, views[order]))
    return [_SORTED] * bool(as_stored < 0.8 * by_angle)
