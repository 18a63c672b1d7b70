"""Redraw docs/comparison.png: a measured scan from half of its views, beside FBP and svmbir.

DGM_TOMO_SCANS names the scans' folder.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from measured_scans import mended
from targets.measured import ROWS, by_each_method

SCAN, PART = "tooth", np.s_[170:470, 170:470]
TITLES = {
    "FBP": "filtered backprojection",
    "svmbir": "svmbir",
    "nonneg": "dgm-tomo",
    "tv": "dgm-tomo --penalty tv",
}

if __name__ == "__main__":
    stack, beam = mended(SCAN, ROWS[SCAN])
    volumes = by_each_method(stack[:, ::2].copy(), beam.angles[::2], beam.source_in_voxels)[0]
    figure, top = Figure(figsize=(12, 3.3), layout="constrained"), np.percentile(volumes["tv"], 99.9)
    for axes, (method, title) in zip(figure.subplots(1, 4), TITLES.items(), strict=True):
        axes.imshow(volumes[method][len(stack) // 2][PART], cmap="gray", vmin=0, vmax=1.15 * top)
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.savefig(Path(__file__).parents[1] / "docs/comparison.png", dpi=100)
