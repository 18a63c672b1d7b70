"""The JSON report, and the description of a run by which resuming tells that it is the same one."""

import dataclasses
import hashlib
import os
from typing import Any

import numpy as np

from ..errors import InputError, Notice
from ..options import Options, Scope, names_in
from ..prepare.counts import INTENSITIES
from ..results import gap_notices, merged_notices
from ..version import __version__
from .plan import Plan

FORMAT_VERSION = 1
_LATER_FIELDS = {"misfit": None, "threshold": None, "coupled": False}


def described(value: Any) -> Any:
    """`value` in JSON's terms; arrays stand as their checksums."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, slice | range):
        return f"{value.start}:{value.stop}"
    if isinstance(value, list | tuple) or (hasattr(value, "shape") and not hasattr(value, "primal")):
        array = np.ascontiguousarray(value, float)
        return f"array {array.shape}, sha256 {hashlib.sha256(array.data).hexdigest()[:16]}"
    fields = {name: described(field) for name, field in getattr(value, "__dict__", {}).items()}
    return {"type": getattr(value, "__qualname__", type(value).__name__), **fields}


def _recorded(options: Options) -> dict[str, Any]:
    """The options that shape the volume, in JSON's terms."""
    names = names_in(Scope.INPUT, Scope.OUTPUT, Scope.SOLVING)
    return {name: described(getattr(options, name)) for name in names} | {
        "reverse_angles": bool(options.reverse_angles)
    }


def identity_of(plan: Plan, options: Options) -> dict[str, Any]:
    """All that shapes the volume, by the name that the user knows it by."""
    paths, source = plan.input.sinograms.frames.paths, plan.input.source
    stamps = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in paths]
    # Described for the chosen slices, which is the form that every stored state has.
    geometry, (flats, darks), sound = source.geometry, source.fields(plan.slices), source.robust_fields
    geometry = geometry.for_rows(plan.slices, source.shape[0])
    if darks is None and plan.survey.conversion.values == INTENSITIES:
        darks = np.zeros((len(plan.slices), source.shape[-1]))
    # Files count by what they hold, so another spelling of a path changes nothing.
    return {
        "input": hashlib.sha256(repr(stamps).encode()).hexdigest(),
        **_recorded(options),
        "angles": described(geometry.angles),
        "geometry": {name: described(value) for name, value in vars(geometry).items() if name != "angles"},
        "slices": described(plan.slices),
        "flats": described(flats),
        "darks": described(darks),
        "flats_after": described(sound.flats if options.flats_after is not None and sound else None),
        "weights": described(source.weights),
        "support": described(plan.options.support),
        "backend": plan.local_backend,
        "workers": None,
    }


def require_same_run(before: dict[str, Any], now: dict[str, Any]) -> None:
    # An option that a later release added is absent from `before`, and was at its default.
    # A run that began without corrections keeps its survey, and so goes on without them.
    before = _recorded(Options()) | {"correct": now["correct"]} | before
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


def slice_notices(records: list[dict[str, Any]]) -> list[Notice]:
    """The warnings in the records of the finished slices."""
    by_slice = {record["slice"]: map(Notice.stored, record["warnings"]) for record in records}
    return gap_notices(sum(record["missing_values"] for record in records)) + merged_notices(by_slice)


def report_of(
    source: os.PathLike, plan: Plan, options: Options, records: list[dict[str, Any]]
) -> dict[str, Any]:
    size, seen = plan.survey.size, plan.fully_seen
    return {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "input": os.fspath(source),
        "shape": [len(plan.slices), size, size],
        "voxel_size": plan.geometry.voxel_size,
        "length_unit": plan.input.unit,
        "center": plan.center,
        **({} if seen is None else {"seen_by_every_view": [seen.start, seen.stop]}),
        "backend": plan.backend,
        "settings": _recorded(options),
        "guesses": {name: dataclasses.asdict(guess) for name, guess in plan.guesses.items()},
        "corrections": list(map(dataclasses.asdict, plan.survey.corrections)),
        "warnings": list(map(str, plan.notices + slice_notices(records))),
        "slices": [_in_report(record) for record in records],
    }


def _in_report(record: dict[str, Any]) -> dict[str, Any]:
    """A resumed run may hold records from a release that wrote fewer fields."""
    entry = {key: value for key, value in record.items() if key != "warnings"}
    return {**entry, **{key: record.get(key, usual) for key, usual in _LATER_FIELDS.items()}}
