"""How many slices to solve at once, and how many to read at once."""

import psutil

from ..ct.memory import bytes_per_solve, slices_that_fit
from ..ct.scan import Scan
from ..files.frames import runs
from ..machine import usable_memory
from ..projectors.geometry import is_3d
from .engines import SLABS_IN_FLIGHT
from .plan import Plan

_SLICES_PER_THREAD = 2  # a kill loses no more than the slabs in flight
LEAST_SLAB = 4


def threads_and_slab_size(plan: Plan, scan: Scan, max_memory: float | None) -> tuple[int, int]:
    """`max_memory` counts the whole process."""
    free = 0.8 * usable_memory()
    if max_memory is not None:
        free = min(free, max_memory - psutil.Process().memory_info().rss)
    slice_bytes, size = plan.sinograms.slice_bytes, plan.survey.grid_size
    if is_3d(scan.geometry):
        return slices_that_fit(scan, size, free - len(plan.slices) * slice_bytes), len(plan.slices)
    threads = slices_that_fit(scan, size, free, extra=SLABS_IN_FLIGHT * slice_bytes)
    room = (free - threads * bytes_per_solve(scan, size)) // (SLABS_IN_FLIGHT * slice_bytes)
    return threads, int(min(room, max(_SLICES_PER_THREAD * threads, LEAST_SLAB)))


def divided(slices: list[int], slab_size: int) -> list[range]:
    return [run[start : start + slab_size] for run in runs(slices) for start in range(0, len(run), slab_size)]
