"""one_material on short arcs, and thickness on tilt series. A path as argument gets the images."""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from common import table
from matplotlib.figure import Figure

import dgm_tomo as dt
import phantoms

SIZE, ARCS = 400, (40, 50, 60, 70, 80, 90)
FIRST_SEED = 100  # the constants were chosen on other plates


def plate_scores(outline: str, arc: int, seed: int) -> tuple[list[float], np.ndarray]:
    """The correlation without and with one_material, and whether the latter was doubted."""
    random, thing, source = np.random.default_rng(seed), phantoms.plate(SIZE, outline, seed), 4.0 * SIZE
    angles = np.radians(np.arange(0, arc + 0.1, 0.5) + random.uniform(0, 360))
    lengths = thing.integrals(phantoms.fan_rays(angles, SIZE, source))
    hardened = phantoms.hardened(lengths * random.uniform(2, 4.5) / SIZE, random.uniform(1.8, 3.5))
    data = phantoms.photon_noise(hardened, 10 ** random.uniform(4, 5.5), hardened.max(), seed)
    warnings.simplefilter("ignore", dt.DgmWarning)
    plain, known = (
        dt.reconstruct(data, dt.FanBeam(angles, source, 0), penalty="tv", one_material=flag, workers=1)
        for flag in (False, True)
    )
    doubted = any("one_material" in message or "too short" in message for message in known.warnings)
    truth = thing.image(SIZE)
    return [*(phantoms.matthews(result.volume, truth) for result in (plain, known)), doubted], known.volume


def sheet_scores(thickness: float, height: float, photons: float) -> list[object]:
    thing, angles = phantoms.sheet(256, thickness, height, seed=FIRST_SEED), np.radians(np.arange(-60, 61, 2))
    data = phantoms.photon_noise(thing.integrals(phantoms.parallel_rays(angles, 256)), photons)
    warnings.simplefilter("ignore", dt.DgmWarning)
    volumes = (
        dt.reconstruct(data, angles, penalty=penalty, thickness=given, center=127.5, workers=1).volume
        for penalty in ("nonneg", "tv")
        for given in (None, thickness)
    )
    label = f"{thickness} thick, {height} off the axis, {photons:.0f} photons"
    return [label, *(phantoms.psnr(volume, thing.image(256)) for volume in volumes)]


if __name__ == "__main__":
    outlines = ["circle", *phantoms.OUTLINES]
    names, arcs = np.repeat(outlines, len(ARCS)), np.tile(ARCS, len(outlines))
    with ProcessPoolExecutor(2) as pool:
        scored, images = zip(
            *pool.map(plate_scores, names, arcs, FIRST_SEED + np.arange(len(arcs))), strict=True
        )
        sheets = list(pool.map(sheet_scores, (24, 50, 50, 100), (0, 0, 15, 0), (1e3, 1e4, 1e4, 1e5)))
    plain, known, doubted = np.array(scored).T

    def row(name: str) -> list[object]:
        chosen = names == name
        by_arc = (float(known[chosen & (arcs == arc)].mean()) for arc in ARCS)
        return [name, *by_arc, f"{known[chosen].mean():.3f}", f"{plain[chosen].mean():.3f}"]

    table(f"outline | {' | '.join(f'{arc}°' for arc in ARCS)} | mean | plain tv", map(row, phantoms.OUTLINES))
    for label, chosen in ("below 0.92", known < 0.92), ("others", known >= 0.92):
        print(f"{label}: {doubted[chosen].sum():.0f} of {chosen.sum()} come with a warning")
    table("PSNR, dB | nonneg | with thickness | tv | with thickness", sheets)
    if sys.argv[1:]:
        figure = Figure(figsize=(15, 15), layout="constrained")
        for axes, image in zip(figure.subplots(len(outlines), len(ARCS)).flat, images, strict=True):
            axes.imshow(image, cmap="gray")
            axes.set_axis_off()
        figure.savefig(sys.argv[1])
