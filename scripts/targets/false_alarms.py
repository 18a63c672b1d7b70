"""Sound scans, simulated and measured, which must be neither harmed nor warned of."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from common import SCANS, default_instrument, in_parallel
from findings import REFUSED, Findings
from measured_scans import ALIGNMENT, MEASURED, run
from raw_scans import Setup, auto_and_none

import phantoms

from . import Line, count, target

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
SOUND_ON_IDEAL = [
    *(Setup(*thing, **kind) for thing in OBJECTS for kind in KINDS),
    *(Setup(name, 128, views, photons, rows=8) for name, _, _ in OBJECTS for views, photons in FEW_VIEWS),
]

# Each object is scanned in each of these ways, and what they leave open is drawn at random.
WAYS: list[dict[str, Any]] = [
    *KINDS,
    *({"views": views, "photons": photons} for views, photons in FEW_VIEWS),
    {"arc": 360},
    {"width": 0.5, "aside": 0.22},  # beside the axis
    {"width": 0.9, "aside": 0.25, "arc": 360},  # out of view in some views
    {"arc": 240, "source": 3.0},  # a fan's short scan
    {"arc": 360, "source": 3.0, "cone": True, "rows": 24, "columns": 64, "height": 1.3},
    {"rows": 32, "columns": 64, "above": 0.3},
    {"width": 0.85, "flats": False},
    {"rows": 1, "columns": 256, "arc": 360},
]
_OFF_THE_MIDDLE: dict[str, Any] = {"name": "cluster", "height": 0.35, "rows": 32, "columns": 64, "views": 90}
OTHERS: list[dict[str, Any]] = [
    {"name": "rod", "columns": 1024, "views": 500, "rows": 2},
    {"name": "grains_3d", "columns": 1024, "views": 300, "rows": 1},
    {"name": "foam_3d", "columns": 512, "views": 400, "rows": 4},
    {"name": "tube", "columns": 512, "views": 360, "rows": 2, "arc": 360, "source": 3.0},
    {"name": "rod", "columns": 512, "views": 300, "rows": 2, "width": 1.5},
    _OFF_THE_MIDDLE | {"above": 0.3},
    _OFF_THE_MIDDLE | {"above": -0.25, "arc": 360, "flats": False},
    _OFF_THE_MIDDLE | {"above": 0.25, "arc": 360, "source": 2.5},
    _OFF_THE_MIDDLE | {"above": -0.28, "arc": 360, "source": 3.0, "cone": True},
    _OFF_THE_MIDDLE | {"above": 0.2, "arc": 240, "source": 3.0, "cone": True, "flats": False},
]


def drawn_setup(seed: int, **given: Any) -> Setup:
    """A small scan on an instrument of its own, at random but for what is given."""
    random = np.random.default_rng(seed)
    columns = given.get("columns", int(random.integers(64, 129)))
    setup = Setup(
        given["name"],
        columns,
        views=int(columns * random.uniform(0.9, 1.6)),
        photons=round(10 ** random.uniform(3, 5), -2),
        rows=int(random.integers(4, 13)),
        width=round(random.uniform(0.8, 0.95), 2),
        axis=round(random.uniform(0.48, 0.52), 3),
        aside=round(random.uniform(0, 0.04), 3),
        instrument=phantoms.Instrument.drawn(seed),
    )
    return dataclasses.replace(setup, **given)


SOUND = [
    drawn_setup(seed, **given)
    for seed, given in enumerate(OTHERS + [way | {"name": name} for way in WAYS for name, _, _ in OBJECTS])
]


@target
def sound_scans() -> Iterator[Line]:
    ideal = default_instrument() == phantoms.IDEAL
    setups, label = (SOUND_ON_IDEAL, "SOUND_ON_IDEAL") if ideal else (SOUND, "SOUND")
    runs = {f"{label}[{k}]": pair for k, pair in enumerate(in_parallel(auto_and_none, setups))}
    found = {name: auto.found for name, (auto, _) in runs.items()}
    losses = {name: none - auto.psnr for name, (auto, none) in runs.items()}
    scans, worst = f"{len(setups)} sound scans", max(losses, key=losses.__getitem__)
    yield count(f"{scans}: with a warning", {name: each.codes for name, each in found.items()}, at_most=1)
    yield count(
        f"{scans}: refused", {name: each.codes & {REFUSED} for name, each in found.items()}, at_most=0
    )
    # A real instrument's gains drift, so rings are rightly found in many.
    corrected = {name: each.corrections - {"rings", "blur"} for name, each in found.items()}
    yield count(f"{scans}: with a correction other than of rings and blur", corrected)
    yield Line(
        f"{scans}: with rings corrected", sum("rings" in f.corrections for f in found.values()), decimals=0
    )
    misaligned = {name: each.causes & ALIGNMENT for name, each in found.items()}
    yield count(f"{scans}: with a false tilt or motion", misaligned, at_most=0)
    detail = f"{worst}: {found[worst]}" if losses[worst] > 0 else ""
    yield Line(f"{scans}: loss from a correction, worst", losses[worst], "dB", at_most=0.3, detail=detail)
    yield Line(f"{scans}: PSNR, mean", float(np.mean([auto.psnr for auto, _ in runs.values()])), "dB")


def findings_and_residual_ratio(name: str) -> tuple[Findings, float]:
    """Of a measured scan, with its final residual over that under `--correct none`."""
    auto = run(name)[1]
    none = run(name, "none")[1] if auto.corrections else auto
    return auto, auto.residual / none.residual


@target
def measured_scans() -> Iterator[Line]:
    if SCANS is None:
        return
    runs = dict(zip(MEASURED, in_parallel(findings_and_residual_ratio, MEASURED), strict=True))
    for name, (found, ratio) in runs.items():
        yield Line(
            f"{name}: final residual over that of `none`",
            ratio,
            "×",
            at_most=1,
            detail=str(found),
            decimals=3,
        )
    false = {
        name: (found.causes & ALIGNMENT) - MEASURED[name].misaligned for name, (found, _) in runs.items()
    }
    yield count("Measured scans with a false tilt or motion", false, at_most=0)
    kept = runs["needle"][0].corrections & ALIGNMENT
    yield Line("needle: corrections of its tilt and its motion", len(kept), at_least=2, decimals=0)
