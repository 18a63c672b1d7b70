"""Stripes in the sinograms, which become rings in the images."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..prepare.air import pixel_noise
from ..prepare.gaps import filled
from ..prepare.phase import noise_gain
from ..projectors.geometry import Geometry, source_in_voxels
from .evidence import Evidence
from .fault import Fault
from .rows import Row, Rows
from .stripe_fit import without_stripes
from .stripe_tests import Narrow, broad_level

_FAINT, _STRONG = 0.08, 0.42  # times the noise: stripes that are worth mending, and those worth a warning
_INVISIBLE = 0.001  # of the contrast
_BEYOND_FLATS = 1.3  # their own noise makes stripes in every scan, which are no fault


@dataclass(frozen=True)
class Rings(Fault):
    name, unit = "rings", "% of the contrast"

    strong: bool
    center: float
    across: list[float]  # where the axis stands in each view of row 0, from `center`
    slope: float  # of that, from row to row

    @classmethod
    def find(cls, evidence: Evidence) -> Self | None:
        if not evidence.allows_pilots:
            return None

        def offsets(row: int) -> np.ndarray:
            return sum((fault.offsets(row) for fault in evidence.faults), np.zeros(evidence.shape[1]))

        # Stripes stay with the detector, however the object moves.
        unmoved = evidence.having(*(fault for fault in evidence.faults if fault.in_frames))
        angles, flats = evidence.geometry.angles, evidence.fields.flat_count if evidence.fields else 0
        rows = [(unmoved.sinograms[row], evidence.center + offsets(row).mean()) for row in evidence.telling]
        gain = noise_gain(evidence.origin.smoothing)
        noise = gain * float(np.median([pixel_noise(sinogram) for sinogram, _ in rows]))
        in_flats = gain * _noise_in_air(unmoved.samples[evidence.richest]) / np.sqrt(flats) if flats else 0.0
        narrow = Narrow(rows, angles, evidence.scan.coverage.missing)
        broad = broad_level(evidence, in_flats or _STRONG * noise)
        least = max(_STRONG * noise, _INVISIBLE * evidence.contrast)
        strong = broad > least or narrow.exceed(least)
        faint = max(_FAINT * noise, _INVISIBLE * evidence.contrast / 2, _BEYOND_FLATS * in_flats)
        chosen = evidence.settings.corrections
        is_named, is_wanted = "rings" in chosen.named, "rings" in chosen.wanted
        if not (strong or is_named or (is_wanted and (broad > faint or narrow.exceed(faint)))):
            return None
        across, slope = offsets(0).tolist(), float(np.mean(offsets(1) - offsets(0)))
        found = cls(0.0, bool(strong), evidence.center, across, slope)
        sinogram = unmoved.sinograms[evidence.richest]
        change = found._without_stripes(sinogram, evidence.geometry, evidence.richest) - sinogram
        size, deepest = change.std() / evidence.contrast, np.abs(change).max() / evidence.contrast
        is_visible = size > _INVISIBLE or deepest > 10 * _INVISIBLE
        return dataclasses.replace(found, size=float(100 * size)) if is_visible or is_named else None

    def in_words(self) -> str:
        return f"rings, from stripes of {self.size:.2g}% of the object's contrast"

    @property
    def harms(self) -> bool:
        return self.strong

    def mended(self, rows: Rows, index: int) -> Row:
        row = rows.at(index)
        return row.with_values(self._without_stripes(row.values, rows.geometry, index))

    def _without_stripes(self, values: np.ndarray, geometry: Geometry, index: int) -> np.ndarray:
        offsets = np.array(self.across) + self.slope * index
        return without_stripes(values, geometry.angles, source_in_voxels(geometry), self.center, offsets)


def _noise_in_air(row: Row) -> float:
    """Counting noise grows as the root of the light that is missing."""
    views = filled(row.values[:: len(row.values) // 64 + 1])
    return pixel_noise(np.exp(-np.clip(views, -2, 20) / 2)) * 2
