"""The time and the peak memory of the whole command on a raw scan as wide as a beamline's, on one core."""

from collections.abc import Iterator

from command import raw_files, run_in_passes, warm_up

from . import Line, target

RAW = 48, 1500, 2048  # rows, views and columns


@target
def wide_stack() -> Iterator[Line]:
    warm_up()
    with raw_files(*RAW) as arguments:
        usage, passes = run_in_passes(arguments, *RAW)
    name = "The command on a raw scan of {} rows × {} views × {} columns, one core".format(*RAW)
    yield Line(f"{name}, a slice", passes, "passes", detail=str(usage), decimals=1)
    yield Line("The same, peak memory", usage.gigabytes, "GB", at_most=3)
