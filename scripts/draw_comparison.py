"""A foam from few noisy views, beside filtered backprojection and svmbir. Redraws docs/comparison.png."""

from pathlib import Path

from common import Case
from matplotlib.figure import Figure
from targets.quality import by_each_method

from phantoms import psnr

CASE = Case("foam", 256, 60, 1e4)
TITLES = {
    "FBP": "filtered backprojection",
    "svmbir": "svmbir",
    "nonneg": "dgm-tomo",
    "tv": "dgm-tomo --penalty tv",
}

if __name__ == "__main__":
    images = by_each_method(CASE.sinogram(), CASE.angles)
    figure = Figure(figsize=(11, 3), layout="constrained")
    for axes, (method, title) in zip(figure.subplots(1, 4), TITLES.items(), strict=True):
        axes.imshow(images[method], cmap="gray", vmin=0, vmax=1.25)
        axes.set_title(f"{title}: {psnr(images[method], CASE.truth):.1f} dB", fontsize=10)
        axes.set_axis_off()
    figure.savefig(Path(__file__).parents[1] / "docs/comparison.png", dpi=90)
