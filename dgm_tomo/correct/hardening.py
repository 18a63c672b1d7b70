"""A beam of many energies, which makes thick parts seem less dense than thin ones."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..penalties.description import typical_value
from ..prepare.counts import hardening_of, is_clear, straightened
from .fault import Fault
from .pilot import LinearPilot
from .rows import Row, Rows
from .sampled import SampledRows

_BINS = 48, 128  # one for each direction, within these
_STEPS, _REFITS = 10, 40
_STRONGEST = 2.0  # a·y at the longest path
_LEAST_EFFECT = 0.08  # the same, for a warning
_EXPLAINED, _EXPLAINED_IF_ASKED = 0.45, 0.1  # the share of the unevenness that the curve must account for
_EDGE = 0.035  # of the object's value, from one bin to the next


@dataclass(frozen=True)
class Hardening(Fault):
    name, unit = "hardening", "a in y + a*y^2"

    @classmethod
    def find(cls, sample: SampledRows) -> Self | None:
        # Truncation and a missing wedge make an image uneven too.
        if not sample.allows_pilots or sample.extent.truncated or sample.scan.coverage.missing > 0.1:
            return None
        pilot = sample.quick_pilot(int(np.clip(sample.scan.coverage.directions.directions, *_BINS)))
        sinogram = sample.levelled[sample.richest]
        values, squares = pilot.binned(sinogram), pilot.binned(np.maximum(sinogram, 0) ** 2)
        images, residuals = zip(*(pilot.fitted(data, _STEPS) for data in (values, squares)), strict=True)
        fits = _by_flatness(pilot, values, squares, *images), _by_sums(pilot, *residuals)
        a, explained = max(fits, key=lambda fit: fit[1] * (0 < fit[0] * values.max() <= _STRONGEST))
        if not 0 < a * values.max() <= _STRONGEST:
            return None
        if "hardening" in sample.options.corrections.named:
            return cls(a) if explained > _EXPLAINED_IF_ASKED and is_clear(a, values) else None
        return cls(a) if explained > _EXPLAINED and a * values.max() > _LEAST_EFFECT else None

    def in_words(self) -> str:
        return f"beam hardening, with a = {self.size:.2g} in y + a*y^2"

    def mended(self, rows: Rows, index: int) -> Row:
        row = rows.at(index)
        return row.with_values(straightened(row.values, self.size))


def _by_flatness(
    pilot: LinearPilot, values: np.ndarray, squares: np.ndarray, image: np.ndarray, of_squares: np.ndarray
) -> tuple[float, float]:
    """The a that makes the parts between edges even, and the share of their unevenness that it removes."""
    from scipy.ndimage import binary_erosion, gaussian_filter, label

    smooth = gaussian_filter(image, 0.7)
    typical, slopes = typical_value(np.maximum(smooth, 0)), np.hypot(*np.gradient(smooth))
    if not (inside := smooth > 0.1 * typical).any():
        return 0.0, 0.0
    parts = label(
        binary_erosion(slopes < max(_EDGE * typical, 1.8 * np.percentile(slopes[inside], 30))) & inside
    )[0]
    areas = np.bincount(parts.ravel())
    if np.count_nonzero(used := (parts > 0) & (areas[parts] >= 8)) < 100:
        return 0.0, 0.0
    uneven = [
        (used * (a - (np.bincount(parts.ravel(), a.ravel()) / areas)[parts])).astype(np.float32)
        for a in (image, of_squares)
    ]
    views = np.s_[:: len(values) // 30 + 1]
    first, second = (pilot.problem.operator.forward(a)[views] for a in uneven)
    values, squares, a = values[views], squares[views], 0.0
    for _ in range(_REFITS):  # the edges, which are not flattened, follow the curve only step by step
        a = min(
            hardening_of(values, squares, values - first + a * (squares - second)),
            1.1 * _STRONGEST / float(values.max()),
        )
    before, change = (gaussian_filter(part, 1.5) for part in uneven)
    contrast = 1 + 2 * a * np.sum(values**2) / np.sum(np.abs(values))
    return a, float(1 - np.sum((before + a * change) ** 2) / contrast**2 / (np.sum(before**2) + 1e-30))


def _by_sums(pilot: LinearPilot, residual: np.ndarray, of_squares: np.ndarray) -> tuple[float, float]:
    """The same for the views' sums, which hardening lowers where parts hide each other."""
    sums, changes = ((part * pilot.ray_weights).sum(axis=1, dtype=float) for part in (residual, of_squares))
    sums, changes = sums - sums.mean(), changes - changes.mean()
    if len(sums) < 30 or not (sums.any() and changes.any()):
        return 0.0, 0.0
    # Squared once more: a slow drift can match so few waves by chance.
    return float(-(sums @ changes) / (changes @ changes)), float(np.corrcoef(sums, changes)[0, 1] ** 6)
