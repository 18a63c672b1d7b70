"""How much of a run may be under way at once."""

import math
from dataclasses import dataclass

from ..ct.scan import Scan
from ..machine import require_memory
from ..projectors.geometry import FanBeam, is_3d
from ..survey.source import BLOCK_ROWS


@dataclass(frozen=True)
class Capacity:
    threads: int
    blocks: int  # in flight
    rows_per_read: int


def bytes_per_solve(scan: Scan, size: int) -> int:
    """For one slice, or a whole cone-beam volume, on a grid `size` wide."""
    setup = scan.setup_for(size)
    images, sinograms = 8, 8
    if scan.settings.is_tv:
        images += 2 * len(setup.image_shape)
    if scan.backend == "fourier":
        images += 44 if isinstance(scan.geometry, FanBeam) else 7  # the transform's grids and plan
        sinograms += 16
    return 4 * (images * math.prod(setup.image_shape) + sinograms * math.prod(setup.data_shape))


def capacity_for(scan: Scan, size: int, free: float, stored_row_bytes: int = 0) -> Capacity:
    """Within `free` bytes, for grids up to `size` wide. An error if not even one slice fits."""
    solve = bytes_per_solve(scan, size)
    if is_3d(scan.geometry):
        rows = scan.setup.data_shape[0]
        remedy = "bin the projections, or take fewer rows (--slices) or a machine with more memory"
        require_memory(solve + rows * stored_row_bytes, free, "this cone-beam problem", remedy)
        return Capacity(1, 1, rows)
    stored, block = BLOCK_ROWS * stored_row_bytes, BLOCK_ROWS * 4 * math.prod(scan.setup.data_shape)
    require_memory(
        solve + block + stored, free, "one slice", "bin the sinograms, or allow more (--max-memory)"
    )
    threads = int(min(scan.slices_at_once, (free - block - stored) // solve))
    # While one block is being calibrated, others must keep the threads busy.
    blocks = int(min(2 + threads // 3, (free - threads * solve) // (block + stored)))
    return Capacity(threads, blocks, BLOCK_ROWS * max(1, blocks // 2))
