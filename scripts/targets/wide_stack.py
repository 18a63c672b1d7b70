"""The peak memory of the whole command on a stack as wide as a beamline's, on two cores."""

from collections.abc import Iterator

from command import run_on_stack, warm_up

from . import Line, target


@target
def wide_stack() -> Iterator[Line]:
    warm_up()
    usage = run_on_stack(32, size=2048, views=1500)
    yield Line(
        "32 slices at 2048² from 1500 views",
        usage.gigabytes,
        "GB",
        at_most=3,
        detail=f"{usage.seconds:.0f} s",
    )
