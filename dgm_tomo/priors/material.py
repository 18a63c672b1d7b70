"""The outline, the value and the beam hardening of an object that is one material and voids."""

import numpy as np

from ..errors import InputError, Notice
from ..model.data import ProblemData
from ..model.start import outline_for
from ..model.two_levels import TwoLevels, is_short_arc, sketch_of
from ..prepare.counts import factor_for, is_clear
from ..prepare.outline import HULL, NONE, Outline
from ..results import Material

_TRIAL_ROUNDS, _FINAL_ROUNDS = 6, 12
_FINAL_ROUNDS_WITHOUT_WEDGE = 4
_RAISED = (1.0, 1.15, 1.35)  # an open hull's chords are too long, so the value that they give is too low
_FAVOUR = 1.25  # the hull must fit this much better to overrule a shape that fits its tangents
_POOR_FIT = 1.8  # of the misfit of an image with any values
_MOST_GREY = 0.1
_SECOND_OPINION_ROUNDS = 8
_UNSURE = 0.04  # of the object's area

_GREY = 0.15, 0.75  # of the material's value


_CONTRADICTED = Notice(
    "not-one-material",
    "the data contradict one_material: an image with any values fits them far better than one of voids "
    "and a single material",
    "Drop --one-material, or check the geometry and the centre",
)


def material_of(data: ProblemData, is_cone: bool) -> tuple[Material, list[Notice]]:
    """From one slice, with warnings."""
    if data.extent.truncated:
        raise InputError(
            "one_material needs the whole object in view, but the views are truncated, or their air is not "
            "at zero: leave it out, and give upper if the value is known"
        )
    hull, assumed = (outline_for(data, may_assume) for may_assume in (False, True))
    if hull.shape == NONE:
        raise InputError(
            "one_material found no object in the sampled slices: check the input, or leave it out"
        )
    sketch = sketch_of(data)

    def least_value(outline: Outline) -> float:
        chords = sketch.operator.forward(outline.mask(sketch.size, sketch.width))
        long = sketch.usable & (chords > 0.15 * chords.max()) & (sketch.values > 0)
        return float(np.percentile(sketch.values[long] / chords[long], 97))

    starts = [(hull, factor) for factor in (_RAISED if is_short_arc(data) else _RAISED[:1])]
    starts += [(assumed, 1.0)] * (assumed.shape != HULL)
    trials = [TwoLevels(data, sketch, outline, factor * least_value(outline)) for outline, factor in starts]
    for trial in trials:
        trial.advance(_TRIAL_ROUNDS, refit=True)
    best = min(trials, key=lambda trial: trial.misfit * (_FAVOUR if trial.outline is hull else 1))
    best.advance(_FINAL_ROUNDS if is_short_arc(data) else _FINAL_ROUNDS_WITHOUT_WEDGE, refit=True)
    values, _, lengths = best.measured()
    hardening, value = best.hardening, best.value
    fits = best.misfit <= _POOR_FIT * best.misfit_if_free(hull) and grey_share(best.image, 1.5) < _MOST_GREY
    if not (fits and is_clear(hardening, values)):
        hardening, value = 0.0, factor_for(values, lengths) if lengths.any() else value
    voxel = data.scan.geometry.voxel_size
    widths = [float(width * voxel) for width in best.outline.widths]
    material = Material(value / voxel, hardening, NONE if is_cone else best.outline.shape, widths)
    return material, _check_uniqueness(data, best) if fits else [_CONTRADICTED]


def _check_uniqueness(data: ProblemData, levels: TwoLevels) -> list[Notice]:
    """A short arc's image is sharp even where it is wrong, but from another start it comes out otherwise."""
    if not is_short_arc(data):
        return []
    other = TwoLevels(data, levels.sketch, levels.outline, levels.value, levels.hardening, from_solid=True)
    other.advance(_SECOND_OPINION_ROUNDS, refit=False)
    share = float(np.abs(other.image - levels.image).sum() / levels.image.sum())
    if share <= _UNSURE:
        return []
    return [
        Notice(
            "arc-too-short",
            "the arc is too short to settle this object: two images that both fit the data differ in "
            f"{share:.0%} of its area, so some sharp edges are in the wrong place",
            "Scan a longer arc, or give --support",
        )
    ]


def grey_share(shares: np.ndarray, blur: float) -> float:
    """Of the object, in an image whose material is at 1. Edges are grey too, but narrow."""
    from scipy.ndimage import binary_erosion

    low, high = _GREY
    wide = binary_erosion((shares > low) & (shares < high), iterations=round(1.5 * blur))
    return float(wide.sum() / (np.sum(shares > low) + 200 * blur**2))  # a speck is no evidence
