"""An algorithm for `tomopy.recon`."""

import functools
import itertools
import threading
from typing import Any

import numpy as np

from ..ct.settings import Settings
from ..errors import InputError, warn
from ..machine import usable_cores
from ..pipeline.reconstruct import quietly

_TOMOPYS_OWN = {
    "center": "give it as tomopy.recon(center=...)",
    "size": "give tomopy.recon(num_gridx=..., num_gridy=...)",
    "tilt": "a chunk does not know its rows; use dgm_tomo.reconstruct on the whole stack",
    "num_iter": "the iteration stops itself; for a fixed count use options={'iterations': ...}",
}


def tomopy_algorithm(
    tomo: np.ndarray,
    center: Any,
    recon: np.ndarray,
    theta: np.ndarray,
    num_gridx: int | None = None,
    num_gridy: int | None = None,
    options: dict[str, Any] | None = None,
    **keywords: Any,
) -> None:
    """Use as `tomopy.recon(..., algorithm=tomopy_algorithm, options={...})`. Fills `recon` in place.

    `options` are those of `dgm_tomo.reconstruct`. `center` is TomoPy's, counted from the detector's
    edge, so it is half a pixel more than a column index. The grid is that of `recon`.
    """
    # TomoPy gives each chunk a thread of its own.
    options = {"workers": 1, **keywords, **(options or {})}
    for name in options.keys() & _TOMOPYS_OWN:
        raise InputError(f"{name} is not an option of tomopy_algorithm: {_TOMOPYS_OWN[name]}")
    weights = options.pop("weights", None)
    if tomo.ndim == 2:
        tomo, recon = tomo[None], recon[None]
    if tomo.ndim != 3 or tomo.shape[1] != len(theta) or recon.shape[:-2] != tomo.shape[:1]:
        raise InputError(
            f"theta has {len(theta)} angles, but the data arrive as (slices, angles, columns) = "
            f"{tomo.shape}, for an output of {recon.shape}: check theta and sinogram_order"
        )
    size = max(recon.shape[1:])
    if (recon.shape[1] - recon.shape[2]) % 2:
        raise InputError(f"num_gridx and num_gridy must be both even or both odd; got {recon.shape[1:]}")
    rows, columns = (slice((size - n) // 2, (size + n) // 2) for n in recon.shape[1:])
    centers = np.broadcast_to(np.asarray(center, float), len(tomo))
    if not np.all((centers >= 0) & (centers <= tomo.shape[2])):
        raise InputError(f"center must lie on the detector, from 0 to {tomo.shape[2]}; got {center}")

    # Corrections are estimated from all the slices at hand, and must not depend on the chunks.
    alone = bool(Settings(correct=options.get("correct", "none")).corrections.wanted)

    with _cores():
        for (shared, _), group in itertools.groupby(range(len(tomo)), key=lambda k: (centers[k], k * alone)):
            indices = list(group)
            part = slice(indices[0], indices[-1] + 1)
            settings = Settings.from_options({"center": shared - 0.5, "size": size, **options})
            # A chunk does not know its rows' numbers, and the result must not depend on `ncore`.
            result = quietly(tomo[part], theta, settings, weights, block_rows=1)
            recon[part] = result.volume[:, rows, columns]
            for message in result.warnings:
                warn(message)


@functools.cache
def _cores() -> threading.Semaphore:
    """TomoPy counts the machine's cores, of which a batch job may have few."""
    return threading.Semaphore(usable_cores())
