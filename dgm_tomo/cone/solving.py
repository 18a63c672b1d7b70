"""One slab from its rows to its slices."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from ..errors import Notice
from ..model.data import prepare_data
from ..model.scan import Extent, Scan
from ..prepare.air import FAINT_CONTRAST, contrast_of
from ..prepare.stacks import sample_indices
from ..projectors import devices
from ..recon import diagnosis
from ..recon.outcome import Outcome, result_of
from ..recon.stop import STALL, SolveState
from ..solver.arrays import Array, norm, to_host
from ..solver.iteration import Problem
from ..solver.stopping import Discrepancy, Iterations, Run, StopReason
from ..threads import Executor, in_turn
from .guide import Guide, fan_of
from .pieces import PiecewiseProjector, Storage
from .problem import SlabData, SolverRow, gather_rows, slab_problem
from .slabs import Slab, setup_of, within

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
    executor: Executor,
    on_step: Callable[[float], object],
) -> Outcome:
    """The outcome of solving one slab from its `rows`. A paged slab's image is paged too, in `scratch`.

    `on_step` is told the share of the steps that are done.
    """
    gpu, fan = scan.gpu_for(slab.slices.start), fan_of(scan)
    storage, setup = Storage(scratch if slab.paged else None, gpu), setup_of(scan, guide.extent)
    A = PiecewiseProjector(
        setup, slab, storage, backend=scan.backend, threads=scan.cores, gpu=gpu, watch=executor.watch
    )
    shown = int(np.clip(guide.row, slab.slices[0], slab.slices[-1])) - slab.rows.start
    with devices.using(gpu):
        data = gather_rows(rows, A.data_shape, storage, guide.noise, guide.max_weight)
        sample = prepare_data(fan, slab.slices.start, to_host(data.values[shown, ...]))
        sample = dataclasses.replace(sample, extent=guide.extent)
        problem = slab_problem(data, A, sample, guide, executor.share_out if gpu is None else in_turn)
        end = _run_to_stop(problem, data, guide, scan.options.tau, on_step)
        del problem
        image, residual = _crop_to_slab(end.x, slab, scan, storage), to_host(end.residual[shown, ...]).copy()
        notices = list(guide.notices)
        if _has_unexpected_truncation(data, fan, guide.extent):
            notices.append(_WIDER)
    if end.residuals[-1] > _MOST_RESIDUAL_RISE * min(end.residuals):
        notices.append(_UNSTABLE)
    unit_delta = math.sqrt(max(data.count, 1))
    result = result_of(sample, end, np.array(end.residuals), unit_delta, coupled=False)
    notices = list(dict.fromkeys(notices + diagnosis.diagnose_slice(sample, result, residual)))
    gaps = sum(data.gaps[within(slab.slices, slab.rows)])
    return Outcome(image=image, residual=residual, result=result, gaps=gaps, notices=notices)


def _run_to_stop(
    problem: Problem, data: SlabData, guide: Guide, tau: float, on_step: Callable[[float], object]
) -> SolveState:
    """The slab's last state. A given noise level is tested on the slab itself; every other stop is the
    guide's.
    """
    end, cap = guide.end, guide.steps
    stop: Discrepancy | Iterations | None = None
    if end.reason == StopReason.ITERATIONS:
        stop = Iterations(guide.steps)
    elif end.reason == StopReason.DISCREPANCY and end.noise_level:
        stop = Discrepancy(end.noise_level * math.sqrt(data.count), tau)
        cap = _MOST_STEPS_RATIO * (guide.steps + 1)
    run = Run(problem, stop, cap, STALL, lambda step: on_step(min(step.n / guide.steps, 1)))
    run.advance()
    residual, norms = run.current.residual, np.array(run.residuals)
    if problem.data is not data.values:  # blurred data were fitted: report against the measured ones
        residual = residual + (problem.data - data.values) * (1 if data.measured is None else data.measured)
        norms = np.sqrt(np.maximum(norms**2 - norms[-1] ** 2 + norm(residual) ** 2, 0))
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
        image[k] = to_host(x[first + k, ...])[inner, inner]
    return image


def _has_unexpected_truncation(data: SlabData, fan: Scan, extent: Extent) -> bool:
    """Whether a sample of the slab's rows shows truncation that the survey did not find."""
    if extent.truncated or fan.options.truncated is not None:
        return False
    rows = (to_host(data.values[row, ...]) for row in sample_indices(len(data.gaps), _CHECKED_ROWS))
    return any(
        fan.extent_of(row).truncated and contrast_of(row) > FAINT_CONTRAST * fan.summary.contrast
        for row in rows
    )
