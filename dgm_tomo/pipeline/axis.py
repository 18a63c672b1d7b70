"""Whether the rotation axis is upright in a stack of projections."""

import numpy as np

from ..files.contents import HORIZONTAL, VERTICAL
from ..files.frames import Frames
from ..prepare.stacks import as_float32, sample_indices
from .sketches import sketched, unlikeness, view_after

MAY_LIE = (
    "the object runs out at a side of the projections, with air above and below, as it would if the rotation "
    "axis were horizontal. It was taken to be vertical: give --axis"
)
_FEWEST_ROWS = 16
_SAMPLED = 12
_CLEARLY = 2.5  # times less change
_LEAST_CHANGE = 0.1  # of the profiles' relief


def guess_axis(frames: Frames, angles: np.ndarray, flat: np.ndarray | None) -> tuple[str | None, str]:
    """The axis and the reason for it, if the data show it clearly. Otherwise None, and any warning."""
    count, rows, columns = frames.shape
    if min(rows, columns) < _FEWEST_ROWS or count < 5 or len(angles) != count:
        return None, ""
    opposite = view_after(np.pi, angles)
    chosen = sorted({0, *sample_indices(count, _SAMPLED), opposite or 0})
    images = (as_float32(frames.read([k], range(rows))[0]) for k in chosen)
    views = sketched(image if flat is None else image / np.where(flat > 0, flat, np.nan) for image in images)
    for axis, turned in (VERTICAL, views), (HORIZONTAL, views.swapaxes(1, 2)):
        if _keeps_its_rows(turned):
            return axis, f"turning keeps the sum of each {'row' if axis == VERTICAL else 'column'}"
    # Air above and below rules out the beam's own profile, and a rod at the detector's edge.
    has_air = _has_air_beside(views.swapaxes(1, 2))
    if opposite:
        first, last = views[0], views[chosen.index(opposite)]
        sideways = unlikeness(first, last[:, ::-1], 0.1 if np.ptp(angles) > 1.5 * np.pi else 0.7)
        upside_down, unchanged = (unlikeness(first, other, 0.7) for other in (last[::-1], last))
        if has_air and sideways > max(0.05, 5 * unchanged):  # a round object, whose axis may lean
            sideways, upside_down = (_when_turned(first, other) for other in (last[:, ::-1], last[::-1]))
            unchanged = 1.0
        if sideways > 0.05 and 3 * upside_down < min(sideways, unchanged):
            return HORIZONTAL, "the opposite view is the first one upside down"
        if sideways < 0.05:
            return None, ""
    runs_out = views[:, :, [0, -1]].max(axis=1).min(axis=0).max() > 0.1 * views.max()
    return None, MAY_LIE * bool(has_air and runs_out)


def _when_turned(first: np.ndarray, mirrored: np.ndarray) -> float:
    from scipy.ndimage import rotate

    turned = (
        rotate(mirrored, degrees, reshape=False, order=1, mode="nearest") for degrees in range(-40, 41, 5)
    )
    return min(unlikeness(first, image, 0.7) for image in turned)


def _has_air_beside(views: np.ndarray) -> bool:
    """Left and right, in most of them."""
    edges = views[:, :, [0, -1]].mean(axis=1).max(axis=1)
    return bool(np.median(edges) < 0.05 * np.percentile(views, 99))


def _keeps_its_rows(views: np.ndarray) -> bool:
    """Drift is allowed for, but must not be all that moves: a round object shows no axis."""
    rows, columns = views.mean(axis=2), views.mean(axis=1)
    change, whole = _change(columns, may_drift=True), _change(columns, may_drift=False)
    if change <= _CLEARLY * _change(rows, may_drift=True) or whole <= _change(rows, may_drift=False):
        return False
    # A small change could be the beam's own, unless the object stands as a rod along that axis would.
    relief = max(np.abs(own - own.mean(axis=1, keepdims=True)).mean() for own in (rows, columns))
    return bool(change > _LEAST_CHANGE * relief or (change > whole / 2 and _has_air_beside(views)))


def _change(profiles: np.ndarray, may_drift: bool) -> float:
    """The usual difference between the profiles of two distant views."""
    places = np.arange(profiles.shape[1])
    shifts = np.arange(-len(places), len(places) + 1)[:, None] / 4 if may_drift else np.zeros((1, 1))

    def difference(a: np.ndarray, b: np.ndarray) -> float:
        apart = np.interp(places + shifts, places, a, np.nan, np.nan) - b
        return np.nanmean(np.abs(apart - np.nanmean(apart, axis=1, keepdims=True)), axis=1).min()

    return float(np.median(list(map(difference, profiles, profiles[len(profiles) // 3 :]))))
