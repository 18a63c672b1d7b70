"""What one_material adds on a measured 60° scan of a disc. Redraws docs/limited-angle.png."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from matplotlib.figure import Figure

import dgm_tomo as dt

folder = Path(os.environ["DGM_TOMO_SCANS"]) / "disc-fan-60deg"
sinogram = tifffile.imread(folder / "sinogram.tif")
beam = dt.FanBeam(np.radians(np.loadtxt(folder / "angles.txt")), 410.66, 143.08, pixel_size=0.2)

variants: dict[str, dict[str, Any]] = {
    "default": {},
    "tv": {"penalty": "tv"},
    "one material": {"one_material": True},
    "one material, tv": {"one_material": True, "penalty": "tv"},
}
results = [dt.reconstruct(sinogram, beam, center=279.5, **options) for options in variants.values()]
material = results[-1].material
figure = Figure(figsize=(11, 3), layout="constrained")
for axes, title, result in zip(figure.subplots(1, 4), variants, results, strict=True):
    axes.imshow(result.volume, cmap="gray", vmin=0, vmax=1.1 * np.percentile(result.volume, 99))
    axes.set_title(title, fontsize=10)
    axes.set_axis_off()
figure.savefig(Path(__file__).parents[1] / "docs/limited-angle.png", dpi=90)
print(material)
