"""The correction `motion`, and the search for misalignment: a quick estimate, then the fits it calls for."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...prepare.gaps import fill_gaps
from ...prepare.resampling import LANCZOS_REACH, between_rows, shift_views
from ...solver.penalties import Box
from ..fault import Fault, improves
from ..pilot import LinearPilot
from ..rows import Row, Rows
from ..sampled import SampledRows
from .fit import Alignment, RowStack, estimate_alignment, refine_alignment

_SUSPECT_PIXELS = 0.012  # of shift in the quick estimate, which may show only a thirtieth of a slow fault
_MIN_SHIFT_PIXELS = 0.1  # the least motion that is corrected, as a root mean square
_MIN_MISFIT_GAIN = 1.15  # the squared misfit without a correction over that with it
_PROMISING_GAIN = 1.03  # the same, for a finer fit to be tried
_NONNEGATIVE_BINS = 96  # of the pilot that tests a drift with a nonnegative image
_MIN_EXPLAINED_SHARE = 0.5  # of the squared misfit beyond the noise
_BLURRED_NOISE_SHARE = 0.4  # of the noise's power, that the last blur across rows leaves
_ROUGH_BINS = 24  # of the pilot for shifts of several coarse bins
_STACK_ROW_LIMITS = 48, 128  # a stack of neighbouring rows is a twelfth of the columns high, within these


@dataclass(frozen=True)
class Motion(Fault):
    """Motion of the sample as a whole, which is mended by shifting each view back. `size` is its range."""

    name, unit = "motion", "pixels"

    across: tuple[float, ...]  # the axis, in pixels for each view
    along: tuple[float, ...]

    @classmethod
    def find(cls, sampled: SampledRows, fitted: Alignment | None = None) -> Self | None:
        """The motion, if undoing it helps to predict held-out views.

        `fitted` is the alignment of these rows, if the search for a tilt has made it already.
        """
        if not sampled.allows_pilots:
            return None
        moves = fitted or fit_alignment(sampled, may_tilt=False)
        across, along = (np.round(shifts, 3) for shifts in (moves.across, moves.along))
        found = cls(float(max(np.ptp(across), np.ptp(along))), tuple(across.tolist()), tuple(along.tolist()))
        return found if found.size and improves(found, sampled) else None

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
        return math.ceil(np.abs(self.along).max()) + LANCZOS_REACH if any(self.along) else 0

    def offsets(self, row: int) -> np.ndarray:
        return np.array(self.across)

    def mend_row(self, rows: Rows, index: int) -> Row:
        def shift_back(row: Callable[[int], np.ndarray]) -> np.ndarray:
            heights = index + np.array(self.along)[:, None]
            views = between_rows(row, rows.count, heights) if self.halo else row(index)
            return shift_views(views, np.array(self.across)) if any(self.across) else views

        return rows.resampled(index, shift_back)


def fit_alignment(sampled: SampledRows, may_tilt: bool) -> Alignment:
    """The shifts of the views and the tilt of the axis. Each is zero unless the data clearly call for it."""
    quick, alignment, angles = _quick_alignment(sampled), _zero_alignment(sampled), sampled.geometry.angles
    jitter = _without_sinusoid(quick.across, angles)
    # A large tilt inflates its own error.
    shift, error = abs(quick.tilt) * sampled.shape[2], quick.errors[2] * sampled.shape[2]
    seems_tilted = shift > max(3 * error, _SUSPECT_PIXELS) or shift > max(1.5 * error, _MIN_SHIFT_PIXELS)
    needs_neighbours = sampled.shape[0] > 2 and (
        seems_tilted or _is_suspect(quick.along, quick.errors[1], angles)
    )
    # Wide bins have errors of their own.
    suspect_shift = _SUSPECT_PIXELS * max(sampled.coarse_pilot.bins.width / 2, 1) ** 0.5
    if not (
        needs_neighbours
        or _is_suspect(jitter, quick.errors[0], angles, suspect_shift)
        or _centroids_drift(sampled)
    ):
        return alignment
    if jitter.std() > 0.3 * sampled.coarse_pilot.bins.width:
        alignment = refine_alignment(stack_richest_rows(sampled, sampled.pilot(_ROUGH_BINS)), alignment)
    if needs_neighbours:
        alignment = _fit_neighbouring_rows(sampled, alignment, may_tilt)
    else:
        alignment = refine_alignment(stack_richest_rows(sampled, sampled.coarse_pilot), alignment)
    if _without_sinusoid(alignment.across, angles).std() > _MIN_SHIFT_PIXELS and not (
        alignment.along.any() or alignment.tilt
    ):
        alignment = _confirm_shifts_across(sampled, alignment)
    jitter = _denoise_shifts(_without_sinusoid(alignment.across, angles), alignment.errors[0], angles)
    # What looks like another centre is left to the search for that, if there is one.
    if sampled.options.center is not None or sampled.found_center is None:
        jitter = jitter + _center_offset(alignment.across, angles)
    return dataclasses.replace(alignment, across=jitter * (jitter.std() > _MIN_SHIFT_PIXELS))


def stack_richest_rows(sampled: SampledRows, pilot: LinearPilot, max_rows: int = 5) -> RowStack:
    """The informative rows of highest contrast, at most `max_rows`, binned for that pilot."""
    rows = sorted(sampled.informative_rows, key=sampled.contrasts.__getitem__)[-max_rows:]
    values = np.array([pilot.binned(sampled.pilot_sinograms[row]) for row in rows])
    return RowStack(pilot, values, np.array(rows) - (sampled.shape[0] - 1) / 2, np.arange(len(rows)))


def _zero_alignment(sampled: SampledRows) -> Alignment:
    """The alignment with no shifts and no tilt."""
    return Alignment(np.zeros(sampled.shape[1]), np.zeros(sampled.shape[1]))


# The quick estimate, and the fits that follow it


def _quick_alignment(sampled: SampledRows) -> Alignment:
    """A quick estimate of the alignment, from a few sampled rows and their neighbours."""
    pilot, row_count = sampled.coarse_pilot, sampled.shape[0]
    # Wide bins have little noise.
    stack = stack_richest_rows(sampled, pilot, max_rows=3 if pilot.bins.width > 6 else 5)
    rows = (stack.heights + (row_count - 1) / 2).round().astype(int).tolist()
    pairs = [(max(row - 1, 0), min(row + 1, row_count - 1)) for row in rows]
    needed = sorted({row for pair in pairs for row in pair})
    binned = dict(
        zip(needed, (pilot.binned(fill_gaps(row.values)) for row in sampled.rows(needed)), strict=True)
    )
    row_slopes = np.array([(binned[above] - binned[below]) / max(above - below, 1) for below, above in pairs])
    return estimate_alignment(pilot, stack.values, row_slopes, stack.heights)


def _is_suspect(shifts: np.ndarray, error: float, angles: np.ndarray, least: float = _SUSPECT_PIXELS) -> bool:
    """Whether the shifts exceed what their `error` accounts for, from view to view or slowly."""
    slow = [part.mean() for part in np.array_split(shifts[np.argsort(angles)], 8)]
    chance = error * (1.3 + 3 / np.sqrt(len(shifts)))
    return shifts.std() > max(chance, 4 * least) or np.std(slow) > max(
        2.5 * error * np.sqrt(8 / len(shifts)), least
    )


def _centroids_drift(sampled: SampledRows) -> bool:
    """Whether the views' centroids drift slowly, beyond what the pilot explains.

    Among small grains a slow drift shows in nothing else.
    """
    pilot, angles = sampled.coarse_pilot, sampled.geometry.angles
    values = stack_richest_rows(sampled, pilot).values.sum(axis=0)
    if not pilot.has_moments or (mass := values.sum(axis=1).mean()) <= 0:
        return False
    centroids = _without_sinusoid(pilot.fitted(values)[1] @ pilot.places / mass, angles)[np.argsort(angles)]
    slow = np.std([part.mean() for part in np.array_split(centroids, 8)])
    return bool(
        slow > max(2.5 * np.diff(centroids).std() * np.sqrt(4 / len(centroids)), _MIN_SHIFT_PIXELS / 2)
    )


def _fit_neighbouring_rows(sampled: SampledRows, alignment: Alignment, may_tilt: bool) -> Alignment:
    """The alignment fitted on neighbouring rows around the richest, which show tilt and axial shifts.

    Each of those two is kept only if the fit is clearly worse without it.
    """
    pilot, (row_count, _, columns) = sampled.coarse_pilot, sampled.shape
    height = min(int(np.clip(columns / 12, *_STACK_ROW_LIMITS)), row_count)
    rows = range(row_count)[int(np.clip(sampled.richest_row - height // 2, 0, row_count - height)) :][:height]
    values = np.array(
        [pilot.binned(sampled.with_air_at_zero(fill_gaps(row.values))) for row in sampled.rows(rows)]
    )
    sharp = RowStack(pilot, values, np.array(rows) - (row_count - 1) / 2, np.arange(height))
    no_axial: dict[str, Any] = {"along": 0 * alignment.along}
    no_tilt: dict[str, Any] = {"tilt": 0.0}
    for blur, probe_count, rounds in (max(height / 16, 1.2), 4, 14), (0.7, 6, 8):
        stack = sharp.as_contiguous(blur, alignment, probe_count)
        alignment = refine_alignment(stack, alignment, tilt=may_tilt, rounds=rounds)
        only_across = dataclasses.replace(alignment, **no_axial, **no_tilt)
        is_slight = (
            alignment.along.std() < _MIN_SHIFT_PIXELS
            and abs(alignment.tilt) * max(row_count, columns) / 2 < 2.5 * _MIN_SHIFT_PIXELS
        )
        if is_slight or (neither := stack.misfit(only_across)) <= _MIN_MISFIT_GAIN * alignment.misfit:
            return only_across
    enough = max(_MIN_MISFIT_GAIN * alignment.misfit, 0.8 * alignment.misfit + 0.2 * neither)
    if may_tilt and stack.misfit(dataclasses.replace(alignment, **no_axial)) < 1.05 * alignment.misfit:
        return dataclasses.replace(alignment, **no_axial)
    if may_tilt and stack.misfit(dataclasses.replace(alignment, **no_tilt)) < 1.05 * alignment.misfit:
        alignment = dataclasses.replace(alignment, **no_tilt)
    elif may_tilt:  # each can pass for a little of the other
        only_tilt = refine_alignment(stack, dataclasses.replace(alignment, **no_axial), along=False, rounds=6)
        only_axial = refine_alignment(stack, dataclasses.replace(alignment, **no_tilt), tilt=False, rounds=6)
        simpler = min(only_tilt, only_axial, key=lambda fit: fit.misfit)
        alignment = simpler if simpler.misfit <= enough else alignment
    along = _denoise_shifts(alignment.along, alignment.errors[1], pilot.angles)
    noise = _BLURRED_NOISE_SHARE * len(stack.probes) * sampled.noise_misfit(pilot)
    along *= _explains_most(stack.misfit(dataclasses.replace(alignment, **no_axial)), alignment.misfit, noise)
    return dataclasses.replace(alignment, along=along * (along.std() > _MIN_SHIFT_PIXELS))


def _confirm_shifts_across(sampled: SampledRows, alignment: Alignment) -> Alignment:
    """The shifts across the axis as far as a finer pilot confirms them: all, only their jitter, or none.

    A flickering beam can pass for a shift in coarse bins, but does not move the fine detail.
    """
    from scipy.ndimage import gaussian_filter1d

    angles, missing = sampled.geometry.angles, sampled.scan.coverage.missing_share

    def without(moves: np.ndarray) -> Alignment:
        return dataclasses.replace(alignment, across=alignment.across - moves)

    def shift_error(stack: RowStack) -> float:
        return stack.jitter_from(stack.pilot.fitted(sampled.noise(stack.pilot))[1], alignment)

    moves = _without_sinusoid(alignment.across, angles)
    error = shift_error(stack_richest_rows(sampled, sampled.coarse_pilot))
    if _denoise_shifts(moves, 1.3 * error, angles).std() * (1 - missing) < _MIN_SHIFT_PIXELS:
        return _zero_alignment(sampled)
    drifts = missing < 0.1 and _helps_nonnegative_fit(sampled, without(moves), alignment)
    stack = stack_richest_rows(sampled, sampled.fine_pilot, max_rows=3)
    if not drifts and stack.misfit(without(moves)) < _PROMISING_GAIN * stack.misfit(alignment):
        return _zero_alignment(sampled)
    alignment = refine_alignment(stack, alignment, rounds=8)
    alignment = dataclasses.replace(
        alignment, errors=(max(shift_error(stack), alignment.errors[0]), *alignment.errors[1:])
    )
    moves, order = _without_sinusoid(alignment.across, angles), np.argsort(angles)
    still, noise = stack.misfit(without(moves)), len(stack.probes) * sampled.noise_misfit(stack.pilot)
    if drifts or _explains_most(still, alignment.misfit, noise):
        return alignment
    # Scatter or hardening can be explained in part by slow shifts, but never by jitter.
    jitter = without(gaussian_filter1d(moves[order], 2.0)[np.argsort(order)])
    return jitter if still > _MIN_MISFIT_GAIN * stack.misfit(jitter) else _zero_alignment(sampled)


def _helps_nonnegative_fit(sampled: SampledRows, still: Alignment, moved: Alignment) -> bool:
    """Whether a nonnegative image fits clearly better with the alignment `moved` than with `still`.

    A free image absorbs most of a slow drift, in shadows that a nonnegative one cannot have.
    """
    stack = stack_richest_rows(sampled, sampled.pilot(_NONNEGATIVE_BINS), max_rows=2)
    before, after = (stack.misfit(fit, steps=60, penalty=Box()) for fit in (still, moved))
    return _explains_most(before, after, len(stack.probes) * sampled.noise_misfit(stack.pilot))


def _explains_most(before: float, after: float, noise: float) -> bool:
    """Whether a squared misfit falls clearly, and by most of what it has beyond the noise."""
    return before > _MIN_MISFIT_GAIN * after and before - after > _MIN_EXPLAINED_SHARE * (before - noise)


# The parts of a series of shifts


def _sinusoid_basis(angles: np.ndarray) -> np.ndarray:
    """The columns 1, cos θ and sin θ: the shifts that another centre and a displaced object give."""
    return np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)


def _without_sinusoid(across: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The shifts less those that another centre, or an object standing elsewhere, would give."""
    return across - _sinusoid_basis(angles) @ np.linalg.lstsq(_sinusoid_basis(angles), across)[0]


def _center_offset(across: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The constant shift, less what an object standing elsewhere would give."""
    smooth, waves = across - _without_sinusoid(across, angles), _sinusoid_basis(angles)[:, 1:]
    return smooth - waves @ np.linalg.lstsq(waves, smooth)[0]


def _denoise_shifts(shifts: np.ndarray, error: float, angles: np.ndarray) -> np.ndarray:
    """The shifts after a Wiener filter over the angles, so that a slow drift's correction adds no jitter."""
    from scipy.fft import dct, idct
    from scipy.ndimage import gaussian_filter1d

    order = np.argsort(angles, kind="stable")
    waves = dct(shifts[order], norm="ortho")
    kept = np.maximum(1 - 2 * error**2 / (gaussian_filter1d(waves**2, 2.0) + 1e-30), 0)
    return idct(kept * waves, norm="ortho")[np.argsort(order)]
