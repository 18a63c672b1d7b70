"""A block of rows: calibrate once for the slices that are alike, then solve each."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from ..projectors import devices
from .calibration import Calibration, calibrate, can_calibrate
from .likeness import leaders
from .outcome import Outcome, outcome_of
from .slice_data import SliceData
from .solving import Progress, Watch, solving, solving_with

Map = Callable[[Callable[[int], Any], Iterable[int]], list[Any]]


def solve_block(
    slices: Mapping[int, SliceData],
    wanted: Collection[int],
    deliver: Callable[[int, Outcome], object],
    for_each: Map,
    watch: Watch,
) -> None:
    """A row's outcome is the same whichever others are `wanted`. `for_each` may use threads."""
    measured = {row: d for row, d in slices.items() if d.scan.settings.stops_itself and can_calibrate(d)}
    leader_of = leaders(measured) if len(measured) > 1 else {}
    needed = sorted({leader_of[row] for row in wanted if row in leader_of})

    def calibrate_row(row: int) -> Calibration:
        with devices.using(slices[row].gpu):
            return calibrate(slices[row], watch)

    calibrations = dict(zip(needed, for_each(calibrate_row, needed), strict=True))

    def solve_row(row: int) -> None:
        data, shared = slices[row], calibrations[leader_of[row]] if row in leader_of else None
        with devices.using(data.gpu):
            steps = (
                solving_with(data, calibrations[row]) if row in calibrations else solving(data, shared, watch)
            )
            outcome = outcome_of(data, _last(steps, watch))
        deliver(row, outcome)

    for_each(solve_row, wanted)


def _last(steps: Iterable[Progress], watch: Watch) -> Progress:
    for progress in steps:
        if progress.reason:
            break
        watch()
    return progress
