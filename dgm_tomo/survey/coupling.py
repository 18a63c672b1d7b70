"""Whether neighbouring slices are solved as one volume, by a trial on a few of them."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import ducc0
import numpy as np

from ..errors import InputError
from ..model import coarse
from ..model.coupling import FEWEST_ROWS, changes_along, linked_runs
from ..model.data import ProblemData, stack_slices
from ..model.held_out import BlindRun
from ..model.problem import problem_for
from ..model.scan import Scan
from ..model.tuning import choose_tuning, ramp_for
from ..options import Options
from ..priors.material import with_material_prior
from ..projectors import devices
from ..recon.calibration import can_calibrate
from ..threads import Executor
from .source import Source

_LONGEST_BLOCK, _SHORTEST_BLOCK = 40, 12  # rows
_BLOCK_PIXELS = 40 * 1120**2  # in a block, within those limits, so that wide images take no more memory
_EXAMINED_ROWS = 7  # around the richest, among which three alike ones are sought for the trial
_TRIAL_STEPS, _TRIAL_COLUMNS = 40, 256  # at most, and at least
# Held-out views are blurred too, and do not show what undoing that across the rows gains. They do show if the
# rows are no neighbours, by an error that is higher by this factor.
_BLUR_ALLOWANCE = 1.1
_CLEAR_RATIO = 0.98  # of the errors without any blur, below which that costlier trial is not needed
_USUAL_COUNT = 5  # of steps, for which the trial's grid is chosen


def coupling_for(
    source: Source,
    options: Options,
    size: int,
    richest_row: int,
    read_slices: Callable[[range], list[ProblemData]],
) -> tuple[int, str]:
    """The number of rows in a coupled block, or 0 for slices on their own, and the reason."""
    rows = source.shape[0]
    if options.couple_slices is False:
        return 0, "given"
    if source.geometry.is_3d:
        return 0, "a cone is one volume in any case"
    if rows < FEWEST_ROWS:
        return 0, f"there are fewer than {FEWEST_ROWS} slices"
    if obstacle := _obstacle(source, options):
        if options.couple_slices:
            raise InputError(f"slices cannot be coupled, as {obstacle}: leave out couple_slices")
        return 0, obstacle
    longest = min(max(_BLOCK_PIXELS // size**2, _SHORTEST_BLOCK), _LONGEST_BLOCK)
    length = math.ceil(rows / math.ceil(rows / longest))
    if options.couple_slices:
        return length, "given"
    if not options.stops_itself:
        return 0, "the stop was given"
    start = max(min(richest_row - _EXAMINED_ROWS // 2, rows - _EXAMINED_ROWS), 0)
    slices = read_slices(range(rows)[start : start + _EXAMINED_ROWS])
    changes = changes_along(slices)
    run = max(linked_runs(slices, changes), key=len)
    if len(run) < FEWEST_ROWS:
        return 0, "neighbouring slices are unalike"
    blur = slices[0].scan.detector.blur

    def ratio_for(count: int, scan: Scan) -> float | None:
        first = run.start + (len(run) - count) // 2
        tried = [dataclasses.replace(data, scan=scan) for data in slices[first : first + count]]
        return (
            coupled_error_ratio(tried, changes[first:][: count - 1])
            if all(map(can_calibrate, tried))
            else None
        )

    scan = slices[0].scan
    if (ratio := ratio_for(FEWEST_ROWS, scan.without_blur())) is None:
        return 0, "there are too few views to tell, or the slices are blank"
    if blur and ratio > _CLEAR_RATIO:  # a blur reaches further than the next row, so its trial takes them all
        ratio = ratio_for(len(run), scan) or ratio
    if ratio < 1:
        return length, "held-out views are predicted better with it"
    if ratio < _BLUR_ALLOWANCE and blur:
        return length, "the blur is then undone across the rows too"
    return 0, "held-out views are predicted no better with it"


def _obstacle(source: Source, options: Options) -> str | None:
    """Why these slices cannot be coupled, if so."""
    if source.block_rows == 1:
        return "the result would depend on how the stack is split into chunks"
    if options.penalty_description.halo is None:
        return "the penalty takes one whole slice at a time"
    if options.proved or not options.precondition:
        return "the weighting is off, or must be the proved one"
    return None


def coupled_error_ratio(slices: Sequence[ProblemData], changes: Sequence[np.ndarray]) -> float:
    """The error in the middle slice's held-out views with its neighbours, over that without them."""
    stack = with_material_prior(stack_slices(slices, changes, gpu=slices[0].gpu))
    middle = len(slices) // 2
    alone, held_out = stack.slices[middle], stack.held_out
    columns = coarse.columns_for(stack, ramp_for(stack), _USUAL_COUNT)
    if coarse.can_coarsen(stack):  # half the band tells as well, in a quarter of the time
        columns = min(columns, max(ducc0.fft.good_size(columns // 2, True), _TRIAL_COLUMNS))

    def least_error(data: ProblemData, row: int | None = None) -> float:
        problem = problem_for(data, choose_tuning(data, columns, may_convolve=True), held_out)
        return float(BlindRun(held_out, problem, row).least_errors(_TRIAL_STEPS).sum())

    with devices.using(stack.gpu), Executor(stack.scan.cores if stack.gpu is None else 1) as executor:
        stack = dataclasses.replace(stack, run_tasks=executor.share_out)
        return least_error(stack, middle) / (least_error(alone) or 1)
