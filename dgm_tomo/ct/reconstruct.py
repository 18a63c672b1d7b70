"""`reconstruct`: arrays in, volume out."""

import dataclasses
import math
from typing import Any

import array_api_compat
import numpy as np

from ..errors import InputError, warn
from ..machine import require_memory, usable_memory
from ..prepare.center import telling_slices
from ..prepare.stacks import as_float32, checked_stack, read_slice, slice_count
from ..projectors.astra_geometry import from_astra
from ..projectors.backends import as_geometry, choose_backend
from ..projectors.geometry import Geometry, ParallelBeam, is_3d
from .memory import slices_that_fit
from .results import Reconstruction, gap_warnings, merged_warnings
from .scan import Scan
from .settings import Settings
from .survey import survey
from .workers import Workers, solve_slice


def reconstruct(sinograms: Any, angles: Any, *, weights: Any = None, **options: Any) -> Reconstruction:
    """Reconstruct line integrals, stopping each slice at the noise level measured from its data.

    Parameters
    ----------
    sinograms
        (slices, angles, columns) or (angles, columns): a NumPy, h5py, Zarr or dask array. NaNs are
        repaired or left out. A dask array gives a lazy volume, and no `slices`.
    angles
        Radians, or a `ParallelBeam`, `FanBeam`, `ConeBeam` or ASTRA projection geometry.
    weights
        The trust in each ray, such as its inverse variance, broadcastable to `sinograms`. 0 leaves it out.
    penalty : "nonneg" (default), "tv", "l1", "entropy" or a penalty object
    penalty_weight : float
        β for "tv" and "l1", in the image's unit. By default it follows from the data.
    lower, upper, support : number or image
        Bounds (0 and None by default), and a mask that is true where the object may be.
    accelerate, precondition : bool
        Both on by default; both off is the paper's plain iteration.
    noise_weights : bool
        Weight rays by their counting noise. By default where the noise is uneven enough to gain from it.
    noise_level, tau : float
        The standard deviation of one line integral, measured if not given, and τ (1.01).
    iterations, max_iterations : int
        A fixed count instead of the discrepancy principle, and the cap (2000).
    proved : bool
        Use settings that the paper's theorems cover. Needs `noise_level` or `iterations`.
    center : float
        The rotation axis as a column index, found if not given.
    size : int
        The side of the image: by default the number of columns, or the field of view in half acquisition.
    truncated, half_acquisition : bool
        Recognised from the data if not given.
    backend : "auto", "astra-cuda", "astra-cpu", "fourier" or "cone-cpu"
    workers : int
        Cores to use, by default all that the process may use.

    Returns
    -------
    Reconstruction
        `volume` is float32, (slices, size, size) or (size, size). Its `warnings` are also raised as
        `DgmWarning`.
    """
    reconstruction = quietly(sinograms, angles, Settings.from_options(options), weights)
    for message in reconstruction.warnings:
        warn(message)
    return reconstruction


def quietly(sinograms: Any, angles: Any, settings: Settings, weights: Any = None) -> Reconstruction:
    """`reconstruct`, leaving the warnings in the result."""
    geometry, detector = _geometry_and_detector(angles)
    sinograms = checked_stack(sinograms, len(geometry.angles))
    shape = tuple(sinograms.shape)
    if is_3d(geometry) and len(shape) != 3:
        raise InputError(f"cone-beam data are (rows, angles, columns); got {shape}. For one row use FanBeam")
    if detector and shape[::2][-len(detector) :] != detector and shape[-1:] != detector:
        raise InputError(f"the ASTRA geometry's detector is {detector}, but the data have shape {shape}")
    choose_backend(geometry, settings.backend)
    weights = None if weights is None else checked_weights(weights, shape)

    samples = [read_slice(sinograms, k) for k in telling_slices(slice_count(sinograms), geometry)]
    found = survey(samples, geometry, shape, settings)
    scan = Scan(geometry, shape, found.settings, contrast=found.contrast)
    if array_api_compat.is_dask_array(sinograms):
        from .lazy import lazy_volume

        return Reconstruction(lazy_volume(sinograms, scan, weights), scan.setup.center, (), found.warnings)
    solved = solve_stack(scan, sinograms, weights, found.grid_size)
    return dataclasses.replace(solved, warnings=[*found.warnings, *solved.warnings])


def solve_stack(scan: Scan, sinograms: Any, weights: np.ndarray | None, grid_size: int) -> Reconstruction:
    """`grid_size` is the widest grid expected, for the memory estimate."""
    shape = (*sinograms.shape[:-2], *scan.image_shape[-2:])
    by_slice = len(sinograms.shape) == 3 and not is_3d(scan.geometry)
    indices = range(shape[0]) if by_slice else [...]
    free, needed = usable_memory(), 4 * math.prod(shape)
    threads = slices_that_fit(scan, grid_size, free - needed * (needed < free))
    require_memory(needed, free, "the volume", "use reconstruct_file, which streams, or a dask array")
    volume = np.empty(shape, np.float32)

    def solve(index: Any) -> tuple:
        sinogram = read_slice(sinograms, index) if by_slice else as_float32(sinograms[...])
        own_weights = None if weights is None else weights[index]
        outcome = solve_slice(scan, index if by_slice else 0, sinogram, own_weights, workers.watch)
        volume[index] = outcome.image
        return outcome.result, outcome.gaps, outcome.warnings

    with Workers(threads) as workers:
        tasks = [workers.submit(solve, index) for index in indices]
        results, gaps, warnings = zip(*(task.result() for task in tasks), strict=True)
    messages = gap_warnings(sum(gaps)) + merged_warnings(enumerate(warnings), len(results))
    return Reconstruction(volume, scan.setup.center, list(results), messages)


def _geometry_and_detector(angles: Any) -> tuple[Geometry, tuple[int, ...]]:
    if not isinstance(angles, dict):
        return as_geometry(angles), ()
    if angles.get("type") == "parallel3d":  # independent slices, which every back end can run
        beam = ParallelBeam(angles["ProjectionAngles"], angles["DetectorSpacingX"])
        return beam, (angles["DetectorRowCount"], angles["DetectorColCount"])
    geometry, rows, columns = from_astra(angles)
    return geometry, (rows, columns) if rows else (columns,)


def checked_weights(weights: Any, shape: tuple[int, ...]) -> np.ndarray:
    weights = as_float32(np.atleast_1d(weights))
    if not (np.all(weights >= 0) and weights.any()):
        raise InputError("weights must be finite, not negative, and not all zero")
    try:
        return np.broadcast_to(weights, shape)
    except ValueError:
        raise InputError(f"weights of shape {weights.shape} do not fit sinograms of shape {shape}") from None
