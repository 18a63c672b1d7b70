"""How much of a run may be under way at once."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path

from ..machine import held_memory, require_memory, usable_memory
from ..model.scan import Scan
from ..options import Options
from ..projectors import devices
from ..survey.coupling import HALO
from ..survey.source import BLOCK_ROWS, Source
from ..survey.survey import Survey, with_coupling

_GPU_SHARE = 0.7
_SAFETY = 1.2  # the free memory may shrink between the plan and the run


@dataclass(frozen=True)
class Capacity:
    threads: int
    blocks: int  # in flight
    rows_per_read: int
    scratch: Path | None = None  # a folder for a cone's arrays


def _images_of_material(scan: Scan) -> int:
    """The outline, the bounds made from it, and the start."""
    return 5 if scan.material else 0


def bytes_per_solve(scan: Scan, size: int) -> int:
    """For one slice, or a whole cone-beam volume, on a grid `size` wide."""
    setup = scan.setup_for(size)
    images, sinograms = 10 + _images_of_material(scan), 10  # with the two iterates that the stop keeps
    images += scan.penalty.state_images
    if scan.backend == "fourier":
        images += 7 if scan.geometry.rays_are_parallel else 44  # the transform's grids and plan
        sinograms += 16
    return 4 * (images * math.prod(setup.image_shape) + sinograms * math.prod(setup.data_shape))


def bytes_per_coupled_block(scan: Scan, found: Survey, stored_row_bytes: int) -> int:
    setup, images = (
        scan.setup_for(found.grid_size),
        7 + scan.penalty.state_images + _images_of_material(scan),
    )
    row = 4 * (images * math.prod(setup.image_shape) + 6 * math.prod(setup.data_shape))
    return (found.coupled_rows + 2 * HALO) * (row + 2 * stored_row_bytes)


def free_bytes(max_memory: float | None) -> float:
    """`max_memory` counts the whole process."""
    free = 0.8 * usable_memory()
    return free if max_memory is None else min(free, max_memory - held_memory())


def free_on_each_gpu(scan: Scan) -> float:
    """For our arrays. ASTRA needs the rest, for its own copies."""
    return _GPU_SHARE * devices.least_free_bytes() if scan.has_device_arrays else math.inf


def within_the_gpus(capacity: Capacity, scan: Scan, found: Survey) -> Capacity:
    """At least one slice or block, as the estimate is a generous one."""
    if (free := free_on_each_gpu(scan)) == math.inf:
        return capacity
    blocks = capacity.blocks
    if found.coupled_rows:  # they may all fall to one GPU
        block = bytes_per_coupled_block(scan, found, 0)
        blocks = max(min(blocks, int(0.8 * free // block)), 1)
        free -= blocks * block
    threads = scan.gpus * int(free // bytes_per_solve(scan, found.grid_size))
    return dataclasses.replace(capacity, threads=max(min(capacity.threads, threads), 1), blocks=blocks)


def coupled_if_it_fits(found: Survey, source: Source, options: Options, free: float) -> Survey:
    """A guess must not cost the run. Rows are taken to be stored as float32."""
    found = with_coupling(found, source, options)
    if not found.coupled_rows or options.couple_slices:
        return found
    scan = found.scan(source, options)
    block = bytes_per_coupled_block(scan, found, 4 * math.prod(source.shape[1:]))
    needed = block + bytes_per_solve(scan, found.grid_size)
    if _SAFETY * needed <= min(free, on_each_gpu := free_on_each_gpu(scan)):
        return found
    kind = "GPU memory" if on_each_gpu < free else "memory"
    basis = f"it would help, but needs {_SAFETY * needed / 1e9:.1f} GB of free {kind}"
    return dataclasses.replace(found, coupled_rows=0, coupling_basis=basis)


def capacity_for(scan: Scan, found: Survey, free: float, stored_row_bytes: int = 0) -> Capacity:
    """Within `free` bytes. An error if not even one slice fits."""
    solve = bytes_per_solve(scan, found.grid_size)
    if halo := found.conversion.halo:  # the neighbours from which a tilt or a rise is mended
        neighbours = 2 * halo * (stored_row_bytes + 8 * math.prod(scan.setup.data_shape))
        remedy = "allow more (--max-memory), or give --correct auto,-tilt,-motion"
        require_memory(solve + neighbours, free, "a slice and the rows that its correction needs", remedy)
        free -= neighbours
    if found.coupled_rows:
        block = bytes_per_coupled_block(scan, found, stored_row_bytes)
        remedy = "allow more (--max-memory), or give --no-couple-slices"
        require_memory(solve + block, free, "a block of coupled slices", remedy)
        threads = int(min(scan.slices_at_once, (free - block) // solve))
        # Part of each step runs on one thread, so a second block keeps the others busy.
        return Capacity(threads, int(min(1 + threads // 2, (free - threads * solve) // block)), 1)
    if scan.geometry.is_3d:
        rows = scan.setup.data_shape[0]
        remedy = (
            "bin the projections, take fewer rows (--slices), or leave out what rules out slabs: "
            "entropy, a penalty object, a 3D mask, thickness, proved, no precondition"
        )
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
