"""The check that the views are not on another axis of the data, where the shape cannot tell."""

import os

import numpy as np

from ..correct.sampled import SampledRows
from ..errors import Notice
from ..prepare.air import band_means
from ..prepare.consistency import THUMBNAIL_SIDE, Thumbnails
from ..prepare.gaps import fill_gaps
from ..prepare.stacks import sample_indices

_FEWEST_VIEWS = 16  # in either reading
_MOST_ROWS = 4  # of a file whose pages were taken for sinograms only because they are so few
_MARGIN = 3.0  # the ratio of scores by which another reading must beat the user's own

_VIEWS_IN_COLUMNS = Notice(
    "transposed-axes",
    "the axes seem transposed: the data fit a turning sample far better as (columns, angles), which is "
    "scikit-image's order",
    "exchange the last two axes, so that each row of a sinogram is a view",
)
_VIEWS_IN_SLICES = Notice(
    "transposed-axes",
    "the axes seem transposed: the data fit a turning sample far better as (angles, slices, columns), which "
    "is TomoPy's order",
    "exchange the first two axes, with swapaxes(0, 1), or for a file change --layout",
)


def check_axes(sampled: SampledRows) -> list[Notice]:
    """A warning if the data are a far more consistent scan with their columns or their rows as the views.

    Only a reading that the angles fit is tried: one with as many views, or any if a range was given.
    """
    (rows, views, columns), angles = sampled.shape, sampled.geometry.angles
    if not sampled.geometry.is_circular or sampled.geometry.is_orbit or min(views, columns) < _FEWEST_VIEWS:
        return []
    if notices := check_views_in_columns(
        list(sampled.sinograms.values()), rows, angles, sampled.options.angles
    ):
        return notices
    if views == rows:

        def narrowed(indices: list[int]) -> np.ndarray:
            return np.array([band_means(fill_gaps(row.values)) for row in sampled.rows(indices)])

        other = Thumbnails.of(lambda indices: narrowed(list(indices)), angles).inconsistency()
        if _MARGIN * other < _score(narrowed(sample_indices(rows, THUMBNAIL_SIDE // 2)), angles):
            return [_VIEWS_IN_SLICES]
    return []


def check_views_in_columns(
    sinograms: list[np.ndarray], rows: int, angles: np.ndarray, given: object
) -> list[Notice]:
    """The first half of `check_axes`, on some of a scan's `rows`. `given` is the option for its angles."""
    views, columns = sinograms[0].shape
    is_range = isinstance(given, str) and not os.path.exists(given)
    if views != columns and not (is_range and rows <= _MOST_ROWS):
        return []
    # If the first and the last view are really the detector's edges, they hold air.
    means = np.mean([sinogram.mean(axis=1) for sinogram in sinograms], axis=0)
    if not means[[0, -1]].max() < means.mean() / 4:
        return []
    stack = np.array(sinograms)
    other = _score(
        stack.swapaxes(1, 2), angles if views == columns else np.linspace(angles[0], angles[-1], columns)
    )
    return [_VIEWS_IN_COLUMNS] if _MARGIN * other < _score(stack, angles) else []


def _score(sinograms: np.ndarray, angles: np.ndarray) -> float:
    return Thumbnails.of(lambda views: (sinograms[:, k] for k in views), angles).inconsistency()
