"""What a run returns, and the guesses that it reports."""

import dataclasses
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .errors import Notice, reworded
from .options import Options, in_keywords
from .solver.arrays import Array
from .solver.stopping import StopReason

NO_OUTLINE = "none"  # the `outline` of a material for which none is used

NOTHING_FINITE = Notice(
    "nothing-finite",
    "a slice holds no finite value, so its image is zero",
    "check the input, and any flats and darks",
)

GIVEN = "given"  # the `basis` of a value that the user gave


@dataclass(frozen=True, eq=False)
class SliceResult:
    """How one slice ended; in cone beam, how one slab of slices did.

    `iterations` is the number of steps, and `stop_reason` says why they ended. `residuals[n]` is ‖Ax − y‖
    after n steps; if held-out views set the stop, all but the first and the last may be estimates.
    `truncated` says that the object was taken to be wider than the detector. `proved` says whether the
    paper's theorems cover the settings, and `why_unproved` names the condition they break.

    `noise_level` is the level that you gave, if you gave one. Otherwise it is not a measurement of the noise,
    but the last residual expressed as the standard deviation of one line integral: that residual over
    τ√(number of values). With too few views to hold any out, it is the noise between neighbouring pixels.
    It is None after a fixed count, or if a run without a level reached `max_iterations`. `target` is
    τ·`noise_level`·√(number of values), or None likewise.

    `measured_noise` is a measurement: the root mean square of the noise in the slice's line integrals, from
    what is new in each view. It is None with fewer than five views, or if no noise shows. With few views of
    a detailed object it can be too high.

    `misfits[n]` is what the stop tested after n steps, and `threshold` is the bound, fixed before the run,
    that it was tested against (None if there was none). If held-out views set the stop, they are in the
    weighted norm of the data space; with a given noise level that is reached, they equal `residuals` and
    `target`.

    `coupled` says that the slice was solved with its neighbours. They then share the stop, and with it
    `misfits` and `threshold`; with a given level, those are for all of them together. In a stack of several
    blocks, as in a cone, they may be those of a few rows that were solved first.
    """

    iterations: int
    stop_reason: StopReason
    noise_level: float | None
    residuals: np.ndarray
    target: float | None
    truncated: bool
    why_unproved: str | None
    misfits: np.ndarray = field(default_factory=lambda: np.empty(0))
    threshold: float | None = None
    coupled: bool = False
    measured_noise: float | None = None

    @property
    def proved(self) -> bool:
        return self.why_unproved is None


@dataclass(frozen=True)
class Correction:
    """A fault that was mended: its `name` in `correct`, its `size` in its `unit`, and the printed line.

    The misfits are those of held-out views in a few binned slices, as a share of those views' values.
    They are None where no such fit can be made.
    """

    name: str
    size: float
    unit: str
    description: str
    misfit_before: float | None
    misfit_after: float | None


@dataclass(frozen=True)
class Material:
    """What `one_material` found of an object that is one material and voids. Lengths are in the geometry's
    unit.
    """

    value: float  # attenuation per unit length
    hardening: float  # a in y + a·y²
    outline: str  # circle, ellipse, hull or none
    widths: list[float]  # of a circle or an ellipse


@dataclass(frozen=True, eq=False, repr=False)
class Reconstruction:
    """`volume` is float32, in attenuation per unit length; `center` is the axis that was used.

    `voxel_size` is the side of a voxel in the geometry's unit, which is 1 if only angles were given.

    `material` is what `one_material` found: its `value`, its `hardening`, the `outline` that was assumed
    (circle, ellipse, hull or none) and that shape's `widths`. `corrections` lists what `correct` mended.
    """

    volume: Array
    center: float
    slices: Sequence[SliceResult]
    warnings: Sequence[str]
    material: Material | None = None
    corrections: Sequence[Correction] = ()
    voxel_size: float = 1.0

    def save(
        self,
        path: str | os.PathLike,
        *,
        length_unit: str | None = None,
        dtype: Any = "float32",
        range: str | tuple | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write the volume with its voxel size, in the format that the name's ending stands for.

        The endings are .tif, .zarr, .h5, .mrc and .mhd; a name without one is a folder of slices.
        `length_unit` names the geometry's unit: m, cm, mm, um or nm. The rest are as in `reconstruct_file`.
        """
        from .files.contents import given_unit
        from .files.writers.saving import save_array

        with reworded(lambda text: in_keywords(text, ["dtype", "range", "overwrite"])):
            checked, unit = Options(dtype=dtype, range=range), given_unit(length_unit)
            save_array(self.volume, path, self.voxel_size, unit, checked.dtype, checked.range, overwrite)

    def __repr__(self) -> str:
        parts = [
            " x ".join(map(str, self.volume.shape)),
            f"voxel size {self.voxel_size:g}",
            f"center {self.center:g}",
        ]
        if counts := [own.iterations for own in self.slices]:
            steps = " to ".join(map(str, sorted({min(counts), max(counts)})))
            reasons = " and ".join(Counter(str(own.stop_reason) for own in self.slices))
            parts.append(f"{steps} iterations, stopped by {reasons}")
        if self.corrections:
            parts.append(f"corrected {' and '.join(made.name for made in self.corrections)}")
        parts.append(f"{len(self.warnings) or 'no'} warning{'s' * (len(self.warnings) != 1)}")
        return f"<Reconstruction: {', '.join(parts)}>"


@dataclass(frozen=True)
class Guess:
    """A setting as the plan reports it: its `value`, its `basis` in words, and the flag that overrides it."""

    value: Any
    basis: str
    override: str


def merged_notices(by_slice: Mapping[int, Iterable[Notice]]) -> list[Notice]:
    """The slices' warnings, each listed once, with the slices that it concerns unless it concerns all."""
    slices = defaultdict(list)
    for index in sorted(by_slice):
        for notice in by_slice[index]:
            slices[notice].append(index)

    def with_slice_numbers(notice: Notice, indices: list[int]) -> Notice:
        if len(indices) == len(by_slice):
            return notice
        noun, more = "slices" if len(indices) > 1 else "slice", len(indices) - 4
        listed = ", ".join(map(str, indices[:4])) + (f" and {more} more" if more > 0 else "")
        return dataclasses.replace(notice, text=f"{noun} {listed}: {notice.text}")

    return [with_slice_numbers(*entry) for entry in slices.items()]


def gap_notices(count: int) -> list[Notice]:
    """A warning of that many missing values, if there are any."""
    text = f"{count} values were not finite, or not above the dark: they were repaired or left out"
    return [Notice("missing-values", text)] if count else []
