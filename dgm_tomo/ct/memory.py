"""How much memory a solve takes."""

import math

from ..machine import require_memory
from ..projectors.geometry import FanBeam, is_3d
from .scan import Scan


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


def slices_that_fit(scan: Scan, size: int, available: float, extra: int = 0) -> int:
    """How many to solve at once if each takes `extra` bytes more; an error if not even one fits."""
    needed = bytes_per_solve(scan, size) + extra
    if is_3d(scan.geometry):
        remedy = "bin the projections, or take fewer rows (--slices) or a machine with more memory"
        require_memory(needed, available, "this cone-beam problem", remedy)
    require_memory(needed, available, "one slice", "bin the sinograms, or allow more (--max-memory)")
    return int(min(scan.slices_at_once, available // needed))
