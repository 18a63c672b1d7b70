"""Fit the constants of the stop, `StopRule`, to simulated scans. It takes about five minutes on two cores.

    python run.py scripts/fit_stop.py [PENALTY ...]

Each scan is run once blinded and once whole. Any rule's stop can then be read from the two records. The scans
are drawn at random, and are not the scorecard's. A quarter are kept from the fit, to check it.
"""

import dataclasses
import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
from common import PENALTIES, exact, exact_stack, half_turn, in_parallel, problem_data

import phantoms
from dgm_tomo import penalties
from dgm_tomo.model.held_out import Score
from dgm_tomo.model.problem import problem_for
from dgm_tomo.model.tuning import choose_tuning
from dgm_tomo.penalties.description import StopRule
from dgm_tomo.recon.count import Curve, Evidence, best_count
from dgm_tomo.recon.stop import latest_crossing
from dgm_tomo.solver.stopping import Run

SCANS, MOST_STEPS = 144, 100
SLICES = "shepp_logan", "asymmetric", "foam", "grains", "camera", "gravel", "moon", "sparse pores"
STACKS = "grains_3d", "foam_3d", "asymmetric_3d", "smooth texture", "rough texture"
FITTED = "step_cost", "stack_cost", "noise_share", "sparse_share", "least_visible", "band"
STEP_PRICE = 0.05  # dB for each doubling of the count


@dataclass(frozen=True)
class Record:
    """A scan's blinded run, and its whole run's misfit and PSNR at each step."""

    name: str
    scores: list[Score]
    evidence: Evidence
    misfits: np.ndarray
    psnrs: np.ndarray

    def stop(self, rule: StopRule) -> float:
        """The step at which a run under that rule ends."""
        count = best_count(curve := Curve(self.scores), self.evidence, rule)
        threshold, last = curve.misfit_at(count), math.ceil(latest_crossing(count, self.evidence.is_stack))
        if not len(below := np.flatnonzero(self.misfits[1 : last + 1] <= threshold)):
            return last - 1 if self.evidence.is_stack else count
        before, after = self.misfits[below[0] : below[0] + 2]
        return below[0] + (before - threshold) / (before - after)

    def loss(self, stop: float) -> float:
        return self.psnrs.max() - float(np.interp(stop, range(len(self.psnrs)), self.psnrs))


def record(seed: int, penalty: str) -> Record:
    """The record of a random scan. Every third is a stack, and half have a detector that blurs."""
    random = np.random.default_rng([seed, 7])
    views, photons = int(random.choice([24, 40, 70, 140, 320])), 10 ** random.uniform(2.5, 6)
    if seed % 3:
        name, size = str(random.choice(SLICES)), int(random.choice([144, 240]))
        if seed % 5 == 0:  # wide, with many views and much noise
            name, size, views, photons = SLICES[seed % 4], 512, 400, 10 * photons**0.5
        truth, integrals = (part[None] for part in exact(name, size, views))
    else:
        name = str(random.choice(STACKS))
        truth, integrals = exact_stack(name, 112, views, rows=9, planes=3)
    instrument = phantoms.IDEAL
    if seed % 2:  # with no flicker, which a run mends first
        before, after = random.uniform(0.3, 1.5) * np.sqrt(random.dirichlet([0.5, 0.5]))
        flaws = {"blur_before": before, "blur_after": after, "flicker": 0, "fringes": 0}
        instrument = dataclasses.replace(phantoms.Instrument.drawn(seed), **flaws)
    blur = 0.95 * math.hypot(instrument.blur_before, instrument.blur_after)
    if blur < 0.5:  # the survey would find none, and strong stripes would be mended
        blur, instrument = 0, dataclasses.replace(instrument, gain_drift=0)
    data = problem_data(instrument.measured(integrals, photons, seed=seed), half_turn(views), penalty, blur)
    tuning, inner = choose_tuning(data), np.s_[2:-2] if data.is_stack else np.s_[:]
    problem = problem_for(data, tuning)

    psnrs, whole = list[float](), Run(problem, None, MOST_STEPS)
    while True:
        images = whole.current.x if data.is_stack else [whole.current.x]
        psnrs.append(phantoms.psnr(np.array(list(map(data.scan.cropped, images)))[inner], truth[inner]))
        if whole.reason or whole.current.n > 2.5 * np.argmax(psnrs) + 12:
            break
        whole.advance(1)
    scores = list(data.held_out.scores(problem, data.power, whole.current.n))
    label = f"{name}, {views} views, {photons:.0f} photons, blur {blur:.1f}"
    return Record(label, scores, Evidence.of(data, tuning.ramp), np.array(whole.misfits), np.array(psnrs))


def price(records: list[Record], rule: StopRule) -> float:
    """The root mean square loss in dB, which weighs the worst cases, plus the price of the steps."""
    stops = np.array([each.stop(rule) for each in records])
    losses = list(map(Record.loss, records, stops))
    return float(np.sqrt(np.mean(np.square(losses))) + STEP_PRICE * np.mean(np.log2(stops + 1)))


def fitted(records: list[Record], rule: StopRule) -> StopRule:
    """The rule after a search along each constant in turn, in ever smaller steps."""
    least = price(records, rule)
    for factor in 2, 2, 2, 1.4, 1.4:
        for name in FITTED:
            for way in factor, 1 / factor:
                change: dict[str, Any] = {name: float(f"{getattr(rule, name) * way:.2g}")}
                rival = dataclasses.replace(rule, **change)
                if (own := price(records, rival)) < least - 0.002:
                    rule, least = rival, own
                    break
    return rule


def describe(records: list[Record], rule: StopRule) -> str:
    losses = [each.loss(each.stop(rule)) for each in records]
    return f"mean loss {np.mean(losses):.2f} dB, worst {max(losses):.2f} ({records[np.argmax(losses)].name})"


def main(names: list[str]) -> None:
    for penalty in names or PENALTIES:
        records = in_parallel(record, range(SCANS), [penalty] * SCANS)
        training, checking = records[: 3 * SCANS // 4], records[3 * SCANS // 4 :]
        present = penalties.describe(penalty).stop_rule
        for label, rule in ("present", present), ("fitted", fitted(training, present)):
            print(f"{penalty}, {label}:", {name: getattr(rule, name) for name in FITTED})
            print("  in the fit:", describe(training, rule))
            print("  kept from it:", describe(checking, rule))


if __name__ == "__main__":
    main(sys.argv[1:])
