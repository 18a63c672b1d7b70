"""Faulty raw scans: the PSNR that they lose against the sound scan, mended and not."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from common import in_parallel
from raw_scans import Setup, outcome

from . import Line, target

ROD = Setup("rod", 128, 150)
FOAM = Setup("foam_3d", 112, 120, 3e4)
GRAINS = Setup("grains_3d", 160, 100, 5e3)
FAN = Setup("rod", 104, 200, arc=360, source=2.5)


@dataclass(frozen=True)
class Fault:
    """A kind of fault, the loss in dB that may remain of it, and the scans that have it.

    `strengths` are keywords of `phantoms.raw_scan`. The first scan is also run without mending.
    """

    name: str
    allowed: float
    strengths: dict[str, float]
    setups: tuple[Setup, ...]


# Tilt and motion cost most on the grains, so those are always among their objects.
FAULTS = [
    Fault("Rings", 1.5, {"rings": 0.04}, (ROD, FOAM, GRAINS, FAN)),
    Fault("Broad rings", 1.5, {"broad_rings": 0.04}, (FOAM, GRAINS, FAN, ROD)),
    Fault("Faint broad rings", 1.5, {"broad_rings": 0.015}, (ROD,)),
    Fault("Tilted axis", 1.5, {"tilt": 5}, (FAN, FOAM, GRAINS)),
    Fault("Jitter", 1.5, {"jitter": 3}, (ROD, GRAINS)),
    Fault("A jump of the sample", 1.5, {"jump": 4}, (FOAM, GRAINS)),
    Fault("Drift across the axis", 1.5, {"drift": 6}, (FAN, GRAINS)),
    Fault("Drift along the axis", 1.5, {"rise": 4}, (ROD,)),
    Fault("Zingers", 0.7, {"zingers": 0.01}, (FAN,)),
    Fault("Views without beam", 1, {"lost_views": 6}, (FOAM,)),
    Fault("Flats with the sample in them", 0.7, {"shaded_flats": 3}, (ROD,)),
    Fault("Darks with the beam on", 0.7, {"lit_darks": 2}, (FOAM,)),
    Fault("Unlit borders", 1, {"border": 0.1}, (GRAINS,)),
    Fault("A drifting beam", 1, {"beam_drift": 0.1}, (ROD,)),
    Fault("Saturated pixels", 1, {"saturated": 0.01}, (FAN,)),
    Fault("Beam hardening", 3, {"hardening": 4}, (ROD, FOAM)),
    Fault("Rings and a tilt", 1.5, {"rings": 0.02, "tilt": 2.5}, (ROD,)),
    Fault("Rings and jitter", 1.5, {"rings": 0.02, "jitter": 1}, (FOAM,)),
    Fault("Rings and drift along the axis", 1.5, {"rings": 0.02, "rise": 3}, (GRAINS,)),
]


@functools.cache
def sound_scores() -> dict[Setup, float]:
    setups = ROD, FOAM, GRAINS, FAN
    scores = in_parallel(lambda setup: outcome(setup, {}, "none").psnr, setups)
    return dict(zip(setups, scores, strict=True))


def mended_score(fault: Fault, setup: Setup) -> float:
    return outcome(
        setup, fault.strengths, "auto,hardening" if "hardening" in fault.strengths else "auto"
    ).psnr


@target
def mended() -> Iterator[Line]:
    scans = [(fault, setup) for fault in FAULTS for setup in fault.setups]
    scores = in_parallel(lambda scan: mended_score(*scan), scans)
    losses = np.array([sound_scores()[setup] for _, setup in scans]) - scores
    for fault in FAULTS:
        own = losses[[other is fault for other, _ in scans]]
        detail = f"mean of {len(own)}: {own.mean():z.2f} dB" if len(own) > 1 else ""
        yield Line(
            f"{fault.name}: loss when mended, worst", own.max(), "dB", at_most=fault.allowed, detail=detail
        )
    yield Line("All faulty scans: loss when mended, mean", losses.mean(), "dB")


@target
def left_alone() -> Iterator[Line]:
    single = [fault for fault in FAULTS if len(fault.strengths) == 1]
    runs = in_parallel(lambda fault: outcome(fault.setups[0], fault.strengths, "none"), single)
    losses = [sound_scores()[fault.setups[0]] - run.psnr for fault, run in zip(single, runs, strict=True)]
    spread = f"from {min(losses):.1f} to {max(losses):.1f} dB"
    yield Line("Faults under `--correct none`: loss, mean", float(np.mean(losses)), "dB", detail=spread)
    silent = [
        f.name for f, run, loss in zip(single, runs, losses, strict=True) if loss > 1 and not run.warnings
    ]
    name = "Faults under `--correct none` that cost over 1 dB with no warning"
    yield Line(name, len(silent), at_most=0, detail=", ".join(silent).lower(), decimals=0)
