"""The JSON report."""

import dataclasses
import hashlib
import os
from collections import defaultdict
from typing import Any

import numpy as np

from ..errors import Notice
from ..options import Options, Scope, names_in
from ..results import gap_notices, merged_notices
from ..version import __version__
from .plan import Plan

FORMAT_VERSION = 1
# Of a slice, with the values for a record that lacks them.
_LATER_FIELDS = {"misfit": None, "threshold": None, "coupled": False, "measured_noise": None}


def report_of(
    path: os.PathLike, plan: Plan, options: Options, records: list[dict[str, Any]]
) -> dict[str, Any]:
    """The report, but for what `publish` adds. `path` is the input's, and `records` those of the slices."""
    seen = plan.fully_seen
    return {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "input": os.fspath(path),
        "shape": list(plan.shape),
        "voxel_size": plan.geometry.voxel_size,
        "length_unit": plan.input.unit,
        "center": plan.center,
        **({} if seen is None else {"seen_by_every_view": [seen.start, seen.stop]}),
        "backend": plan.backend,
        "detector": plan.detector,
        "settings": recorded_options(options),
        "guesses": {name: dataclasses.asdict(guess) for name, guess in plan.guesses.items()},
        "corrections": list(map(dataclasses.asdict, plan.survey.corrections)),
        "warnings": list(map(str, plan.notices + slice_notices(records))),
        "slices": [_slice_entry(record) for record in records],
    }


def _slice_entry(record: dict[str, Any]) -> dict[str, Any]:
    """A slice's record as the report has it: without its warnings, and with every field.

    A resumed run may hold records from a release that wrote fewer fields.
    """
    entry = {key: value for key, value in record.items() if key != "warnings"}
    return {**entry, **{key: record.get(key, usual) for key, usual in _LATER_FIELDS.items()}}


def slice_notices(records: list[dict[str, Any]]) -> list[Notice]:
    """The warnings in the records of the finished slices."""
    by_slice = defaultdict[int, dict[Notice, None]](dict)  # in any frame of a time series
    for record in records:
        by_slice[record["slice"]] |= dict.fromkeys(map(Notice.stored, record["warnings"]))
    return gap_notices(sum(record["missing_values"] for record in records)) + merged_notices(by_slice)


def recorded_options(options: Options) -> dict[str, Any]:
    """The options that shape the volume, in JSON's terms."""
    names = names_in(Scope.INPUT, Scope.OUTPUT, Scope.SOLVING)
    return {name: json_value(getattr(options, name)) for name in names} | {
        "reverse_angles": bool(options.reverse_angles)
    }


def json_value(value: Any) -> Any:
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
    fields = {
        name: json_value(field) for name, field in getattr(value, "__dict__", {}).items() if name[0] != "_"
    }
    return {"type": getattr(value, "__qualname__", type(value).__name__), **fields}
