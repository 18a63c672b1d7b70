"""The search for faults of the geometry: from the judge's verdict to corrections and warnings."""

import dataclasses
import math
from dataclasses import dataclass, field

import numpy as np

from ...errors import Notice
from ...geometry.beams import Geometry
from ...options import LEAN
from ...prepare.center import rows_to_sample
from ...prepare.resampling import unbinned_index
from ..fault import Fault
from ..sampled import SampledRows
from .cone import as_fans, find_middle_row
from .explanations import lean_notice, split_shifts
from .fit import Account
from .judge import Verdict, judge
from .motion import Motion
from .orbit import check_orbit, measured_lean
from .score import Deviation
from .tilt import Tilt

_LEAST_RECORDED_RADIANS = math.radians(0.5)  # a smaller tilt in the file is ignored


@dataclass(frozen=True)
class Misalignment:
    """What is wrong with a scan's geometry."""

    sampled: SampledRows  # with the faults mended and the data's own centre; a cone's rows as fans
    causes: list[Notice] = field(default_factory=list)  # of a poor fit, which are not mended
    notices: list[Notice] = field(default_factory=list)  # other warnings
    center: float | None = None  # to use in place of the one that was found
    middle_row: float | None = None  # a cone's, if it is not the geometry's
    orbit: Geometry | None = None  # with the lean that was found, or the signs that a file left open


def find_misalignment(sampled: SampledRows) -> Misalignment:
    """Judge the scan's geometry. What the user gave is never mended away."""
    options, fans = sampled.options, as_fans(sampled)
    given = Deviation(tilt=math.tan(options.tilt or 0))
    if sampled.geometry.is_orbit:
        return _of_an_orbit(sampled)
    verdict = judge(fans, given) if fans.allows_pilots else Verdict(Account(given))
    middle_row, notices = None, list[Notice]()
    if fans.is_of_a_cone and fans.allows_pilots and not verdict.account.causes:
        middle_row, notices = find_middle_row(sampled, verdict.account.deviation)
    if middle_row is not None:  # the rows near it are better fans
        rows = rows_to_sample(sampled.shape[0], sampled.geometry.with_middle_row(middle_row))
        if (level := fans.changed(indices=rows)).allows_pilots:
            fans, verdict = level, judge(level, given)

    account, causes = verdict.account, verdict.account.causes
    if [cause.code for cause in causes] == ["leaning-axis"]:
        tilts = [fault for fault in _faults_of(account, fans) if isinstance(fault, Tilt)]
        if leaning := with_lean(sampled.with_faults(*sampled.faults, *tilts), account.deviation.rise):
            return leaning
    faults = _faults_of(Account(given) if causes else account, fans)
    if options.tilt is not None and "tilt" in account.sizes:
        found, stated = math.degrees(math.atan(account.deviation.tilt)), math.degrees(options.tilt)
        text = f"the data put the axis's tilt at {found:.3g} degrees, not at {stated:.3g}"
        causes.append(Notice("other-tilt", text, "check --tilt, which is in degrees, or tilt=, in radians"))
    if options.tilt is None and not any(isinstance(fault, Tilt) for fault in faults):
        notices += _check_recorded_tilt(sampled.origin.recorded_tilt)
    if verdict.doubtful:
        notices += [
            _doubt_notice(fault) for fault in _faults_of(verdict.doubtful, fans) if fault not in faults
        ][-1:]

    mended = fans.with_faults(*fans.faults, *faults)
    if (center := _other_center(verdict, fans, faults)) is None:
        return Misalignment(mended, causes, notices, None, middle_row)
    mended = mended.changed(options=dataclasses.replace(mended.options, center=center))
    if options.center is None:
        return Misalignment(mended, causes, notices, center, middle_row)
    return Misalignment(mended, [*causes, _center_notice(center, sampled)], notices, None, middle_row)


def _of_an_orbit(sampled: SampledRows) -> Misalignment:
    """The same for a helix or a leaning axis. It can only be told whether the given values fit."""
    sampled = sampled.with_faults(*sampled.faults, *_faults_of(Account(Deviation()), sampled))
    orbit, causes = check_orbit(sampled)
    found = sampled.found_center
    if not (orbit or causes) and found is not None and abs(found - sampled.center) > 2:
        causes = [_center_notice(found, sampled)]
    return Misalignment(sampled, causes, orbit=orbit)


def with_lean(sampled: SampledRows, rough: float | None = None) -> Misalignment | None:
    """The scan with its lean, if it has one: mended if it may be run in that geometry, or else named."""
    options = sampled.options
    is_free = options.lean is None and not (options.one_material or options.thickness or options.images)
    can_run = sampled.may_lean and options.backend in ("auto", "astra-cuda")
    if sampled.geometry.is_3d or (lean := measured_lean(sampled, rough)) is None:
        return None
    if LEAN in options.corrections.wanted and is_free and can_run:
        return Misalignment(sampled, orbit=sampled.geometry.with_orbit(0, lean))
    return Misalignment(sampled, [lean_notice(lean)])


def _other_center(verdict: Verdict, sampled: SampledRows, faults: list[Fault]) -> float | None:
    """The centre that the data show once the faults are mended, if it is not the one in use."""
    mended = sampled.with_faults(*sampled.faults, *faults)
    moves_across = any(isinstance(fault, Motion) and any(fault.across) for fault in faults)
    if moves_across and _moves_center(verdict.account, sampled):
        return None
    if sampled.options.center is None:  # mended rows show it more exactly than the judge
        return None if faults or mended.found_center is None else verdict.center
    if mended.allows_pilots or (found := mended.found_center) is None:
        return verdict.center
    return found if abs(found - mended.center) > 2 else None


def _faults_of(account: Account, sampled: SampledRows) -> list[Fault]:
    """The tilt and the motion that an account holds."""
    deviation, (rows, view_count, columns) = account.deviation, sampled.shape
    offset, shifts = split_shifts(np.zeros(view_count) + deviation.across, sampled.geometry.angles)
    faults = list[Fault]()
    if angle := math.atan(deviation.tilt) if sampled.options.tilt is None else sampled.options.tilt:
        center = sampled.center + (offset if sampled.options.center is None else 0)
        faults.append(Tilt(math.degrees(angle), float(np.clip(center, 0, columns - 1)), rows, columns))
    across, along = np.zeros(view_count), np.zeros(view_count) + deviation.along
    if "across" in account.sizes:
        across = shifts + (offset if _moves_center(account, sampled) else 0)
    return [*faults, Motion.from_shifts(across, along)] if across.any() or along.any() else faults


def _moves_center(account: Account, sampled: SampledRows) -> bool:
    """Whether the motion's correction must bring the axis to the centre in use.

    It must if the data cannot show the centre afterwards, or if the sample passes through the given one.
    """
    if sampled.options.center is None:
        return sampled.found_center is None
    return bool(abs(np.mean(account.deviation.across)) < np.ptp(account.deviation.across))


def _center_notice(center: float, sampled: SampledRows) -> Notice:
    found, given = (unbinned_index(column, sampled.origin.binning) for column in (center, sampled.center))
    return Notice(
        "other-center", f"the data put the centre at {found:.1f}, not at {given:g}", "check --center"
    )


def _doubt_notice(fault: Fault) -> Notice:
    return Notice(
        f"doubtful-{fault.name}",
        f"the views disagree, and {fault.in_words()} would explain only part of that, so it is not corrected",
        f"compare --correct auto,{fault.name}",
    )


def _check_recorded_tilt(angle: float) -> list[Notice]:
    """A warning of a tilt that the file records, but that was neither found nor given."""
    degrees = f"{abs(math.degrees(angle)):.3g}"
    notice = Notice(
        "unconfirmed-tilt",
        f"the file records an axis that is tilted by {degrees} degrees, which the data do not confirm, so it "
        "is not corrected",
        f"compare --tilt {degrees} and --tilt -{degrees}",
    )
    return [notice] if abs(angle) > _LEAST_RECORDED_RADIANS else []
