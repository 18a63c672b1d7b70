"""The search for faults: each kind in turn, with those found so far mended."""

import dataclasses
import functools
import importlib
import math
import pkgutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import DivergenceError, InputError, Notice
from ..options import CORRECTIONS, ONLY_BY_NAME
from ..results import Correction
from .alignment.cone import central_rows, check_central_rows, find_middle_row
from .alignment.motion import Motion
from .alignment.tilt import Tilt, TiltEstimate, check_recorded_tilt, estimate_tilt
from .checks.geometry import check_geometry, check_rotation_sense, check_view_order
from .checks.values import check_opposite_views, check_values
from .fault import Fault
from .sampled import SampledRows

_POOR_MISFIT, _GROSS_MISFIT = 0.06, 0.2  # a pilot's misfit, as a share of the data
_STORED_NAMES = {"LostBeam": "Beam"}  # where the resume state's name for a class is not its own
_SEARCH_FAILED = Notice(
    "search-failed",
    "the search for rings, tilt and motion failed, so none is corrected",
    "run dgm-tomo check",
)


@dataclass(frozen=True)
class Findings:
    """What the search found."""

    faults: list[Fault]  # to mend
    corrections: list[Correction]  # the same, for the user
    explained: bool  # whether the warnings account for a poor fit
    notices: list[Notice]
    middle_row: float | None = None  # a cone's, if it is not the detector's middle one


def find_faults(sampled: SampledRows, skipped: Sequence[str] = ()) -> Findings:
    """Look for faults: in the frames, then in the views' alignment, then the rest but for those `skipped`.

    A fault that the user does not want mended is mended here all the same, or it would mislead the search.
    """
    options, geometry = sampled.options, sampled.geometry
    kinds = [kind for kind in fault_kinds() if kind.name not in skipped]
    sampled = _find_each(sampled, [kind for kind in kinds if kind.in_frames])
    if options.tilt and not geometry.is_circular:
        raise InputError("the vectors of this geometry say how the axis lies: leave tilt out")

    middle_row, cone_notices = None, list[Notice]()
    try:
        if causes := check_rotation_sense(sampled):  # with the wrong geometry, any fit would be made up
            sampled = _with_given_tilt(sampled)
        else:
            estimate = estimate_tilt(sampled)
            causes, sampled = _check_given_tilt(sampled, estimate.tilt), _with_given_tilt(sampled)
            tilt = estimate.tilt if options.tilt is None else None
            if geometry.has_central_fan:  # the rest is sought in the rows near the middle row
                sampled, tilt = sampled.also_mending(tilt), None
                middle_row, cone_notices = find_middle_row(sampled)
                sampled = central_rows(sampled, middle_row)
            sampled, more_causes = _search_with_pilots(sampled, tilt, estimate, kinds)
            causes += more_causes
            if geometry.has_central_fan:
                cone_notices += check_central_rows(sampled)
    except DivergenceError:  # the run itself, on the user's back end, may still succeed
        sampled, causes = _with_given_tilt(sampled), [_SEARCH_FAILED]

    wanted = options.corrections.wanted | ({Tilt.name} if options.tilt else set())
    mended = [fault for fault in sampled.faults if fault.name in wanted]
    uncorrected = [fault for fault in sampled.faults if fault.harms and fault.name not in wanted]
    corrections = [
        _describe_correction(sampled.with_faults(*mended[:k]), fault) for k, fault in enumerate(mended)
    ]
    explained = bool(causes or (uncorrected and _pilot_fits(sampled, _POOR_MISFIT)))
    notices = [
        *check_view_order(sampled),
        *map(_uncorrected_notice, uncorrected),
        *(notice for fault in mended for notice in fault.notices()),
        *causes,
        *cone_notices,
        *check_recorded_tilt(sampled),
    ]
    if sampled.geometry is not geometry:
        sampled.drop_versions()
    return Findings(
        faults=mended, corrections=corrections, explained=explained, notices=notices, middle_row=middle_row
    )


def _search_with_pilots(
    sampled: SampledRows, tilt: Tilt | None, estimate: TiltEstimate, kinds: Sequence[type[Fault]]
) -> tuple[SampledRows, list[Notice]]:
    """The rows with `tilt` and the faults that need a pilot mended, and warnings.

    If something else explains the misfit, such as a wrong geometry, the rows come back as they were.
    """
    wrong_geometry = check_geometry(sampled)
    if wrong_geometry and sampled.shape[0] < 3:
        return sampled, wrong_geometry
    aligned = sampled.also_mending(tilt)
    aligned = aligned.also_mending(Motion.find(aligned, estimate.shifts_of(aligned)))
    # One row alone cannot tell a tilt or axial motion from a wrong arc, or from views that differ.
    mixes_rows = any(fault.halo for fault in aligned.faults)
    if wrong_geometry and (not mixes_rows or check_geometry(aligned)):
        return sampled, wrong_geometry
    if unlike_opposites := check_opposite_views(aligned, least_pairs=5 if mixes_rows else 1):
        return sampled, unlike_opposites  # the alignment has only made the best of it
    if not _pilot_fits(aligned, _GROSS_MISFIT):  # whatever is wrong is none of these; each slice will warn
        return sampled, []
    # From last to first: what is mended last came first on the way from the object to the file.
    rest = [kind for kind in reversed(kinds) if not kind.in_frames and kind not in (Tilt, Motion)]
    sampled = _find_each(aligned, rest)
    return sampled, check_values(sampled)


def _find_each(sampled: SampledRows, kinds: Sequence[type[Fault]]) -> SampledRows:
    """The rows with each kind of fault looked for in turn, and mended if it is found."""
    for kind in kinds:
        sampled = sampled.also_mending(kind.find(sampled))
    return sampled


def _pilot_fits(sampled: SampledRows, share: float) -> bool:
    """Whether a pilot leaves under that share of the richest row unexplained, or little more than noise."""
    if not sampled.allows_pilots:
        return True
    pilot = sampled.quick_pilot()
    values = pilot.binned(sampled.pilot_sinograms[sampled.richest_row])
    noise = math.sqrt(sampled.noise_misfit(pilot)) / (pilot.problem.misfit(values) or 1)
    return pilot.misfit(values) < max(share, 2.5 * noise)


def _with_given_tilt(sampled: SampledRows) -> SampledRows:
    """The rows with the user's tilt undone, unless a tilt is mended already."""
    given = sampled.options.tilt
    if not given or any(fault.name == Tilt.name for fault in sampled.faults):
        return sampled
    return sampled.also_mending(Tilt.at_angle(given, sampled))


def _check_given_tilt(sampled: SampledRows, found: Tilt | None) -> list[Notice]:
    """A warning if the tilt that was found is clearly not the one that the user gave."""
    if (given := sampled.options.tilt) is None or not found:
        return []
    if abs(math.radians(found.size) - given) <= max(2 / max(sampled.shape[::2]), 0.2 * abs(given)):
        return []
    text = f"the data put the axis's tilt at {found.size:.3g} degrees, not at {math.degrees(given):.3g}"
    return [Notice("other-tilt", text, "check --tilt, which is in degrees, or tilt=, in radians")]


def _describe_correction(before: SampledRows, fault: Fault) -> Correction:
    """What the user is told of a fault that is mended."""
    after = before.also_mending(fault)
    misfits = (version.held_out_misfit(after) for version in (before, after))
    line = f"{fault.in_words()}: {fault.treatment}"
    if fault.reach:
        line += f", less well in {fault.reach} of the slices at each end"
    return Correction(fault.name, fault.size, fault.unit, line, *misfits)


def _uncorrected_notice(fault: Fault) -> Notice:
    """The warning of a fault that is not mended, with the option that would mend it."""
    names = f"auto,{fault.name}" if fault.name in ONLY_BY_NAME else fault.name
    remedy = f'Give --correct {names} (correct="{names}"){fault.other_remedy}'
    return Notice(f"uncorrected-{fault.name}", f"{fault.in_words()}: not corrected", remedy)


# The kinds of fault, and how the resume state stores them


def fault_kinds() -> list[type[Fault]]:
    """The subclasses of `Fault` that `CORRECTIONS` names: those in the frames, then the rest, as listed."""
    _import_every_fault()
    listed = [kind for kind in Fault.__subclasses__() if kind.name in CORRECTIONS]
    if lacking := set(CORRECTIONS) - {kind.name for kind in listed}:
        raise LookupError(f"no subclass of Fault under correct/ has the name {' or '.join(sorted(lacking))}")
    return sorted(listed, key=lambda kind: (not kind.in_frames, CORRECTIONS.index(kind.name)))


@functools.cache
def _import_every_fault() -> None:
    """Import every module of this folder, so that `Fault` knows all its subclasses."""
    for module in pkgutil.walk_packages([str(Path(__file__).parent)], f"{__package__}."):
        importlib.import_module(module.name)


def in_mending_order(faults: Sequence[Fault]) -> list[Fault]:
    """The faults, in the order of `fault_kinds`."""
    kinds = fault_kinds()
    return sorted(faults, key=lambda fault: kinds.index(type(fault)))


def fault_as_json(fault: Fault) -> dict[str, Any]:
    """The fault as the resume state stores it."""
    fields = {name: _plain(value) for name, value in dataclasses.asdict(fault).items()}
    return {"kind": _stored_name(type(fault)), **fields}


def fault_from_json(stored: dict[str, Any]) -> Fault:
    """The fault that `fault_as_json` stored."""
    fields = {name: _plain(value) for name, value in stored.items()}
    name = fields.pop("kind")
    return next(kind for kind in fault_kinds() if _stored_name(kind) == name)(**fields)


def _plain(value: Any) -> Any:
    """A field's value in Python's own numbers and tuples, whether it comes from NumPy or from JSON."""
    if isinstance(value, list | tuple):
        return tuple(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _stored_name(kind: type[Fault]) -> str:
    return _STORED_NAMES.get(kind.__name__, kind.__name__)
