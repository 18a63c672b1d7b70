"""Accounts of a scan's misfit, and the fit of their sizes."""

import dataclasses
import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...errors import Notice
from .explanations import CENTER, Explanation
from .score import Deviation, Probe, Trial

_ROUNDS = 6  # of Gauss-Newton, and the steps of the least squares within each
_LEAST_GAIN = 0.05  # the share of the misfit that a round must remove, for another to follow
_SLOW_BOOST, _SLOW_HALF_WAVES = 4, 6  # the extra gain of slow drifts, and the cosine at which it is halved


@dataclass(frozen=True, eq=False)
class Account:
    """Some explanations with their sizes, on top of what the user gave. The centre is always the first."""

    given: Deviation
    sizes: dict[str, Any] = field(default_factory=lambda: {CENTER.name: 0.0})
    explanations: tuple[Explanation, ...] = (CENTER,)

    @functools.cached_property
    def deviation(self) -> Deviation:
        return sum((each.deviation(self.sizes[each.name]) for each in self.explanations), self.given)

    @property
    def causes(self) -> list[Notice]:
        """The warnings that name what cannot be mended."""
        return [notice for each in self.explanations if (notice := each.warning(self.sizes[each.name]))]

    def pixels(self, explanation: Explanation) -> float:
        """How far that explanation moves the views. Shifts count by twice their root mean square."""
        size = self.sizes[explanation.name]
        return 2 * float(np.std(size)) if explanation.per_view else abs(size)

    def resized(self, sizes: dict[str, Any]) -> "Account":
        return dataclasses.replace(self, sizes=self.sizes | sizes)

    def plus(self, explanation: Explanation, size: Any = 0.0) -> "Account":
        return Account(self.given, self.sizes | {explanation.name: size}, (*self.explanations, explanation))

    def minus(self, explanation: Explanation) -> "Account":
        rest = tuple(each for each in self.explanations if each is not explanation)
        return Account(self.given, {each.name: self.sizes[each.name] for each in rest}, rest)

    def residuals(self, probes: list[Probe]) -> np.ndarray:
        deviation, for_each = self.deviation, probes[0].trial.sampled.for_each
        return np.array(for_each(lambda probe: probe.fitted(deviation)[1], probes), float)


def fit_sizes(trial: Trial, rows: list[int], account: Account, rounds: int = _ROUNDS) -> Account:
    """The account with the sizes that fit those rows best. Fewer `rounds` are also rougher ones."""
    for _ in range(rounds):
        probes = trial.probes(rows, account.deviation)
        steps, before = (
            _gauss_newton_steps(probes, account, rounds + 1),
            np.sum(account.residuals(probes) ** 2),
        )
        for share in (1, 1 / 3)[:rounds]:
            moved = account.resized({name: account.sizes[name] + share * steps[name] for name in steps})
            if (after := np.sum(moved.residuals(probes) ** 2)) < before:
                account = moved
                break
        if after >= (1 - _LEAST_GAIN) * before:
            break
    return account


def _gauss_newton_steps(probes: list[Probe], account: Account, inner_steps: int) -> dict[str, Any]:
    """The change of each size, by at most two bins, that would lower the misfit most if it were linear."""
    width, residuals = probes[0].trial.pilot.bins.width, account.residuals(probes)
    single = [each.name for each in account.explanations if not (each.per_view or each.is_fixed)]
    nudge = width / 8
    nudged = (account.resized({name: account.sizes[name] + nudge}) for name in single)
    slopes = np.array([(each.residuals(probes) - residuals).ravel() for each in nudged]).T / nudge
    steps: dict[str, Any] = {}
    if ways := [each.name for each in account.explanations if each.per_view]:
        shifts = _ViewShifts(probes, account.deviation, ways)
        unknowns = shifts.solve(residuals, np.linalg.qr(slopes)[0], inner_steps)
        steps = {way: own - own.mean() for way, own in zip(ways, shifts.in_pixels(unknowns), strict=True)}
        residuals = residuals + shifts.change(unknowns)
    steps |= zip(single, np.linalg.lstsq(slopes, -residuals.ravel())[0], strict=True)
    return {name: np.clip(step, -2 * width, 2 * width) for name, step in steps.items()}


class _ViewShifts:
    """The linear least squares for a shift of each view, in each of the `ways`: across and along the axis."""

    def __init__(self, probes: list[Probe], deviation: Deviation, ways: list[str]) -> None:
        trial = probes[0].trial
        self._probes, self._order = probes, np.argsort(trial.pilot.angles)
        self._for_each = trial.sampled.for_each
        self._supports = [probe.fitted(deviation)[0] != 0 for probe in probes]
        self._slopes = np.array(
            [[trial.slope(probe.row, deviation, way) for way in ways] for probe in probes]
        )
        signals = [list(map(probe.fit.signal, own)) for probe, own in zip(probes, self._slopes, strict=True)]
        powers = np.sum(np.square(signals, dtype=float), axis=(0, -1))
        self._scales = (powers + _LEAST_GAIN * powers.mean(axis=1, keepdims=True) + 1e-300) ** -0.5

    def _boosted(self, series: np.ndarray) -> np.ndarray:
        """The series with its slow waves amplified, as an image absorbs most of a slow drift."""
        from scipy.fft import dct, idct

        boost = 1 + _SLOW_BOOST / (1 + (np.arange(len(self._order)) / _SLOW_HALF_WAVES) ** 2)
        return idct(boost * dct(series.reshape(self._scales.shape)[:, self._order]))[
            :, np.argsort(self._order)
        ]

    def in_pixels(self, unknowns: np.ndarray) -> np.ndarray:
        return self._scales * self._boosted(unknowns)

    def change(self, unknowns: np.ndarray) -> np.ndarray:
        """How the shifts change the residuals."""

        def change_of(probe: Probe, views: np.ndarray, support: np.ndarray) -> np.ndarray:
            return probe.without_nuisance(probe.fit.linear_residual(views, support))

        views = np.sum(self._slopes * self.in_pixels(unknowns)[..., None], axis=1).astype(np.float32)
        return np.array(self._for_each(change_of, self._probes, views, self._supports))

    def _transposed(self, residuals: np.ndarray) -> np.ndarray:
        def views_of(probe: Probe, residual: np.ndarray, support: np.ndarray) -> np.ndarray:
            return probe.fit.transposed(probe.without_nuisance(residual), support)

        views = np.array(self._for_each(views_of, self._probes, residuals, self._supports))
        return self._boosted(self._scales * np.sum(self._slopes * views[:, None], axis=(0, -1))).ravel()

    def solve(self, residuals: np.ndarray, others: np.ndarray, steps: int) -> np.ndarray:
        """The unknowns that cancel most of the residuals, beyond what the columns of `others` can."""
        from scipy.sparse.linalg import LinearOperator, lsqr

        def own_part(vector: np.ndarray) -> np.ndarray:
            return vector.ravel() - others @ (others.T @ vector.ravel())

        scale = np.linalg.norm(residuals) or 1.0  # so that no float32 on the way overflows
        operator = LinearOperator(
            (residuals.size, self._scales.size),
            lambda unknowns: own_part(self.change(unknowns * scale)) / scale,
            lambda vector: self._transposed(own_part(vector).reshape(residuals.shape)),
            dtype=float,
        )
        return lsqr(operator, -own_part(residuals), iter_lim=steps)[0]
