"""TV's inner solvers: how far each leaves the image from a converged one's, and its time for a call."""

import dataclasses
import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
from common import Case, in_turns, table

import dgm_tomo as dt
from dgm_tomo.model.data import prepare_data
from dgm_tomo.model.problem import problem_for
from dgm_tomo.model.scan import Scan
from dgm_tomo.model.tuning import choose_tuning
from dgm_tomo.options import Options
from dgm_tomo.solver.iteration import Problem, iterate
from dgm_tomo.solver.penalties import fresh_primal
from dgm_tomo.solver.total_variation import LineSolvedTV
from phantoms import psnr


def best(problem: Problem, truth: np.ndarray) -> float:
    scores: list[float] = []
    for step in iterate(problem):
        scores.append(psnr(step.x, truth))
        if step.n > 1.2 * np.argmax(scores) + 4:
            break
    return max(scores)


def rows(cases: list[Case]) -> Iterator[list[object]]:
    for case in cases:
        sinogram, settings = case.sinogram(), Options("tv", center=(case.size - 1) / 2, size=case.size)
        data = prepare_data(Scan(dt.ParallelBeam(case.angles), sinogram.shape, settings), 0, sinogram)
        problem = problem_for(data, choose_tuning(data))
        lines = problem.penalty
        assert isinstance(lines, LineSolvedTV)
        projection = dt.TotalVariation(lines.weight, lines.constraint)
        converged = dataclasses.replace(lines, line_steps=40, reach=3.0)
        limit, *reached = (
            best(dataclasses.replace(problem, penalty=penalty), case.truth)
            for penalty in (converged, projection, lines)
        )
        xi = np.float32(case.truth + np.random.default_rng(0).normal(0, 0.1, case.truth.shape))
        calls = [partial(fresh_primal(penalty), xi) for penalty in (projection, lines)]
        before, now = in_turns(*calls, rounds=15)
        yield [f"{case.size}², {case}", *(limit - score for score in reached), now / before]


if __name__ == "__main__":
    shapes, doses = [(256, 180), (2048, 1500)], [("shepp_logan", 1e4), ("foam", 1e3)]
    cases = [Case(name, *shape, photons) for shape, (name, photons) in itertools.product(shapes, doses)]
    table(
        "dB behind a converged solver | gradient projection | along lines | time of the latter", rows(cases)
    )
