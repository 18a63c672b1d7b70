"""An algorithm for `tomopy.recon`."""

import functools
import itertools
import threading
from typing import Any

import numpy as np

from ..errors import InputError, Notice, warn
from ..geometry.beams import ParallelBeam
from ..machine import usable_cores
from ..options import Options
from ..prepare.center import centers_of
from ..prepare.gaps import fill_gaps
from ..prepare.stacks import as_float32
from ..projectors.astra_bridge import require_gpu
from ..results import NOTHING_FINITE
from ..run.arrays import reconstruct_arrays

_CENTER_TOLERANCE = 0.15  # pixels within which the data's centre matches the other convention
_chunks = itertools.count()
_TOMOPYS_OWN = {  # options that are refused, and what to do instead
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
    """Fill `recon` in place, as `tomopy.recon(..., algorithm=tomopy_algorithm, options={...})`.

    `options` are `center_is_index`, `gpu_list` and those of `dgm_tomo.reconstruct`, except `center`, `size`,
    `tilt` and `couple_slices=True`. Each slice is solved alone, on the grid of `recon`.

    `center` counts from the detector's edge, as for TomoPy's iterative algorithms. Set
    `center_is_index` for a column index, half a pixel less, as `find_center_vo` gives and `gridrec` takes.
    """
    # TomoPy gives each chunk a thread of its own.
    options = {"workers": 1, **keywords, **(options or {})}
    for name in options.keys() & _TOMOPYS_OWN:
        raise InputError(f"{name} is not an option of tomopy_algorithm: {_TOMOPYS_OWN[name]}")
    gpus = options.pop("gpu_list", None)
    edge = 0.0 if options.pop("center_is_index", False) else 0.5
    gpu = None if gpus is None else _next_gpu(np.atleast_1d(gpus).tolist())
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
    alone = bool(Options(correct=options.get("correct", "none")).corrections.wanted)

    with _core_semaphore():
        for (shared, _), group in itertools.groupby(range(len(tomo)), key=lambda k: (centers[k], k * alone)):
            indices = list(group)
            part = slice(indices[0], indices[-1] + 1)
            settings = Options.for_arrays({"center": shared - edge, "size": size, **options})
            if not np.isfinite(tomo[part]).any():
                recon[part] = 0
                warn(NOTHING_FINITE)
                continue
            # A chunk does not know its rows' numbers, and the result must not depend on `ncore`.
            result, notices = reconstruct_arrays(tomo[part], theta, settings, block_rows=1, gpu=gpu)
            recon[part] = result.volume[:, rows, columns]
            if convention := _check_convention(tomo[indices[len(indices) // 2]], theta, shared, edge):
                # Half a pixel's error in the centre passes for motion.
                notices = convention + [notice for notice in notices if notice.code != "uncorrected-motion"]
            for notice in notices:
                warn(notice)


def _check_convention(sinogram: np.ndarray, theta: np.ndarray, center: float, edge: float) -> list[Notice]:
    """A warning if the data put the axis where the other convention does."""
    (found,) = centers_of([fill_gaps(as_float32(sinogram))], ParallelBeam(theta))
    if found is None or abs(found - (center - (0.5 - edge))) > _CENTER_TOLERANCE:
        return []
    if edge:
        return [
            Notice(
                "center-convention",
                "the data put the axis half a pixel further, as if center were a column index, which is "
                "what find_center_vo and find_center_pc give",
                "set options={'center_is_index': True}",
            )
        ]
    return [
        Notice(
            "center-convention",
            "the data put the axis half a pixel lower, as if center counted from the edge",
            "drop center_is_index",
        )
    ]


def _next_gpu(gpus: list[Any]) -> int:
    """The GPU whose turn it is. TomoPy's chunks take turns on those listed."""
    if not gpus:
        raise InputError("gpu_list is empty: name a GPU, or leave it out")
    for gpu in gpus:
        require_gpu(gpu)
    return int(gpus[next(_chunks) % len(gpus)])


@functools.cache
def _core_semaphore() -> threading.Semaphore:
    """A semaphore that admits as many threads as there are usable cores.

    TomoPy counts the machine's cores, of which a batch job may have few.
    """
    return threading.Semaphore(usable_cores())
