"""A reconstruction function shaped like Algotom's."""

from typing import Any

import numpy as np

from ..api import reconstruct
from ..errors import InputError, require_number
from ..machine import find_a_cache
from ..prepare.counts import minus_log
from ..prepare.stacks import as_float32

_FILTER_OPTIONS = {"filter_name", "filter_par", "ramp_win", "pad", "pad_rate", "pad_mode", "block"}


def dgm_reconstruction(
    sinogram: Any,
    center: float,
    angles: Any = None,
    ratio: float | None = 1.0,
    apply_log: bool = True,
    ncore: int | None = None,
    **options: Any,
) -> np.ndarray:
    """Reconstruct a sinogram or a stack, in place of Algotom's `fbp_reconstruction`.

    Parameters
    ----------
    sinogram
        (angles, columns) or (angles, slices, columns); transmission unless `apply_log` is false.
    center
        The rotation axis as a column index.
    angles
        Radians; by default 0 to π with both ends.
    ratio
        The circular mask's radius over the image's half width. 0 derives it from `center`; None is no mask.
    ncore
        Cores to use, by default all.
    **options
        Those of `dgm_tomo.reconstruct`. `gpu=False` keeps to the CPU. Algotom's filter and padding
        options are accepted and have no effect.

    Returns
    -------
    numpy.ndarray
        (columns, columns) or (columns, slices, columns), float32.
    """
    find_a_cache()
    from algotom.util.utility import make_circle_mask

    values = as_float32(sinogram)
    angles = np.linspace(0, np.pi, len(np.atleast_1d(values))) if angles is None else angles
    if values.ndim not in (2, 3) or np.shape(getattr(angles, "angles", angles)) != values.shape[:1]:
        raise InputError(
            "the sinogram must be (angles, columns) or (angles, slices, columns), with one angle for each "
            f"row; got shape {values.shape} and {np.size(getattr(angles, 'angles', angles))} angles"
        )
    require_number("center", center)
    if ratio is not None:
        require_number("ratio", ratio, at_least=0)
    options = {name: value for name, value in options.items() if name not in _FILTER_OPTIONS}
    if not options.pop("gpu", True):
        options.setdefault("backend", "fourier")
    columns = values.shape[-1]
    values = np.moveaxis(minus_log(values, 1, 0) if apply_log else values, 0, -2)
    volume = reconstruct(
        values, angles, **{"center": center, "size": columns, "workers": ncore, **options}
    ).volume
    if ratio is not None:
        volume *= make_circle_mask(volume.shape[-1], ratio or min(center, columns - center) / (columns / 2))
    # As in Algotom, a stack of one slice gives an image.
    return np.squeeze(np.moveaxis(volume, -2, 0))
