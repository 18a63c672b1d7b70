"""The judge: which explanations of a scan's misfit the data support.

An explanation is fitted to some rows, and scored on others. It must lower the misfit by more than the score's
own scatter, and by more than it leaves unexplained. Of those that do, the simplest wins, unless another beats
it in the same way.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ...geometry.beams import beam_in_pixels
from ...prepare.center import centers_of
from ..evidence import EXCESS, SECTORS, SIGMAS, SLIGHT_MISFIT
from ..sampled import SampledRows
from .explanations import CENTER, ROUGH_BINS, Explanation, explanations_for, fixed_alternatives
from .fit import Account, fit_sizes
from .score import BinnedRows, Deviation, Probe, Trial

_MODEL_ERROR = 0.15  # the share of the noise that counts as unexplained, as it is known no better
_PART = 0.25  # of what is left: the gain from which an explanation may be one of several
_LEAST_MENDED, _LEAST_NAMED = 0.2, 0.75  # pixels, from which a fault matters
_THIN_BLUR, _MOST_BLUR = 0.8, 6  # in rows; with less, the noise would depend on where a row is taken
_MOST_NOISE = 0.05  # of the data's power: more may be a jitter that is too large to show as one


@dataclass(frozen=True)
class Comparison:
    """By how much one account lowers the misfit of another, in the views that it changes."""

    gain: float
    scatter: float  # of the gain
    left: float  # the misfit that remains, beyond the noise

    @property
    def share(self) -> float:
        """The gain over what is left."""
        return self.gain / (self.left or 1)

    def holds(self, share: float = 1, sigmas: float = SIGMAS) -> bool:
        """Whether the gain is beyond chance, and at least that `share` of what is left."""
        return self.gain > sigmas * self.scatter and self.share > share


@dataclass(frozen=True)
class Verdict:
    """What the data support."""

    account: Account
    center: float | None = None  # if they contradict the one in use
    doubtful: Account | None = None  # with a fault that explains much of the misfit, but not most


def judge(sampled: SampledRows, given: Deviation) -> Verdict:
    """The verdict on a scan, from rough scales to fine ones: a fault shows best near its own size.

    So a slight misfit needs only the finest.
    """
    found, scales = sampled.found_center, _scales(sampled)
    store = BinnedRows(sampled, [sampled.coarse_pilot.bins.count, *scales])
    thin = Trial(sampled, sampled.coarse_pilot, _THIN_BLUR, store)
    account = Account(given).resized({CENTER.name: 0.0 if found is None else found - sampled.center})
    if not _has_excess(thin, account, SLIGHT_MISFIT**2):
        scales = scales[-1:] if _has_excess(thin, account) else []
    trials, doubtful = [_trial(sampled, count, store) for count in scales], None
    for trial in trials:
        # A cause ends the search, so one that is small for this scale is left to the next.
        least = 0 if trial is trials[-1] else trial.pilot.bins.width / 2
        account = fit_sizes(trial, trial.fitted_rows, account)
        while _has_excess(trial, account) and (better := _extend(trial, account)):
            account = better
        account, doubtful = _prune(trial, account, least)
        if account.causes:
            return Verdict(account)
    if len(account.explanations) > 1:
        account = fit_sizes(trials[-1], trials[-1].rows, account)
    if rival := _best_alternative(thin, account):
        return Verdict(rival)
    offset, centred = account.sizes[CENTER.name], account.resized({CENTER.name: 0.0})
    # A round object's offset looks like stripes to the score, but not to the rows' symmetry.
    is_symmetric = found is not None and abs(sampled.center + offset - found) < abs(offset) / 2 - _LEAST_NAMED
    is_off = is_symmetric or (abs(offset) > _LEAST_NAMED and compare(thin, centred, account).holds())
    return Verdict(account, round(float(sampled.center + offset), 2) if is_off else None, doubtful)


def _best_alternative(trial: Trial, account: Account) -> Account | None:
    """The account with the best explanation that has nothing to fit, and so need not explain most."""
    best, most = None, 0.0
    for each in fixed_alternatives(trial):
        if each.name not in account.sizes and abs(each.guesses[0]) > _LEAST_NAMED:
            found = compare(trial, account, rival := account.plus(each, each.guesses[0]), is_fitted=False)
            # If it were wrong it would lose about as much as it gains, which doubles the margin.
            if found.holds(_PART**2, SIGMAS / 2) and found.gain > most:
                best, most = rival, found.gain
    return best


def _scales(sampled: SampledRows) -> list[int]:
    """The numbers of bins, from the roughest scale to the finest."""
    finest = sampled.fine_bins
    counts = np.geomspace(finest, ROUGH_BINS, max(round(np.log(finest / ROUGH_BINS)), 0) + 1)
    return [round(count) for count in counts[::-1]]


def _trial(sampled: SampledRows, bin_count: int, store: BinnedRows) -> Trial:
    pilot, most = sampled.pilot(bin_count), min(sampled.shape[0] / 8, _MOST_BLUR)
    return Trial(sampled, pilot, max(min(pilot.bins.width / 2, most), _THIN_BLUR), store)


def compare(trial: Trial, old: Account, new: Account, is_fitted: bool = True) -> Comparison:
    """The comparison of two accounts, on rows that the new one was not fitted to."""
    probes = trial.probes(trial.scored_rows if is_fitted else trial.rows, new.deviation)
    before, after = old.residuals(probes), new.residuals(probes)
    if not is_fitted:  # so small a gain counts that it matters how resampling changes the noise
        before *= math.sqrt(_noise(probes, after) / _noise(probes, before))
    changes, misfits = (np.sum(each**2, axis=(0, 2)) for each in (before - after, after))
    weights = changes / (changes.max() or 1)
    noise = np.minimum(_noise(probes, after), misfits)
    return Comparison(
        gain=float(weights @ (np.sum(before**2, axis=(0, 2)) - misfits)),
        scatter=2 * float(np.linalg.norm(weights * np.sum((before - after) * after, axis=2))),
        left=float(weights @ (misfits - (1 - _MODEL_ERROR) * noise + sum(p.own_error for p in probes))),
    )


def _noise(probes: list[Probe], residuals: np.ndarray) -> float:
    return sum(map(Probe.noise, probes, residuals), 1e-300)


def _has_excess(trial: Trial, account: Account, allowed: float = 0) -> bool:
    """Whether the misfit is above the noise and an `allowed` share of the data, in all views or in a run.

    Jitter is not noise.
    """
    probes = trial.probes(trial.rows, account.deviation)
    residuals, noise = account.residuals(probes), 1e-300
    for probe, residual in zip(probes, residuals, strict=True):
        for way in "across", "along":
            slope = probe.fit.signal(trial.slope(probe.row, account.deviation, way)).astype(float)
            shifts = np.sum(slope * residual, axis=1) / (np.sum(slope**2, axis=1) + 1e-300)
            residual = residual - slope * shifts[:, None]
        noise += min(probe.noise(residual), _MOST_NOISE * probe.power) + probe.own_error
        noise += allowed * probe.power
    excess = np.sum(residuals**2, axis=(0, 2))[np.argsort(trial.pilot.angles)] / noise
    worst = max(part.mean() for part in np.array_split(excess, min(SECTORS, len(excess) // 2)))
    return bool(excess.mean() > EXCESS or worst > EXCESS**2)


def _extend(trial: Trial, account: Account) -> Account | None:
    """The account with the one more explanation that wins, or None if none is worth adding."""
    # Beside another fault, a beam that merely tests less is too easily taken for the rest of the misfit.
    is_first, winner = len(account.explanations) == 1, None
    untried = [
        each
        for each in explanations_for(trial)
        if each.name not in account.sizes
        if is_first or each.correction or not (each.moves_beam or account.causes)
    ]
    for _, equals in itertools.groupby(sorted(untried, key=_complexity), _complexity):
        rivals = [rival for each in equals if (rival := _propose(trial, account, each))]
        best = max(rivals, key=lambda rival: compare(trial, account, rival).share, default=None)
        if best and (winner is None or compare(trial, winner, best).holds()):
            winner = best
            if not _has_excess(trial, winner):  # nothing is left for a rival to explain
                break
    return winner


def _complexity(explanation: Explanation) -> tuple[bool, bool]:
    return explanation.moves_beam, explanation.per_view


def _propose(trial: Trial, account: Account, explanation: Explanation) -> Account | None:
    """The account with that explanation added and fitted, if it explains a good part of the misfit."""
    starts = [account.plus(explanation, size) for size in explanation.guesses]
    if explanation.moves_beam:  # in another beam, the axis is elsewhere too
        starts = [_recentred(trial.sampled, start) for start in starts]
    if not explanation.is_fixed:
        starts.append(fit_sizes(trial, trial.fitted_rows, account.plus(explanation), rounds=1))
    start = max(starts, key=lambda start: compare(trial, account, start).share)
    if (found := compare(trial, account, start)).gain <= found.scatter or found.share < _PART / 2:
        return None
    rival = fit_sizes(trial, trial.fitted_rows, start)
    needed = explanation.needs if explanation.moves_beam else _PART
    is_sensible = _LEAST_MENDED < rival.pixels(explanation) < explanation.limit
    if not (is_sensible and compare(trial, account, rival).holds(needed)):
        return None
    if explanation.moves_beam and explanation.limit == math.inf:
        # A gap in the angles hides whatever disagreed across it. The data must show how wide it is.
        beyond = rival.resized({explanation.name: 1.5 * rival.sizes[explanation.name]})
        return rival if compare(trial, beyond, rival).holds(1 / 2) else None
    return rival


def _recentred(sampled: SampledRows, account: Account) -> Account:
    """The account with the centre that the richest row shows in its beam, if any."""
    beam = beam_in_pixels(*account.deviation.beam(sampled.geometry.angles, sampled.geometry.source_in_voxels))
    (found,) = centers_of([sampled.sinograms[sampled.richest_row]], beam)
    return account if found is None else account.resized({CENTER.name: found - sampled.center})


def _prune(trial: Trial, account: Account, least: float) -> tuple[Account, Account | None]:
    """The account without what is too small or explains less than is left, and any that is in doubt.

    Less is asked of a correction whose one size leaves no excess at all. So it is of one that the user named,
    but only at the finest scale, where `least` is 0: naming then mends just what was in doubt.
    """
    for explanation in reversed(account.explanations[1:]):
        without = fit_sizes(trial, trial.fitted_rows, account.minus(explanation), rounds=2)
        found, size = compare(trial, without, account), account.sizes[explanation.name]
        smallest = max(least, _LEAST_NAMED) if explanation.warning(size) else _LEAST_MENDED
        is_named = not least and explanation.correction in trial.sampled.options.corrections.named
        is_simple = explanation.correction and not explanation.per_view
        settles = is_simple and _has_excess(trial, without) and not _has_excess(trial, account)
        needed = _PART if is_named or settles else explanation.needs
        if account.pixels(explanation) <= smallest or not found.holds(needed):
            rest, doubtful = _prune(trial, without, least)
            if explanation.correction and account.pixels(explanation) > 1 and found.holds(needed / 2):
                doubtful = without.plus(explanation, size)
            return rest, doubtful
    return account, None
