"""The guide of a helix, a leaning axis or any other orbit in which no row is a fan-beam scan.

The filter comes from a few rows' spectra, as ever. The step, the penalty's weight and the stop are measured
on one real slab, in its own geometry.
"""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from ..model.coupling import changes_along
from ..model.data import ProblemData, stack_slices
from ..model.detector import Blur, Sharpening
from ..model.grid import LANCZOS_STEPS, NORM_MARGIN
from ..model.held_out import HeldOutViews
from ..model.problem import ROUGH_STEPS
from ..model.scan import Extent, Scan
from ..model.start import constraint_of, run_steps
from ..model.tuning import choose_tuning, noise_model_for
from ..penalties.description import Ingredients
from ..prepare.air import pixel_noise
from ..prepare.stacks import sample_indices
from ..projectors import devices
from ..recon.count import Curve, Evidence, best_count
from ..recon.stop import STALL, SolveState, latest_crossing
from ..solver.arrays import to_host
from ..solver.iteration import Iterate, Problem
from ..solver.steps import squared_norm
from ..solver.stopping import DEFAULT_TAU, Discrepancy, Run, StopReason
from ..threads import Executor
from .guide import Guide, in_whole_steps
from .problem import SlabParts, SolverRow, slab_parts, slab_problem, slab_weighting
from .slabs import Slab, within

GUIDE_SLICES = 8  # that the slab delivers
_SCORED_ROWS = 24  # neighbouring ones, in which the held-out views are predicted
_WEIGHED_SLICES = 16  # of the rough image, whose values set the penalty's weight


def guide_from_slab(
    slab: Slab,
    rows: Iterable[SolverRow],
    fans: Sequence[ProblemData],
    scan: Scan,
    extent: Extent,
    scratch: Path | None,
    executor: Executor,
) -> Guide:
    """The guide from solving `slab`, given its `rows`. `fans` are a few of those, as fan-beam slices."""
    fans = [dataclasses.replace(data, extent=extent) for data in fans]
    stack, options, gpu = stack_slices(fans, changes_along(fans)), scan.options, scan.gpu_for(0)
    tuning = dataclasses.replace(
        choose_tuning(stack, has_noise_level=bool(options.noise_level)), amplitudes=None
    )
    guide = Guide(
        row=slab.slices[len(slab.slices) // 2],
        extent=extent,
        tuning=tuning,
        noise=noise_model_for(stack),
        noise_power=stack.noise,
        max_weight=1.0 if stack.weights is None else float(stack.weights.max()),
        steps=options.iterations or 1,
        subsets=None,
        end=SolveState(
            tuning, None, None, "a slab's first step is not the method's", reason=StopReason.ITERATIONS
        ),
        notices=[],
    )
    with devices.using(gpu):
        parts = slab_parts(slab, rows, scan, guide, scratch, gpu, executor)
        guide = _retuned(guide, squared_norm=_squared_norm(parts, guide))
        if tuning.penalty_weight is None and scan.penalty.takes_weight:
            guide = _retuned(guide, penalty_weight=_penalty_weight(parts, guide))
        return guide if options.iterations else _with_stop(parts, guide, stack)


def _retuned(guide: Guide, **changes: float | None) -> Guide:
    return dataclasses.replace(guide, tuning=dataclasses.replace(guide.tuning, **changes))  # type: ignore[arg-type]


def _squared_norm(parts: SlabParts, guide: Guide) -> float:
    """‖A*PA‖ without the rays' own weights, which other slabs may lack."""
    A, random = parts.A, np.random.default_rng(0)
    start = A.storage.zeros(A.image_shape)
    for k in range(len(start)):
        # Rows that differ are damped, so the top eigenvector changes slowly along the axis.
        if k % _SCORED_ROWS == 0:
            image = A.storage.upload(random.standard_normal(A.image_shape[1:]) + 0.1)
        start[k] = image
    plain = dataclasses.replace(parts, data=dataclasses.replace(parts.data, amplitudes=None))
    return NORM_MARGIN * squared_norm(
        A, start, slab_weighting(plain, np.arange(A.data_shape[1]), guide), LANCZOS_STEPS
    )


def _penalty_weight(parts: SlabParts, guide: Guide) -> float | None:
    """The weight that the penalty chooses from a few steps without it."""
    slab, ramp = parts.A.slab, guide.tuning.ramp
    assert ramp

    def rough_image() -> np.ndarray:
        x = run_steps(slab_problem(parts, guide, only_bounds=True), ROUGH_STEPS).current.x
        first = within(slab.slices, slab.crossed).start
        return np.array(
            [to_host(x[first + k, ...]) for k in sample_indices(len(slab.slices), _WEIGHED_SLICES)]
        )

    given = Ingredients(
        constraint_of(parts.sample), None, rough_image, knee=ramp.knee, hurries=guide.tuning.hurries
    )
    return getattr(parts.sample.scan.penalty.build(given), "weight", None)


def _with_stop(parts: SlabParts, guide: Guide, stack: ProblemData) -> Guide:
    """The guide with the steps at which the slab reaches a given noise level, or the held-out views' τδ."""
    options, held_out = stack.scan.options, _held_out_views(parts, guide)
    level, reason = options.noise_level, None
    if level or not held_out.possible:
        level = level or max(pixel_noise(stack.sinogram[0]), 1e-3 * math.sqrt(stack.power.mean()))
        end = dataclasses.replace(guide.end, noise_level=level, reason=StopReason.DISCREPANCY)
        problem = slab_problem(parts, given := dataclasses.replace(guide, end=end))
        run = Run(problem, Discrepancy(level * math.sqrt(parts.data.count), options.tau), options.cap, STALL)
        run.advance()
        if run.reason != StopReason.STALLED or not held_out.possible:
            end = dataclasses.replace(end, reason=run.reason, misfits=tuple(run.residuals))
            return dataclasses.replace(given, steps=run.current.n, end=end)
        del problem, run
        reason = StopReason.STALLED

    count, delta = _calibration(parts, guide, stack, held_out)
    threshold = options.tau * delta
    run = Run(
        slab_problem(parts, guide), None, min(math.ceil(latest_crossing(count, is_stack=True)), options.cap)
    )
    while run.misfits[-1] > threshold and not run.reason and count < options.cap:
        run.advance(1)
    misfits, found = (
        tuple(run.misfits),
        StopReason.HELD_OUT if count < options.cap else StopReason.MAX_ITERATIONS,
    )
    if misfits[-1] <= threshold and count < options.cap:
        count, found = (
            1 + float(np.interp(-threshold, np.negative(misfits), range(len(misfits)))),
            StopReason.DISCREPANCY,
        )
    steps, shortening = in_whole_steps(count, 1, options)
    end = dataclasses.replace(
        guide.end, threshold=threshold, noise_level=level, misfits=misfits, reason=reason or found
    )
    return dataclasses.replace(
        _retuned(guide, squared_norm=guide.tuning.squared_norm * shortening), steps=steps, end=end
    )


def _held_out_views(parts: SlabParts, guide: Guide) -> HeldOutViews:
    """Views to hold out, among those that see the slab's middle. The others see mostly its halo."""
    A, usable = parts.A, np.zeros(parts.A.data_shape[1], bool)
    seeing = A.setup.reach(0).views_of(range(guide.row, guide.row + 1))
    usable[seeing.start : seeing.stop] = True
    return HeldOutViews(parts.sample.scan.coverage, usable & parts.sample.usable_views)


def _calibration(
    parts: SlabParts, guide: Guide, stack: ProblemData, held_out: HeldOutViews
) -> tuple[float, float]:
    """The count at which a run without the held-out views predicts them best, and δ."""
    scan, kept = stack.scan, held_out.kept
    blind = slab_problem(parts, dataclasses.replace(guide, subsets=[kept]))
    watching = slab_problem(parts, dataclasses.replace(guide, subsets=[held_out.watched]), only_residual=True)
    count = min(_SCORED_ROWS, len(parts.A.slab.rows))
    first = int(np.argmax(np.convolve(parts.data.details, np.ones(count), "valid")))

    def residual_of(step: Iterate) -> np.ndarray:
        return to_host(watching.residual(step.x)[first : first + count, ...])

    # The scores are sharpened as in a run, but the stripes are not known for these rows alone.
    weighting = Sharpening(watching.weighting, Blur(scan.detector.blur), np.zeros(1))
    scored: Problem = dataclasses.replace(watching, weighting=weighting) if scan.detector.blur else watching
    scores = held_out.scores_of(
        Run(blind, None, scan.options.cap),
        residual_of,
        scored,
        stack.power,
        len(kept) / parts.A.data_shape[1],
    )
    curve, evidence = Curve(scores), Evidence.of(stack, guide.tuning.ramp)
    best = best_count(curve, dataclasses.replace(evidence, unseen=held_out.unseen), scan.penalty.stop_rule)
    return 1 + best, curve.misfit_at(best) / DEFAULT_TAU  # a slab begins with a step taken
