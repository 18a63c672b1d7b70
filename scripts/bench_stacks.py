"""The stop in uncoupled stacks, whose slices share calibrations. A path as argument gets a vertical cut."""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from common import Case, best_in_hindsight, table
from matplotlib.figure import Figure

import dgm_tomo as dt
from phantoms import psnr

# Other sizes, views and doses than those on which the stop's constants were chosen.
CHANGING = [
    Case(name, size, *scan)
    for name, size in [("foam_3d", 288), ("grains_3d", 240), ("asymmetric_3d", 224)]
    for scan in [(60, 3e3), (90, 1e5), (150, 1e3), (240, 1e4), (400, 3e5)]
]
ALIKE = [
    Case("shepp_logan", 512, 360, 1e4),
    Case("foam", 512, 360, 1e3),
    Case("grains", 512, 360, 1e4),
    Case("foam", 256, 360, 1e6),
    Case("grains", 256, 360, 1e3),
    Case("foam", 256, 60, 1e5),
]
UNRELATED = [
    Case(name, 256, 180, photons)
    for photons in (1e3, 1e4, 1.3e4, 1e6)
    for name in ("shepp_logan", "foam", "grains", "camera", "sparse pores", "asymmetric")
]


def solved(stack: np.ndarray, case: Case, penalty: str, couple: bool | None = False) -> dt.Reconstruction:
    options = {"center": (case.size - 1) / 2, "workers": 1, "couple_slices": couple}
    return dt.reconstruct(stack, case.angles, penalty=penalty, **options)


def losses(case: Case, penalty: str) -> list[float]:
    truth, stack = case.stack(16)
    slices = zip(solved(stack, case, penalty).volume, stack, truth, strict=True)
    return [best_in_hindsight(data, case.angles, true, penalty) - psnr(x, true) for x, data, true in slices]


def sharing(case: Case, penalty: str) -> tuple[list[object], np.ndarray]:
    result = solved(np.stack([case.sinogram(seed) for seed in range(32)]), case, penalty)
    crossings = sum(s.misfits[-1] <= s.threshold < s.misfits[:-1].min() for s in result.slices)
    slopes = np.array(np.gradient(result.volume, axis=(1, 2))) * np.array(np.gradient(case.truth))[:, None]
    by_block = np.log(slopes.sum(axis=(0, 2, 3))).reshape(4, 8).mean(axis=1)
    row = [f"{case.size}², {case}", penalty, crossings, len({s.threshold for s in result.slices})]
    return [*row, f"{np.abs(np.diff(by_block)).max():.1%}"], result.volume[:, case.size // 2]


def loss_among_strangers(penalty: str) -> float:
    cases = [UNRELATED[k] for k in np.random.default_rng(0).permutation(len(UNRELATED))]
    stack = np.stack([case.sinogram() / case.sinogram().max() for case in cases])
    truths = [case.truth / case.sinogram().max() for case in cases]
    slices = zip(solved(stack, cases[0], penalty, None).volume, stack, truths, strict=True)
    return max(psnr(solved(data, cases[0], penalty).volume, true) - psnr(x, true) for x, data, true in slices)


if __name__ == "__main__":
    penalties = "nonneg", "tv"
    with ProcessPoolExecutor(2) as pool:
        lost = [np.array(list(pool.map(partial(losses, penalty=name), CHANGING))) for name in penalties]
        strangers = list(pool.map(loss_among_strangers, penalties))
        shared = [each for name in penalties for each in pool.map(partial(sharing, penalty=name), ALIKE)]
    table(
        "penalty | mean loss, dB | worst loss, dB | worst loss among unrelated slices, dB",
        zip(
            penalties, (float(a.mean()) for a in lost), (float(a.max()) for a in lost), strangers, strict=True
        ),
    )
    header = "32 alike slices | penalty | first crossings | calibrations | largest step in sharpness"
    table(header, (row for row, _ in shared))
    if sys.argv[1:]:
        figure = Figure(figsize=(16, 10), layout="constrained")
        for axes, (row, cut) in zip(figure.subplots(len(ALIKE), 2).T.flat, shared, strict=True):
            axes.imshow(cut, cmap="gray", aspect="auto", interpolation="nearest")
            axes.set(title=f"{row[0]}, {row[1]}", xticks=[], yticks=range(0, 32, 8))
        figure.savefig(sys.argv[1])
