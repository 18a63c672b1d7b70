"""From a slice as stored to line integrals, by choices made once for the stack."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..prepare.air import contrast_of, find_air
from ..prepare.counts import NO_AIR, brightest, kind_of_values, minus_log
from ..prepare.gaps import filled
from ..prepare.stacks import as_float32
from ..prepare.stripes import remove_stripes


@dataclass(frozen=True, eq=False)
class Preparation:
    """`flats` and `darks` have a row for each of `slices`, and are None for line integrals."""

    slices: range
    flats: np.ndarray | None = None
    darks: np.ndarray | None = None
    flats_are_guessed: bool = False
    contrast: float | None = None  # the stack's; None leaves the air alone
    usual_air: np.ndarray | None = None  # for a slice that shows none
    stripe_angles: np.ndarray | None = None  # None leaves the stripes alone

    def __call__(self, index: int, stored: np.ndarray) -> np.ndarray:
        sinogram, row = as_float32(stored), self.slices.index(index)
        if self.flats is not None and self.darks is not None:
            sinogram = minus_log(sinogram, self.flats[row], self.darks[row])
        if self.contrast is not None and np.any(whole := filled(sinogram)):
            air = find_air(whole, self.contrast)
            correction = air.correction(self.flats_are_guessed) if air else self.usual_air
            sinogram -= 0 if correction is None else correction
        return sinogram if self.stripe_angles is None else remove_stripes(sinogram, self.stripe_angles)

    def of_slab(self, slab: range) -> "Preparation":
        """Only what that slab needs, which keeps a cluster's tasks small."""
        rows = slice(slab.start - self.slices.start, slab.stop - self.slices.start)
        flats, darks = (None if field is None else field[rows] for field in (self.flats, self.darks))
        return dataclasses.replace(self, slices=slab, flats=flats, darks=darks)


def guess_values(samples: dict[int, np.ndarray]) -> str | None:
    """By the samples that show the object best. None if all are blank."""
    sinograms = [filled(as_float32(sample)) for sample in samples.values()]
    contrasts = list(map(contrast_of, sinograms))
    if not any(contrasts):
        return None
    kinds = {
        kind_of_values(s) for s, c in zip(sinograms, contrasts, strict=True) if c > max(contrasts) / 2
    } - {None}
    if len(kinds) != 1:
        raise InputError("the values could be line integrals or intensities: give --values, or --flats")
    return kinds.pop()


def with_open_beam(preparation: Preparation, samples: dict[int, np.ndarray]) -> Preparation:
    """The brightest part of the samples stands in for flats, until the air corrects it."""
    assert preparation.darks is not None
    darks, first = preparation.darks, preparation.slices.start
    level = max(brightest(as_float32(sample) - darks[k - first]) for k, sample in samples.items())
    if not level > 0:
        raise InputError("the intensities are not above the dark: check --values and --darks")
    return dataclasses.replace(preparation, flats=darks + np.float32(level), flats_are_guessed=True)


def with_air(preparation: Preparation, samples: dict[int, np.ndarray]) -> tuple[Preparation, str, list[str]]:
    """The preparation with the air's correction, that correction in words, and warnings."""
    sinograms = [filled(preparation(k, sample)) for k, sample in samples.items()]
    contrast = max(map(contrast_of, sinograms))
    airs = [air for sinogram in sinograms if sinogram.any() and (air := find_air(sinogram, contrast))]
    if not airs:
        return preparation, "none seen", [NO_AIR] * preparation.flats_are_guessed
    corrections = np.broadcast_arrays(*(air.correction(preparation.flats_are_guessed) for air in airs))
    usual = np.median(corrections, axis=0).astype(np.float32)
    offset = max((air.offset for air in airs), key=abs)
    removed = [f"offset of {offset:.3g}"] * bool(offset) + ["flicker"] * any(air.flickers for air in airs)
    words = f"{' and '.join(removed)} removed" if removed else "at zero"
    return dataclasses.replace(preparation, contrast=contrast, usual_air=usual), words, []
