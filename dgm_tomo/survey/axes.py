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
    (rows, views, columns), angles, given = sampled.shape, sampled.geometry.angles, sampled.options.angles
    if not sampled.geometry.is_circular or min(views, columns) < _FEWEST_VIEWS:
        return []
    is_range = isinstance(given, str) and not os.path.exists(given)
    if (views == columns or (is_range and rows <= _MOST_ROWS)) and _has_faint_end_views(sampled):
        stack = np.array(list(sampled.sinograms.values()))
        other_angles = angles if views == columns else np.linspace(angles[0], angles[-1], columns)
        if _MARGIN * _score(stack.swapaxes(1, 2), other_angles) < _score(stack, angles):
            return [_VIEWS_IN_COLUMNS]
    if views == rows:

        def narrowed(indices: list[int]) -> np.ndarray:
            return np.array([band_means(fill_gaps(row.values)) for row in sampled.rows(indices)])

        other = Thumbnails.of(lambda indices: narrowed(list(indices)), angles).inconsistency()
        if _MARGIN * other < _score(narrowed(sample_indices(rows, THUMBNAIL_SIDE // 2)), angles):
            return [_VIEWS_IN_SLICES]
    return []


def _has_faint_end_views(sampled: SampledRows) -> bool:
    """Whether the first and the last view show far less than others, as a detector's edges would."""
    means = sampled.sinograms[sampled.richest_row].mean(axis=1)
    return bool(means[[0, -1]].max() < means.max() / 2)


def _score(sinograms: np.ndarray, angles: np.ndarray) -> float:
    return Thumbnails.of(lambda views: (sinograms[:, k] for k in views), angles).inconsistency()
