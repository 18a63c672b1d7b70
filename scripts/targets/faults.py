"""Faulty raw scans: what they lose against the sound scan, and what is corrected or named in them."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from common import default_instrument, in_parallel, table
from findings import Findings
from raw_scans import Mistake, Setup, auto_and_none, outcome

import phantoms

from . import Line, target

ROD = Setup("rod", 128, 150)
FOAM = Setup("foam_3d", 112, 120, 3e4)
GRAINS = Setup("grains_3d", 160, 100, 5e3)
FAN = Setup("rod", 104, 200, arc=360, source=2.5)

SMALL = Setup("foam_3d", 88, 110, 2e4, rows=12, width=0.9, aside=0.04)
PAIR = Setup("rod", 96, 120, 2e4, rows=6), Setup("grains_3d", 112, 140, rows=6)


def _pair(**changes: Any) -> tuple[Setup, ...]:
    return tuple(dataclasses.replace(setup, **changes) for setup in PAIR)


TURNS, TALL = _pair(arc=360), _pair(arc=360, rows=28, columns=72, height=1.5)
NO_DARKS = _pair(darks=False)  # with darks, a stuck pixel is plainly no brighter than its dark
WIDE_FANS = _pair(arc=360, source=1.1, width=0.9)


@dataclass(frozen=True)
class Fault:
    """A kind of fault, the loss in dB that may remain of it, and the scans that have it.

    `causes` are the corrections and the codes of warnings that are right for it, between spaces. With no
    loss `allowed` it need only be named. The fault lies in `strengths`, which are keywords of
    `phantoms.raw_scan`, in `changes` to the setup, or in the user's `mistake`.
    """

    name: str
    causes: str
    allowed: float | None
    strengths: dict[str, float]
    setups: tuple[Setup, ...] = PAIR
    changes: dict[str, Any] = field(default_factory=dict)
    mistake: Mistake | None = None


# These must be mended. Tilt and motion cost most on the grains, so those are always among their objects.
MENDED = [
    Fault("Rings", "rings", 1.5, {"rings": 0.04}, (ROD, FOAM, GRAINS, FAN)),
    Fault("Broad rings", "rings", 1.5, {"broad_rings": 0.04}, (FOAM, GRAINS, FAN, ROD)),
    Fault("Faint broad rings", "rings", 1.5, {"broad_rings": 0.015}, (ROD,)),
    Fault("Tilted axis", "tilt", 1.5, {"tilt": 5}, (FAN, FOAM, GRAINS)),
    Fault("Jitter", "motion", 1.5, {"jitter": 3}, (ROD, GRAINS)),
    Fault("A jump of the sample", "motion", 1.5, {"jump": 4}, (FOAM, GRAINS)),
    Fault("Drift across the axis", "motion", 1.5, {"drift": 6}, (FAN, GRAINS)),
    Fault("Drift along the axis", "motion", 1.5, {"rise": 4}, (ROD,)),
    Fault("Zingers", "zingers", 0.7, {"zingers": 0.01}, (FAN,)),
    Fault("Views without beam", "beam", 1, {"lost_views": 6}, (FOAM,)),
    Fault("Flats with the sample in them", "flats", 0.7, {"shaded_flats": 3}, (ROD,)),
    Fault("Darks with the beam on", "flats", 0.7, {"lit_darks": 2}, (FOAM,)),
    Fault("Unlit borders", "borders", 1, {"border": 0.1}, (GRAINS,)),
    Fault("A drifting beam", "flats", 1, {"beam_drift": 0.1}, (ROD,)),
    Fault("Saturated pixels", "starvation", 1, {"saturated": 0.01}, (FAN,)),
    Fault("Beam hardening", "hardening", 3, {"hardening": 4}, (ROD, FOAM)),
    Fault("Rings and a tilt", "rings tilt", 1.5, {"rings": 0.02, "tilt": 2.5}, (ROD,)),
    Fault("Rings and jitter", "rings motion", 1.5, {"rings": 0.02, "jitter": 1}, (FOAM,)),
    Fault("Rings and drift along the axis", "rings motion", 1.5, {"rings": 0.02, "rise": 3}, (GRAINS,)),
]
# These must be mended or named.
FURTHER = [
    Fault("Stuck pixels", "pixels", 2.5, {"stuck_pixels": 6}, (*NO_DARKS, SMALL)),
    Fault("A gap between modules", "pixels", 2.5, {"module_gap": 2}, (*NO_DARKS, SMALL)),
    Fault("A dead row", "pixels", 1.5, {"dead_rows": 1}),
    Fault("A post in the beam", "beam", 3, {"post": 20}),
    Fault("Faded borders", "borders", 3, {"faded_borders": 0.85}, _pair(arc=360, width=0.7, flats=False)),
    Fault("Flicker", "flicker", 1, {"flicker": 0.03}),
    Fault("Scatter", "scatter", 1.5, {"scatter": 0.06}, TURNS),
    Fault("Afterglow", "afterglow", 1.5, {"afterglow": 0.2}, TURNS),
    Fault("Fringes", "fringes", None, {"fringes": 1.5}),
    Fault("Lost frames", "lost-frames", None, {"lost_frames": 4}),
    Fault("An unstored gap", "unstored-gap", None, {"unstored_gap": 2}),
    Fault("A leaning axis", "lean leaning-axis", 2, {"lean": 8}, TALL),
    Fault("A helix", "helix", None, {"pitch": 12}, TALL, {"arc": 720}),
    Fault("A curved detector", "curved-detector", None, {"curved": True}, WIDE_FANS),
    Fault(
        "An offset axis on half a turn",
        "needs-full-turn",
        None,
        {},
        _pair(arc=360, axis=0.2, width=1.6),
        {"arc": 180},
    ),
    Fault("A wrong centre", "other-center", None, {}, mistake=lambda scanner: {"center": scanner.axis - 3}),
    Fault(
        "A wrong arc", "other-arc", None, {}, TURNS, mistake=lambda scanner: {"angles": scanner.angles / 2}
    ),
    Fault(
        "A reversed rotation",
        "reversed-rotation",
        None,
        {},
        WIDE_FANS,
        mistake=lambda scanner: {"angles": -scanner.angles},
    ),
    Fault(
        "A cone run as parallel",
        "fan-beam",
        None,
        {},
        _pair(arc=360, source=2.0, cone=True),
        mistake=lambda _: dict.fromkeys(["geometry", "source_distance", "detector_distance"]),
    ),
    Fault(
        "Transposed axes",
        "transposed-axes",
        None,
        {},
        _pair(rows=48, views=48, columns=64),
        mistake=lambda _: {"layout": "sinograms"},
    ),
]
FAULTS = MENDED + FURTHER


@dataclass(frozen=True)
class Verdict:
    """A faulty scan's loss in dB and its findings. `usual` are the causes found in the sound scan too."""

    fault: Fault
    loss: float
    found: Findings
    usual: set[str]

    @property
    def answered(self) -> bool:
        """Whether the fault is mended within its limit, or a warning names it."""
        mended = self.fault.allowed is not None and self.loss <= self.fault.allowed
        return mended or all(map(self.found.names, self.fault.causes.split()))

    @property
    def confused_with(self) -> set[str]:
        return self.found.besides(*self.fault.causes.split()) - self.usual


def setups_of(fault: Fault) -> tuple[Setup, ...]:
    """Two or more, but on the ideal instrument, whose scans stay those of earlier scorecards."""
    if len(fault.setups) > 1 or default_instrument() == phantoms.IDEAL:
        return fault.setups
    return (*fault.setups, SMALL)


@functools.cache
def sound(setup: Setup) -> tuple[float, set[str]]:
    """The sound scan's PSNR, by the better of `auto` and `none`, and the causes that are found in it."""
    auto, none = auto_and_none(setup)
    return max(auto.psnr, none), auto.found.causes


def verdict(fault: Fault, setup: Setup, correct: str = "auto") -> Verdict:
    if correct == "auto" and "hardening" in fault.strengths:
        correct = "auto,hardening"
    run = outcome(dataclasses.replace(setup, **fault.changes), fault.strengths, correct, fault.mistake)
    psnr, usual = sound(setup)
    return Verdict(fault, psnr - run.psnr, run.found, usual)


@functools.cache
def all_verdicts() -> list[Verdict]:
    scans = [(fault, setup) for fault in FAULTS for setup in setups_of(fault)]
    return in_parallel(lambda scan: verdict(*scan), scans)


def verdicts_on(*faults: Fault) -> list[Verdict]:
    names = {fault.name for fault in faults}
    return [each for each in all_verdicts() if each.fault.name in names]


@target
def mended() -> Iterator[Line]:
    for fault in FAULTS:
        if fault.allowed is not None:
            own = np.array([each.loss for each in verdicts_on(fault)])
            detail = f"mean of {len(own)}: {own.mean():z.2f} dB" if len(own) > 1 else ""
            # Scatter, afterglow and flicker may be named instead.
            bound = None if fault.causes in ("scatter", "afterglow", "flicker") else fault.allowed
            yield Line(
                f"{fault.name}: loss when mended, worst", own.max(), "dB", at_most=bound, detail=detail
            )
    losses = [each.loss for each in verdicts_on(*MENDED)]
    yield Line("All faulty scans: loss when mended, mean", float(np.mean(losses)), "dB")


@target
def confusion() -> Iterator[Line]:
    def tally(names: list[set[str]]) -> str:
        return ", ".join(
            f"{name} ×{n}" for name, n in Counter(sorted(x for each in names for x in each)).items()
        )

    rows, unanswered, confused = [], [], []
    for fault in FAULTS:
        own = verdicts_on(fault)
        unanswered += [fault.name.lower() for each in own if not each.answered]
        confused += [
            f"{fault.name.lower()} as {'+'.join(sorted(v.confused_with))}" for v in own if v.confused_with
        ]
        findings = zip(*((v.found.corrections, v.found.codes, v.confused_with) for v in own), strict=True)
        answered = f"{sum(each.answered for each in own)} of {len(own)}"
        rows.append(
            [fault.name, answered, max(each.loss for each in own), *(tally(list(f)) for f in findings)]
        )
    printed = table("Fault | Mended or named | Worst loss, dB | Corrected | Warned of | Confused with", rows)
    for name, scans in ("neither mended nor named", unanswered), ("reported as another fault", confused):
        detail = tally([{scan} for scan in scans])
        yield Line(f"Faulty scans that are {name}", len(scans), at_most=0, detail=detail, decimals=0)
    yield Line("Faulty scans in the confusion table", len(all_verdicts()), decimals=0, table=printed)


@target
def left_alone() -> Iterator[Line]:
    single = [fault for fault in MENDED if len(fault.strengths) == 1]
    runs = in_parallel(lambda fault: verdict(fault, fault.setups[0], "none"), single)
    losses = [run.loss for run in runs]
    spread = f"from {min(losses):.1f} to {max(losses):.1f} dB"
    yield Line("Faults under `--correct none`: loss, mean", float(np.mean(losses)), "dB", detail=spread)
    silent = [run.fault.name for run in runs if run.loss > 1 and not run.found.warnings]
    name = "Faults under `--correct none` that cost over 1 dB with no warning"
    yield Line(name, len(silent), at_most=0, detail=", ".join(silent).lower(), decimals=0)
