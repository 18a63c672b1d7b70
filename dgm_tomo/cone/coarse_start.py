"""A slab's early steps, taken on voxels twice as wide, at an eighth of their cost.

What those voxels cannot hold is almost linear in the data until then, so one filtered back projection gives
it. The coarse run replaces the lower frequencies of that, where the bounds and the cone's geometry matter.
The last steps are on the full grid.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from ..model.scan import Scan
from ..model.weighting import Ramp
from ..prepare import spectrum
from ..prepare.resampling import LANCZOS_REACH
from ..solver.arrays import Array, to_host
from ..solver.iteration import Problem
from ..solver.stopping import Run
from .guide import Guide
from .problem import SlabParts, SolverRow, slab_problem
from .slabs import Slab

_BAND = 0.8  # of the coarse grid's Nyquist frequency, up to which its image is taken
_BAND_FALLOFF = 8  # the power by which its share falls beyond that

PartsOf = Callable[[Slab, Iterable[SolverRow], Scan, Guide], SlabParts]


class _CoarseRamp(Ramp):
    """The full grid's filter on half the columns. It rises to make up for the blur of the wide voxels."""

    def damping(self, f: Any) -> Any:
        # Two boxes of one pixel, projected and back projected, have a gain of 1 − 1.6 f² to second order.
        return (1 + 1.25 * f**2) / (1 + (f / self.knee) ** self.falloff)


def started_coarsely(
    parts: SlabParts, scan: Scan, guide: Guide, parts_of: PartsOf
) -> tuple[Problem, np.ndarray]:
    """The slab's problem after the guide's `coarse_steps`, and by how much each earlier step's squared
    residual exceeds that of the last.
    """
    slab, steps = parts.A.slab, guide.coarse_steps
    small_guide, small_slab = _halved_guide(guide), _halved_slab(slab)
    small = parts_of(small_slab, _binned_rows(parts, small_slab.rows), _halved_scan(scan), small_guide)
    run = Run(
        dataclasses.replace(slab_problem(small, small_guide, is_binned=True), shows_xi=True), None, steps
    )
    run.advance()
    coarse_xi, squares = run.current.xi, 4 * np.square(run.residuals)  # a bin stands for four pixels
    del small, run
    problem = slab_problem(parts, guide, steps_taken=steps)
    _replace_lower_band(problem.start, coarse_xi, parts, small_slab.crossed)
    return problem, squares[:-1] - squares[-1]


def _halved_scan(scan: Scan) -> Scan:
    setup, (rows, views, columns) = scan.setup, scan.setup.data_shape
    beam = scan.geometry.with_middle_row(setup.middle_row).binned(2)
    center = min((setup.center + 0.5) / 2 - 0.5, columns // 2 - 0.5)
    options = dataclasses.replace(scan.options, center=center, size=math.ceil(setup.size / 2))
    detector = dataclasses.replace(scan.detector, blur=scan.detector.blur / 2)
    return Scan(beam, (rows // 2, views, columns // 2), options, detector=detector)


def _halved_slab(slab: Slab) -> Slab:
    """The slab in pairs of slices and of rows. They count from the scan's first, so all slabs agree."""
    slices, crossed = (range(own.start // 2, math.ceil(own.stop / 2)) for own in (slab.slices, slab.crossed))
    rows = range(math.ceil(slab.rows.start / 2), slab.rows.stop // 2)
    return dataclasses.replace(slab, slices=slices, rows=rows, crossed=crossed)


def _halved_guide(guide: Guide) -> Guide:
    tuning, ramp, columns = guide.tuning, guide.tuning.ramp, guide.tuning.columns // 2
    assert ramp
    ramp = _CoarseRamp(columns, 2 * ramp.knee, ramp.falloff)
    return dataclasses.replace(
        guide,
        row=guide.row // 2,
        extent=dataclasses.replace(guide.extent, size=math.ceil(guide.extent.size / 2)),
        tuning=dataclasses.replace(tuning, columns=columns, ramp=ramp, squared_norm=4 * tuning.squared_norm),
        noise_power=guide.noise_power[:columns] / 4,
    )


def _binned_rows(parts: SlabParts, pairs: range) -> Iterator[SolverRow]:
    """Yield the means of 2 × 2 pixels in those pairs of rows."""
    for pair in pairs:
        first = 2 * pair - parts.A.slab.rows.start
        both = to_host(parts.data.values[first, ...] + parts.data.values[first + 1, ...])
        yield (both[:, :-1:2] + both[:, 1::2]) / 4, None, 0


def _replace_lower_band(xi: Array, coarse_xi: Array, parts: SlabParts, pairs: range) -> None:
    """Give the full grid's ξ the lower frequencies of the coarse grid's, which has those `pairs` of slices.

    The coarse one is overwritten with the spectra of their difference.
    """
    crossed, size, count = parts.A.slab.crossed, xi.shape[-1], coarse_xi.shape[-1]
    f, places = np.arange(count) / count, (np.arange(size) - (size - 1) / 2 + count) / 2
    # The coarse grid's orthonormal cosines, at its own voxels and at the full grid's.
    own_waves = spectrum.from_cosines(np.eye(count))
    waves = np.sqrt(np.where(f, 2, 1) / count)[:, None] * np.cos(np.pi * np.outer(f, places))
    means = waves * np.cos(np.pi / 4 * f)[:, None] / 2  # of two voxels: the spectrum of a coarse one
    means[:, [0, -1]] *= 1 + count - size / 2  # an odd grid ends half a voxel early
    shares = 1 / (1 + (np.hypot(f[:, None], f) / _BAND) ** _BAND_FALLOFF)
    own_waves, waves, means, shares, inside = map(
        parts.A.storage.upload, (own_waves, waves, means, shares, parts.A.setup.inside)
    )

    def find_difference(k: int) -> None:
        low, high = (min(max(2 * pairs[k] + half - crossed.start, 0), len(crossed) - 1) for half in (0, 1))
        fine = means @ ((xi[low, ...] + xi[high, ...]) / 2) @ means.T
        coarse_xi[k, ...] = (own_waves @ coarse_xi[k, ...] @ own_waves.T - fine) * shares

    def add_difference(k: int) -> None:
        place = (crossed[k] + 0.5) / 2 - 0.5 - pairs.start
        near = math.floor(place) + np.arange(1 - LANCZOS_REACH, LANCZOS_REACH + 1)
        taps = np.sinc(_BAND * (near - place)) * np.sinc((near - place) / LANCZOS_REACH)
        pairs_and_taps = zip(near.clip(0, len(pairs) - 1).tolist(), (taps / taps.sum()).tolist(), strict=True)
        first, *others = (coarse_xi[pair, ...] * tap for pair, tap in pairs_and_taps)
        xi[k, ...] = xi[k, ...] + waves.T @ sum(others, first) @ waves * inside

    parts.run_tasks(find_difference, len(pairs))
    parts.run_tasks(add_difference, len(crossed))
