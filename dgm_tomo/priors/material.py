"""An object that is one material and voids: its outline, value and beam hardening, and a first guess.

All come from a pilot whose image is nearly binary. Rounds, which are short runs of bounded TV, follow each
other, each from the last image with its contrast raised. Grey that the data do not call for, such as a
missing wedge leaves, is so driven to void or solid.
"""

import dataclasses

import numpy as np

from ..errors import InputError, Notice
from ..model.data import ProblemData
from ..model.pilot import slice_pilot
from ..model.start import has_start
from ..prepare.counts import hardening_of, is_clear_hardening, scale_between
from ..results import NO_OUTLINE, Material
from ..solver.penalties import Box
from ..solver.total_variation import LineSolvedTV
from .outline import HULL, Outline, outline_of

_TRIAL_ROUNDS, _FINAL_ROUNDS = 6, 12  # for each start, and then for the best one
_FINAL_ROUNDS_WITHOUT_WEDGE = 4
_HULL_VALUE_FACTORS = (
    1.0,
    1.15,
    1.35,
)  # an open hull's chords are too long, so the value that they give is too low
_HULL_MISFIT_FACTOR = 1.25  # the hull must fit this much better to overrule a shape that fits its tangents
_MOST_MISFIT_RATIO = 1.8  # over the misfit of an image with any values
_MOST_GREY_SHARE = 0.1  # of the object's area
_SECOND_OPINION_ROUNDS = 8  # from a solid start
_MOST_DISAGREEMENT = 0.04  # between the images from two starts, as a share of the object's area

_GREY_RANGE = 0.15, 0.75  # of the material's value

_ROUND_CONTRAST = 5.0  # by which each round raises the last image's, on a short arc
_GUESS_ROUNDS, _GUESS_CONTRAST = 16, 3.0  # the contrast keeps noise from pulling solid parts off their bound
_RIM_PUSH = 3.0  # TV would otherwise wear away an assumed shape where no view grazes it
_STRONGEST_HARDENING = 1.0  # a·y at the longest path: beyond it, the curve is making up for a wrong image


_CONTRADICTED = Notice(
    "not-one-material",
    "the data contradict one_material: an image with any values fits them far better than one of voids "
    "and a single material",
    "Drop --one-material, or check the geometry and the centre",
)


def material_of(data: ProblemData, is_cone: bool) -> tuple[Material, list[Notice]]:
    """The material that one slice shows, and any warnings."""
    if data.extent.truncated:
        raise InputError(
            "one_material needs the whole object in view, but the views are truncated, or their air is not "
            "at zero: leave it out, and give upper if the value is known"
        )
    hull, assumed = (_outline_of(data, may_assume) for may_assume in (False, True))
    if hull.shape == NO_OUTLINE:
        raise InputError(
            "one_material found no object in the sampled slices: check the input, or leave it out"
        )
    binned, is_short_arc = _BinnedSlice(data), data.scan.coverage.is_short_arc
    starts = [(hull, factor) for factor in (_HULL_VALUE_FACTORS if is_short_arc else _HULL_VALUE_FACTORS[:1])]
    if assumed.shape != HULL:
        starts.append((assumed, 1.0))
    trials = [_BinaryFit(binned, outline, factor * binned.least_value(outline)) for outline, factor in starts]
    for trial in trials:
        trial.advance(_TRIAL_ROUNDS, refit=True)
    best = min(trials, key=lambda trial: trial.misfit * (_HULL_MISFIT_FACTOR if trial.outline is hull else 1))
    best.advance(_FINAL_ROUNDS if is_short_arc else _FINAL_ROUNDS_WITHOUT_WEDGE, refit=True)

    values, _, lengths = best.usable_rays()
    hardening, value = best.hardening, best.value
    fits = (
        best.misfit <= _MOST_MISFIT_RATIO * best.misfit_if_free(hull)
        and grey_share(best.image, 1.5) < _MOST_GREY_SHARE
    )
    if not (fits and is_clear_hardening(hardening, values)):
        hardening, value = 0.0, scale_between(values, lengths) if lengths.any() else value
    voxel = data.scan.geometry.voxel_size
    widths = [float(width * voxel) for width in best.outline.widths]
    material = Material(
        value=value / voxel,
        hardening=hardening,
        outline=NO_OUTLINE if is_cone else best.outline.shape,
        widths=widths,
    )
    return material, _check_uniqueness(binned, best) if fits else [_CONTRADICTED]


def with_material_prior(data: ProblemData) -> ProblemData:
    """`data` with each slice's outline and first guess, if the scan has a material and they are lacking."""
    material = data.scan.material
    if not material or material.outline == NO_OUTLINE or data.outline is not None:
        return data
    if data.is_stack:
        slices = list(data.slices)
        data.run_tasks(lambda row: slices.__setitem__(row, with_material_prior(slices[row])), len(slices))
        return dataclasses.replace(data, slices=tuple(slices))
    outline, guess = _outline_of(data, may_assume=material.outline != HULL), None
    if has_start(data):  # from the views that the calibration may see
        binned = _BinnedSlice(data, data.held_out.kept)
        fit = _BinaryFit(binned, outline, material.value * data.scan.geometry.voxel_size)
        fit.advance(_GUESS_ROUNDS, refit=False)
        guess = material.value * binned.enlarge_image(fit.with_contrast(_GUESS_CONTRAST), data.extent.size)
    return dataclasses.replace(data, outline=_with_margin(outline.mask(data.extent.size)), first_guess=guess)


def grey_share(shares: np.ndarray, blur: float) -> float:
    """The share of the object that is wide grey areas, in an image whose material is at 1.

    Edges are grey too, but no wider than about `blur` pixels allow.
    """
    from scipy.ndimage import binary_erosion

    low, high = _GREY_RANGE
    wide = binary_erosion((shares > low) & (shares < high), iterations=round(1.5 * blur))
    return float(wide.sum() / (np.sum(shares > low) + 200 * blur**2))  # a speck is no evidence


def _outline_of(data: ProblemData, may_assume: bool) -> Outline:
    geometry, center = data.scan.geometry, data.scan.setup.center
    return outline_of(data.sinogram, geometry.angles, center, geometry.source_in_voxels, may_assume)


def _with_margin(mask: np.ndarray) -> np.ndarray:
    """A mask whose edge is widened, as an outline is known only to a fraction of a pixel."""
    return np.minimum(1, 2 * mask)


class _BinnedSlice:
    """A slice's pilot, with its binned values and their squares."""

    def __init__(self, data: ProblemData, among: np.ndarray | None = None) -> None:
        self.is_short_arc = data.scan.coverage.is_short_arc
        # A wedge takes many steps to fill. Without one, the time goes into resolving fine pores.
        columns, view_count, steps = (140, 120, 60) if self.is_short_arc else (400, 300, 15)
        self.pilot, self.usable = slice_pilot(data, columns, view_count, steps, among)
        self.values, self.squares = map(self.pilot.binned, (data.sinogram, np.maximum(data.sinogram, 0) ** 2))

    def mask(self, outline: Outline) -> np.ndarray:
        return outline.mask(self.pilot.size, self.pilot.bins.width)

    def least_value(self, outline: Outline) -> float:
        """The attenuation per voxel that the material needs if it fills the outline."""
        chords = self.pilot.problem.operator.forward(self.mask(outline))
        long = self.usable & (chords > 0.15 * chords.max()) & (self.values > 0)
        return float(np.percentile(self.values[long] / chords[long], 97))

    def enlarge_image(self, image: np.ndarray, size: int) -> np.ndarray:
        """A pilot's image on the slice's own grid."""
        from scipy.ndimage import affine_transform

        width = self.pilot.bins.width
        offset = (self.pilot.size - 1) / 2 - (size - 1) / 2 / width
        return affine_transform(image, np.eye(2) / width, offset, (size, size), order=1, mode="nearest")


class _BinaryFit:
    """A pilot's search for an image of void and solid.

    `image` runs from 0 for a void to 1 for the material, which attenuates by `value` per voxel.
    """

    def __init__(
        self,
        binned: _BinnedSlice,
        outline: Outline,
        value: float,
        hardening: float = 0.0,
        from_solid: bool = False,
    ) -> None:
        from scipy.ndimage import binary_erosion

        self._binned, self.outline, self.value, self.hardening = binned, outline, value, hardening
        mask = binned.mask(outline)
        self._penalty = LineSolvedTV(1.0, Box(0, _with_margin(mask)))
        self._contrast = (
            _ROUND_CONTRAST if binned.is_short_arc else 1.5
        )  # with no wedge, more only takes longer
        self._rim = mask * ~binary_erosion(mask > 0.5, iterations=2) * _RIM_PUSH * bool(outline.widths)
        self.image, self._start, self.misfit = np.zeros_like(mask), self._rim + from_solid * 3 * mask, 1.0

    def advance(self, rounds: int, refit: bool) -> None:
        """Take more rounds. With `refit`, the value and the hardening follow the image after each."""
        pilot = self._binned.pilot
        for _ in range(rounds):
            self.image, residual = pilot.fitted(self._lengths, penalty=self._penalty, start=self._start)
            self.misfit = pilot.misfit_share(residual, self._lengths)
            self._start = self.with_contrast(self._contrast) + self._rim
            if refit:
                self._refit()

    @property
    def _lengths(self) -> np.ndarray:
        """The rays' lengths within the material, as the data give them."""
        return (self._binned.values + self.hardening * self._binned.squares) / self.value

    def misfit_if_free(self, hull: Outline) -> float:
        """The misfit after a round without the upper bound or an assumed shape."""
        anywhere = LineSolvedTV(1.0, Box(support=self._binned.mask(hull) > 0))
        return self._binned.pilot.misfit(self._lengths, penalty=anywhere, start=0 * self.image)

    def with_contrast(self, contrast: float) -> np.ndarray:
        """The image with its contrast raised about mid-grey."""
        return 0.5 + contrast * (self.image - 0.5)

    def _refit(self) -> None:
        """Fit the hardening and the value, so that the corrected data match the image's projections."""
        values, squares, lengths = self.usable_rays()
        if 0 < (densest := float(self.image.max())) < 0.9:  # with nothing solid, the fit would run away
            self.value *= densest
        elif lengths.any():
            strongest = _STRONGEST_HARDENING / float(values.max())
            self.hardening = min(hardening_of(values, squares, lengths), strongest)
            self.value = scale_between(values + self.hardening * squares, lengths)

    def usable_rays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The usable rays' values, their squares, and their lengths within the image's material."""
        binned = self._binned
        lengths = binned.pilot.problem.operator.forward(np.clip(self.with_contrast(2), 0, 1))
        return binned.values[binned.usable], binned.squares[binned.usable], lengths[binned.usable]


def _check_uniqueness(binned: _BinnedSlice, fit: _BinaryFit) -> list[Notice]:
    """A warning if another start gives another image. On a short arc, even a wrong image is sharp."""
    if not binned.is_short_arc:
        return []
    other = _BinaryFit(binned, fit.outline, fit.value, fit.hardening, from_solid=True)
    other.advance(_SECOND_OPINION_ROUNDS, refit=False)
    share = float(np.abs(other.image - fit.image).sum() / fit.image.sum())
    if share <= _MOST_DISAGREEMENT:
        return []
    return [
        Notice(
            "arc-too-short",
            "the arc is too short to settle this object: two images that both fit the data differ in "
            f"{share:.0%} of its area, so some sharp edges are in the wrong place",
            "Scan a longer arc, or give --support",
        )
    ]
