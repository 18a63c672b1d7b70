"""The fit of a scan's alignment: the tilt and the views' shifts with which a pilot explains most.

The unknowns come in one order throughout: the shifts across the axis, those along it, and the tilt. Each is
fitted to the weighted squared residual, from the derivatives of the values with respect to it.
"""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...prepare.resampling import between_rows, shift_views
from ..pilot import LinearPilot

_MAX_EVALUATIONS = 14  # of the misfit in one fit, by default
_SLOW_BOOST, _SLOW_HALF_WAVES = 2.0, 8  # the extra gain of slow drifts, and the cosine at which it is halved


@dataclass(frozen=True)
class Alignment:
    """Each view's shift across and along the axis in pixels, and the axis's tilt in radians."""

    across: np.ndarray
    along: np.ndarray
    tilt: float = 0.0
    errors: tuple[float, float, float] = (0.0, 0.0, 0.0)  # of the three, as noise alone would give them
    misfit: float = 0.0  # squared


@dataclass(frozen=True, eq=False)
class RowStack:
    """A stack of binned rows at `heights` above the detector's middle, and the pilot that fits them.

    Only neighbouring rows show the tilt and the shifts along the axis.
    """

    pilot: LinearPilot
    values: np.ndarray
    heights: np.ndarray
    probes: np.ndarray  # the rows that are fitted
    is_contiguous: bool = False  # whether rows may be interpolated between their neighbours

    def as_contiguous(self, blur: float, alignment: Alignment, probe_count: int) -> "RowStack":
        """These rows, which must be neighbours, made ready for a fit along the axis.

        A `blur`, in rows, widens the reach along the axis. The probes keep away from the stack's ends.
        """
        from scipy.ndimage import gaussian_filter1d

        last = len(self.values) - 1
        reach = np.abs(alignment.along).max() + 0.6 * abs(alignment.tilt) * np.abs(self.pilot.places).max()
        margin = min(reach + 1.5 * blur, 0.4 * last)
        probes = np.unique(np.linspace(margin, last - margin, probe_count).round().astype(int))
        values = gaussian_filter1d(self.values, blur, axis=0, mode="nearest")
        return RowStack(self.pilot, values, self.heights, probes, is_contiguous=True)

    def aligned_values(self, alignment: Alignment) -> tuple[np.ndarray, np.ndarray]:
        """The probes' values with the alignment undone, and their change from row to row."""
        row_count, pilot, slant = len(self.values), self.pilot, np.tan(alignment.tilt)
        if not self.is_contiguous:
            values = shift_views(self.values[self.probes], alignment.across / pilot.bins.width)
            return values, np.zeros_like(values)

        @functools.cache
        def upright(row: int) -> np.ndarray:
            sheared = between_rows(self.values.__getitem__, row_count, row - slant * pilot.places[None])
            return shift_views(sheared, (alignment.across + slant * self.heights[row]) / pilot.bins.width)

        below, values, above = (
            np.array(
                [
                    between_rows(upright, row_count, probe + alignment.along[:, None] + step)
                    for probe in self.probes
                ]
            )
            for step in (-0.5, 0, 0.5)
        )
        return values, above - below

    def linearize(self, alignment: Alignment) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """The probes' derivatives, values and residuals at that alignment."""
        values, row_slopes = self.aligned_values(alignment)
        derivatives = _derivatives(self.pilot, values, row_slopes, self.heights[self.probes])
        return derivatives, values, self.residuals_of(values)

    def residuals_of(self, values: np.ndarray, **changes: Any) -> np.ndarray:
        """What the pilot leaves unexplained of each sinogram. `changes` are as for `Pilot.run`."""
        return np.array([self.pilot.fitted(sinogram, **changes)[1] for sinogram in values])

    def squared_norm(self, residuals: np.ndarray) -> float:
        """The weighted sum of the residuals' squares."""
        return float(np.sum(residuals * self.pilot.weighted(residuals), dtype=float))

    def misfit(self, alignment: Alignment, **changes: Any) -> float:
        """The probes' squared misfit with the alignment undone."""
        return self.squared_norm(self.residuals_of(self.aligned_values(alignment)[0], **changes))

    def jitter_from(self, noise: np.ndarray, alignment: Alignment) -> float:
        """The rms shift across the axis that the residual `noise` in each probe passes for.

        With few views it is large.
        """
        values, row_slopes = self.aligned_values(alignment)
        derivatives = _derivatives(
            self.pilot, values - self.residuals_of(values), row_slopes, self.heights[self.probes]
        )[0]
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (len(noise), 1))
        felt = self.squared_norm(self.residuals_of(derivatives * signs)) / len(noise) + 1e-30
        gradients = np.sum(derivatives * self.pilot.weighted(noise), axis=2, dtype=float)
        return float(np.sqrt(np.sum(gradients**2) / len(noise)) / felt)


def refine_alignment(
    stack: RowStack, start: Alignment, along: bool = True, tilt: bool = True, rounds: int = _MAX_EVALUATIONS
) -> Alignment:
    """The alignment that L-BFGS reaches from `start`, in about `rounds` evaluations.

    The shifts across the axis are always free to change. `along` and `tilt` free the others, if the stack is
    contiguous.
    """
    from scipy.fft import dct, idct
    from scipy.optimize import minimize

    pilot, view_count, row_count = stack.pilot, len(stack.pilot.angles), len(stack.values)
    derivatives, _, residuals = stack.linearize(start)
    curvatures, start_misfit = _curvatures(pilot, derivatives), stack.squared_norm(residuals) or 1.0
    free = np.array([True, along and stack.is_contiguous, tilt and stack.is_contiguous])
    # The pilot absorbs most of a tilt, and of a slow drift, so those need longer steps.
    felt = [
        *curvatures[:2],
        np.array([stack.squared_norm(stack.residuals_of(derivatives[2])) + 1e-30 if free[2] else 1]),
    ]
    scales = [np.sqrt(start_misfit / own) * is_free for own, is_free in zip(felt, free, strict=True)]
    order = np.argsort(pilot.angles)
    boost = 1 + _SLOW_BOOST / (1 + (np.arange(view_count) / _SLOW_HALF_WAVES) ** 2)

    def boost_slow_waves(series: np.ndarray) -> np.ndarray:
        """The series with its slow waves over the angles amplified."""
        return idct(boost * dct(series[order]))[np.argsort(order)]

    def alignment_at(steps: np.ndarray) -> Alignment:
        """The alignment for the optimiser's scaled unknowns."""
        across, axial, turn = np.split(steps, [view_count, 2 * view_count])
        across, axial = scales[0] * boost_slow_waves(across), scales[1] * boost_slow_waves(axial)
        return Alignment(
            np.clip(start.across + across, -pilot.columns, pilot.columns),
            np.clip(start.along + axial - axial.mean(), -row_count, row_count),
            float(np.clip(start.tilt + scales[2] * turn, -0.5, 0.5)[0]),
        )

    tried: list[Alignment] = []

    def misfit(steps: np.ndarray) -> tuple[float, np.ndarray]:
        """The objective and its gradient."""
        derivatives, values, residuals = stack.linearize(alignment := alignment_at(steps))
        tried.append(dataclasses.replace(alignment, misfit=stack.squared_norm(residuals)))
        across, axial, turn = _gradients(pilot, derivatives, residuals)
        gradients = (
            boost_slow_waves(scales[0] * across),
            boost_slow_waves(scales[1] * (axial - axial.mean())),
            scales[2] * turn,
        )
        # The pilot is a linear filter, so this is the form whose gradient the residual is.
        value = np.sum(values * pilot.problem.weighting(residuals), dtype=float)
        value += np.sum(pilot.moments_of(residuals) ** 2, dtype=float)
        return value / 2 / start_misfit, np.concatenate(gradients) / start_misfit

    options = {"maxfun": rounds, "maxls": 4, "ftol": 3e-4}
    minimize(misfit, np.zeros(2 * view_count + 1), jac=True, method="L-BFGS-B", options=options)
    # That form also falls as the object is moved out of sight, which the misfit itself does not.
    least = min(fit.misfit for fit in tried)
    found = [fit for fit in tried if fit.misfit <= 1.02 * least][-1]
    derivatives, _, residuals = stack.linearize(found)
    errors = _standard_errors(pilot, derivatives, residuals, curvatures)
    return dataclasses.replace(found, errors=errors, misfit=stack.squared_norm(residuals))


def estimate_alignment(
    pilot: LinearPilot, values: np.ndarray, row_slopes: np.ndarray, heights: np.ndarray
) -> Alignment:
    """The alignment after one Gauss-Newton step from none, with each unknown taken alone.

    `values` are binned rows at `heights`, and `row_slopes` their change from row to row. The step falls
    short, as the pilot absorbs part of each fault.
    """
    residuals = np.array([pilot.fitted(sinogram)[1] for sinogram in values])
    derivatives = _derivatives(pilot, values - residuals, row_slopes, heights)
    gradients, curvatures = _gradients(pilot, derivatives, residuals), _curvatures(pilot, derivatives)
    across, along, (tilt,) = (-gradient / own for gradient, own in zip(gradients, curvatures, strict=True))
    rest = residuals + (derivatives[0] * across[:, None] + derivatives[1] * along[:, None]).astype(np.float32)
    return Alignment(across, along, tilt, _standard_errors(pilot, derivatives, rest, curvatures))


# The terms of the least-squares problem


def _derivatives(
    pilot: LinearPilot, values: np.ndarray, row_slopes: np.ndarray, heights: np.ndarray
) -> list[np.ndarray]:
    """The derivatives of the values with respect to a shift across, a shift along, and the tilt.

    The first is the five-point central difference. A small turn of the frame gives v ∂/∂u − u ∂/∂v, where u
    is the distance from the axis and v the height.
    """
    padded = np.pad(values, ((0, 0), (0, 0), (2, 2)), "edge")
    near, far = padded[..., 3:-1] - padded[..., 1:-3], padded[..., 4:] - padded[..., :-4]
    across = (8 * near - far) / np.float32(12 * pilot.bins.width)
    return [
        across,
        row_slopes,
        (heights[:, None, None] * across - pilot.places * row_slopes).astype(np.float32),
    ]


def _gradients(pilot: LinearPilot, derivatives: list[np.ndarray], residuals: np.ndarray) -> list[np.ndarray]:
    """The gradient for each unknown: the product of its derivative with the weighted residuals."""
    weighted = pilot.weighted(residuals)
    return _sum_by_unknown([derivative * weighted for derivative in derivatives])


def _curvatures(pilot: LinearPilot, derivatives: list[np.ndarray]) -> list[np.ndarray]:
    """The curvature for each unknown: its derivative's weighted square, plus a little of their mean."""
    sums = _sum_by_unknown([derivative * pilot.weighted(derivative) for derivative in derivatives])
    return [own + 0.05 * own.mean() + 1e-30 for own in sums]


def _sum_by_unknown(products: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The three products summed for each unknown: view by view for the shifts, and over all for the tilt."""
    across, along, tilt = (product.sum(axis=(0, 2), dtype=float) for product in products)
    return [across, along, tilt.sum(keepdims=True)]


def _standard_errors(
    pilot: LinearPilot, derivatives: list[np.ndarray], residuals: np.ndarray, curvatures: list[np.ndarray]
) -> tuple[float, float, float]:
    """The standard errors of the three, from the steps that the residuals of other views would give."""
    rolls = [len(pilot.angles) * k // 7 for k in range(1, 5)]
    chance = [_gradients(pilot, derivatives, np.roll(residuals, roll, axis=1)) for roll in rolls]
    across, along, tilt = (
        float(np.sqrt(np.mean([(gradients[k] / own) ** 2 for gradients in chance])))
        for k, own in enumerate(curvatures)
    )
    return across, along, tilt
