"""What bounds and a support mask add on a 60° scan of a disc. Redraws docs/limited-angle.png."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from matplotlib.figure import Figure

import dgm_tomo as dt

DIAMETER = 70.0  # mm

folder = Path(os.environ["DGM_TOMO_SCANS"]) / "disc-fan-60deg"
sinogram = tifffile.imread(folder / "sinogram.tif")
beam = dt.FanBeam(np.radians(np.loadtxt(folder / "angles.txt")), 410.66, 143.08, pixel_size=0.2)
center = (sinogram.shape[1] - 1) / 2

# The middle of each shadow gives the disc's position, and its solid outer chords give its value.
places = (np.arange(sinogram.shape[1]) - center) * beam.voxel_size
middles = np.array([places[view > 0.1 * sinogram.max()][[0, -1]].mean() for view in sinogram])
x, y = np.linalg.lstsq(np.stack([np.cos(beam.angles), np.sin(beam.angles)], axis=1), middles)[0]
chords = 2 * np.sqrt(np.maximum((DIAMETER / 2) ** 2 - (places - middles[:, None]) ** 2, 0))
acrylic = float(np.percentile(sinogram[chords > 30] / chords[chords > 30], 90))
disc = np.hypot(places - x, -places[:, None] - y) < DIAMETER / 2 + 0.3

variants: dict[str, dict[str, Any]] = {
    "default": {},
    "upper": {"upper": acrylic},
    "upper, support": {"upper": acrylic, "support": disc},
    "upper, support, tv": {"upper": acrylic, "support": disc, "penalty": "tv"},
}
figure = Figure(figsize=(11, 3), layout="constrained")
for axes, (title, options) in zip(figure.subplots(1, 4), variants.items(), strict=True):
    axes.imshow(
        dt.reconstruct(sinogram, beam, center=center, **options).volume,
        cmap="gray",
        vmin=0,
        vmax=1.2 * acrylic,
    )
    axes.set_title(title, fontsize=10)
    axes.set_axis_off()
figure.savefig(Path(__file__).parents[1] / "docs/limited-angle.png", dpi=90)
print(f"upper = {acrylic:.4f} per mm")
