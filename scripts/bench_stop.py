"""The automatic stop against the best iteration in hindsight, and the iterations that each variant needs."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import peers
from common import Case, best_in_hindsight, table, timed

import dgm_tomo as dt
from phantoms import psnr

# The stop's constants were fitted on other cases, and these settled the choice among the best fits.
OBJECTS = [
    ("shepp_logan", 320),
    ("asymmetric", 200),
    ("foam", 300),
    ("grains", 224),
    ("gravel", 200),
    ("coins", 240),
]
SCANS = [
    (30, 1e3),
    (30, 1e5),
    (60, 500),
    (75, 1e6),
    (120, 1e4),
    (200, 3e3),
    (300, 1e5),
    (600, 500),
    (600, 1e6),
]
FULL = [Case(name, size, views, photons) for name, size in OBJECTS for views, photons in SCANS]
LIMITED = [Case(name, size, *scan) for name, size in OBJECTS for scan in [(140, 1e3, 140), (100, 1e5, 120)]]
# These played no part.
SHORT = [
    Case(name, size, *scan)
    for name, size in [("shepp_logan", 224), ("foam", 208), ("grains", 176), ("moon", 216)]
    for scan in [(90, 3e3, 45), (120, 3e4, 60), (75, 1e4, 75)]
]
UNSEEN = [
    Case(name, size, *scan)
    for name, size in [
        ("shepp_logan", 400),
        ("asymmetric", 280),
        ("foam", 208),
        ("grains", 176),
        ("moon", 216),
    ]
    for scan in [(30, 3e4), (45, 500), (64, 1e6), (100, 2e3), (150, 1e5), (360, 1e4), (450, 1e6), (600, 1e3)]
]


def loss(case: Case, penalty: str) -> float:
    sinogram, center = case.sinogram(), (case.size - 1) / 2
    result = dt.reconstruct(sinogram, case.angles, penalty=penalty, center=center)
    return best_in_hindsight(sinogram, case.angles, case.truth, penalty) - psnr(result.volume, case.truth)


def losses(label: str, cases: list[Case], penalty: str) -> list[object]:
    with ThreadPoolExecutor(2) as pool:
        lost = list(pool.map(lambda case: loss(case, penalty), cases))
    return [penalty, label, len(cases), float(np.mean(lost)), max(lost), cases[int(np.argmax(lost))]]


def variants(case: Case) -> list[list[object]]:
    sinogram, rows = case.sinogram(), list[list[Any]]()
    options: dict[str, dict[str, Any]] = {
        "plain": {"accelerate": False, "precondition": False},
        "accelerated": {"precondition": False},
        "accelerated and weighted": {},
    }
    dt.reconstruct(sinogram, case.angles)  # loads the compiled code
    for name, switches in options.items():
        seconds, result = timed(dt.reconstruct, sinogram, case.angles, workers=1, **switches)
        rows.append([name, result.slices[0].iterations, seconds, psnr(result.volume, case.truth)])
    with peers.astra_algorithm("SIRT", sinogram, case.angles) as advance:
        steps, seconds, score, before = 0, 0.0, 0.0, -1.0
        while before < score < min(row[3] for row in rows):
            spent, image = timed(advance, 10)
            steps, seconds, before, score = steps + 10, seconds + spent, score, psnr(image, case.truth)
    return [*rows, ["ASTRA SIRT, nonnegative", steps, seconds, score]]


if __name__ == "__main__":
    groups = [
        ("180°", FULL),
        ("180°, unseen", UNSEEN),
        ("120° and 140°", LIMITED),
        ("45° to 75°, unseen", SHORT),
    ]
    header = "penalty | arc | cases | mean loss, dB | worst loss, dB | worst case"
    table(header, (losses(label, cases, penalty) for penalty in ("nonneg", "tv") for label, cases in groups))
    example = Case("shepp_logan", 256, 180, 1e4)
    table(f"{example} | iterations | seconds | PSNR, dB", variants(example))
