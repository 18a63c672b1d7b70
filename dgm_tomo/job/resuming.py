"""Begin a run in its workspace, or take up the one that is there if it is the same run."""

import dataclasses
import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..files.contents import unit_named
from ..files.writers.volume import Volume
from ..inputs.opening import Input, open_input
from ..options import Options
from ..prepare.counts import INTENSITIES
from ..survey.survey import Survey
from .destination import Destination
from .earlier import is_of_this_run, plan_like, read_report
from .plan import Plan, survey_input
from .report import json_value, recorded_options
from .workspace import Workspace


def finished_report(
    opened: Input, given: Options, destination: Destination, workspace: Workspace
) -> dict[str, Any] | None:
    """The report, if the run to resume has put its output in place, and so only its workspace is left."""
    workspace.load()
    if workspace.finished()[0] or not destination.is_finished:
        return None
    try:
        report = read_report(destination.report)
    except InputError:
        return None
    return report if is_of_this_run(report, opened, given) else None


def begin_or_resume(
    path: Path, opened: Input, given: Options, destination: Destination, workspace: Workspace
) -> Plan:
    """The plan to carry out. A resumed run takes the stored survey, so that all its slices agree."""
    if given.resume or not given.overwrite:
        workspace.load()
    state = workspace.state
    if not (state and workspace.finished()[0]):
        return _begin(opened, given, destination, workspace)
    if not given.resume:
        raise InputError(
            f"{destination.workspace} holds an unfinished run: give --resume to continue it, "
            "or --overwrite to start again"
        )
    if "bad_pixels" not in state["identity"]:
        opened = _with_pixels_as_stored(path, opened, given)
    opened = _as_it_began(opened, state["identity"])
    if "survey" in state:
        survey = Survey.from_json(state["survey"])
    else:  # the first release sampled only the chosen slices, and stored only the centre and the size
        uncorrected = dataclasses.replace(opened, options=dataclasses.replace(opened.options, correct="none"))
        survey = dataclasses.replace(survey_input(uncorrected, opened.slices), **state["found"])
    plan = Plan(opened.in_orbit_of(survey), survey)
    require_same_run(state["identity"], identity_of(plan, given))
    state["overwrite"] |= bool(given.overwrite)
    if not is_published(destination, workspace):
        require_free(destination, workspace)
    return plan


def _begin(opened: Input, given: Options, destination: Destination, workspace: Workspace) -> Plan:
    """Plan a fresh run, store its identity and survey, and create its empty volume."""
    destination.require_free(given.overwrite)
    plan = plan_like(opened, given)
    survey = plan.survey.as_json()
    found = {name: survey[name] for name in ("center", "size")}
    workspace.begin(
        identity=identity_of(plan, given), found=found, survey=survey, overwrite=bool(given.overwrite)
    )
    volume_in(workspace, destination, plan).create()
    workspace.commit()
    return plan


def _with_pixels_as_stored(path: Path, opened: Input, given: Options) -> Input:
    """The input as the releases before the correction `pixels` read it: with no stuck pixel patched."""
    wanted = sorted(given.corrections.wanted - {"pixels"})
    plain = open_input(
        path, dataclasses.replace(given, correct=",".join(wanted) or "none", backend=opened.options.backend)
    )
    return dataclasses.replace(plain, options=opened.options)


def _as_it_began(opened: Input, identity: dict[str, Any]) -> Input:
    """The input with the sense of rotation and the pixel size that the stored run took it to have."""
    if opened.may_reverse and identity["angles"] == json_value(-opened.source.geometry.angles):
        opened = opened.with_reversed_angles()
    # The first release, which had no `bin`, read fewer files' pixel sizes.
    size, guessed = identity["geometry"].get("pixel_size"), opened.guesses.get("pixel_size")
    if "bin" in identity or not guessed or size in (None, guessed.value):
        return opened
    return dataclasses.replace(
        opened,
        source=dataclasses.replace(opened.source, geometry=opened.source.geometry.with_pixel_size(size)),
        unit=unit_named(opened.options.length_unit),
        guesses={name: guess for name, guess in opened.guesses.items() if name != "pixel_size"},
    )


def identity_of(plan: Plan, options: Options) -> dict[str, Any]:
    """All that shapes the volume, by the name that the user knows it by. It must not change on resuming."""
    paths, source = plan.input.sinograms.frames.paths, plan.input.source
    stamps = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in paths]
    # Described for the chosen slices, which is the form that every stored state has.
    rows = range(source.shape[0]) if source.geometry.is_orbit else plan.slices
    (flats, darks), robust = source.fields(rows), source.robust_fields
    geometry = source.geometry.for_rows(rows, source.shape[0])
    fields = {name: value for name, value in vars(geometry).items() if name != "angles" and name[0] != "_"}
    fields = {
        name: value for name, value in fields.items() if value or name not in ("pitch", "lean", "curved")
    }
    if darks is None and plan.survey.conversion.values == INTENSITIES:
        darks = np.zeros((len(rows), source.shape[-1]))
    # Files count by what they hold, so another spelling of a path changes nothing.
    return {
        "input": hashlib.sha256(repr(stamps).encode()).hexdigest(),
        **recorded_options(options),
        "angles": json_value(geometry.angles),
        "geometry": {name: json_value(value) for name, value in fields.items()},
        "slices": json_value(plan.slices),
        "flats": json_value(flats),
        "darks": json_value(darks),
        "flats_after": json_value(robust.flats if options.flats_after is not None and robust else None),
        "weights": json_value(source.weights),
        "support": json_value(plan.options.support),
        "bad_pixels": json_value(plan.options.bad_pixels),
        "backend": plan.local_backend,
        "workers": None,
    }


def require_same_run(before: dict[str, Any], now: dict[str, Any]) -> None:
    """Refuse to resume, naming what changed, if the two identities differ."""
    # An option that a later release added is absent from `before`, and was at its default.
    # A run that began without corrections keeps its survey, and so goes on without them.
    before = recorded_options(Options()) | {"correct": now["correct"]} | before
    changed = [name for name in before if before[name] != now.get(name)]
    changed = [name for name in changed if name in ("bin", "axis")] or changed  # much else follows from these
    if changed:
        names = ", ".join(
            "the input" if name == "input" else f"--{name.replace('_', '-')}" for name in changed
        )
        raise InputError(
            f"cannot resume, as {names} changed since the run began: restore that, or start again with "
            "--overwrite and without --resume"
        )


def volume_in(workspace: Workspace, destination: Destination, plan: Plan) -> Volume:
    """The float32 volume in the workspace, into which the slices are solved."""
    path = workspace.folder / destination.solved_name
    pages = range(plan.slices.start, plan.slices.start + len(plan.frames) * len(plan.slices))
    frames = len(plan.frames) if plan.options.views_per_frame else None
    return destination.kind(
        path, pages, plan.image_shape, plan.geometry.voxel_size, plan.input.unit, frames=frames
    )


def is_published(destination: Destination, workspace: Workspace) -> bool:
    """Whether a run was killed between publishing and tidying up. An error if its volume is simply gone."""
    is_moved = not (workspace.folder / destination.volume.name).exists()
    if is_moved and destination.report.exists() and workspace.state and workspace.state.get("publishing"):
        return True
    if not (path := workspace.folder / destination.solved_name).exists():
        raise InputError(f"{path} is gone: start again with --overwrite and without --resume")
    return False


def require_free(destination: Destination, workspace: Workspace) -> None:
    """Refuse to replace an output, unless the run was given --overwrite or had begun to publish."""
    assert workspace.state
    destination.require_free(workspace.state["overwrite"] or workspace.state.get("publishing", False))
