"""Every fault in turn, each looked for with the earlier ones mended."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import DivergenceError, InputError, Notice
from ..options import ONLY_BY_NAME
from ..results import Correction
from .alignment.cone import as_fans, level_of, not_sought
from .alignment.motion import Motion
from .alignment.tilt import Tilt, check_recorded_tilt
from .checks.geometry import check_geometry, check_rotation_sense, check_view_order
from .checks.values import check_opposite_views, check_values
from .fault import Fault
from .frames.beam import LostBeam
from .frames.borders import Borders
from .frames.flats import Flats
from .frames.starvation import Saturation, Starvation
from .frames.zingers import Zingers
from .hardening import Hardening
from .rings.detection import Rings
from .sampled import SampledRows

_IN_FRAMES: tuple[type[Fault], ...] = (Flats, LostBeam, Borders, Zingers, Saturation, Starvation)
_NO_PILOT = Notice(
    "search-failed",
    "the search for rings, tilt and motion failed, so none is corrected",
    "run dgm-tomo check",
)
_POOR, _GROSS = 0.06, 0.2  # misfits, as shares of the data
_MENDING_ORDER: tuple[type[Fault], ...] = (*_IN_FRAMES, Rings, Tilt, Motion, Hardening)


@dataclass(frozen=True)
class Findings:
    faults: list[Fault]  # to mend
    corrections: list[Correction]
    explained: bool  # whether the warnings account for a poor fit
    notices: list[Notice]
    middle_row: float | None = None  # a cone's, if it is not the detector's middle one


def in_mending_order(faults: Sequence[Fault]) -> list[Fault]:
    return sorted(faults, key=lambda fault: _MENDING_ORDER.index(type(fault)))


def fault_as_json(fault: Fault) -> dict[str, Any]:
    return {"kind": _stored_kind(type(fault)), **dataclasses.asdict(fault)}


def fault_from_json(fields: dict[str, Any]) -> Fault:
    kind = next(kind for kind in _MENDING_ORDER if _stored_kind(kind) == fields["kind"])
    return kind(**{name: value for name, value in fields.items() if name != "kind"})


def _stored_kind(kind: type[Fault]) -> str:
    return "Beam" if kind is LostBeam else kind.__name__


def search(sample: SampledRows, skipped: Sequence[str] = ()) -> Findings:
    """Faults that are not to be mended are mended here all the same, or they would mislead the rest."""
    options, given, level, notices = sample.options, sample.geometry, None, list[Notice]()
    sample = _after(sample, _IN_FRAMES, skipped)
    if options.tilt and not sample.geometry.is_circular:
        raise InputError("the vectors of this geometry say how the axis lies: leave tilt out")
    try:
        if causes := check_rotation_sense(sample):  # with the wrong geometry, any fit would be made up
            sample = _with_given_tilt(sample)
        elif sample.geometry.has_central_fan:
            sample, causes = _upright(sample)
            level, notices = level_of(sample)
            sample, more = _with_pilots(as_fans(sample, level), [Motion], skipped)
            causes, notices = causes + more, notices + not_sought(sample)
        else:
            causes = _check_given_tilt(sample)
            kinds: list[type[Fault]] = [Tilt, Motion] if options.tilt is None else [Motion]
            sample, more = _with_pilots(_with_given_tilt(sample), kinds, skipped)
            causes += more
    except DivergenceError:  # the run itself, on the user's back end, may still succeed
        sample, causes = _with_given_tilt(sample), [_NO_PILOT]

    def is_wanted(fault: Fault) -> bool:
        return fault.name in options.corrections.wanted or (isinstance(fault, Tilt) and bool(options.tilt))

    left = [fault for fault in sample.faults if fault.harms and not is_wanted(fault)]
    mended = [fault for fault in sample.faults if is_wanted(fault)]
    corrections = [_correction(sample.having(*mended[:k]), fault) for k, fault in enumerate(mended)]
    notices = [*map(_advice, left), *(notice for fault in mended for notice in fault.notices()), *causes]
    explained = bool(causes or (left and _fits(sample, _POOR)))
    if sample.geometry is not given:
        sample.forget()
    return Findings(
        mended,
        corrections,
        explained,
        check_view_order(sample) + notices + notices + check_recorded_tilt(sample),
        level,
    )


def _fits(sample: SampledRows, share: float) -> bool:
    if not sample.allows_pilots:
        return True
    pilot = sample.quick_pilot()
    values = pilot.binned(sample.levelled[sample.richest])
    noise = math.sqrt(sample.noise_misfit(pilot)) / (pilot.problem.misfit(values) or 1)
    return pilot.misfit(values) < max(share, 2.5 * noise)


def _upright(cone: SampledRows) -> tuple[SampledRows, list[Notice]]:
    if cone.options.tilt is None:
        return _after(cone, [Tilt]), []
    return _with_given_tilt(cone), _check_given_tilt(cone)


def _with_pilots(
    sample: SampledRows, movements: Sequence[type[Fault]], skipped: Sequence[str]
) -> tuple[SampledRows, list[Notice]]:
    notices = check_geometry(sample)
    if notices and sample.shape[0] < 3:
        return sample, notices
    aligned = _after(sample, movements)
    # One row alone cannot tell a tilt or a rise from a wrong arc, or from views that differ.
    mixes_rows = any(fault.halo for fault in aligned.faults)
    if notices and (not mixes_rows or check_geometry(aligned)):
        return sample, notices
    if unlike := check_opposite_views(aligned, least_pairs=5 if mixes_rows else 1):
        return sample, unlike  # the alignment has only made the best of it
    if not _fits(aligned, _GROSS):  # whatever is wrong is none of these; each slice will warn
        return sample, []
    sample = _after(aligned, [Hardening, Rings], skipped)
    return sample, check_values(sample)


def _after(sample: SampledRows, kinds: Sequence[type[Fault]], skipped: Sequence[str] = ()) -> SampledRows:
    for kind in kinds:
        if kind.name not in skipped and (fault := kind.find(sample)):
            sample = sample.having(*sample.faults, fault)
    return sample


def _with_given_tilt(sample: SampledRows) -> SampledRows:
    given = sample.options.tilt
    if not given or any(isinstance(fault, Tilt) for fault in sample.faults):
        return sample
    return sample.having(*sample.faults, Tilt.of(given, sample))


def _check_given_tilt(sample: SampledRows) -> list[Notice]:
    if (given := sample.options.tilt) is None or not (found := Tilt.find(sample)):
        return []
    differs = abs(math.radians(found.size) - given) > max(2 / max(sample.shape[::2]), 0.2 * abs(given))
    return [
        Notice(
            "other-tilt",
            f"the data put the axis's tilt at {found.size:.3g} degrees, not at {math.degrees(given):.3g}",
            "check --tilt, which is in degrees, or tilt=, in radians",
        )
    ] * bool(differs)


def _correction(before: SampledRows, fault: Fault) -> Correction:
    after = before.having(*before.faults, fault)
    misfits = (version.held_out_misfit(after) for version in (before, after))
    ends = f", less well in {fault.reach} of the slices at each end" * bool(fault.reach)
    return Correction(
        fault.name, fault.size, fault.unit, f"{fault.in_words()}: {fault.remedy}{ends}", *misfits
    )


def _advice(fault: Fault) -> Notice:
    names = f"auto,{fault.name}" if fault.name in ONLY_BY_NAME else fault.name
    remedy = f'Give --correct {names} (correct="{names}"){fault.other_remedy}'
    return Notice(f"uncorrected-{fault.name}", f"{fault.in_words()}: not corrected", remedy)
