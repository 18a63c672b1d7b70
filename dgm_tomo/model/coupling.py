"""Which neighbouring slices are tied and how strongly, by how much their sinograms differ."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..penalties.description import Description
from ..prepare import spectrum
from .data import ProblemData
from .scan import Scan
from .weighting import Ramp

_HALO = 3  # rows
_STIFFEST = 9.0  # so that a slice's influence ends within the halo
_TOLERATED_CHANGE = 3.0  # over the noise; beyond it a link gives way

_SOUND_BAND = 0.15  # above it, stripes and noise differ from row to row even within one volume
_STRANGE = 0.25  # the squared change, over the two slices' squared detail
_SUDDEN = 4.0  # the squared change, over that of the links around it
_OTHER_DOSE = 2.5  # the ratio of the noise levels
_CHANCE = 6.0  # standard deviations
FEWEST_ROWS = 3


def halo_for(penalty: Description) -> int:
    """The rows on each side of a coupled block that are solved with it, and delivered by other blocks."""
    return max(_HALO, penalty.halo or 0)


def change_between(a: ProblemData, b: ProblemData) -> np.ndarray:
    """The power of their difference."""
    return spectrum.power(b.sinogram - a.sinogram)


def stiffness_of(changes: np.ndarray | None, scan: Scan, ramp: Ramp) -> np.ndarray:
    """For each pair of neighbours, at each frequency."""
    from scipy.ndimage import gaussian_filter1d

    assert changes is not None
    f = spectrum.frequencies(ramp.columns)
    across = scan.penalty.pace.across_rows
    even = np.minimum((across / np.pi) ** 2 / (ramp.knee**2 + f**2), _STIFFEST)
    noise = np.median([spectrum.noise_variance(change) for change in changes]) / 2
    width = max(1, len(f) / 64)
    smooth, scale = (gaussian_filter1d(a * f**2, width, mode="nearest") for a in (changes, 1))
    tolerated = _TOLERATED_CHANGE * noise * np.minimum(1, f / scan.coverage.sampled)
    return even / np.maximum(1, even * (smooth / scale - 2 * noise) / np.maximum(tolerated, 1e-200))


def linked_runs(slices: Sequence[ProblemData], changes: Sequence[np.ndarray]) -> list[range]:
    """The slices in runs that are each one volume, without a sheet or a face that lies between two rows."""
    pairs = list(zip(itertools.pairwise(slices), changes, strict=True))
    sizes = [_above_noise(change, a, b, order=1) for (a, b), change in pairs]
    starts = [0]
    for k, ((a, b), change) in enumerate(pairs):
        # A sheet makes two large changes, so the third largest is the usual one.
        around = sorted(size + doubt for size, doubt in sizes[max(k - 3, 0) : k + 4])
        is_sudden = len(around) > 2 and sizes[k][0] > max(_SUDDEN * around[-3], _CHANCE * sizes[k][1])
        if is_sudden or (not a.scan.options.couple_slices and _are_strangers(a, b, change)):
            starts.append(k + 1)
    return [range(*ends) for ends in itertools.pairwise([*starts, len(slices)])]


def _are_strangers(a: ProblemData, b: ProblemData, change: np.ndarray) -> bool:
    # Fine detail that both share is in neither the difference of their noises nor the noise of their change.
    first, second, both = map(spectrum.noise_variance, (a.power, b.power, change))
    apart = abs(first - second)
    if both + apart > _OTHER_DOSE**2 * (both - apart):  # one stop cannot suit both
        return True
    # Two objects can differ in their masses or only in their edges.
    for order in 1, 2:
        size, doubt = _above_noise(change, a, b, order)
        if size > max(_STRANGE * _above_noise(a.power + b.power, a, b, order)[0], _CHANCE * doubt):
            return True
    return False


def _above_noise(power: np.ndarray, a: ProblemData, b: ProblemData, order: int) -> tuple[float, float]:
    """The sum of `power` times the frequency to that order, less the two slices' noise, and its doubt."""
    f = spectrum.frequencies(len(power))
    weights = f**order * (f < _SOUND_BAND)
    noise = spectrum.noise_variance(a.power + b.power)
    by_chance = math.sqrt(2 * np.sum(weights**2) / len(a.sinogram))
    # A detector's blur leaves more noise at low frequencies than the high ones show.
    return float(np.sum(weights * (power - noise))), noise * (by_chance + 0.05 * float(weights.sum()))
