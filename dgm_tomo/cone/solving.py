"""One slab from its rows to its slices."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from ..errors import Notice
from ..model.scan import Extent, Scan
from ..prepare.air import FAINT_CONTRAST, contrast_of
from ..prepare.gaps import fill_gaps
from ..prepare.stacks import sample_indices
from ..projectors import devices
from ..recon import diagnosis
from ..recon.outcome import Outcome, result_of
from ..recon.stop import STALL, SolveState
from ..solver.arrays import Array, norm, to_host
from ..solver.iteration import Problem
from ..solver.stopping import Discrepancy, Iterations, Run, StopReason
from ..threads import Executor
from .coarse_start import started_coarsely
from .guide import Guide, fan_of
from .pieces import Storage
from .problem import SlabParts, SolverRow, slab_parts, slab_problem, subsets_of, taken_views
from .slabs import Slab, overlap, within

_WIDER = Notice(
    "wider-in-some-rows",
    "the object is wider than the detector in a few rows that the survey did not sample, so their slices "
    "may have a bright rim",
    "give --truncated",
)
_UNSTABLE = Notice(
    "unstable-steps",
    "the residual rose again before the stop, so these slices may have bands",
    "give --no-precondition, and report this scan's geometry as a bug",
)
_MOST_RESIDUAL_RISE = 2.0  # the last residual over the least
_CHECKED_ROWS = 16  # of each slab, for truncation
_MOST_STEPS_RATIO = 3  # a slab's steps to a given noise level, over the guide's


def solve_slab(
    slab: Slab,
    rows: Iterable[SolverRow],
    scan: Scan,
    guide: Guide,
    scratch: Path | None,
    gpu: int | None,
    executor: Executor,
    on_step: Callable[[float], object],
) -> Outcome:
    """The outcome of solving one slab from its `rows`. A paged slab's image is paged too, in `scratch`.

    `on_step` is told the share of the steps that are done.
    """
    fan = fan_of(scan, slab.views)
    numbers, checked, cut_off = itertools.count(), sample_indices(len(slab.rows), _CHECKED_ROWS), []

    def watch_edges(row: SolverRow) -> SolverRow:
        if next(numbers) in checked:
            cut_off.append(_is_unexpectedly_truncated(fill_gaps(row[0]), fan, guide.extent))
        return row

    with devices.using(gpu):
        parts_of = functools.partial(slab_parts, scratch=scratch, gpu=gpu, executor=executor)
        parts = parts_of(slab, map(watch_edges, rows), scan, guide)
        data, sample = parts.data, parts.sample
        # Ray weights and gaps make streaks in a first step, which only the full steps take out.
        if guide.coarse_steps and data.amplitudes is None:
            problem, earlier = started_coarsely(parts, scan, guide, parts_of)
        else:
            problem, earlier = slab_problem(parts, guide), np.zeros(0)
        end = _run_to_stop(problem, earlier, parts, guide, scan.options.tau, on_step)
        del problem
        image, residual = _crop_to_slab(end.x, slab, scan, parts.A.storage), end.residual
    notices = list(guide.notices)
    if any(cut_off):
        notices.append(_WIDER)
    if end.residuals[-1] > _MOST_RESIDUAL_RISE * min(end.residuals):
        notices.append(_UNSTABLE)
    unit_delta = math.sqrt(max(data.count, 1))
    result = result_of(sample, end, np.array(end.residuals), unit_delta, coupled=False)
    notices = list(dict.fromkeys(notices + diagnosis.diagnose_slice(sample, result, residual)))
    if scan.geometry.is_orbit:  # its rays belong to no one slice, so it counts its share
        gaps = math.ceil(
            sum(data.gaps) * len(slab.slices) / len(overlap(slab.crossed, range(scan.image_shape[0])))
        )
    else:
        gaps = sum(data.gaps[within(slab.slices, slab.rows)])
    return Outcome(image=image, residual=residual, result=result, gaps=gaps, notices=notices)


def _run_to_stop(
    problem: Problem,
    earlier: np.ndarray,
    parts: SlabParts,
    guide: Guide,
    tau: float,
    on_step: Callable[[float], object],
) -> SolveState:
    """The slab's last state, with the residual of only its sample row.

    A given noise level is tested on the slab itself; every other stop is the guide's. `earlier` is how much
    higher the squared residual was in the steps before the problem's start.
    """
    data, shown, subsets, end, cap = parts.data, parts.shown, subsets_of(parts, guide), guide.end, guide.steps
    stop: Discrepancy | Iterations | None = None
    if end.reason == StopReason.ITERATIONS:
        stop = Iterations(guide.steps)
    elif end.reason == StopReason.DISCREPANCY and end.noise_level:
        stop = Discrepancy(end.noise_level * math.sqrt(data.count), tau)
        cap = _MOST_STEPS_RATIO * (guide.steps + 1)
    run = Run(problem, stop, cap, STALL, lambda step: on_step(min(step.n / guide.steps, 1)))
    run.advance()
    # Blurred data may have been fitted, and only some views in each step: report against all measured ones.
    last, squares, residual = run.current, 0.0, np.empty(data.values.shape[1:], np.float32)
    for k, views in enumerate(subsets):
        subset = problem.subset_at(k)
        fitted = last.residual if subset is problem.subset_at(last.n) else subset.residual(last.x)
        for row in range(len(fitted)):
            blurring = subset.data[row, ...] - taken_views(data.values[row, ...], views)
            own = fitted[row, ...] + blurring * (1 if subset.measured is None else subset.measured[row, ...])
            squares += norm(own) ** 2
            if row == shown:
                residual[views] = to_host(own)
    sampled = len(subsets) * np.append(earlier + run.residuals[0] ** 2, np.square(run.residuals))
    norms = np.sqrt(np.maximum(sampled - sampled[-1] + squares, 0))
    residuals = (norm(data.values), *norms.tolist())
    end = dataclasses.replace(end, x=run.current.x, residual=residual, residuals=residuals)
    if isinstance(stop, Discrepancy):
        reason = run.reason if run.reason == StopReason.DISCREPANCY else StopReason.STALLED
        return dataclasses.replace(end, misfits=residuals, threshold=tau * stop.delta, reason=reason)
    return dataclasses.replace(end, misfits=residuals) if stop else end


def _crop_to_slab(x: Array, slab: Slab, scan: Scan, storage: Storage) -> Array:
    """The slab's own slices of `x`, at the size that is returned, on the host or on disk."""
    size, first = scan.setup.size, slab.slices.start - slab.crossed.start
    inner = slice((x.shape[-1] - size) // 2, (x.shape[-1] + size) // 2)
    image = Storage(storage.folder, None).zeros((len(slab.slices), size, size))
    for k in range(len(image)):
        image[k] = to_host(x[first + k, ...][inner, inner])
    return image


def _is_unexpectedly_truncated(sinogram: np.ndarray, fan: Scan, extent: Extent) -> bool:
    """Whether a row shows truncation that the survey did not find."""
    if extent.truncated or fan.options.truncated is not None:
        return False
    return fan.extent_of(sinogram).truncated and contrast_of(sinogram) > FAINT_CONTRAST * fan.summary.contrast
