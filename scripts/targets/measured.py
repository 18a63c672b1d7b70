"""Image quality on measured scans, beside svmbir. DGM_TOMO_SCANS names their folder."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import peers
import tifffile
from common import SCANS, half_turn, in_parallel
from scipy.ndimage import shift

import dgm_tomo as dt
from phantoms import psnr

from . import Line, target
from .quality import by_each_method


def measured_slices(folder: Path) -> dict[str, np.ndarray]:
    """One sinogram of each scan, as line integrals over half a turn."""
    neutron = dt.prepare.line_integrals(tifffile.imread(folder / "neutron-360/sinogram.tif"))
    counts = np.stack([tifffile.imread(path)[85] for path in sorted((folder / "pin/projections").iterdir())])
    fields = (tifffile.imread(folder / f"pin/{name}_00001.tiff")[85] for name in ("flat", "dark"))
    return {
        "tooth": tifffile.imread(folder / "tooth/sinograms.tif")[0],
        "neutron-360": dt.prepare.remove_stripes(neutron)[:229],
        "pin": dt.prepare.subtract_air(dt.prepare.line_integrals(counts, *fields))[:90],
    }


def thinned_scores(sinogram: np.ndarray) -> dict[str, float]:
    """The PSNR from every fourth view, against a filtered backprojection of the other three."""
    sinogram, angles = dt.prepare.repair(sinogram), half_turn(len(sinogram))
    sinogram = shift(sinogram, (0, (sinogram.shape[1] - 1) / 2 - dt.prepare.find_center(sinogram, angles)))
    used = np.arange(len(angles)) % 4 == 0
    reference = peers.fbp(sinogram[~used], angles[~used])
    images = by_each_method(sinogram[used], angles[used])
    return {method: psnr(image * (reference != 0), reference) for method, image in images.items()}


@target
def thinned_scans() -> Iterator[Line]:
    if SCANS is None:
        return
    sinograms = measured_slices(SCANS)
    for name, score in zip(sinograms, in_parallel(thinned_scores, sinograms.values()), strict=True):
        yield Line(f"{name}: TV over svmbir", score["tv"] - score["svmbir"], "dB")
        yield Line(f"{name}: default over svmbir", score["nonneg"] - score["svmbir"], "dB")
