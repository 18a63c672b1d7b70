"""What a run takes from an earlier one's report: its settings, and on the same input its survey."""

import hashlib
import json
import logging
import math
import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..files.contents import unit_named
from ..files.frames import reading
from ..inputs.opening import Input
from ..options import DECLARED, FIELDS, FILE_DEFAULTS, PATH_OPTIONS, Options
from ..survey.survey import Survey
from ..version import __version__
from .plan import Plan, make_plan, plan_with
from .report import FORMAT_VERSION, json_value, recorded_options

log = logging.getLogger("dgm_tomo")

# Options that change nothing in a survey; and those that change only its choice of coupling.
_AFTER_THE_SURVEY = {"slices", "region", "dtype", "range", "workers"}
_OF_THE_METHOD = {
    *("penalty", "penalty_weight", "couple_slices", "noise_weights", "noise_level", "tau", "iterations"),
    *("max_iterations", "accelerate", "precondition", "proved"),
}
# Options that only mean something beside another, and so are not taken if that one is given anew.
_DEPENDENT = {
    "angles": ("include_end", "angle_unit"),
    "penalty": ("penalty_weight",),
    "dtype": ("range",),
    "iterations": ("noise_level",),
    "noise_level": ("iterations",),
    "flats": ("flats_after",),
    "bin": ("slices", "region", "size"),  # they count binned voxels
}
_IN_THE_LENGTH_UNIT = {
    *("pixel_size", "source_distance", "detector_distance", "propagation_distance", "pitch", "thickness"),
    *("lower", "upper", "penalty_weight", "range"),
}


def read_report(path: str | os.PathLike) -> dict[str, Any]:
    """A report of any release."""
    with reading(path := Path(path).expanduser()):
        content = path.read_bytes() if path.suffix.lower() == ".json" else b""
    try:
        report = json.loads(content)
        version, is_report = report["format_version"], isinstance(report["settings"], dict)
    except (ValueError, KeyError, TypeError):
        is_report = False
    if not is_report:
        raise InputError(f"{path} is not a report: give the .json that was written beside a volume")
    if version != FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}: use the dgm-tomo that wrote it")
    return report


def with_settings_like(given: dict[str, Any]) -> dict[str, Any]:
    """The `given` keywords, and for the rest those that were given to the run whose report is `like`."""
    if given.get("like") is None:
        return given
    report = read_report(given["like"])
    settings = {"correct": "none"} | report["settings"]  # the first release corrected nothing
    if unknown := sorted(settings.keys() - DECLARED.keys()):
        raise InputError(f"{given['like']} has the setting {unknown[0]}: use the dgm-tomo that wrote it")
    # A report says False where the sense of rotation was left to the data.
    if "reverse_angles" in report.get("guesses", {}):
        settings["reverse_angles"] = None
    changed = (name for name in _DEPENDENT if name in given and json_value(given[name]) != settings.get(name))
    dropped = {"workers", *given, *(other for name in changed for other in _DEPENDENT[name])}
    taken = {
        name: _restored(name, value, report, given["like"])
        for name, value in settings.items()
        if name not in dropped and value != FILE_DEFAULTS.get(name, FIELDS[name].default)
    }
    unit, stale = report.get("length_unit"), sorted(taken.keys() & _IN_THE_LENGTH_UNIT)
    if stale and unit and given.get("length_unit") and unit_named(given["length_unit"]) != unit_named(unit):
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in stale)
        raise InputError(
            f"{given['like']} has {flags} for lengths in {unit}: give each again, in the new unit"
        )
    if not given.get("quiet"):
        shown = [
            f"{name}={math.degrees(value):.6g} degrees" if DECLARED[name].is_angle else f"{name}={value}"
            for name, value in taken.items()
            if (name, value) != ("reverse_angles", False)
        ]
        log.info("%-17s %s: %s", "like", given["like"], " ".join(shown) or "the defaults")
    return taken | given


def _restored(name: str, value: Any, report: dict[str, Any], path: object) -> Any:
    """An option's value from its form in a report."""
    if isinstance(value, dict) or (isinstance(value, str) and value.startswith("array (")):
        raise InputError(f"{path} holds only a summary of what was given as {name}: give that again")
    if not isinstance(value, str):
        return value
    if name in ("lower", "upper"):
        return float(value)
    if name in PATH_OPTIONS and "folder" in report:
        there = Path(report["folder"], value)
        return os.fspath(there) if there.exists() or any(there.parent.glob(there.name)) else value
    return value.replace("None", "") if name == "slices" else value


def fingerprint(opened: Input, options: Options, without: Collection[str] = ()) -> str:
    """A checksum of the input's files as they are now, and of the options but for those named `without`."""
    files = sorted(
        (os.fspath(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns) for path in opened.files
    )
    # Files count by the stamps above, so another spelling of a path changes nothing.
    settings = {
        name: _stamp_of(value) if name in PATH_OPTIONS else value
        for name, value in recorded_options(options).items()
        if name not in without
    }
    facts = files, settings, opened.may_reverse, options.fixes_grid, __version__
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:32]


def _stamp_of(value: Any) -> Any:
    return re.split(r"[/\\]", value.rstrip("/\\"))[-1] if isinstance(value, str) else value


def _fingerprints(opened: Input, options: Options) -> dict[str, str]:
    """What must be the same for a survey to hold, for its choice of coupling, and for the whole volume."""
    has_fitted_priors = options.one_material or options.thickness
    return {
        "survey": fingerprint(
            opened, options, _AFTER_THE_SURVEY | (set() if has_fitted_priors else _OF_THE_METHOD)
        ),
        "coupling": fingerprint(opened, options, _AFTER_THE_SURVEY),
        "volume": fingerprint(opened, options, ["workers"]),
    }


def for_later_runs(plan: Plan, options: Options) -> dict[str, Any]:
    """The keys of the report by which a later run can take this one's files and survey."""
    found = plan.survey.as_json()
    return {
        "folder": os.getcwd(),
        "survey": {"holds_for": _fingerprints(plan.input, options), "found": found},
    }


def _holds(report: dict[str, Any], part: str, opened: Input, options: Options) -> bool:
    return report.get("survey", {}).get("holds_for", {}).get(part) == _fingerprints(opened, options)[part]


def is_of_this_run(report: dict[str, Any], opened: Input, options: Options) -> bool:
    """Whether the report's volume was made from this input with these options."""
    return _holds(report, "volume", opened, options)


def plan_like(opened: Input, options: Options) -> Plan:
    """The plan, with the survey in the report `like` if that holds for this input and these options."""
    if options.like is None or not _holds(report := read_report(options.like), "survey", opened, options):
        return make_plan(opened)
    try:
        survey = Survey.from_json(report["survey"]["found"])
        is_reversed = opened.may_reverse and report["guesses"]["reverse_angles"]["value"]
    except (KeyError, TypeError, ValueError):
        raise InputError(f"the survey in {options.like} is damaged: delete its key 'survey'") from None
    if opened.may_reverse and is_reversed != opened.guesses["reverse_angles"].value:
        opened = opened.with_reversed_angles()
    log.info("%-17s taken from %s, as the input is the same", "survey", options.like)
    return plan_with(opened, survey, has_coupling=_holds(report, "coupling", opened, options))
