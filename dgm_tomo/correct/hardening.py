"""Beam hardening: a beam of many energies makes thick parts seem less dense than thin ones."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..penalties.description import typical_value
from ..prepare.counts import hardening_of, is_clear_hardening, undo_hardening
from .fault import Fault
from .pilot import LinearPilot
from .rows import Row, Rows
from .sampled import SampledRows

_BIN_LIMITS = 48, 128  # the pilot has a bin for each direction, within these
_PILOT_STEPS, _CURVE_REFITS = 10, 40  # iterations of the pilot, and of the fit of a
_MAX_EFFECT = 2.0  # a·y at the longest path
_MIN_EFFECT = 0.08  # the same, unless the user named this correction
_MIN_EXPLAINED, _MIN_EXPLAINED_IF_NAMED = 0.45, 0.1  # the share of the unevenness that a must account for
_MIN_EDGE_SLOPE = 0.035  # of the object's typical value, from one bin to the next


@dataclass(frozen=True)
class Hardening(Fault):
    """Beam hardening, which is mended by replacing each line integral y with y + a·y². `size` is a."""

    name, unit = "hardening", "a in y + a*y^2"

    @classmethod
    def find(cls, sampled: SampledRows) -> Self | None:
        """The better of two fits of a, if it explains enough.

        The pilot is linear, so its fit of y + a·y² follows from one fit of y and one of y².
        """
        # Truncation and a missing wedge make an image uneven too.
        if not sampled.allows_pilots or sampled.extent.truncated or sampled.scan.coverage.missing_share > 0.1:
            return None
        pilot = sampled.quick_pilot(int(np.clip(sampled.scan.coverage.directions.directions, *_BIN_LIMITS)))
        sinogram = sampled.pilot_sinograms[sampled.richest_row]
        values, squares = pilot.binned(sinogram), pilot.binned(np.maximum(sinogram, 0) ** 2)
        images, residuals = zip(
            *(pilot.fitted(data, _PILOT_STEPS) for data in (values, squares)), strict=True
        )
        fits = _fit_by_flatness(pilot, values, squares, *images), _fit_by_sums(pilot, *residuals)
        a, explained = max(fits, key=lambda fit: fit[1] * (0 < fit[0] * values.max() <= _MAX_EFFECT))
        if not 0 < a * values.max() <= _MAX_EFFECT:
            return None
        if "hardening" in sampled.options.corrections.named:
            return cls(a) if explained > _MIN_EXPLAINED_IF_NAMED and is_clear_hardening(a, values) else None
        return cls(a) if explained > _MIN_EXPLAINED and a * values.max() > _MIN_EFFECT else None

    def in_words(self) -> str:
        return f"beam hardening, with a = {self.size:.2g} in y + a*y^2"

    def mend_row(self, rows: Rows, index: int) -> Row:
        row = rows.at(index)
        return row.with_values(undo_hardening(row.values, self.size))


def _fit_by_flatness(
    pilot: LinearPilot,
    values: np.ndarray,
    squares: np.ndarray,
    image: np.ndarray,
    image_of_squares: np.ndarray,
) -> tuple[float, float]:
    """The a that makes the parts between edges even, and the share of their unevenness that it removes.

    `image` and `image_of_squares` are the pilot's images of `values` and of `squares`.
    """
    from scipy.ndimage import binary_erosion, gaussian_filter, label

    smooth = gaussian_filter(image, 0.7)
    typical, slopes = typical_value(np.maximum(smooth, 0)), np.hypot(*np.gradient(smooth))
    if not (inside := smooth > 0.1 * typical).any():
        return 0.0, 0.0
    parts = label(
        binary_erosion(slopes < max(_MIN_EDGE_SLOPE * typical, 1.8 * np.percentile(slopes[inside], 30)))
        & inside
    )[0]
    areas = np.bincount(parts.ravel())
    if np.count_nonzero(used := (parts > 0) & (areas[parts] >= 8)) < 100:
        return 0.0, 0.0
    uneven = [
        (used * (a - (np.bincount(parts.ravel(), a.ravel()) / areas)[parts])).astype(np.float32)
        for a in (image, image_of_squares)
    ]
    views = np.s_[:: len(values) // 30 + 1]
    uneven_values, uneven_squares = (pilot.problem.operator.forward(a)[views] for a in uneven)
    values, squares, a = values[views], squares[views], 0.0
    for _ in range(_CURVE_REFITS):  # the edges, which are not flattened, follow the curve only step by step
        a = min(
            hardening_of(values, squares, values - uneven_values + a * (squares - uneven_squares)),
            1.1 * _MAX_EFFECT / float(values.max()),
        )
    before, change = (gaussian_filter(part, 1.5) for part in uneven)
    contrast = 1 + 2 * a * np.sum(values**2) / np.sum(np.abs(values))
    return a, float(1 - np.sum((before + a * change) ** 2) / contrast**2 / (np.sum(before**2) + 1e-30))


def _fit_by_sums(
    pilot: LinearPilot, residual: np.ndarray, residual_of_squares: np.ndarray
) -> tuple[float, float]:
    """The a that makes the views' sums most nearly equal, and a score from 0 to 1 for how well it does.

    Hardening lowers the sums where parts hide each other. With s and c the sums of the residuals of y and of
    y², less their means, ‖s + a·c‖ is least at a = −⟨s, c⟩ / ⟨c, c⟩.
    """
    sums, changes = (
        (part * pilot.ray_weights).sum(axis=1, dtype=float) for part in (residual, residual_of_squares)
    )
    sums, changes = sums - sums.mean(), changes - changes.mean()
    if len(sums) < 30 or not (sums.any() and changes.any()):
        return 0.0, 0.0
    # The explained share r² is cubed: a slow drift can match so few waves by chance.
    return float(-(sums @ changes) / (changes @ changes)), float(np.corrcoef(sums, changes)[0, 1] ** 6)
