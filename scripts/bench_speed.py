"""A whole default reconstruction of 8 slices, beside Algotom's CPU filtered backprojection, on all cores."""

from functools import partial

import numpy as np
from algotom.rec.reconstruction import fbp_reconstruction
from common import Case, in_turns, table, timed

import dgm_tomo as dt
from dgm_tomo.ct.problems import SliceData
from dgm_tomo.ct.scan import Scan
from dgm_tomo.ct.settings import Settings
from dgm_tomo.ct.slice_run import SliceRun
from dgm_tomo.ct.survey import survey
from dgm_tomo.prepare.stacks import sample_indices

SLICES = 8


def stack_of(case: Case) -> np.ndarray:
    return np.stack([case.sinogram(seed) for seed in range(SLICES)])


def against_algotom(size: int, views: int) -> list[list[object]]:
    cases = [Case("shepp_logan", size, views, photons) for photons in (1e3, 1e4, 1e5, 1e6)]
    stacks, angles = [stack_of(case) for case in cases], cases[0].angles
    by_angle = np.ascontiguousarray(stacks[0].swapaxes(0, 1))
    theirs, *ours = in_turns(
        lambda: fbp_reconstruction(by_angle, (size - 1) / 2, angles, apply_log=False, gpu=False),
        *(partial(dt.reconstruct, stack, angles) for stack in stacks),
        rounds=2,
    )
    return [
        [f"{size}², {case}", seconds, theirs, seconds / theirs]
        for case, seconds in zip(cases, ours, strict=True)
    ]


def stages(case: Case) -> list[list[object]]:
    """On one core, for each slice, in units of one back projection."""
    stack, geometry = stack_of(case), dt.ParallelBeam(case.angles)
    spent, found = timed(
        survey, list(stack[sample_indices(SLICES)]), geometry, stack.shape, Settings(workers=1)
    )
    totals, scan = {"centre": spent}, Scan(geometry, stack.shape, found.settings)
    for sinogram in stack:
        reading, data = timed(SliceData, scan, sinogram, None, None)
        norms, _ = timed(data.problem, None)
        holding_out, run = timed(SliceRun, data)
        parts = {"projector and norms": reading + norms, "noise measurement": holding_out}
        parts |= {"final run": timed(run.advance)[0], "diagnosis": timed(run.warnings)[0]}
        totals |= {name: totals.get(name, 0) + seconds for name, seconds in parts.items()}
    totals["all"] = sum(totals.values())
    (unit,) = in_turns(lambda: data.grid.projector.adjoint(stack[0]), rounds=9)
    return [
        [name, f"{total / SLICES / unit:.1f}", f"{total / totals['all']:.0%}"]
        for name, total in totals.items()
    ]


if __name__ == "__main__":
    rows = (row for shape in [(1024, 720), (2048, 1500)] for row in against_algotom(*shape))
    table("8 slices | dgm-tomo, s | Algotom, s | ratio", rows)
    table("stage | back projections | share", stages(Case("shepp_logan", 1024, 720, 1e4)))
