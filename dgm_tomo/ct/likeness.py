"""Which slices of a block may share a calibration."""

from collections.abc import Mapping

import numpy as np

from ..prepare.air import in_bands
from ..solver.arrays import rms
from . import spectrum
from .slice_data import SliceData
from .tuning import ramp_for

# Bands of frequency, each with the relative change of power that it may show. The upper ones hold the
# noise, which δ follows closely; the lower ones hold the object's detail.
_BANDS = ((0.5, 1.0, 0.03), (0.25, 0.5, 0.05), (0.125, 0.25, 0.15), (0.03, 0.125, 0.25))
_CHANCE = 3.0  # standard deviations
_USUAL_DECAY = 14.0  # a run leaves exp(−this × the damping) of a frequency's power
_MOST_CHANGE = 0.15  # of the blurred sinogram


def leaders(slices: Mapping[int, SliceData]) -> dict[int, int]:
    """For each row, the row whose calibration it takes."""
    blurred = {row: _blurred(data) for row, data in slices.items()}
    found: dict[int, int] = {}
    for row in _most_typical_first(slices):
        candidates = sorted(set(found.values()), key=lambda leader: (abs(leader - row), leader))
        alike = (k for k in candidates if _alike(slices[k], slices[row], blurred[k], blurred[row]))
        found[row] = next(alike, row)
    return found


def _most_typical_first(slices: Mapping[int, SliceData]) -> list[int]:
    """By the power that a run leaves unfitted. A leader with more by chance would stop all others early."""
    rows = sorted(slices)
    middle = slices[rows[len(rows) // 2]]
    f, ramp = spectrum.frequencies(len(middle.power)), ramp_for(middle)
    weights = f * ramp.damping(f) * np.exp(-_USUAL_DECAY * ramp.damping(f)) if ramp else f
    left = {row: float(np.sum(weights * slices[row].power)) for row in rows}
    typical = sorted(left.values())[len(rows) // 2]
    return sorted(rows, key=lambda row: abs(left[row] - typical))


def _blurred(data: SliceData) -> np.ndarray:
    return in_bands(data.sinogram[:: max(1, len(data.sinogram) // 32)], 32)


def _alike(leader: SliceData, other: SliceData, blurred: np.ndarray, other_blurred: np.ndarray) -> bool:
    if leader.extent != other.extent or not _same(leader.trust, other.trust):
        return False
    views, f = len(leader.sinogram), spectrum.frequencies(len(leader.power))
    for low, high, tolerance in _BANDS:
        band = (low <= f) & (f < high)
        ours, theirs = leader.power[band].sum(), other.power[band].sum()
        if abs(ours - theirs) > ours * (tolerance + _CHANCE * np.sqrt(4 / (views * max(band.sum(), 1)))):
            return False
    noise = np.sqrt(2 * spectrum.noise_variance(leader.power) * blurred.shape[1] / len(f))
    return bool(rms(blurred - other_blurred) <= _MOST_CHANGE * rms(blurred) + 1.5 * noise)


def _same(a: np.ndarray | None, b: np.ndarray | None) -> bool:
    return a is b if a is None or b is None else np.array_equal(a, b)
