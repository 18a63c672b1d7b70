"""A cone's rows from top to bottom: how wide the object is, and which row can stand for the rest."""

import numpy as np

from ..correct.evidence import Evidence
from ..ct import spectrum
from ..ct.scan import Extent, Scan
from ..prepare.air import FAINT, contrast_of
from ..prepare.gaps import filled
from ..prepare.stacks import sample_indices

SPREAD_ROWS = 16
_LEVEL_PULL = 3.0  # a row at the detector's end is as good as one at the source's level with e^1.5 the detail


def over_the_height(evidence: Evidence, scan: Scan) -> tuple[list[Extent], int, float]:
    """The extents of the rows that show the object, the guiding row, and the highest contrast."""
    count, level = evidence.shape[0], scan.setup.middle_row
    rows = sorted({*sample_indices(count, SPREAD_ROWS), evidence.richest})
    unmoved = evidence.having(*(fault for fault in evidence.faults if fault.in_frames))
    contrasts, extents, details = [], [], []
    for row in unmoved.rows(rows):
        contrasts.append(contrast_of(sinogram := filled(row.values)))
        extents.append(scan.extent_of(sinogram))
        details.append(spectrum.detail(spectrum.power(sinogram)))
    # Where the source is not level with a row, the row is less like a fan.
    unlike = np.abs(np.log(np.array(details) / np.average(details, weights=details)))
    guiding = rows[int(np.argmin(unlike + _LEVEL_PULL * np.abs(np.array(rows) - level) / count))]
    showing = [
        e for e, contrast in zip(extents, contrasts, strict=True) if contrast >= FAINT * max(contrasts)
    ]
    return showing, guiding, max(contrasts)
