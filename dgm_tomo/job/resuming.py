"""Begin a run in its workspace, or take up the one that is there."""

import dataclasses
from typing import Any

from ..errors import InputError
from ..files.contents import unit_named
from ..files.writers.volume import Volume
from ..options import Options
from ..survey.survey import Survey
from .destination import Destination
from .plan import Plan, survey_of
from .report import identity_of, require_same_run
from .workspace import Workspace


def begin_or_resume(
    plan: Plan,
    given: Options,
    destination: Destination,
    workspace: Workspace,
    overwrite: bool,
    resume: bool,
) -> Plan:
    """The plan to carry out: a resumed run keeps its survey, so that all its slices agree."""
    if resume or not overwrite:
        workspace.load()
    state = workspace.state
    if not (state and workspace.finished()[0]):
        destination.require_free(overwrite)
        survey = plan.survey.as_json()
        found = {name: survey[name] for name in ("center", "size")}
        workspace.begin(
            identity=identity_of(plan, given), found=found, survey=survey, overwrite=bool(overwrite)
        )
        volume_in(workspace, destination, plan).create()
        workspace.commit()
        return plan
    if not resume:
        raise InputError(
            f"{destination.workspace} holds an unfinished run: give --resume to continue it, "
            "or --overwrite to start again"
        )
    plan = _with_its_scale(plan, state["identity"], given)
    if "survey" in state:
        kept = Survey.from_json(state["survey"])
    else:  # such a run sampled only the chosen slices, and stored only the centre and the size
        uncorrected = dataclasses.replace(plan.options, correct="none")
        kept = survey_of(plan.input, uncorrected, plan.slices)
        kept = dataclasses.replace(kept, **state["found"])
    plan = dataclasses.replace(plan, survey=kept)
    require_same_run(state["identity"], identity_of(plan, given))
    state["overwrite"] |= overwrite
    if not is_published(destination, workspace):
        require_free(destination, workspace)
    return plan


def volume_in(workspace: Workspace, destination: Destination, plan: Plan) -> Volume:
    path = workspace.folder / destination.solved_name
    return destination.kind(path, plan.slices, plan.survey.size, plan.geometry.voxel_size, plan.input.unit)


def is_published(destination: Destination, workspace: Workspace) -> bool:
    """Whether a run was killed between publishing and tidying up."""
    is_moved = not (workspace.folder / destination.volume.name).exists()
    if is_moved and destination.report.exists() and workspace.state and workspace.state.get("publishing"):
        return True
    if not (path := workspace.folder / destination.solved_name).exists():
        raise InputError(f"{path} is gone: start again with --overwrite and without --resume")
    return False


def _with_its_scale(plan: Plan, identity: dict[str, Any], options: Options) -> Plan:
    """A run that began before pixel sizes were read as they are now goes on with the one that it had."""
    size = identity["geometry"].get("pixel_size")
    if (
        "bin" in identity
        or "pixel_size" not in plan.guesses
        or size in (None, plan.guesses["pixel_size"].value)
    ):
        return plan
    beam = plan.geometry.with_pixel_size(size)
    opened = dataclasses.replace(
        plan.input,
        source=dataclasses.replace(plan.input.source, geometry=beam),
        unit=unit_named(options.length_unit),
        guesses={name: guess for name, guess in plan.input.guesses.items() if name != "pixel_size"},
    )
    return dataclasses.replace(plan, input=opened)


def require_free(destination: Destination, workspace: Workspace) -> None:
    assert workspace.state
    destination.require_free(workspace.state["overwrite"] or workspace.state.get("publishing", False))
