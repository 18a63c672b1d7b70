"""Beam hardening and scatter. Both make thick parts seem less dense than thin ones, so they compete."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..errors import Notice
from ..prepare.counts import undo_hardening
from .checks.evenness import Evenness, best_size
from .evidence import CLEAR, LEAST_EFFECT, MARGIN
from .fault import Fault
from .rows import Row, Rows
from .sampled import SampledRows


class _Fit(NamedTuple):
    left: float = 1.0  # the share of the unevenness that remains once this cause is undone
    effect: float = 0.0  # the share by which that changes the image
    size: float = 0.0  # the multiple of the tried change that does it
    is_clear: bool = False  # whether it is clearly better than any harmless amount


@dataclass(frozen=True)
class Hardening(Fault):
    """Beam hardening, which is mended by replacing each line integral y with y + a·y². `size` is a."""

    name, unit = "hardening", "a in y + a*y^2"

    @classmethod
    def find(cls, sampled: SampledRows) -> Self | None:
        """The a that makes the image most even, if it beats scatter. If the user named it, a draw will do."""
        hardening, scatter = sampled.measured(_fit_causes)
        if "hardening" not in sampled.options.corrections.named:
            wins = hardening.is_clear and MARGIN * hardening.left < scatter.left
            return cls(hardening.size) if wins else None
        if hardening.left > min(1 / MARGIN, MARGIN * scatter.left):
            return None
        # The curve overshoots on scatter, so where that fits better, it goes only as far as scatter would.
        return cls(hardening.size * min(min(hardening, scatter).effect / hardening.effect, 1))

    def in_words(self) -> str:
        return f"beam hardening, with a = {self.size:.2g} in y + a*y^2"

    def mend_row(self, rows: Rows, index: int) -> Row:
        row = rows.at(index)
        return row.with_values(undo_hardening(row.values, self.size))


def check_scatter(sampled: SampledRows) -> list[Notice]:
    """A warning of scatter, or of both causes if the data cannot tell it from beam hardening."""
    if any(isinstance(fault, Hardening) for fault in sampled.faults):
        return []
    hardening, scatter = sampled.measured(_fit_causes)
    if not (best := min(hardening, scatter)).is_clear or MARGIN * hardening.left < scatter.left:
        return []
    harm = f"brightens the shadow, so the values are up to {100 * best.effect / (1 + best.effect):.0f} % low"
    remedy = "narrow the beam, move the detector back, or subtract what is measured behind a beam stop"
    if MARGIN * scatter.left < hardening.left:
        return [Notice("scatter", f"scatter {harm}", remedy)]
    remedy = f'For hardening, give --correct auto,hardening (correct="auto,hardening"). For scatter, {remedy}'
    both = Notice("hardening-or-scatter", f"beam hardening or scatter (the data fit both) {harm}", remedy)
    return [] if sampled.options.one_material else [both]  # which fits a curve of its own


def _fit_causes(sampled: SampledRows) -> tuple[_Fit, _Fit]:
    """The fits of beam hardening and of scatter. Scatter is either even, or a glare: a blur of the frame."""
    from scipy.ndimage import uniform_filter1d

    if not (evenness := Evenness.of(sampled)):
        return _Fit(), _Fit()
    values = evenness.sinogram[evenness.pilot.views]
    hardening = _fit(evenness, np.maximum(values, 0) ** 2)
    if not evenness.is_absorption:
        return hardening, _Fit()
    light, width, scatter = np.exp(-values), values.shape[1] // 3 | 1, []
    for stray in 1, uniform_filter1d(uniform_filter1d(light, width, mode="nearest"), width, mode="nearest"):
        # The true transmission is (light − k·stray) / (1 − k). This k is half the darkest rays' light.
        k = min(np.percentile(light / stray, 1), 1) / 2
        scatter.append(_fit(evenness, np.log1p(-k) - np.log1p(-np.minimum(k * stray / light, 0.9))))
    return hardening, min(scatter)


def _fit(evenness: Evenness, change: np.ndarray) -> _Fit:
    """The multiple of a `change` of the pilot's views that makes the image most even.

    Two signs count, of which most objects show only one: parts are shaded, or the views' sums fall where
    parts hide each other. The sums are not squared, as a slow drift can match so few waves by chance.
    """
    from scipy.ndimage import gaussian_filter1d

    image, sums = evenness.fitted(evenness.pilot.bins.average(change))
    slopes = np.hypot(*np.gradient(evenness.image))
    flat = evenness.inside & (slopes <= np.median(slopes[evenness.inside]))
    before, added = evenness.image[flat], image[flat]
    if added.sum() <= 0 or len(before) < evenness.pilot.size:  # a speck has no even part
        return _Fit()
    waves = gaussian_filter1d([evenness.sums, sums], len(sums) / 60, mode="nearest")
    scale = float(np.linalg.norm(evenness.image) / np.linalg.norm(image))

    def unevenness(effect: float) -> float:
        gain = 1 + (size := effect * scale) * added.sum() / before.sum()
        return evenness.spread((before + size * added) / gain) * np.std(waves[0] + size * waves[1]) / gain

    effect = best_size(unevenness)
    least, harmless, whole = map(unevenness, (effect, min(effect, LEAST_EFFECT), 0))
    return _Fit(least / whole, effect, effect * scale, least < CLEAR * harmless) if effect else _Fit()
