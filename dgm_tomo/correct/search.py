"""The search for faults: each kind in turn, with those found so far mended."""

import dataclasses
import functools
import importlib
import pkgutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import DivergenceError, InputError, Notice
from ..geometry.beams import Geometry
from ..options import BLUR, CORRECTIONS, LEAN, ONLY_BY_NAME
from ..results import Correction
from .alignment.motion import Motion
from .alignment.search import Misalignment, find_misalignment, with_lean
from .alignment.tilt import Tilt
from .checks.order import check_turns_agree, check_view_order
from .checks.values import check_values
from .fault import Fault
from .sampled import SampledRows

_POOR_MISFIT = 0.1  # a pilot's, as a share of the data; with twice that, nothing else is looked for
_MOVE_THE_TURNS = {"helix", "other-arc"}  # the causes that account for turns that differ
_STORED_NAMES = {"LostBeam": "Beam"}  # where the resume state's name for a class is not its own
_UNEXPLAINED = Notice(
    "poor-fit",
    "any image explains the data poorly, as the views contradict each other, and no known fault accounts "
    "for that",
    "check the angles, the geometry (also --axis, --pitch and --lean) and the values (--values, --flats). "
    "A sample that changed does this too, and so does self-absorption in emission data",
)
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
    center: float | None = None  # to use in place of the one that the rows' symmetry gives
    middle_row: float | None = None  # a cone's, if it is not the detector's middle one
    is_misaligned: bool = False  # whether the views still contradict each other, which can pass for a blur
    orbit: Geometry | None = None  # to run in, in place of the given geometry


def find_faults(sampled: SampledRows, skipped: Sequence[str] = ()) -> Findings:
    """Look for faults: in the frames, then in the geometry, then the rest but for those `skipped`.

    A fault that the user does not want mended is mended here all the same, or it would mislead the search.
    """
    options = sampled.options
    if options.tilt and not sampled.geometry.is_circular:
        raise InputError("the vectors of this geometry say how the axis lies: leave tilt out")
    kinds = [kind for kind in fault_kinds() if kind.name not in skipped]
    sampled = _find_each(sampled, [kind for kind in kinds if kind.in_frames])
    try:
        misalignment = find_misalignment(sampled)
        # From last to first: what is mended last came first on the way from the object to the file.
        others = [kind for kind in reversed(kinds) if not kind.in_frames]
        found, causes = _search_values(misalignment, others)
        if _UNEXPLAINED in causes and (leaning := with_lean(misalignment.sampled)):
            misalignment, (found, causes) = leaning, _search_values(leaning, others)
    except DivergenceError:  # the run itself, on the user's back end, may still succeed
        misalignment = find_misalignment(sampled.changed(pilots=False))
        found, causes = misalignment.sampled, [_SEARCH_FAILED]

    wanted = options.corrections.wanted | ({Tilt.name} if options.tilt else set())
    mended = [fault for fault in found.faults if fault.name in wanted]
    uncorrected = [fault for fault in found.faults if fault.harms and fault.name not in wanted]
    return Findings(
        faults=mended,
        corrections=[_describe_correction(found.with_faults(*mended[:k]), f) for k, f in enumerate(mended)],
        explained=bool(causes or (uncorrected and _pilot_fits(found, _POOR_MISFIT / 2))),
        notices=[
            *check_view_order(found),
            *([] if _MOVE_THE_TURNS & {cause.code for cause in causes} else check_turns_agree(found)),
            *map(_uncorrected_notice, uncorrected),
            *(notice for fault in mended for notice in fault.notices()),
            *causes,
            *misalignment.notices,
        ],
        center=misalignment.center,
        middle_row=misalignment.middle_row,
        orbit=misalignment.orbit,
        is_misaligned=bool(misalignment.causes or _UNEXPLAINED in causes)
        or any(isinstance(fault, Tilt | Motion) for fault in uncorrected)
        or (any(isinstance(fault, Motion) for fault in mended) and not _pilot_fits(found, _POOR_MISFIT / 2)),
    )


def _search_values(
    misalignment: Misalignment, kinds: Sequence[type[Fault]]
) -> tuple[SampledRows, list[Notice]]:
    """The rows with those kinds of fault mended too, and the warnings that account for a poor fit.

    In a wrong geometry any fit would be made up. A wrong centre is none, as the rows have the right one, and
    stripes are measured before any tilt is undone.
    """
    sampled, causes = misalignment.sampled, misalignment.causes
    if sampled.geometry.is_orbit or misalignment.orbit:
        return _with_rings(sampled, kinds) if not causes else sampled, causes
    wrong = {cause.code for cause in causes} - {"other-center"}
    if wrong <= {"other-tilt"} and _pilot_fits(sampled, 2 * _POOR_MISFIT):
        sampled = _find_each(sampled, kinds)
    if wrong:
        return sampled, causes
    return sampled, causes + (check_values(sampled) if _pilot_fits(sampled, _POOR_MISFIT) else [_UNEXPLAINED])


def _with_rings(sampled: SampledRows, kinds: Sequence[type[Fault]]) -> SampledRows:
    """An orbit's rows with any rings mended. They are the detector's, and show though no row is a slice."""
    if not sampled.geometry.is_circular:
        return sampled
    options = dataclasses.replace(sampled.options, backend="fourier", center=sampled.center)
    fans = sampled.changed(geometry=sampled.geometry.central_fan(), options=options, is_of_an_orbit=True)
    return sampled.with_faults(*_find_each(fans, [kind for kind in kinds if kind.name == "rings"]).faults)


def _find_each(sampled: SampledRows, kinds: Sequence[type[Fault]]) -> SampledRows:
    """The rows with each kind of fault looked for in turn, and mended if it is found."""
    for kind in kinds:
        sampled = sampled.also_mending(kind.find(sampled))
    return sampled


def _pilot_fits(sampled: SampledRows, share: float) -> bool:
    """Whether a pilot leaves under that share of the richest row unexplained, or little more than noise."""
    if not sampled.allows_pilots:
        return True
    misfit, noise = sampled.measured(_misfit_and_noise)
    return misfit < max(share, 3 * noise)


def _misfit_and_noise(sampled: SampledRows) -> tuple[float, float]:
    pilot = sampled.quick_pilot()
    values = pilot.binned(sampled.pilot_sinograms[sampled.richest_row])
    return pilot.misfit(values), pilot.misfit_share(sampled.noise(pilot), values)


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
    names = f"auto,{fault.name}" if fault.name in ONLY_BY_NAME else "auto"
    remedy = f'Give --correct {names} (correct="{names}"){fault.other_remedy}'
    return Notice(f"uncorrected-{fault.name}", f"{fault.in_words()}: not corrected", remedy)


# The kinds of fault, and how the resume state stores them


def fault_kinds() -> list[type[Fault]]:
    """The subclasses of `Fault` that `CORRECTIONS` names: those in the frames, then the rest, as listed."""
    _import_every_fault()
    listed = [kind for kind in Fault.__subclasses__() if kind.name in CORRECTIONS]
    if lacking := set(CORRECTIONS) - {BLUR, LEAN} - {kind.name for kind in listed}:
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
