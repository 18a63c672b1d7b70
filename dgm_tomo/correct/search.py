"""Every fault in turn, each looked for with the earlier ones mended."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import DivergenceError, InputError
from ..geometry.beams import ConeBeam, VectorBeam
from ..results import Correction
from .alignment.cone import as_fans, level_of, not_sought
from .alignment.motion import Motion
from .alignment.tilt import Tilt, unconfirmed
from .checks.geometry import of_direction, of_geometry, of_order
from .checks.values import of_opposite_views, of_values
from .fault import Fault
from .frames.beam import Beam
from .frames.borders import Borders
from .frames.flats import Flats
from .frames.starvation import Saturation, Starvation
from .frames.zingers import Zingers
from .hardening import Hardening
from .rings.detection import Rings
from .sampled import Evidence

_IN_FRAMES: tuple[type[Fault], ...] = (Flats, Beam, Borders, Zingers, Saturation, Starvation)
_NO_PILOT = "the search for rings, tilt and motion failed, so none is corrected: run dgm-tomo check"
_POOR, _GROSS = 0.06, 0.2  # misfits, as shares of the data
_MENDING_ORDER: tuple[type[Fault], ...] = (*_IN_FRAMES, Rings, Tilt, Motion, Hardening)


@dataclass(frozen=True)
class Findings:
    faults: list[Fault]  # to mend
    corrections: list[Correction]
    explained: bool  # whether the warnings account for a poor fit
    warnings: list[str]
    middle_row: float | None = None  # a cone's, if it is not the detector's middle one


def in_mending_order(faults: Sequence[Fault]) -> list[Fault]:
    return sorted(faults, key=lambda fault: _MENDING_ORDER.index(type(fault)))


def fault_as_json(fault: Fault) -> dict[str, Any]:
    return {"kind": type(fault).__name__, **dataclasses.asdict(fault)}


def fault_from_json(fields: dict[str, Any]) -> Fault:
    kind = next(kind for kind in _MENDING_ORDER if kind.__name__ == fields["kind"])
    return kind(**{name: value for name, value in fields.items() if name != "kind"})


def search(evidence: Evidence, skipped: Sequence[str] = ()) -> Findings:
    """Faults that are not to be mended are mended here all the same, or they would mislead the rest."""
    settings, given, level, doubts = evidence.settings, evidence.geometry, None, list[str]()
    evidence = _after(evidence, _IN_FRAMES, skipped)
    if settings.tilt and isinstance(evidence.geometry, VectorBeam):
        raise InputError("the vectors of this geometry say how the axis lies: leave tilt out")
    try:
        if causes := of_direction(evidence):  # with the wrong geometry, any fit would be made up
            evidence = _with_given_tilt(evidence)
        elif isinstance(evidence.geometry, ConeBeam):
            evidence, causes = _upright(evidence)
            level, doubts = level_of(evidence)
            evidence, more = _with_pilots(as_fans(evidence, level), [Motion], skipped)
            causes, doubts = causes + more, doubts + not_sought(evidence)
        else:
            causes = _of_given_tilt(evidence)
            kinds: list[type[Fault]] = [Tilt, Motion] if settings.tilt is None else [Motion]
            evidence, more = _with_pilots(_with_given_tilt(evidence), kinds, skipped)
            causes += more
    except DivergenceError:  # the run itself, on the user's back end, may still succeed
        evidence, causes = _with_given_tilt(evidence), [_NO_PILOT]

    def is_wanted(fault: Fault) -> bool:
        return fault.name in settings.corrections.wanted or (isinstance(fault, Tilt) and bool(settings.tilt))

    left = [fault for fault in evidence.faults if fault.harms and not is_wanted(fault)]
    mended = [fault for fault in evidence.faults if is_wanted(fault)]
    corrections = [_correction(evidence.having(*mended[:k]), fault) for k, fault in enumerate(mended)]
    warnings = [*map(_advice, left), *(doubt for fault in mended for doubt in fault.doubts()), *causes]
    explained = bool(causes or (left and _fits(evidence, _POOR)))
    if evidence.geometry is not given:
        evidence.forget()
    return Findings(
        mended, corrections, explained, of_order(evidence) + warnings + doubts + unconfirmed(evidence), level
    )


def _fits(evidence: Evidence, share: float) -> bool:
    if not evidence.allows_pilots:
        return True
    pilot = evidence.quick_pilot()
    values = pilot.binned(evidence.levelled[evidence.richest])
    noise = math.sqrt(evidence.noise_misfit(pilot)) / (pilot.problem.misfit(values) or 1)
    return pilot.misfit(values) < max(share, 2.5 * noise)


def _upright(cone: Evidence) -> tuple[Evidence, list[str]]:
    if cone.settings.tilt is None:
        return _after(cone, [Tilt]), []
    return _with_given_tilt(cone), _of_given_tilt(cone)


def _with_pilots(
    evidence: Evidence, movements: Sequence[type[Fault]], skipped: Sequence[str]
) -> tuple[Evidence, list[str]]:
    doubts = of_geometry(evidence)
    if doubts and evidence.shape[0] < 3:
        return evidence, doubts
    aligned = _after(evidence, movements)
    # One row alone cannot tell a tilt or a rise from a wrong arc, or from views that differ.
    mixes_rows = any(fault.halo for fault in aligned.faults)
    if doubts and (not mixes_rows or of_geometry(aligned)):
        return evidence, doubts
    if unlike := of_opposite_views(aligned, least_pairs=5 if mixes_rows else 1):
        return evidence, unlike  # the alignment has only made the best of it
    if not _fits(aligned, _GROSS):  # whatever is wrong is none of these; each slice will warn
        return evidence, []
    evidence = _after(aligned, [Hardening, Rings], skipped)
    return evidence, of_values(evidence)


def _after(evidence: Evidence, kinds: Sequence[type[Fault]], skipped: Sequence[str] = ()) -> Evidence:
    for kind in kinds:
        if kind.name not in skipped and (fault := kind.find(evidence)):
            evidence = evidence.having(*evidence.faults, fault)
    return evidence


def _with_given_tilt(evidence: Evidence) -> Evidence:
    given = evidence.settings.tilt
    if not given or any(isinstance(fault, Tilt) for fault in evidence.faults):
        return evidence
    return evidence.having(*evidence.faults, Tilt.of(given, evidence))


def _of_given_tilt(evidence: Evidence) -> list[str]:
    if (given := evidence.settings.tilt) is None or not (found := Tilt.find(evidence)):
        return []
    differs = abs(math.radians(found.size) - given) > max(2 / max(evidence.shape[::2]), 0.2 * abs(given))
    return [
        f"the data put the axis's tilt at {found.size:.3g} degrees, not at {math.degrees(given):.3g}: "
        "check --tilt, which is in degrees, or tilt=, in radians"
    ] * bool(differs)


def _correction(before: Evidence, fault: Fault) -> Correction:
    after = before.having(*before.faults, fault)
    misfits = (version.held_out_misfit(after) for version in (before, after))
    ends = f", less well in {fault.reach} of the slices at each end" * bool(fault.reach)
    return Correction(
        fault.name, fault.size, fault.unit, f"{fault.in_words()}: {fault.remedy}{ends}", *misfits
    )


def _advice(fault: Fault) -> str:
    names = "auto,hardening" if isinstance(fault, Hardening) else fault.name
    other = ", or --remove-stripes" * isinstance(fault, Rings)
    return f'{fault.in_words()}: not corrected. Give --correct {names} (correct="{names}"){other}'
