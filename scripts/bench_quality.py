"""Image quality beside the peers. Redraws docs/comparison.png. Real scans come from DGM_TOMO_SCANS."""

import os
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import peers
import tifffile
from common import Case, half_turn, in_turns, table
from matplotlib.figure import Figure
from scipy.ndimage import shift

import dgm_tomo as dt
from phantoms import psnr

CASES = [
    Case("shepp_logan", 256, 45, 1e5),
    Case("foam", 256, 60, 1e4),
    Case("grains", 256, 30, 1e4),
    Case("shepp_logan", 256, 180, 1e3),
    Case("foam", 256, 180, 500),
    Case("camera", 256, 90, 1e4),
    Case("gravel", 256, 120, 1e5),
    Case("grains", 256, 400, 1e4),
    Case("foam", 256, 120, 1e4, arc=120),
    Case("shepp_logan", 256, 120, 1e4, arc=120),
]
METHODS = "FBP | SIRT | CGLS | svmbir | nonneg | tv"


def images(sinogram: np.ndarray, angles: np.ndarray, truth: np.ndarray) -> dict[str, np.ndarray]:
    warnings.simplefilter("ignore", dt.DgmWarning)
    center = (sinogram.shape[1] - 1) / 2
    return {
        "FBP": peers.fbp(sinogram, angles),
        **{
            name: peers.at_its_best(name, sinogram, angles, lambda x: psnr(x, truth))
            for name in ("SIRT", "CGLS")
        },
        "svmbir": peers.svmbir(sinogram, angles),
        **{
            name: dt.reconstruct(sinogram, angles, penalty=name, center=center).volume
            for name in ("nonneg", "tv")
        },
    }


def simulated(case: Case) -> dict[str, np.ndarray]:
    return images(case.sinogram(), case.angles, case.truth)


def real_scans(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    yield "tooth", tifffile.imread(folder / "tooth/sinograms.tif")[0], half_turn(181)
    neutron = dt.prepare.line_integrals(tifffile.imread(folder / "neutron-360/sinogram.tif"))
    yield "neutron", dt.prepare.remove_stripes(neutron)[:229], half_turn(229)
    counts = np.stack([tifffile.imread(path)[85] for path in sorted((folder / "pin/projections").iterdir())])
    fields = (tifffile.imread(folder / f"pin/{name}_00001.tiff")[85] for name in ("flat", "dark"))
    yield "pin", dt.prepare.subtract_air(dt.prepare.line_integrals(counts, *fields))[:90], half_turn(90)


def thinned(scan: tuple[str, np.ndarray, np.ndarray]) -> list[object]:
    """Every fourth view, scored against a filtered backprojection of the other three."""
    name, sinogram, angles = scan
    sinogram = dt.prepare.repair(sinogram)
    sinogram = shift(sinogram, (0, (sinogram.shape[1] - 1) / 2 - dt.prepare.find_center(sinogram, angles)))
    used = np.arange(len(angles)) % 4 == 0
    reference = peers.fbp(sinogram[~used], angles[~used])
    found = images(sinogram[used], angles[used], reference)
    return [
        f"{name}, {used.sum()} views",
        *(psnr(image * (reference != 0), reference) for image in found.values()),
    ]


def draw(case: Case, found: dict[str, np.ndarray]) -> None:
    figure = Figure(figsize=(11, 3), layout="constrained")
    titles = {
        "FBP": "filtered backprojection",
        "svmbir": "svmbir",
        "nonneg": "dgm-tomo",
        "tv": "dgm-tomo --penalty tv",
    }
    for axes, (name, title) in zip(figure.subplots(1, 4), titles.items(), strict=True):
        axes.imshow(found[name], cmap="gray", vmin=0, vmax=1.25)
        axes.set_title(f"{title}: {psnr(found[name], case.truth):.1f} dB", fontsize=10)
        axes.set_axis_off()
    figure.savefig(Path(__file__).parents[1] / "docs/comparison.png", dpi=90)


def speed(case: Case) -> list[object]:
    sinogram = case.sinogram()
    times = in_turns(
        lambda: peers.svmbir(sinogram, case.angles),
        lambda: dt.reconstruct(sinogram, case.angles, penalty="tv", workers=1),
        rounds=2,  # the first pays for svmbir's matrix and our compilation
    )
    return [case, *times, times[0] / times[1]]


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        results = dict(zip(CASES, pool.map(simulated, CASES), strict=True))
        scores = np.array(
            [[psnr(image, case.truth) for image in found.values()] for case, found in results.items()]
        )
        rows = zip([*CASES, "mean"], [*scores, scores.mean(axis=0)], strict=True)
        table(f"PSNR, dB | {METHODS}", ([name, *row] for name, row in rows))
        draw(CASES[1], results[CASES[1]])
        if "DGM_TOMO_SCANS" in os.environ:
            table(f"PSNR, dB | {METHODS}", pool.map(thinned, real_scans(Path(os.environ["DGM_TOMO_SCANS"]))))
    larger = Case("shepp_logan", 512, 180, 1e4), Case("foam", 512, 360, 1e3)
    table("512², one core | svmbir, s | tv, s | ratio", map(speed, larger))
