"""The correction `motion`, and whether a scan is misaligned: a quick look, then a fit of what is needed."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...prepare.gaps import filled
from ...prepare.resampling import REACH, between_rows, shifted
from ...solver.penalties import Box
from ..fault import Fault, improves
from ..pilot import LinearPilot
from ..rows import Row, Rows
from ..sampled import SampledRows
from .fit import Alignment, Band, fitted_at_once, refined

_SUSPECT = 0.012  # pixels, in the quick look, which may show only a thirtieth of a slow fault
_LEAST = 0.1  # pixels, as a root mean square
_LEAST_GAIN = 1.15  # of the squared misfit
_PROMISING = 1.03  # the same, for a finer fit to be tried
_SHADOW_BINS = 96
_MOST = 0.5  # of the squared misfit beyond the noise
_BLURRED_NOISE = 0.4  # the share of its power that the last blur along the rows leaves
_ROUGH_BINS = 24  # for shifts of several coarse bins
_BAND_ROWS = 48, 128  # a twelfth of the columns, within these


@dataclass(frozen=True)
class Motion(Fault):
    name, unit = "motion", "pixels"

    across: tuple[float, ...]  # for each view
    along: tuple[float, ...]

    @classmethod
    def find(cls, sample: SampledRows, fitted: Alignment | None = None) -> Self | None:
        """`fitted` is the alignment of these rows, if the search for a tilt has made it already."""
        if not sample.allows_pilots:
            return None
        moves = fitted or fit_alignment(sample, may_tilt=False)
        across, along = (np.round(shifts, 3) for shifts in (moves.across, moves.along))
        found = cls(float(max(np.ptp(across), np.ptp(along))), tuple(across.tolist()), tuple(along.tolist()))
        return found if found.size and improves(found, sample) else None

    def in_words(self) -> str:
        moves = {"across": np.ptp(self.across), "along": np.ptp(self.along)}
        parts = [
            f"{size:.2g} pixels {way}" if size < 10 else f"{size:.0f} pixels {way}"
            for way, size in moves.items()
            if size
        ]
        return f"motion of the sample, by {' and '.join(parts)} the axis"

    @property
    def halo(self) -> int:
        return math.ceil(np.abs(self.along).max()) + REACH if any(self.along) else 0

    def offsets(self, row: int) -> np.ndarray:
        return np.array(self.across)

    def mended(self, rows: Rows, index: int) -> Row:
        def moved_back(row: Callable[[int], np.ndarray]) -> np.ndarray:
            heights = index + np.array(self.along)[:, None]
            views = between_rows(row, rows.count, heights) if self.halo else row(index)
            return shifted(views, np.array(self.across)) if any(self.across) else views

        return rows.resampled(index, moved_back)


def samples_of(sample: SampledRows, pilot: LinearPilot, most: int = 5) -> Band:
    rows = sorted(sample.informative_rows, key=sample.contrasts.__getitem__)[-most:]
    values = np.array([pilot.binned(sample.levelled[row]) for row in rows])
    return Band(pilot, values, np.array(rows) - (sample.shape[0] - 1) / 2, np.arange(len(rows)))


def at_rest(sample: SampledRows) -> Alignment:
    return Alignment(np.zeros(sample.shape[1]), np.zeros(sample.shape[1]))


def fit_alignment(sample: SampledRows, may_tilt: bool) -> Alignment:
    """The shifts of the views and the tilt of the axis. Each is zero unless the data clearly call for it."""
    glance, now, angles = _glance(sample), at_rest(sample), sample.geometry.angles
    jitter = _real_part(glance.across, angles)
    # A large tilt inflates its own error.
    shift, error = abs(glance.tilt) * sample.shape[2], glance.errors[2] * sample.shape[2]
    turned = shift > max(3 * error, _SUSPECT) or shift > max(1.5 * error, _LEAST)
    rises = sample.shape[0] > 2 and (turned or _is_suspect(glance.along, glance.errors[1], angles))
    least = _SUSPECT * max(sample.coarse_pilot.bins.width / 2, 1) ** 0.5  # wide bins have errors of their own
    if not (rises or _is_suspect(jitter, glance.errors[0], angles, least) or _balance_wanders(sample)):
        return now
    if jitter.std() > 0.3 * sample.coarse_pilot.bins.width:
        now = refined(samples_of(sample, sample.pilot(_ROUGH_BINS)), now)
    if rises:
        now = _with_rows(sample, now, may_tilt)
    else:
        now = refined(samples_of(sample, sample.coarse_pilot), now)
    if _real_part(now.across, angles).std() > _LEAST and not (now.along.any() or now.tilt):
        now = _confirmed_across(sample, now)
    jitter = _without_noise(_real_part(now.across, angles), now.errors[0], angles)
    # What looks like another centre is left to the search for that, if there is one.
    if sample.options.center is not None or sample.found_center is None:
        jitter = jitter + _other_center(now.across, angles)
    return dataclasses.replace(now, across=jitter * (jitter.std() > _LEAST))


def _confirmed_across(sample: SampledRows, now: Alignment) -> Alignment:
    """A flickering beam can pass for a shift in coarse bins, but does not move the fine detail."""
    from scipy.ndimage import gaussian_filter1d

    angles, missing = sample.geometry.angles, sample.scan.coverage.missing

    def without(moves: np.ndarray) -> Alignment:
        return dataclasses.replace(now, across=now.across - moves)

    def error_in(band: Band) -> float:
        return band.jitter_from(band.pilot.fitted(sample.noise(band.pilot))[1], now)

    moves = _real_part(now.across, angles)
    error = error_in(samples_of(sample, sample.coarse_pilot))
    if _without_noise(moves, 1.3 * error, angles).std() * (1 - missing) < _LEAST:
        return at_rest(sample)
    drifts = missing < 0.1 and _mends_shadows(sample, without(moves), now)
    band = samples_of(sample, sample.fine_pilot, most=3)
    if not drifts and band.misfit(without(moves)) < _PROMISING * band.misfit(now):
        return at_rest(sample)
    now = refined(band, now, rounds=8)
    now = dataclasses.replace(now, errors=(max(error_in(band), now.errors[0]), *now.errors[1:]))
    moves, order = _real_part(now.across, angles), np.argsort(angles)
    still, noise = band.misfit(without(moves)), len(band.probes) * sample.noise_misfit(band.pilot)
    if drifts or _explains_most(still, now.misfit, noise):
        return now
    # Scatter or hardening can be explained in part by slow shifts, but never by jitter.
    jitter = without(gaussian_filter1d(moves[order], 2.0)[np.argsort(order)])
    return jitter if still > _LEAST_GAIN * band.misfit(jitter) else at_rest(sample)


def _mends_shadows(sample: SampledRows, still: Alignment, moved: Alignment) -> bool:
    """A free image absorbs most of a slow drift, in shadows that a nonnegative one cannot have."""
    band = samples_of(sample, sample.pilot(_SHADOW_BINS), most=2)
    before, after = (band.misfit(fit, steps=60, penalty=Box()) for fit in (still, moved))
    return _explains_most(before, after, len(band.probes) * sample.noise_misfit(band.pilot))


def _explains_most(before: float, after: float, noise: float) -> bool:
    return before > _LEAST_GAIN * after and before - after > _MOST * (before - noise)


def _glance(sample: SampledRows) -> Alignment:
    pilot, count = sample.coarse_pilot, sample.shape[0]
    band = samples_of(sample, pilot, most=3 if pilot.bins.width > 6 else 5)  # wide bins have little noise
    rows = (band.heights + (count - 1) / 2).round().astype(int).tolist()
    pairs = [(max(row - 1, 0), min(row + 1, count - 1)) for row in rows]
    needed = sorted({row for pair in pairs for row in pair})
    binned = dict(zip(needed, (pilot.binned(filled(row.values)) for row in sample.rows(needed)), strict=True))
    rises = np.array([(binned[above] - binned[below]) / max(above - below, 1) for below, above in pairs])
    return fitted_at_once(pilot, band.values, rises, band.heights)


def _balance_wanders(sample: SampledRows) -> bool:
    """Among small grains a slow drift shows in nothing but the views' balance points."""
    pilot, angles = sample.coarse_pilot, sample.geometry.angles
    values = samples_of(sample, pilot).values.sum(axis=0)
    if not pilot.has_moments or (mass := values.sum(axis=1).mean()) <= 0:
        return False
    points = _real_part(pilot.fitted(values)[1] @ pilot.places / mass, angles)[np.argsort(angles)]
    slow = np.std([part.mean() for part in np.array_split(points, 8)])
    return bool(slow > max(2.5 * np.diff(points).std() * np.sqrt(4 / len(points)), _LEAST / 2))


def _with_rows(sample: SampledRows, now: Alignment, may_tilt: bool) -> Alignment:
    """On neighbouring rows around the richest."""
    pilot, (count, _, columns) = sample.coarse_pilot, sample.shape
    height = min(int(np.clip(columns / 12, *_BAND_ROWS)), count)
    rows = range(count)[int(np.clip(sample.richest - height // 2, 0, count - height)) :][:height]
    values = np.array([pilot.binned(sample.level(filled(row.values))) for row in sample.rows(rows)])
    sharp = Band(pilot, values, np.array(rows) - (count - 1) / 2, np.arange(height))
    level: dict[str, Any] = {"along": 0 * now.along}
    upright: dict[str, Any] = {"tilt": 0.0}
    for blur, probes, rounds in (max(height / 16, 1.2), 4, 14), (0.7, 6, 8):
        now = refined(band := sharp.solid(blur, now, probes), now, tilt=may_tilt, rounds=rounds)
        only_across = dataclasses.replace(now, **level, **upright)
        is_slight = now.along.std() < _LEAST and abs(now.tilt) * max(count, columns) / 2 < 2.5 * _LEAST
        if is_slight or (neither := band.misfit(only_across)) <= _LEAST_GAIN * now.misfit:
            return only_across
    enough = max(_LEAST_GAIN * now.misfit, 0.8 * now.misfit + 0.2 * neither)
    if may_tilt and band.misfit(dataclasses.replace(now, **level)) < 1.05 * now.misfit:
        return dataclasses.replace(now, **level)
    if may_tilt and band.misfit(dataclasses.replace(now, **upright)) < 1.05 * now.misfit:
        now = dataclasses.replace(now, **upright)
    elif may_tilt:  # each can pass for a little of the other
        only_tilt = refined(band, dataclasses.replace(now, **level), along=False, rounds=6)
        only_rise = refined(band, dataclasses.replace(now, **upright), tilt=False, rounds=6)
        simpler = min(only_tilt, only_rise, key=lambda fit: fit.misfit)
        now = simpler if simpler.misfit <= enough else now
    along = _without_noise(now.along, now.errors[1], pilot.angles)
    noise = _BLURRED_NOISE * len(band.probes) * sample.noise_misfit(pilot)
    along *= _explains_most(band.misfit(dataclasses.replace(now, **level)), now.misfit, noise)
    return dataclasses.replace(now, along=along * (along.std() > _LEAST))


def _waves(angles: np.ndarray) -> np.ndarray:
    return np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)


def _real_part(across: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Without the shifts that another centre, or an object standing elsewhere, would give."""
    return across - _waves(angles) @ np.linalg.lstsq(_waves(angles), across)[0]


def _other_center(across: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The constant shift, less what an object standing elsewhere would give."""
    smooth, waves = across - _real_part(across, angles), _waves(angles)[:, 1:]
    return smooth - waves @ np.linalg.lstsq(waves, smooth)[0]


def _is_suspect(shifts: np.ndarray, error: float, angles: np.ndarray, least: float = _SUSPECT) -> bool:
    """From view to view, or slowly."""
    slow = [part.mean() for part in np.array_split(shifts[np.argsort(angles)], 8)]
    chance = error * (1.3 + 3 / np.sqrt(len(shifts)))
    return shifts.std() > max(chance, 4 * least) or np.std(slow) > max(
        2.5 * error * np.sqrt(8 / len(shifts)), least
    )


def _without_noise(shifts: np.ndarray, error: float, angles: np.ndarray) -> np.ndarray:
    """A Wiener filter, so that a slow drift's correction adds no jitter."""
    from scipy.fft import dct, idct
    from scipy.ndimage import gaussian_filter1d

    order = np.argsort(angles, kind="stable")
    waves = dct(shifts[order], norm="ortho")
    kept = np.maximum(1 - 2 * error**2 / (gaussian_filter1d(waves**2, 2.0) + 1e-30), 0)
    return idct(kept * waves, norm="ortho")[np.argsort(order)]
