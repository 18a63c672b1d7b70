"""Measured scans: reconstruct from half of the views, and predict the rest. They are in DGM_TOMO_SCANS.

Every method gets the same mended rows, and the same freedom: its projections may be blurred by any Gaussian.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import peers
from common import PENALTIES, SCANS, blur_of, in_parallel, table
from measured_scans import mended
from scipy.ndimage import gaussian_filter

import dgm_tomo as dt

from . import Line, target

ROWS = {
    "beads": range(13, 20),
    "neutron-360": range(1),
    "tooth": range(2),
    "pin": range(82, 89),
    "molar-cone": range(72, 79),  # about the middle row, so they are all but fans
}
PEERS = "FBP", "svmbir"


def beam_of(angles: np.ndarray, source: float) -> Any:
    return dt.FanBeam(angles, source, 0) if np.isfinite(source) else dt.ParallelBeam(angles)


def by_each_method(
    stack: np.ndarray, angles: np.ndarray, source: float
) -> tuple[dict[str, np.ndarray], float]:
    """Each method's volume, and the blur that we found."""
    rows = [peers.as_parallel(row, angles, source) if np.isfinite(source) else (row, angles) for row in stack]
    volumes = {
        "FBP": np.array([peers.fbp(*row) for row in rows]),
        "svmbir": peers.svmbir(stack, angles, source),
    }
    for penalty in PENALTIES:
        options = {"center": (stack.shape[2] - 1) / 2, "correct": "blur", "workers": 1}
        result = dt.reconstruct(stack, beam_of(angles, source), penalty=penalty, **options)
        volumes[penalty] = result.volume
    return volumes, blur_of(result)


def halves(name: str) -> tuple[dict[str, np.ndarray], dict[str, float], float]:
    """Each method's volume from the even views, its error in the odd ones, and the blur that we found."""
    stack, beam = mended(name, ROWS[name])
    angles, source, middle = beam.angles, beam.source_in_voxels, len(stack) // 2
    volumes, blur = by_each_method(np.ascontiguousarray(stack[:, ::2]), angles[::2], source)
    A, held = dt.projector(beam_of(angles[1::2], source), stack.shape[2], "fourier"), stack[middle, 1::2]

    def error(volume: np.ndarray) -> float:
        views, widths = np.array(list(map(A.forward, volume))), [0, *np.geomspace(0.3, 4, 12)]
        # A filter of FBP is a blur of its views too, along the rows or also across them.
        tried = (gaussian_filter(views, (share * w, 0, w))[middle] for w in widths for share in (0, 0.5, 1))
        return min(float(np.sqrt(np.mean((own - held) ** 2))) for own in tried)

    return volumes, {method: error(volume) for method, volume in volumes.items()}, blur


@target
def half_of_the_views() -> Iterator[Line]:
    if SCANS is None:
        return
    results, rows = dict(zip(ROWS, in_parallel(lambda name: halves(name)[1:], ROWS), strict=True)), []
    for name, (errors, blur) in results.items():
        shares = (f"{errors[method] / errors['FBP']:.3f}" for method in ("svmbir", *PENALTIES))
        rows.append([name, f"{blur:.2f}", f"{errors['FBP']:.4f}", *shares])
    for penalty, label in PENALTIES.items():
        ratios = {name: own[penalty] / min(own[peer] for peer in PEERS) for name, (own, _) in results.items()}
        worst, header = (
            max(ratios, key=ratios.__getitem__),
            "Scan | Blur found | FBP's error | svmbir | Default | TV",
        )
        yield Line(
            f"Measured scans, the other half of the views: {label}'s error over the best peer's, worst",
            ratios[worst],
            "×",
            at_most=1,
            detail=worst,
            decimals=3,
            table=table(header, rows) if penalty == "tv" else "",
        )
