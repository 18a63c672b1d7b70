"""From a row as stored to line integrals, by choices made once for the scan."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..correct.fault import Fault
from ..correct.rows import Row, Rows
from ..errors import InputError, Notice
from ..prepare.air import contrast_of, find_air
from ..prepare.counts import (
    INTENSITIES,
    LINE_INTEGRALS,
    NO_AIR,
    brightest,
    kind_of_values,
    minus_log,
    straightened,
)
from ..prepare.gaps import filled
from ..prepare.stacks import as_float32
from ..prepare.stripes import remove_stripes
from ..priors.sheet import level_without_sheet
from .source import Source

Samples = Mapping[int, np.ndarray]  # by row


@dataclass(frozen=True)
class Conversion:
    values: str = LINE_INTEGRALS
    basis: str = "given"  # for `values`
    open_beam: float | None = None  # above the dark, where there are no flats
    air: str | None = None  # its correction in words; None leaves the air alone
    contrast: float = 0.0  # the scan's, by which a row's air is judged
    usual_air: list[float] | None = None  # for a row that shows none: one level, or one for each view
    remove_stripes: bool = False
    hardening: float = 0.0
    faults: Sequence[Fault] = ()  # to mend, in this order

    def line_integrals(self, source: Source, row: int, stored: np.ndarray) -> np.ndarray:
        """Without the faults that need other rows."""
        return self.unmoved(source, row, stored).values

    def unmoved(self, source: Source, index: int, stored: np.ndarray) -> Row:
        """All that can be done to a row alone, where the detector has it."""
        row = self._logged(source, index, stored)

        def mended(row: Row, in_frames: bool) -> Row:
            for fault in self.faults[: self._moved_from]:
                if fault.in_frames == in_frames:
                    row = fault.mended(
                        Rows({index: row}.__getitem__, source.shape[0], source.geometry), index
                    )
            return row

        row = mended(row, in_frames=True)
        sinogram = row.values
        if self.usual_air is not None and np.any(whole := filled(sinogram)):
            air, usual = find_air(whole, self.contrast), np.array(self.usual_air, np.float32)[:, None]
            # Broad stripes would pass for an offset that differs from row to row.
            if air and self.open_beam is None and any(fault.name == "rings" for fault in self.faults):
                sinogram -= air.correction() - air.correction().mean() + usual.mean()
            else:
                sinogram -= air.correction(self.open_beam is not None) if air else usual
        if self.remove_stripes:
            sinogram = remove_stripes(sinogram, source.geometry.angles)
        return mended(row.with_values(straightened(sinogram, self.hardening)), in_frames=False)

    @property
    def _moved_from(self) -> int:
        return next((k for k, fault in enumerate(self.faults) if fault.halo), len(self.faults))

    @property
    def moving_faults(self) -> Sequence[Fault]:
        """Those that come after `unmoved`."""
        return self.faults[self._moved_from :]

    @property
    def halo(self) -> int:
        return sum(fault.halo for fault in self.faults)

    @property
    def uses_robust_fields(self) -> bool:
        return any(fault.name == "flats" for fault in self.faults)

    def _logged(self, source: Source, row: int, stored: np.ndarray) -> Row:
        sinogram, counts, open_beam = as_float32(stored), None, None
        if self.values == INTENSITIES:
            flat, dark = source.fields_at(row, self.uses_robust_fields)
            dark = np.zeros(1, np.float32) if dark is None else dark
            open_beam = None if flat is None else (flat - dark).mean(axis=0)
            flat = dark + np.float32(self.open_beam or 0) if flat is None else flat
            counts, sinogram = sinogram, minus_log(sinogram, flat, dark)
        gaps = np.isnan(sinogram)
        weights = source.weights_of(range(row, row + 1))
        if weights is not None and weights.any():  # what a ray without weight holds is no evidence
            sinogram = np.where(weights[0] > 0, sinogram, np.float32(np.nan))
        return Row(sinogram, gaps if gaps.any() else None, counts, open_beam)


def conversion_for(
    source: Source, samples: Samples, values: str | None, faults: Sequence[Fault]
) -> Conversion:
    """`values` is the user's word, or None for a guess."""
    basis = "given"
    if values is None and not (source.flats is None and source.darks is None):
        values, basis = INTENSITIES, "there are flats or darks"
    elif values is None and (values := _guess_values(samples)):
        basis = f"the object is {'darker' if values == INTENSITIES else 'brighter'} than its surroundings"
    elif values is None:
        values, basis = LINE_INTEGRALS, "the sampled slices are empty"
    found = Conversion(values, basis, faults=faults)
    if values == INTENSITIES and source.flats is None:
        return dataclasses.replace(found, open_beam=_open_beam(source, samples, found.uses_robust_fields))
    return found


def _guess_values(samples: Samples) -> str | None:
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


def _open_beam(source: Source, samples: Samples, sound: bool) -> float:
    """The brightest part of the samples stands in for flats, until the air corrects it."""
    darks = {row: source.fields_at(row, sound)[1] for row in samples}
    level = max(
        brightest(as_float32(samples[row]) - (0 if dark is None else dark)) for row, dark in darks.items()
    )
    if not level > 0:
        raise InputError("the intensities are not above the dark: check --values and --darks")
    return level


def beside_sheet(conversion: Conversion, source: Source, samples: Samples) -> Conversion:
    """A sheet leaves no air to be seen, but without flats its darkening with the tilt gives the open beam."""
    if conversion.open_beam is None:
        return conversion
    mean = np.mean([filled(conversion.line_integrals(source, *sample)) for sample in samples.items()], axis=0)
    level = min(level_without_sheet(mean, source.geometry.angles), 0)
    air = "none seen, so the open beam is from the sheet's darkening with the tilt"
    return dataclasses.replace(conversion, open_beam=conversion.open_beam * float(np.exp(-level)), air=air)


def with_air(conversion: Conversion, source: Source, samples: Samples) -> tuple[Conversion, list[Notice]]:
    """The conversion with the air's correction, and warnings."""
    sinograms = [filled(conversion.line_integrals(source, row, sample)) for row, sample in samples.items()]
    contrast, has_no_flats = max(map(contrast_of, sinograms)), conversion.open_beam is not None
    airs = [air for sinogram in sinograms if sinogram.any() and (air := find_air(sinogram, contrast))]
    if not airs:
        words = "none seen" + ", so the values are right only if the flats had the same exposure" * (
            source.flats is not None
        )
        return dataclasses.replace(conversion, air=words), [NO_AIR] * has_no_flats
    corrections = np.broadcast_arrays(*(air.correction(has_no_flats) for air in airs))
    usual = np.median(corrections, axis=0).astype(np.float32).ravel().tolist()
    offset = max((air.offset for air in airs), key=abs)
    removed = [f"offset of {offset:.3g}"] * bool(offset) + ["flicker"] * any(air.flickers for air in airs)
    words = f"{' and '.join(removed)} removed" if removed else "at zero"
    return dataclasses.replace(conversion, air=words, contrast=contrast, usual_air=usual), []
