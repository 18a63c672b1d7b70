"""Which neighbouring slices are coupled and how strongly, judged by how much their sinograms differ."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..penalties.description import Description
from ..prepare import spectrum
from .data import ProblemData
from .weighting import Ramp

_HALO_ROWS = 3
_MOST_STIFFNESS = 9.0  # so that a slice's influence ends within the halo
_TOLERATED_CHANGE = 3.0  # the power of a change over the noise's, beyond which a link gives way

# of Nyquist; above it, stripes and noise differ from row to row even within one volume
_RELIABLE_FREQUENCY = 0.15
_UNRELATED_CHANGE_SHARE = 0.25  # the squared change, over the two slices' squared detail
_SUDDEN_CHANGE_RATIO = 4.0  # the squared change, over that of the links around it
_MOST_NOISE_RATIO = 2.5  # between the noise levels of two linked rows
_SIGNIFICANT_STANDARD_ERRORS = 6.0  # by which a change must exceed the noise to cut a link
_NOISE_ERROR = 0.05  # the share by which the measured noise may be off
FEWEST_ROWS = 3  # that are solved coupled


def linked_runs(slices: Sequence[ProblemData], changes: Sequence[np.ndarray]) -> list[range]:
    """The runs of slices that may be coupled, as ranges of indices into `slices`.

    A run ends at a sudden change, as where a sheet or a face lies between two rows. Unless the user asked for
    coupling, it also ends between unrelated rows.
    """
    pairs = list(zip(itertools.pairwise(slices), changes, strict=True))
    sizes = [_power_above_noise(change + _shared_noise(a, b), a, b, order=1) for (a, b), change in pairs]
    starts = [0]
    for k, ((a, b), change) in enumerate(pairs):
        # A sheet makes two large changes, so the third largest is the usual one.
        around = sorted(size + standard_error for size, standard_error in sizes[max(k - 3, 0) : k + 4])
        is_sudden = len(around) > 2 and sizes[k][0] > max(
            _SUDDEN_CHANGE_RATIO * around[-3], _SIGNIFICANT_STANDARD_ERRORS * sizes[k][1]
        )
        if is_sudden or (not a.scan.options.couple_slices and _are_unrelated(a, b, change)):
            starts.append(k + 1)
    return [range(*ends) for ends in itertools.pairwise([*starts, len(slices)])]


def related_runs(slices: Sequence[ProblemData]) -> list[range]:
    """The runs of neighbouring slices that are of one object, however it changes, as ranges of indices."""
    pairs = enumerate(itertools.pairwise(slices), 1)
    starts = [k for k, (a, b) in pairs if _are_unrelated(a, b, change_between(a, b))]
    return [range(*ends) for ends in itertools.pairwise([0, *starts, len(slices)])]


def _are_unrelated(a: ProblemData, b: ProblemData, change: np.ndarray) -> bool:
    """Whether two slices differ so much in noise or in content that they should not be coupled."""
    change = change + _shared_noise(a, b)
    quieter, noisier = sorted([a.noise.mean(), b.noise.mean()])
    if noisier > _MOST_NOISE_RATIO**2 * quieter:  # one stop cannot suit both
        return True
    # Two objects can differ in their masses or only in their edges.
    for order in 1, 2:
        size, standard_error = _power_above_noise(change, a, b, order)
        if size > max(
            _UNRELATED_CHANGE_SHARE * _power_above_noise(a.power + b.power, a, b, order)[0],
            _SIGNIFICANT_STANDARD_ERRORS * standard_error,
        ):
            return True
    return False


def _power_above_noise(power: np.ndarray, a: ProblemData, b: ProblemData, order: int) -> tuple[float, float]:
    """Σ fᵒʳᵈᵉʳ (`power` − the two slices' noise) over the reliable frequencies, and its standard error."""
    f = spectrum.frequencies(len(power))
    weights = f**order * (f < _RELIABLE_FREQUENCY)
    noise = spectrum.with_roughness(a.noise + b.noise, a.power + b.power)
    chance = math.sqrt(2 * np.sum((weights * noise) ** 2) / len(a.sinogram))
    return float(weights @ (power - noise)), chance + _NOISE_ERROR * float(weights @ noise)


def _shared_noise(a: ProblemData, b: ProblemData) -> np.ndarray:
    """The noise that two neighbouring rows have in common, and that their difference therefore lacks."""
    return (a.noise + b.noise) * (1 - a.scan.detector.noise.change_share(len(a.noise)))


def halo_for(penalty: Description) -> int:
    """The number of rows on each side of a coupled block that are solved with it, but not delivered by it."""
    return max(_HALO_ROWS, penalty.halo or 0)


def change_between(a: ProblemData, b: ProblemData) -> np.ndarray:
    """The power spectrum of the difference between two slices' sinograms."""
    return spectrum.power(b.sinogram, less=a.sinogram)


def changes_along(slices: Sequence[ProblemData]) -> list[np.ndarray]:
    """The `change_between` each slice and the next."""
    return list(itertools.starmap(change_between, itertools.pairwise(slices)))


def stiffness_of(changes: np.ndarray | None, data: ProblemData, ramp: Ramp) -> np.ndarray:
    """The stiffness C of `CoupledWeighting`, for each pair of neighbouring rows at each frequency.

    `changes` has each pair's `change_between`. C is lowered where that exceeds the noise of `data`.
    """
    from scipy.ndimage import gaussian_filter1d

    assert changes is not None
    f, scan = spectrum.frequencies(ramp.columns), data.scan
    across = scan.penalty.pace.across_rows
    for_equal_rows = np.minimum((across / np.pi) ** 2 / (ramp.knee**2 + f**2), _MOST_STIFFNESS)
    unshared = 2 * data.noise - _shared_noise(data, data)
    noise = spectrum.with_roughness(unshared, np.median(changes, axis=0)) / 2  # of one row
    width = max(1, len(f) / 64)
    smooth, scale = (gaussian_filter1d(a * f**2, width, mode="nearest") for a in (changes, 1))
    tolerated = _TOLERATED_CHANGE * noise * np.minimum(1, f / scan.coverage.overlap_frequency)
    return for_equal_rows / np.maximum(
        1, for_equal_rows * (smooth / scale - 2 * noise) / np.maximum(tolerated, 1e-200)
    )
