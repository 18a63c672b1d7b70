"""Sound raw scans, which must be neither harmed nor warned of."""

from collections.abc import Iterator
from typing import Any

from common import in_parallel
from raw_scans import Setup, outcome

from . import Line, target

OBJECTS = [
    ("asymmetric_3d", 176, 240),
    ("rod", 128, 150),
    ("foam_3d", 96, 120),
    ("grains_3d", 144, 160),
    ("tube", 120, 180),
]
KINDS: list[dict[str, Any]] = [
    {},
    {"photons": 200},
    {"photons": 1e6},
    {"rows": 1},
    {"width": 1.6},  # truncated
    {"arc": 360, "axis": 0.15, "width": 1.6},  # half acquisition
    {"arc": 360, "source": 2.0, "rows": 8},  # fan beam
    {"arc": 140, "rows": 8},
]
FEW_VIEWS = [(20, 1e5), (40, 1e3)]
SOUND = [
    *(Setup(*thing, **kind) for thing in OBJECTS for kind in KINDS),
    *(Setup(name, 128, views, photons, rows=8) for name, _, _ in OBJECTS for views, photons in FEW_VIEWS),
]


@target
def sound_scans() -> Iterator[Line]:
    runs = dict(zip(SOUND, in_parallel(lambda setup: outcome(setup, {}, "auto"), SOUND), strict=True))
    warned = [setup for setup, run in runs.items() if run.warnings]
    corrected = [setup for setup, run in runs.items() if run.corrections]
    # Only a scan that was corrected needs a second run, to see what that cost.
    losses = in_parallel(lambda setup: outcome(setup, {}, "none").psnr - runs[setup].psnr, corrected)
    scans = f"{len(SOUND)} sound scans"
    yield Line(f"{scans}: with a warning", len(warned), at_most=1, detail=names(warned), decimals=0)
    yield Line(f"{scans}: with a correction", len(corrected), detail=names(corrected), decimals=0)
    yield Line(f"{scans}: loss from a correction, worst", max(losses, default=0), "dB", at_most=0.3)
    yield Line(f"{scans}: PSNR, mean", sum(run.psnr for run in runs.values()) / len(runs), "dB")


def names(setups: list[Setup]) -> str:
    return ", ".join(f"SOUND[{SOUND.index(setup)}]" for setup in setups)
