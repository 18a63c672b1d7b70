"""Where each view was really taken from: the tilt and the shifts that a pilot explains best."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...prepare.resampling import between_rows, shifted
from ..pilot import LinearPilot

_ROUNDS = 14
_SLOW_BOOST, _SLOW_WAVES = 2.0, 8


@dataclass(frozen=True)
class Alignment:
    """In pixels and radians. The `errors` are what noise alone would give."""

    across: np.ndarray
    along: np.ndarray
    tilt: float = 0.0
    errors: tuple[float, float, float] = (0.0, 0.0, 0.0)
    misfit: float = 0.0  # squared


def fitted_at_once(
    pilot: LinearPilot, values: np.ndarray, rises: np.ndarray, heights: np.ndarray
) -> Alignment:
    """One linear step from binned rows and their change with the row. It falls short, as the pilot
    absorbs part of each fault.
    """
    residuals = np.array([pilot.fitted(sinogram)[1] for sinogram in values])
    slopes = _slopes(pilot, values - residuals, rises, heights)
    pulls, stiffness = _pulls(pilot, slopes, residuals), _stiffness(pilot, slopes)
    across, along, (tilt,) = (-pull / own for pull, own in zip(pulls, stiffness, strict=True))
    rest = residuals + (slopes[0] * across[:, None] + slopes[1] * along[:, None]).astype(np.float32)
    return Alignment(across, along, tilt, _errors(pilot, slopes, rest, stiffness))


def _slopes(
    pilot: LinearPilot, values: np.ndarray, rises: np.ndarray, heights: np.ndarray
) -> list[np.ndarray]:
    """The change of the values with each of the three."""
    padded = np.pad(values, ((0, 0), (0, 0), (2, 2)), "edge")
    near, far = padded[..., 3:-1] - padded[..., 1:-3], padded[..., 4:] - padded[..., :-4]
    across = (8 * near - far) / np.float32(12 * pilot.bins.width)
    return [across, rises, (heights[:, None, None] * across - pilot.places * rises).astype(np.float32)]


def _sums(products: Sequence[np.ndarray]) -> list[np.ndarray]:
    across, along, tilt = (product.sum(axis=(0, 2), dtype=float) for product in products)
    return [across, along, tilt.sum(keepdims=True)]


def _pulls(pilot: LinearPilot, slopes: list[np.ndarray], residuals: np.ndarray) -> list[np.ndarray]:
    weighted = pilot.weighted(residuals)
    return _sums([slope * weighted for slope in slopes])


def _stiffness(pilot: LinearPilot, slopes: list[np.ndarray]) -> list[np.ndarray]:
    sums = _sums([slope * pilot.weighted(slope) for slope in slopes])
    return [own + 0.05 * own.mean() + 1e-30 for own in sums]


def _errors(
    pilot: LinearPilot, slopes: list[np.ndarray], residuals: np.ndarray, stiffness: list[np.ndarray]
) -> tuple[float, float, float]:
    """From the pulls of residuals that belong to other views."""
    rolls = [len(pilot.angles) * k // 7 for k in range(1, 5)]
    chance = [_pulls(pilot, slopes, np.roll(residuals, roll, axis=1)) for roll in rolls]
    across, along, tilt = (
        float(np.sqrt(np.mean([(pulls[k] / own) ** 2 for pulls in chance])))
        for k, own in enumerate(stiffness)
    )
    return across, along, tilt


@dataclass(frozen=True, eq=False)
class Band:
    """Binned rows at `heights` above the middle one. Only neighbouring rows show the tilt and `along`."""

    pilot: LinearPilot
    values: np.ndarray
    heights: np.ndarray
    probes: np.ndarray  # the rows that are fitted
    is_solid: bool = False

    def solid(self, blur: float, now: Alignment, count: int) -> "Band":
        """For neighbouring rows, with `count` probes. A `blur`, in rows, widens the reach along the axis."""
        from scipy.ndimage import gaussian_filter1d

        last = len(self.values) - 1
        reach = np.abs(now.along).max() + 0.6 * abs(now.tilt) * np.abs(self.pilot.places).max()
        margin = min(reach + 1.5 * blur, 0.4 * last)
        probes = np.unique(np.linspace(margin, last - margin, count).round().astype(int))
        values = gaussian_filter1d(self.values, blur, axis=0, mode="nearest")
        return Band(self.pilot, values, self.heights, probes, is_solid=True)

    def moved(self, now: Alignment) -> tuple[np.ndarray, np.ndarray]:
        """The probes' values, and their change with the row."""
        count, pilot, slant = len(self.values), self.pilot, np.tan(now.tilt)
        if not self.is_solid:
            values = shifted(self.values[self.probes], now.across / pilot.bins.width)
            return values, np.zeros_like(values)

        @functools.cache
        def upright(row: int) -> np.ndarray:
            sheared = between_rows(self.values.__getitem__, count, row - slant * pilot.places[None])
            return shifted(sheared, (now.across + slant * self.heights[row]) / pilot.bins.width)

        below, values, above = (
            np.array(
                [between_rows(upright, count, probe + now.along[:, None] + step) for probe in self.probes]
            )
            for step in (-0.5, 0, 0.5)
        )
        return values, above - below

    def linearize(self, now: Alignment) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """The probes' slopes, values and residuals."""
        values, rises = self.moved(now)
        slopes = _slopes(self.pilot, values, rises, self.heights[self.probes])
        return slopes, values, self.unexplained(values)

    def unexplained(self, values: np.ndarray, **changes: Any) -> np.ndarray:
        return np.array([self.pilot.fitted(sinogram, **changes)[1] for sinogram in values])

    def squared(self, residuals: np.ndarray) -> float:
        return float(np.sum(residuals * self.pilot.weighted(residuals), dtype=float))

    def misfit(self, now: Alignment, **changes: Any) -> float:
        return self.squared(self.unexplained(self.moved(now)[0], **changes))

    def jitter_from(self, noise: np.ndarray, now: Alignment) -> float:
        """The shifts that such a residual in each probe passes for. With few views they are large."""
        values, rises = self.moved(now)
        slopes = _slopes(self.pilot, values - self.unexplained(values), rises, self.heights[self.probes])[0]
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (len(noise), 1))
        felt = self.squared(self.unexplained(slopes * signs)) / len(noise) + 1e-30
        pulls = np.sum(slopes * self.pilot.weighted(noise), axis=2, dtype=float)
        return float(np.sqrt(np.sum(pulls**2) / len(noise)) / felt)


def refined(
    band: Band, start: Alignment, along: bool = True, tilt: bool = True, rounds: int = _ROUNDS
) -> Alignment:
    """`across` is always free to change. The others are if they are true and the band is solid."""
    from scipy.fft import dct, idct
    from scipy.optimize import minimize

    pilot, views, count = band.pilot, len(band.pilot.angles), len(band.values)
    slopes, _, residuals = band.linearize(start)
    stiffness, unit = _stiffness(pilot, slopes), band.squared(residuals) or 1.0
    free = np.array([True, along and band.is_solid, tilt and band.is_solid])
    # The pilot absorbs most of a tilt, and of a slow drift, so those need longer steps.
    felt = [*stiffness[:2], np.array([band.squared(band.unexplained(slopes[2])) + 1e-30 if free[2] else 1])]
    scales = [np.sqrt(unit / own) * is_free for own, is_free in zip(felt, free, strict=True)]
    order, boost = np.argsort(pilot.angles), 1 + _SLOW_BOOST / (1 + (np.arange(views) / _SLOW_WAVES) ** 2)

    def boosted(series: np.ndarray) -> np.ndarray:
        return idct(boost * dct(series[order]))[np.argsort(order)]

    def unpacked(steps: np.ndarray) -> Alignment:
        across, rise, turn = np.split(steps, [views, 2 * views])
        across, rise = scales[0] * boosted(across), scales[1] * boosted(rise)
        return Alignment(
            np.clip(start.across + across, -pilot.columns, pilot.columns),
            np.clip(start.along + rise - rise.mean(), -count, count),
            float(np.clip(start.tilt + scales[2] * turn, -0.5, 0.5)[0]),
        )

    tried: list[Alignment] = []

    def misfit(steps: np.ndarray) -> tuple[float, np.ndarray]:
        slopes, values, residuals = band.linearize(now := unpacked(steps))
        tried.append(dataclasses.replace(now, misfit=band.squared(residuals)))
        across, rise, turn = _pulls(pilot, slopes, residuals)
        pulls = boosted(scales[0] * across), boosted(scales[1] * (rise - rise.mean())), scales[2] * turn
        # The pilot is a linear filter, so this is the form whose gradient the residual is.
        value = np.sum(values * pilot.problem.weighting(residuals), dtype=float)
        value += np.sum(pilot.moments_of(residuals) ** 2, dtype=float)
        return value / 2 / unit, np.concatenate(pulls) / unit

    options = {"maxfun": rounds, "maxls": 4, "ftol": 3e-4}
    minimize(misfit, np.zeros(2 * views + 1), jac=True, method="L-BFGS-B", options=options)
    # That form also falls as the object is moved out of sight, which the misfit itself does not.
    least = min(fit.misfit for fit in tried)
    found = [fit for fit in tried if fit.misfit <= 1.02 * least][-1]
    slopes, _, residuals = band.linearize(found)
    errors = _errors(pilot, slopes, residuals, stiffness)
    return dataclasses.replace(found, errors=errors, misfit=band.squared(residuals))
