"""A trial of coupling on a few slices."""

from collections.abc import Sequence

import ducc0
import numpy as np

from ..projectors import devices
from . import coarse
from .problems import problem_for
from .slice_data import SliceData
from .stacking import stacked
from .tuning import ramp_for, tuned

_MOST_STEPS = 40
_USUAL_COUNT = 5
_FEWEST_COLUMNS = 256


def neighbours_predict_better(slices: Sequence[SliceData], changes: Sequence[np.ndarray]) -> bool:
    """Whether the middle slice's held-out views are predicted better with its neighbours than alone."""
    stack = stacked(slices, changes, gpu=slices[0].gpu)
    middle = len(slices) // 2
    alone = stack.slices[middle]
    columns = coarse.columns_for(stack, ramp_for(stack), _USUAL_COUNT)
    if coarse.can_coarsen(stack):  # half the band tells as well, in a quarter of the time
        columns = min(columns, max(ducc0.fft.good_size(columns // 2, True), _FEWEST_COLUMNS))
    with devices.using(stack.gpu):
        coupled_error, own_error = (
            stack.holdout.least_error(problem_for(data, tuned(data, columns)), _MOST_STEPS, row)
            for data, row in ((stack, middle), (alone, None))
        )
    return coupled_error < own_error
