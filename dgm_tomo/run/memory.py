"""All estimates of a run's memory, and how much work may therefore be under way at once.

They count float32 arrays of the size of an image and of a sinogram, and err on the generous side.
"""

import dataclasses
import math
from dataclasses import dataclass

from ..cone.guide import GUIDE_ROWS
from ..cone.slabs import THINNEST_SLAB, Divider, Slab
from ..errors import InputError
from ..files.frames import runs
from ..machine import held_memory, require_memory, usable_memory
from ..model.coupling import halo_for
from ..model.scan import Scan
from ..options import Options
from ..projectors import devices
from ..survey.source import BLOCK_ROWS, Source
from ..survey.survey import Survey, with_coupling
from .scaling import scaled_options

ROWS_PER_READ = 8  # of a cone's slab
_GPU_SHARE = 0.7  # of a GPU's free memory, for our arrays
_SAFETY_FACTOR = 1.2  # the free memory may shrink between the plan and the run
_ALLOWANCE = 4e7  # bytes for the compiled code, and for what the allocator keeps


@dataclass(frozen=True)
class Capacity:
    """How much one process works on at once."""

    threads: int
    blocks: int  # in flight
    rows_per_read: int


# What is free.


def free_bytes(max_memory: float | None) -> float:
    """The memory that a run may still take. `max_memory` counts the whole process."""
    free = 0.8 * usable_memory()
    return free if max_memory is None else min(free, max_memory - held_memory())


def free_on_each_gpu(scan: Scan) -> float:
    """The GPU memory for our arrays. ASTRA needs the rest, for its own copies."""
    return _GPU_SHARE * devices.least_free_bytes() if scan.has_device_arrays else math.inf


# What is needed.


def survey_bytes(source: Source) -> int:
    """The least memory that the survey's few rows need."""
    return 4 * 24 * math.prod(source.shape[1:])


def solve_bytes(scan: Scan, survey: Survey) -> int:
    """The memory to solve one slice, or a whole cone-beam volume."""
    setup = scan.setup_for(survey.grid_size)
    images, sinograms = 10 + _images_of_priors(scan), 10 + _sinograms_of_blur(scan)
    if scan.backend == "fourier":  # the transform's grids and plan, and a convolution's kernels
        images += 27 if scan.geometry.rays_are_parallel else 44
        sinograms += 16
    return 4 * (images * math.prod(setup.image_shape) + sinograms * math.prod(setup.data_shape))


def _coupled_block_bytes(scan: Scan, survey: Survey, stored_row_bytes: int) -> int:
    """The memory that one block of coupled slices holds, with its halo."""
    setup, images = scan.setup_for(survey.grid_size), 7 + _images_of_priors(scan)
    row = 4 * (
        images * math.prod(setup.image_shape) + (6 + _sinograms_of_blur(scan)) * math.prod(setup.data_shape)
    )
    return (survey.coupled_rows + 2 * halo_for(scan.penalty)) * (row + 2 * stored_row_bytes)


def _guide_bytes(scan: Scan, survey: Survey) -> int:
    """The memory for a cone's guide: its few fan-beam slices, and their transform's grids."""
    images = GUIDE_ROWS * (7 + scan.penalty.state_images) + 52
    return 4 * (images * survey.grid_size**2 + 54 * math.prod(scan.setup.data_shape[1:]))


def _images_of_priors(scan: Scan) -> int:
    """The number of images that the priors add.

    They are one material's outline, the bounds made from it and the start, and the penalty's own state.
    """
    return (5 if scan.material else 0) + scan.penalty.state_images


def _sinograms_of_blur(scan: Scan) -> int:
    """The number of sinograms that a blur in the operator adds, as the views pass through its filters."""
    return 2 if scan.detector.blur else 0


def scratch_bytes(slabs: list[Slab], scan: Scan, survey: Survey) -> int:
    """The room on disk for the largest slab that is paged. The penalty's state is there twice."""
    divider = Divider(
        scan, survey.extent, images=9 + 2 * scan.penalty.state_images, sinograms=8 + _sinograms_of_blur(scan)
    )
    return max((divider.array_bytes(slab) for slab in slabs if slab.paged), default=0)


# What therefore fits.


def capacity_for(scan: Scan, survey: Survey, free: float, stored_row_bytes: int = 0) -> Capacity:
    """As many threads and blocks of rows as fit `free` bytes. An error if not even one slice does."""
    solve = solve_bytes(scan, survey)
    if halo := survey.conversion.halo:  # the neighbours from which a tilt or a rise is mended
        neighbours = 2 * halo * (stored_row_bytes + 8 * math.prod(scan.setup.data_shape))
        remedy = "allow more (--max-memory), or give --correct auto,-tilt,-motion"
        require_memory(solve + neighbours, free, "a slice and the rows that its correction needs", remedy)
        free -= neighbours
    if survey.coupled_rows:
        block = _coupled_block_bytes(scan, survey, stored_row_bytes)
        remedy = "allow more (--max-memory), or give --no-couple-slices"
        require_memory(solve + block, free, "a block of coupled slices", remedy)
        threads = int(min(scan.slices_at_once, (free - block) // solve))
        # Part of each step runs on one thread, so a second block keeps the others busy.
        blocks = int(min(1 + threads // 2, (free - threads * solve) // block))
        return Capacity(threads, blocks, rows_per_read=1)
    if scan.geometry.is_3d:
        rows = scan.setup.data_shape[0]
        remedy = (
            "bin the projections, take fewer rows (--slices), or leave out what rules out slabs: "
            "entropy, your own penalty, a 3D mask, thickness, proved, no precondition"
        )
        require_memory(solve + rows * stored_row_bytes, free, "this cone-beam problem", remedy)
        return Capacity(threads=1, blocks=1, rows_per_read=rows)
    rows = BLOCK_ROWS + 2 * survey.smoothing_rows
    stored, block = rows * stored_row_bytes, rows * 4 * math.prod(scan.setup.data_shape)
    require_memory(
        solve + block + stored, free, "one slice", "bin the sinograms, or allow more (--max-memory)"
    )
    threads = int(min(scan.slices_at_once, (free - block - stored) // solve))
    # While one block is being calibrated, others must keep the threads busy.
    blocks = int(min(2 + threads // 3, (free - threads * solve) // (block + stored)))
    return Capacity(threads, blocks, rows_per_read=BLOCK_ROWS * max(1, blocks // 2))


def within_the_gpus(capacity: Capacity, scan: Scan, survey: Survey) -> Capacity:
    """The capacity cut to the GPUs' memory, but to no less than one slice or block."""
    if (free := free_on_each_gpu(scan)) == math.inf:
        return capacity
    blocks = capacity.blocks
    if survey.coupled_rows:  # they may all fall to one GPU
        block = _coupled_block_bytes(scan, survey, 0)
        blocks = max(min(blocks, int(0.8 * free // block)), 1)
        free -= blocks * block
    threads = scan.gpus * int(free // solve_bytes(scan, survey))
    return dataclasses.replace(capacity, threads=max(min(capacity.threads, threads), 1), blocks=blocks)


def decide_coupling(
    survey: Survey, source: Source, options: Options, free: float, has_trial: bool = False
) -> Survey:
    """The survey with its choice of coupling, which is dropped if it was a guess and does not fit.

    `has_trial` says that the survey holds the choice already, from an earlier run.
    """
    if not has_trial or survey.lacked_memory:
        frames = source.frames(options)
        views, scaled = frames[len(frames) // 2], scaled_options(options, survey.conversion.scale)
        tried = with_coupling(survey.for_views(views), source.for_views(views), scaled)
        survey = dataclasses.replace(tried, conversion=survey.conversion)
    if not survey.coupled_rows or options.couple_slices:
        return survey
    source = source.for_views(source.frames(options)[0])
    scan = survey.scan(source, options)
    needed = _coupled_block_bytes(scan, survey, 4 * math.prod(source.shape[1:])) + solve_bytes(scan, survey)
    if _SAFETY_FACTOR * needed <= min(free, on_each_gpu := free_on_each_gpu(scan)):
        return survey
    kind = "GPU memory" if on_each_gpu < free else "memory"
    basis = f"it would help, but needs {_SAFETY_FACTOR * needed / 1e9:.1f} GB of free {kind}"
    return dataclasses.replace(survey, coupled_rows=0, coupling_basis=basis, lacked_memory=True)


def _divider(source: Source, scan: Scan, survey: Survey) -> tuple[Divider, float]:
    """The planner of a cone's slabs, and the bytes that one of them needs beside its own arrays."""
    has_weights = source.weights is not None or bool(survey.conversion.faults)
    sinograms = (8 if has_weights else 7) + _sinograms_of_blur(scan)
    # Each row as stored, and at each stage of its mending.
    row_bytes = (8 + 4 * len(survey.conversion.resampling_faults)) * math.prod(source.shape[1:])
    aside = _ALLOWANCE + (2 * ROWS_PER_READ + 2 * survey.conversion.halo) * row_bytes
    return Divider(scan, survey.extent, 9 + scan.penalty.state_images, sinograms), aside


def slabs_within(
    free: float,
    source: Source,
    scan: Scan,
    survey: Survey,
    slices: list[range],
    may_page: bool,
    thickest: int | None,
) -> list[Slab]:
    """Runs of a cone's slices as slabs that fit `free` bytes. An error if not even one does.

    A slab is kept on a GPU if it fits there, or else in host memory, and on disk only as a last resort.
    """
    divider, aside = _divider(source, scan, survey)
    least = divider.least_bytes(slices, may_page)
    if (needed := max(aside + least, _ALLOWANCE / 2 + _guide_bytes(scan, survey))) > free:
        raise InputError(_slab_refusal(needed, free, may_page))
    if (gpus := scan.gpus if scan.backend == "astra-cuda" else 1) > 1 and divider.is_large:
        thickest = thickest or max(math.ceil(sum(map(len, slices)) / gpus), 4 * THINNEST_SLAB)
    room, on_gpu = free_on_each_gpu(scan), []
    if scan.has_device_arrays and (budget := min(free - aside, room)) >= divider.least_piece:
        # The divider pages the slabs that would be mostly halo.
        trial = divider.divide(slices, budget, may_page=True, thickest=thickest)
        on_gpu = [dataclasses.replace(slab, on_gpu=True) for slab in trial if not slab.paged]
        slices = runs([index for slab in trial if slab.paged for index in slab.slices])
    for share in dict.fromkeys((gpus, 1)):  # of the host's memory: for a slab on each GPU, if that pages none
        budget = max(free / share - aside, least)
        on_host = divider.divide(slices, budget, may_page, thickest, most_piece=room / 3)
        if not any(slab.paged for slab in on_host):
            break
    return sorted(on_gpu + on_host, key=lambda slab: slab.slices.start)


def slabs_at_once(slabs: list[Slab], source: Source, scan: Scan, survey: Survey, free: float) -> int:
    """How many slabs are solved at the same time: one on each GPU, if the host's memory allows."""
    if scan.backend != "astra-cuda" or any(slab.paged for slab in slabs):
        return 1
    divider, aside = _divider(source, scan, survey)
    on_host = (divider.array_bytes(slab) / (8 if slab.on_gpu else 1) + slab.piece_bytes for slab in slabs)
    return max(min(scan.gpus, int(free // (aside + max(on_host)))), 1)


def _slab_refusal(needed: float, free: float, may_page: bool) -> str:
    """The error's text for a slab that does not fit, with a --max-memory that would do."""
    cap = math.ceil((1.05 * needed + held_memory()) / 1e7) * 10
    other = (
        ". Fewer --slices save time and disk, but no memory"
        if may_page
        else ", or use reconstruct_file, which works on disk and takes --slices"
    )
    return (
        f"one slab of this cone-beam problem needs about {needed / 1e9:.3g} GB of memory and "
        f"{max(free, 0) / 1e9:.3g} GB may be used, beside the {held_memory() / 1e9:.2g} GB that the program "
        f"holds: allow --max-memory {cap}M, or bin the projections{other}"
    )
