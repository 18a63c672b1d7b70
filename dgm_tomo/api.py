"""`reconstruct` and `reconstruct_file`.

The keywords' descriptions are those of options.py, and `scripts/reference.py` copies them here.
"""

import os
from collections.abc import Callable, Collection
from typing import Any, Never

from numpy.typing import ArrayLike, DTypeLike

from .errors import warn
from .options import Options
from .results import Reconstruction
from .run.arrays import reconstruct_arrays
from .solver.penalties import Penalty

PathName = str | os.PathLike


def reconstruct(
    sinograms: Any,
    angles: Any,
    *,
    penalty: str | Penalty = "nonneg",
    center: float | None = None,
    tilt: float | None = None,
    truncated: bool | None = None,
    half_acquisition: bool | None = None,
    correct: str | Collection[str] = "none",
    blur: float | None = None,
    bad_pixels: ArrayLike | None = None,
    size: int | None = None,
    one_material: bool = False,
    thickness: float | None = None,
    lower: ArrayLike | None = 0.0,
    upper: ArrayLike | None = None,
    support: ArrayLike | None = None,
    couple_slices: bool | None = None,
    penalty_weight: float | None = None,
    weights: ArrayLike | None = None,
    noise_weights: bool | None = None,
    noise_level: float | None = None,
    tau: float = 1.01,
    iterations: int | None = None,
    max_iterations: int | None = None,
    accelerate: bool = True,
    precondition: bool = True,
    proved: bool = False,
    backend: str = "auto",
    workers: int | None = None,
    **unknown: Never,
) -> Reconstruction:
    """Reconstruct line integrals, stopping each slice where held-out views say that the image is best.

    Parameters
    ----------
    sinograms
        (slices, angles, columns) or (angles, columns): a NumPy, h5py, Zarr or dask array. NaNs are
        repaired or left out. A dask array gives a lazy volume, and no `slices` in the result.
    angles
        Radians, or a `ParallelBeam`, `FanBeam`, `ConeBeam` or ASTRA projection geometry.

    Returns
    -------
    Reconstruction
        `volume` is float32, (slices, size, size) or (size, size). Its `warnings` are also raised as
        `DgmWarning`.

    Other Parameters
    ----------------
    penalty
        What kind of image is preferred: one of entropy, l1, nonneg, tv. Try tv for few views or a low dose.
        Default: nonneg. Also a penalty object.
    center
        The rotation axis as a column index. Found by default.
    tilt
        The axis's angle from the detector's columns, positive if it moves to higher columns in higher rows.
        Found by default. In radians.
    truncated
        The object is wider than the detector. Recognised by default.
    half_acquisition
        A full turn with the axis near one edge. Recognised by default.
    correct
        The faults to mend: auto (the default for files), none (the default for arrays, which only warns), or
        a list such as auto,-rings or zingers,tilt. The names are flats, pixels, beam, borders, zingers,
        starvation, rings, tilt, motion, hardening, blur; auto leaves out hardening.
    blur
        The detector's blur, to be undone: a standard deviation in pixels of the input, or 0 for none. By
        default the correction blur finds it.
    bad_pixels
        An image like one projection that is nonzero at bad pixels. They are left out, whatever the
        corrections, and whole rows are filled in from their neighbours. An array, which for sinograms is
        (slices, columns) or (columns,); `reconstruct_file` also takes a TIFF file's path.
    size
        The side of the image, which crops or pads it. By default the number of columns, or the field of view
        in half acquisition.
    one_material
        The object is one substance and voids: find and use its outline, value and beam hardening.
    thickness
        The object is a sheet this thick, in the unit of the pixel size, and square to the beam at angle zero.
    lower
        The least value in the image, or -inf for no limit. Default: 0.0. Also an image, or None.
    upper
        The greatest value in the image. Also an image.
    support
        An image that is nonzero where the object may be. An array; `reconstruct_file` also takes a TIFF
        file's path.
    couple_slices
        Solve neighbouring slices as one volume. By default where that predicts held-out views better.
    penalty_weight
        The weight of a penalty that has one, such as tv or l1, in the image's unit. From the data by default.
    weights
        The weight of each ray (angles x columns), such as its inverse variance. 0 leaves a ray out. An array,
        which `reconstruct` broadcasts to the sinograms; `reconstruct_file` also takes a TIFF file's path.
    noise_weights
        Weight rays by their counting noise. By default where the noise is uneven enough to gain from it.
    noise_level
        Stop at this noise: the standard deviation of one line integral. By default held-out views set the
        stop.
    tau
        Stop when the misfit is down to tau times the noise. Default: 1.01.
    iterations
        Take this many steps, in place of the discrepancy principle.
    max_iterations
        The most steps that a run may take. 2000 by default.
    accelerate
        Use Nesterov's momentum. On by default.
    precondition
        Filter the residual with a damped ramp. Without this and the momentum, the iteration is the paper's
        plain one. On by default.
    proved
        Use settings that the paper's theorems cover. Needs a noise level or a number of iterations.
    backend
        The projector: one of auto, astra-cuda, astra-cpu, fourier, cone-cpu. `dgm-tomo check` lists this
        machine's. Default: auto.
    workers
        The cores to use. By default all that the process may.
    """
    options = Options.for_arrays(_keywords(locals(), "sinograms", "angles"))
    result, notices = reconstruct_arrays(sinograms, angles, options)
    for notice in notices:
        warn(notice)
    return result


def reconstruct_file(
    input: PathName,
    output: PathName,
    angles: Any = None,
    *,
    flats: PathName | ArrayLike | None = None,
    darks: PathName | ArrayLike | None = None,
    slices: str | tuple | slice | range | None = None,
    bin: int = 1,
    penalty: str | Penalty = "nonneg",
    overwrite: bool = False,
    resume: bool = False,
    layout: str | None = None,
    axis: str | None = None,
    values: str | None = None,
    include_end: bool = False,
    angle_unit: str | None = None,
    reverse_angles: bool | None = None,
    flats_after: PathName | ArrayLike | None = None,
    frames_dataset: str | None = None,
    keys_dataset: str | None = None,
    angles_dataset: str | None = None,
    center: float | None = None,
    tilt: float | None = None,
    geometry: str | None = None,
    source_distance: float | None = None,
    detector_distance: float | None = None,
    pixel_size: float | None = None,
    length_unit: str | None = None,
    middle_row: float | None = None,
    truncated: bool | None = None,
    half_acquisition: bool | None = None,
    correct: str | Collection[str] = "auto",
    blur: float | None = None,
    bad_pixels: PathName | ArrayLike | None = None,
    remove_stripes: bool = False,
    subtract_air: bool = True,
    delta_beta: float | None = None,
    energy: float | None = None,
    propagation_distance: float | None = None,
    size: int | None = None,
    dtype: DTypeLike = "float32",
    range: str | tuple | None = None,
    one_material: bool = False,
    thickness: float | None = None,
    lower: ArrayLike | None = 0.0,
    upper: ArrayLike | None = None,
    support: PathName | ArrayLike | None = None,
    couple_slices: bool | None = None,
    penalty_weight: float | None = None,
    weights: PathName | ArrayLike | None = None,
    noise_weights: bool | None = None,
    noise_level: float | None = None,
    tau: float = 1.01,
    iterations: int | None = None,
    max_iterations: int | None = None,
    accelerate: bool = True,
    precondition: bool = True,
    proved: bool = False,
    backend: str = "auto",
    workers: int | None = None,
    max_memory: str | float | None = None,
    slab_size: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: Callable[[int, int], object] | None = None,
    **unknown: Never,
) -> dict[str, Any]:
    """Reconstruct a scan on disk, block by block, and write the volume with its report and preview.

    Parameters
    ----------
    input
        A TIFF stack, a folder or glob of TIFF files, an HDF5 or MRC file, or a scanner's .xtekct, .txrm
        or .log.
    output
        A name ending in .tif or .zarr, or one with no suffix for a folder of slices.
    client
        A `distributed.Client` to run on, in place of `scheduler`.
    progress
        Called with the number of finished slices and their total, from any thread.

    Returns
    -------
    dict
        The report, as written beside the volume. Its warnings are also raised as `DgmWarning`.

    Other Parameters
    ----------------
    angles
        A range in degrees that leaves STOP out, or a file of angles. By default the input's own. Also an
        array in radians, or a beam.
    flats
        Open-beam frames: a file, folder or glob. Also an array, or one number.
    darks
        Frames without beam: a file, folder or glob. Also an array, or one number.
    slices
        Only the volume's slices A to B - 1, for a quick look. As "A:B", a pair or a slice.
    bin
        Average N x N detector pixels first: faster, with less noise. Default: 1.
    penalty
        What kind of image is preferred: one of entropy, l1, nonneg, tv. Try tv for few views or a low dose.
        Default: nonneg. Also a penalty object.
    overwrite
        Replace an existing output.
    resume
        Continue an interrupted run.
    layout
        What each page of the input is. Recognised by default.
    axis
        How the rotation axis lies in a projection. Recognised by default.
    values
        What the input's values are. Recognised by default.
    include_end
        The last view is at STOP.
    angle_unit
        The unit of the angles. Recognised from a file's span by default.
    reverse_angles
        The scan turns the other way. Found for a lab scanner's files.
    flats_after
        Flats taken after the scan. Each view gets its share of both sets. Also an array.
    frames_dataset
        HDF5: the stack of frames.
    keys_dataset
        HDF5: 0 for a projection, 1 for a flat, 2 for a dark.
    angles_dataset
        HDF5: the angles.
    center
        The rotation axis as a column index. Found by default.
    tilt
        The axis's angle from the detector's columns, positive if it moves to higher columns in higher rows.
        Found by default. In radians.
    geometry
        The kind of beam. By default the file's, or parallel.
    source_distance
        From the source to the axis.
    detector_distance
        From the axis to the detector.
    pixel_size
        The detector's pitch, in the unit of the distances.
    length_unit
        The unit of the distances. Lengths in the file are converted to it.
    middle_row
        Cone beam: the row level with the source. Found by default.
    truncated
        The object is wider than the detector. Recognised by default.
    half_acquisition
        A full turn with the axis near one edge. Recognised by default.
    correct
        The faults to mend: auto (the default for files), none (the default for arrays, which only warns), or
        a list such as auto,-rings or zingers,tilt. The names are flats, pixels, beam, borders, zingers,
        starvation, rings, tilt, motion, hardening, blur; auto leaves out hardening.
    blur
        The detector's blur, to be undone: a standard deviation in pixels of the input, or 0 for none. By
        default the correction blur finds it.
    bad_pixels
        An image like one projection that is nonzero at bad pixels. They are left out, whatever the
        corrections, and whole rows are filled in from their neighbours. An array, which for sinograms is
        (slices, columns) or (columns,); `reconstruct_file` also takes a TIFF file's path.
    remove_stripes
        Use Algotom's filters against rings, in place of the correction.
    subtract_air
        Remove any offset and flicker that show in the air beside the object. On by default.
    delta_beta
        The material's delta / beta. Turns on Paganin's phase retrieval.
    energy
        For phase retrieval: the photons' energy in keV.
    propagation_distance
        For phase retrieval: from the sample to the detector, in the unit of the pixel size.
    size
        The side of the image, which crops or pads it. By default the number of columns, or the field of view
        in half acquisition.
    dtype
        The type of the stored volume. Default: float32.
    range
        The values that an integer type's ends stand for. By default the least and the greatest. As "LOW:HIGH"
        or a pair.
    one_material
        The object is one substance and voids: find and use its outline, value and beam hardening.
    thickness
        The object is a sheet this thick, in the unit of the pixel size, and square to the beam at angle zero.
    lower
        The least value in the image, or -inf for no limit. Default: 0.0. Also an image, or None.
    upper
        The greatest value in the image. Also an image.
    support
        An image that is nonzero where the object may be. An array; `reconstruct_file` also takes a TIFF
        file's path.
    couple_slices
        Solve neighbouring slices as one volume. By default where that predicts held-out views better.
    penalty_weight
        The weight of a penalty that has one, such as tv or l1, in the image's unit. From the data by default.
    weights
        The weight of each ray (angles x columns), such as its inverse variance. 0 leaves a ray out. An array,
        which `reconstruct` broadcasts to the sinograms; `reconstruct_file` also takes a TIFF file's path.
    noise_weights
        Weight rays by their counting noise. By default where the noise is uneven enough to gain from it.
    noise_level
        Stop at this noise: the standard deviation of one line integral. By default held-out views set the
        stop.
    tau
        Stop when the misfit is down to tau times the noise. Default: 1.01.
    iterations
        Take this many steps, in place of the discrepancy principle.
    max_iterations
        The most steps that a run may take. 2000 by default.
    accelerate
        Use Nesterov's momentum. On by default.
    precondition
        Filter the residual with a damped ramp. Without this and the momentum, the iteration is the paper's
        plain one. On by default.
    proved
        Use settings that the paper's theorems cover. Needs a noise level or a number of iterations.
    backend
        The projector: one of auto, astra-cuda, astra-cpu, fourier, cone-cpu. `dgm-tomo check` lists this
        machine's. Default: auto.
    workers
        The cores to use. By default all that the process may.
    max_memory
        A cap for the whole process, such as 4G. By default what is free. Also a number of bytes.
    slab_size
        The slices that are read at once, rounded up to whole blocks. In cone beam, the thickest slab.
    scheduler
        Run on the Dask cluster at this address.
    """
    options = Options.for_files(_keywords(locals(), "input", "output", "client", "progress"))
    from .job.running import run_job  # the readers are slow to import, and `reconstruct` needs none

    return run_job(input, output, options, client, progress)


def _keywords(arguments: dict[str, Any], *others: str) -> dict[str, Any]:
    """A function's arguments without the `others`, which are no options, and with any unknown keywords."""
    keywords = {name: value for name, value in arguments.items() if name not in (*others, "unknown")}
    return keywords | arguments["unknown"]
