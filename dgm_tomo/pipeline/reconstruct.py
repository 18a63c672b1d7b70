"""`reconstruct`: arrays in, volume out."""

import logging
from typing import Any

import array_api_compat

from ..cone.slabs import coverage_in_words, fully_seen
from ..ct.results import Reconstruction
from ..ct.settings import Settings
from ..errors import InputError, warn
from ..prepare.stacks import checked_stack
from ..projectors.astra_geometry import from_astra
from ..projectors.backends import as_geometry, choose_backend
from ..projectors.geometry import ConeBeam, Geometry, ParallelBeam, is_3d
from ..survey.source import BLOCK_ROWS, array_source, checked_weights
from ..survey.survey import survey
from .capacity import coupled_if_it_fits, free_bytes
from .in_memory import solved_in_memory
from .lazy import lazy_volume

log = logging.getLogger("dgm_tomo")


def reconstruct(sinograms: Any, angles: Any, *, weights: Any = None, **options: Any) -> Reconstruction:
    """Reconstruct line integrals, stopping each slice at a noise level measured from the data.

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
    couple_slices : bool
        Solve neighbouring slices as one volume. By default where that predicts held-out views better.
    one_material : bool
        The object is one substance and voids: its outline, value and beam hardening are found and used.
    thickness : float
        The object is a sheet this thick, in the geometry's unit, square to the beam at angle zero.
    correct : str
        Faults of the scan to mend: "none" (default, which only warns), "auto", or a list such as
        "auto,hardening", "auto,-rings" or "zingers,tilt".
    tilt : float
        The axis's angle from the detector's columns in radians, positive if it moves to higher columns in
        higher rows. By default it is looked for, and mended if `correct` says so.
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


def quietly(
    sinograms: Any,
    angles: Any,
    settings: Settings,
    weights: Any = None,
    block_rows: int = BLOCK_ROWS,
    pilots: bool = True,
    gpu: int | None = None,
) -> Reconstruction:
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

    source = array_source(sinograms, geometry, weights=weights, block_rows=block_rows, gpu=gpu)
    found, is_lazy = survey(source, settings, pilots=pilots), array_api_compat.is_dask_array(sinograms)
    volume_bytes = 0 if is_lazy else 4 * source.shape[0] * found.size**2
    found = coupled_if_it_fits(found, source, settings, free_bytes(None) - volume_bytes)
    for correction in found.corrections:
        log.info(correction.description)
    if found.middle_row is not None:
        log.info("The source is level with row %g (override: middle_row)", found.middle_row)
    if isinstance(geometry, ConeBeam):
        log.info("In this cone, %s", coverage_in_words(fully_seen(found.scan(source, settings))))
    known = found.material, found.corrections
    if is_lazy:
        return Reconstruction(
            lazy_volume(sinograms, source, settings, found), found.center, (), found.warnings, *known
        )
    solved = solved_in_memory(source, settings, found)
    volume = solved.volume if len(shape) == 3 else solved.volume[0]
    return Reconstruction(volume, found.center, solved.slices, [*found.warnings, *solved.warnings], *known)


def _geometry_and_detector(angles: Any) -> tuple[Geometry, tuple[int, ...]]:
    if not isinstance(angles, dict):
        return as_geometry(angles), ()
    if angles.get("type") == "parallel3d":  # independent slices, which every back end can run
        beam = ParallelBeam(angles["ProjectionAngles"], angles["DetectorSpacingX"])
        return beam, (angles["DetectorRowCount"], angles["DetectorColCount"])
    geometry, rows, columns = from_astra(angles)
    return geometry, (rows, columns) if rows else (columns,)
