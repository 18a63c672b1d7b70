"""`reconstruct` and `reconstruct_file`.

The keywords' descriptions are those of options.py, and `scripts/reference.py` copies them here.
"""

import functools
import inspect
import os
from collections.abc import Callable, Collection
from typing import Any, Never, ParamSpec, TypeVar

from numpy.typing import ArrayLike, DTypeLike

from .errors import reworded, warn
from .options import Options, Scope, in_keywords, names_in
from .results import Reconstruction
from .run.arrays import reconstruct_arrays
from .run.progress import Progress, progress_for
from .solver.penalties import Penalty

PathName = str | os.PathLike
Span = str | tuple | slice | range
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def reconstruct(
    sinograms: Any,
    angles: Any,
    *,
    penalty: str | Penalty = "nonneg",
    views: Span | None = None,
    skip_views: str | Collection | None = None,
    views_per_frame: int | None = None,
    center: float | None = None,
    tilt: float | None = None,
    truncated: bool | None = None,
    half_acquisition: bool | None = None,
    correct: str | Collection[str] = "none",
    blur: float | None = None,
    bad_pixels: ArrayLike | None = None,
    size: int | None = None,
    region: str | tuple | None = None,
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
    progress: bool | Progress | None = None,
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
    progress
        True for a bar, also in a notebook; or a function that is called with the number of finished slices
        and their total, from any thread. A lazy volume has none.

    Returns
    -------
    Reconstruction
        `volume` is float32, (slices, size, size) or (size, size), after an axis of frames in a time series.
        Its `warnings` are also raised as
        `DgmWarning`.

    Other Parameters
    ----------------
    penalty
        What kind of image is preferred: one of entropy, l1, nonneg, tv. Try tv for few views or a low dose.
        Default: nonneg. Also a penalty object.
    views
        Use only the input's views A to B - 1, or every STEP-th of them. The angles are still those of all.
        Also a tuple, a slice or a range.
    skip_views
        Leave out these of the input's views, such as 3,40:43, which is 3, 40, 41 and 42. Also a list of
        numbers.
    views_per_frame
        A time series: one volume for each N views.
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
        starvation, rings, tilt, lean, motion, hardening, blur; auto leaves out hardening.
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
    region
        Keep only these rows and columns of each slice. The whole slice is still solved. Also two pairs or two
        slices.
    one_material
        The object is one substance and voids: find and use its outline, value and beam hardening.
    thickness
        The object is a sheet this thick, in the unit of the pixel size, and square to the beam at angle zero;
        in laminography, square to the axis.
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
    keywords = _keywords(locals(), "sinograms", "angles", "progress")
    with reworded(lambda text: in_keywords(text, names_in(Scope.SOLVING))), progress_for(progress) as tell:
        result, notices = reconstruct_arrays(sinograms, angles, Options.for_arrays(keywords), progress=tell)
    for notice in notices:
        warn(notice)
    return result


def _filled_in_by_like(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Adds the settings of the report `like`. Only out here can a given default be told from none."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> _Result:
        if keywords.get("like") is None:
            return function(*arguments, **keywords)
        from .job.earlier import with_settings_like

        given = inspect.signature(function).bind(*arguments, **keywords).arguments
        return function(**with_settings_like(_keywords({"unknown": {}} | given)))  # type: ignore[call-arg]

    return call


@_filled_in_by_like
def reconstruct_file(
    input: PathName,
    output: PathName,
    angles: Any = None,
    *,
    flats: PathName | ArrayLike | None = None,
    darks: PathName | ArrayLike | None = None,
    slices: Span | None = None,
    bin: int = 1,
    penalty: str | Penalty = "nonneg",
    overwrite: bool = False,
    resume: bool = False,
    like: PathName | None = None,
    layout: str | None = None,
    axis: str | None = None,
    values: str | None = None,
    views: Span | None = None,
    skip_views: str | Collection | None = None,
    views_per_frame: int | None = None,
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
    pitch: float | None = None,
    lean: float | None = None,
    curved: bool = False,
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
    region: str | tuple | None = None,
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
    quiet: bool = False,
    skip_existing: bool = False,
    client: Any = None,
    progress: bool | Progress | None = None,
    **unknown: Never,
) -> dict[str, Any]:
    """Reconstruct a scan on disk, block by block, and write the volume with its report and preview.

    Parameters
    ----------
    input
        A TIFF stack, a folder or glob of TIFF or PNG files, an HDF5, MRC or .npy file, or a scanner's
        .xtekct, .txrm or .log.
    output
        A name ending in .tif, .zarr, .h5, .mrc or .mhd, or the name of a folder for slices.
    client
        A `distributed.Client` to run on, in place of `scheduler`.
    progress
        True for a bar; or a function that is called with the number of finished slices and their total, from
        any thread.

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
    like
        Take the settings of an earlier run, unless they are given again. On the same input, take its survey
        too.
    layout
        What each page of the input is. Recognised by default.
    axis
        How the rotation axis lies in a projection. Recognised by default.
    values
        What the input's values are. Recognised by default.
    views
        Use only the input's views A to B - 1, or every STEP-th of them. The angles are still those of all.
        Also a tuple, a slice or a range.
    skip_views
        Leave out these of the input's views, such as 3,40:43, which is 3, 40, 41 and 42. Also a list of
        numbers.
    views_per_frame
        A time series: one volume for each N views.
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
    pitch
        A helix: the sample's travel in one turn, in the unit of the pixel size, positive towards higher rows.
    lean
        The axis's angle out of the detector's plane, positive if its end at higher rows leans away from the
        source. Laminography, when large. A small one is found in parallel beam. In radians.
    curved
        The detector is an arc about the source, along which its pixel size is measured.
    truncated
        The object is wider than the detector. Recognised by default.
    half_acquisition
        A full turn with the axis near one edge. Recognised by default.
    correct
        The faults to mend: auto (the default for files), none (the default for arrays, which only warns), or
        a list such as auto,-rings or zingers,tilt. The names are flats, pixels, beam, borders, zingers,
        starvation, rings, tilt, lean, motion, hardening, blur; auto leaves out hardening.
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
    region
        Keep only these rows and columns of each slice. The whole slice is still solved. Also two pairs or two
        slices.
    dtype
        The type of the stored volume. Default: float32.
    range
        The values that an integer type's ends stand for. By default the least and the greatest. As "LOW:HIGH"
        or a pair.
    one_material
        The object is one substance and voids: find and use its outline, value and beam hardening.
    thickness
        The object is a sheet this thick, in the unit of the pixel size, and square to the beam at angle zero;
        in laminography, square to the axis.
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
    quiet
        Print only warnings and errors.
    skip_existing
        Count a finished output as a success, and resume an unfinished one.
    """
    options = Options.for_files(_keywords(locals(), "input", "output", "client", "progress"))
    from .job.running import run_job  # the readers are slow to import, and `reconstruct` needs none

    with progress_for(progress) as tell:
        return run_job(input, output, options, client, tell)


def _keywords(arguments: dict[str, Any], *others: str) -> dict[str, Any]:
    """A function's arguments without the `others`, which are no options, and with any unknown keywords."""
    keywords = {name: value for name, value in arguments.items() if name not in (*others, "unknown")}
    return keywords | arguments["unknown"]
