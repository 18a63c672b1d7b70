"""A measured scan from half of its views, beside filtered backprojection and svmbir.

Redraws docs/comparison.png from `beads`, in DGM_TOMO_SCANS. svmbir takes about four minutes.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter
from targets.measured import halves

PART = np.s_[250:550, 250:550]
FBP_SMOOTHING = 1.0  # pixels: the plain ramp shows little but noise
TITLES = {
    "FBP": "filtered backprojection, smoothed",
    "svmbir": "svmbir",
    "nonneg": "dgm-tomo",
    "tv": "dgm-tomo --penalty tv",
}

if __name__ == "__main__":
    volumes = halves("beads")[0]
    volumes["FBP"] = gaussian_filter(volumes["FBP"], FBP_SMOOTHING)
    images = {method: volume[len(volume) // 2][PART] for method, volume in volumes.items()}
    figure, brightest = Figure(figsize=(11, 3), layout="constrained"), np.percentile(images["nonneg"], 99.8)
    for axes, (method, title) in zip(figure.subplots(1, 4), TITLES.items(), strict=True):
        axes.imshow(images[method], cmap="gray", vmin=0, vmax=brightest)
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.savefig(Path(__file__).parents[1] / "docs/comparison.png", dpi=110)
