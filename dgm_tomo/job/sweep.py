"""One slice for each of a range of centres, to choose among by eye."""

import dataclasses
import json
import logging
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..cone.guide import fan_of
from ..errors import InputError, warn
from ..files.writers.preview import draw_sweep
from ..files.writers.saving import save_array
from ..geometry.setup import require_center
from ..inputs.opening import open_input
from ..model.problem import problem_for
from ..model.scan import Scan
from ..model.start import run_steps
from ..model.tuning import choose_tuning
from ..options import LEAN, Options
from ..prepare.resampling import binned_index
from ..priors.material import with_material_prior
from ..projectors import devices
from ..recon.stop import solve_in_steps
from ..run.progress import Progress, counter
from ..run.scaling import scaled_options
from ..solver.arrays import to_host
from ..survey.conversion import PreparedRows
from ..threads import Executor
from ..version import __version__
from .destination import Destination
from .plan import Plan, survey_input

log = logging.getLogger("dgm_tomo")
_MOST_CENTERS = 400


def centers_in(text: str) -> list[float]:
    """The centres that A:B:STEP stands for. B is left out, and STEP is 1 by default."""
    try:
        start, stop, step = (*map(float, text.split(":")), *([1.0] if text.count(":") == 1 else []))
        count = math.ceil((stop - start) / step - 1e-9)
    except (ValueError, ArithmeticError):
        count = 0
    if count < 1:
        raise InputError(
            f"sweep's --center takes A:B:STEP, which leaves B out, such as 500:520:1; got {text!r}"
        )
    if count > _MOST_CENTERS:
        raise InputError(
            f"--center {text} is {count} centres, and the limit is {_MOST_CENTERS}: take a longer step"
        )
    return [round(start + k * step, 6) for k in range(count)]


@devices.own_errors()
def run_sweep(
    input: Path, output: str, centers: list[float], options: Options, progress: Progress
) -> dict[str, Any]:
    """Write the slices as a stack, with a labelled picture and a list of the centres, and return that."""
    destination = Destination(output, options.dtype)
    destination.require_apart_from([input])
    destination.require_free(options.overwrite)
    opened = open_input(input, options)
    destination.require_apart_from(opened.files)
    for center in centers:
        require_center(center, opened.source.shape[-1] * options.bin)
    if opened.source.geometry.is_orbit or options.views_per_frame:
        raise InputError(
            "sweep takes one row as a slice, which it is not in a helix, with a lean or over a time series: "
            "choose one frame with --views, or try each --center with --slices"
        )
    plan = Plan(opened, survey_input(dataclasses.replace(opened, options=opened.options.without(LEAN))))
    row = plan.preview_slice
    images = _images(plan, row, [binned_index(center, options.bin) for center in centers], progress)

    found = plan.center if plan.survey.center_found else None
    listing: dict[str, Any] = {
        "version": __version__,
        "input": os.fspath(input),
        "output": destination.volume.name,
    }
    listing |= {"slice": row, "centers": centers, "found_center": found}
    report, picture = destination.report, destination.preview
    save_array(
        images, output, plan.geometry.voxel_size, opened.unit, options.dtype, options.range, options.overwrite
    )
    report.write_text(json.dumps(listing, indent=1) + "\n")
    draw_sweep(
        picture,
        images,
        centers,
        f"Slice {row}" + ("" if found is None else f". The data put the centre at {found:g}"),
    )
    for notice in opened.notices:
        warn(notice)
    return listing


def _images(plan: Plan, row: int, centers: list[float], progress: Progress) -> np.ndarray:
    """The row's slice for each centre. All take the same steps, so that they compare fairly."""
    source, survey = plan.input.source, plan.survey
    options = scaled_options(plan.options, survey.conversion.scale)
    region = options.region_of(survey.size)

    def scan_at(center: float) -> Scan:
        scan = dataclasses.replace(survey, center=max(center, 0)).scan(source, options)
        return fan_of(scan) if source.geometry.has_central_fan else scan

    first = PreparedRows(source, survey.conversion).slices(scan_at(survey.center), range(row, row + 1))[0]
    with devices.using(first.gpu):
        end = next(state for state in solve_in_steps(with_material_prior(first)) if state.reason)
    advance = counter(0, len(centers), progress)

    def image_at(k: int) -> np.ndarray:
        data = dataclasses.replace(
            first, scan=(scan := scan_at(centers[k])), extent=scan.extent_of(first.sinogram)
        )
        with devices.using(data.gpu):
            tuning = choose_tuning(data := with_material_prior(data), may_convolve=False)
            x = run_steps(problem_for(data, tuning), max(math.ceil(end.steps), 1)).current.x
            image = scan.cropped(to_host(x))[region] / np.float32(survey.conversion.scale)
        advance(1)
        return image

    with Executor(options.cores) as executor:
        return np.stack(executor.for_each(image_at, range(len(centers))))
