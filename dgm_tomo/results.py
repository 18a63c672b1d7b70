"""What a run returns, and the guesses that it reports."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .solver.arrays import Array
from .solver.stopping import StopReason

NOTHING_FINITE = (
    "a slice holds no finite value, so its image is zero: check the input, and any flats and darks"
)

GIVEN = "given"


@dataclass(frozen=True, eq=False)
class SliceResult:
    """How one slice ended; in cone beam, how one slab of slices did.

    `noise_level` is the standard deviation of one line integral, given or measured (None for a fixed
    count). `residuals[n]` is ‖Ax − y‖ after n steps, and `target` is τδ. `truncated` says that the object
    was taken to be wider than the detector. `proved` says whether the paper's theorems cover the
    settings, and `why_unproved` names the condition they break.

    `misfits[n]` is what the stop tested after n steps, and `threshold` is the bound, fixed before the run,
    that it was tested against (None if there was none). With a measured noise level they are in the
    weighted norm of the data space; with a given one they equal `residuals` and `target`.

    `coupled` says that the slice was solved with its neighbours. They then share the stop, and with it
    `misfits` and `threshold`; with a given level, those are for all of them together.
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
    """Of an object that is one material and voids. Lengths are in the geometry's unit."""

    value: float  # attenuation per unit length
    hardening: float  # a in y + a·y²
    outline: str  # circle, ellipse, hull or none
    widths: list[float]  # of a circle or an ellipse


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """`volume` is float32, in attenuation per unit length; `center` is the axis that was used.

    `material` is what `one_material` found: its `value`, its `hardening`, the `outline` that was assumed
    (circle, ellipse, hull or none) and that shape's `widths`. `corrections` lists what `correct` mended.
    """

    volume: Array
    center: float
    slices: Sequence[SliceResult]
    warnings: Sequence[str]
    material: Material | None = None
    corrections: Sequence[Correction] = ()


def merged_warnings(by_slice: Iterable[tuple[int, Iterable[str]]], count: int) -> list[str]:
    """Each warning once, with the slices it concerns."""
    slices = defaultdict(list)
    for index, messages in by_slice:
        for message in messages:
            slices[message].append(index)

    def where(indices: list[int]) -> str:
        if len(indices) == count:
            return ""
        more = f" and {len(indices) - 4} more" if len(indices) > 4 else ""
        return f"slice{'s' * (len(indices) > 1)} {', '.join(map(str, indices[:4]))}{more}: "

    return [where(indices) + message for message, indices in slices.items()]


def gap_warnings(count: int) -> list[str]:
    message = f"{count} values were not finite, or not above the dark: they were repaired or left out"
    return [message] if count else []


@dataclass(frozen=True)
class Guess:
    value: Any
    basis: str
    override: str
