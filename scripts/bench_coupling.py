"""Coupled slices beside uncoupled ones and svmbir's 3D defaults."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import peers
from common import Case, table, timed

import dgm_tomo as dt
import phantoms
from phantoms import psnr

ROWS = 24
PLANES = 4  # with fewer, the phantoms' own edges are less exact than TV's
SOLID = {"foam_3d": 128, "grains_3d": 160, "asymmetric_3d": 128}
TEXTURED = {"smooth texture": 128, "rough texture": 128}
SCANS = [(45, 1e3), (45, 1e5), (120, 300), (120, 1e4), (400, 300), (400, 1e5)]
PENALTIES = "nonneg", "tv"


def solved(stack: np.ndarray, case: Case, penalty: str, couple: bool | None) -> tuple[float, np.ndarray]:
    options = {"center": (case.size - 1) / 2, "workers": 1, "couple_slices": couple}
    seconds, result = timed(dt.reconstruct, stack, case.angles, penalty=penalty, **options)
    return seconds, result.volume


def scores(case: Case) -> list[float]:
    """svmbir; then for each penalty coupled, uncoupled, and the gain with a thin sheet."""
    truth, stack = case.stack(ROWS, PLANES)
    found = [psnr(peers.svmbir(stack, case.angles), truth)]
    sheet, middle = phantoms.foam(case.size / 2), ROWS // 2
    with_sheet, its_truth = stack.copy(), truth.copy()
    with_sheet[middle] += truth.max() / 2 * sheet.integrals(phantoms.parallel_rays(case.angles, case.size))
    its_truth[middle] += truth.max() / 2 * sheet.image(case.size)
    for penalty in PENALTIES:
        found += [psnr(solved(stack, case, penalty, couple)[1], truth) for couple in (None, False)]
        coupled, alone = (solved(with_sheet, case, penalty, couple)[1] for couple in (None, False))
        parts = np.s_[:], np.s_[middle]
        found.append(min(psnr(coupled[k], its_truth[k]) - psnr(alone[k], its_truth[k]) for k in parts))
    return found


def summary(label: str, leads: np.ndarray) -> list[object]:
    return [label, len(leads), float(leads.mean()), float(leads.min()), int(np.sum(leads >= 3))]


if __name__ == "__main__":
    cases = [Case(name, size, *scan) for name, size in (SOLID | TEXTURED).items() for scan in SCANS]
    with ProcessPoolExecutor(2) as pool:
        results = np.array(list(pool.map(scores, cases, chunksize=2)))
    header = "PSNR, dB | svmbir | nonneg | uncoupled | gain with a sheet | tv | uncoupled | gain with a sheet"
    table(header, ([case, *row] for case, row in zip(cases, results.tolist(), strict=True)))
    svmbir, nonneg, nonneg_alone, nonneg_sheet, tv, tv_alone, tv_sheet = results.T
    solid = np.array([case.name in SOLID for case in cases])
    leads = {
        "tv over svmbir, piecewise constant": (tv - svmbir)[solid],
        "tv over svmbir, textured": (tv - svmbir)[~solid],
        "nonneg over svmbir": nonneg - svmbir,
        "nonneg over uncoupled": nonneg - nonneg_alone,
        "tv over uncoupled": tv - tv_alone,
        "either over uncoupled, with a sheet": np.concatenate([nonneg_sheet, tv_sheet]),
    }
    table("lead, dB | cases | mean | least | at least 3", (summary(*lead) for lead in leads.items()))
