"""A sketch of an object that is one material and voids.

Short runs of bounded TV follow each other, each from the last image with its contrast raised. Grey that
the data do not call for, such as a missing wedge leaves, is so driven to void or solid.
"""

import numpy as np

from ..prepare.counts import factor_for, hardening_of
from ..prepare.outline import Outline
from ..solver.penalties import Box
from ..solver.total_variation import LineSolvedTV
from .data import ProblemData
from .sketch import Sketch

_SHORT_ARC = 0.1  # the missing share of a half turn
_CONTRAST = 5.0
_RIM_PUSH = 3.0  # TV would otherwise wear away an assumed shape where no view grazes it
_STRONGEST_HARDENING = 1.0  # a·y at the longest path: beyond it, the curve is making up for a wrong image


def is_short_arc(data: ProblemData) -> bool:
    return data.scan.coverage.missing > _SHORT_ARC


def sketch_of(data: ProblemData, views: np.ndarray | None = None) -> Sketch:
    """A wedge takes many steps to fill. Without one, the time goes into resolving fine pores."""
    return Sketch(data, 140, 120, views) if is_short_arc(data) else Sketch(data, 400, 300, views)


def with_margin(mask: np.ndarray) -> np.ndarray:
    """An outline is known only to a fraction of a pixel."""
    return np.minimum(1, 2 * mask)


class TwoLevels:
    """`image` runs from 0 for a void to 1 for the material, whose attenuation per voxel is `value`."""

    def __init__(
        self,
        data: ProblemData,
        sketch: Sketch,
        outline: Outline,
        value: float,
        hardening: float = 0.0,
        from_solid: bool = False,
    ) -> None:
        from scipy.ndimage import binary_erosion

        self.sketch, self.outline, self.value, self.hardening = sketch, outline, value, hardening
        self._squares = sketch.binned(np.maximum(data.sinogram, 0) ** 2)
        mask = outline.mask(sketch.size, sketch.width)
        self._penalty = LineSolvedTV(1.0, Box(0, with_margin(mask)))
        self._steps = 60 if is_short_arc(data) else 15
        self._contrast = _CONTRAST if is_short_arc(data) else 1.5  # with no wedge, more only takes longer
        self._rim = mask * ~binary_erosion(mask > 0.5, iterations=2) * _RIM_PUSH * bool(outline.widths)
        self.image, self._start, self.misfit = np.zeros_like(mask), self._rim + from_solid * 3 * mask, 1.0

    def advance(self, rounds: int, refit: bool) -> None:
        """With `refit`, the value and the hardening follow the image after each round."""
        for _ in range(rounds):
            self.image, self.misfit = self.sketch.fitted(
                self._lengths, self._penalty, self._start, self._steps
            )
            self._start = self.raised(self._contrast) + self._rim
            if refit:
                self._refit()

    @property
    def _lengths(self) -> np.ndarray:
        return (self.sketch.values + self.hardening * self._squares) / self.value

    def misfit_if_free(self, hull: Outline) -> float:
        """After a round without the upper bound or an assumed shape."""
        anywhere = Box(support=hull.mask(self.sketch.size, self.sketch.width) > 0)
        return self.sketch.fitted(self._lengths, LineSolvedTV(1.0, anywhere), 0 * self.image, self._steps)[1]

    def raised(self, contrast: float) -> np.ndarray:
        return 0.5 + contrast * (self.image - 0.5)

    def _refit(self) -> None:
        values, squares, lengths = self.measured()
        if 0 < (densest := float(self.image.max())) < 0.9:  # with nothing solid, the fit would run away
            self.value *= densest
        elif lengths.any():
            strongest = _STRONGEST_HARDENING / float(values.max())
            self.hardening = min(hardening_of(values, squares, lengths), strongest)
            self.value = factor_for(values + self.hardening * squares, lengths)

    def measured(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The usable rays' values, their squares, and their lengths within the material."""
        lengths = self.sketch.operator.forward(np.clip(self.raised(2), 0, 1))
        usable = self.sketch.usable
        return self.sketch.values[usable], self._squares[usable], lengths[usable]
