"""The peak memory of the whole command, on two cores."""

from collections.abc import Iterator

from command import run_on, run_on_stack, warm_up
from cone_scans import ConeScan

from . import Line, target

CAP = 0.38  # GB


@target
def stacks() -> Iterator[Line]:
    warm_up()
    yield Line("8 slices at 1024²", run_on_stack(8).gigabytes, "GB", at_most=1.5)
    for name, flags in ("default", ""), ("uncoupled", "--no-couple-slices"):
        few, many = run_on_stack(8, flags), run_on_stack(80, flags)
        ratio, detail = many.gigabytes / few.gigabytes, f"{many.gigabytes:.2f} GB"
        yield Line(f"80 slices over 8 at 1024², {name}", ratio, "×", at_most=1.3, detail=detail)
    few, many = (run_on_stack(slices, size=384, views=360) for slices in (80, 800))
    ratio, detail = many.gigabytes / few.gigabytes, f"{many.gigabytes:.2f} GB"
    yield Line("800 slices over 80 at 384², default", ratio, "×", at_most=1.3, detail=detail)


@target
def capped_cone() -> Iterator[Line]:
    small = ConeScan("smooth", 48, 60)
    run_on(small.data, small.flags)  # compiles

    scan = ConeScan("smooth", 192, 40)
    cap = f"--max-memory {1000 * CAP:.0f}M"
    usage = run_on(scan.data, f"{scan.flags} {cap}")
    name = f"A cone of {scan.size}³ from {scan.scanner.views} views under `{cap}`"
    yield Line(name, usage.gigabytes, "GB", at_most=CAP, detail=f"{usage.seconds:.0f} s")
