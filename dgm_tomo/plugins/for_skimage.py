"""A reconstruction function shaped like scikit-image's `iradon`."""

from typing import Any

import numpy as np

from ..api import reconstruct
from ..errors import InputError, require_count


def iradon(
    radon_image: Any,
    theta: Any = None,
    output_size: int | None = None,
    filter_name: str | None = "ramp",
    interpolation: str = "linear",
    circle: bool = True,
    preserve_range: bool = True,
    **options: Any,
) -> np.ndarray:
    """Reconstruct a sinogram, in place of `skimage.transform.iradon`, with its axes and its centre.

    Parameters
    ----------
    radon_image
        (columns, angles), with the axis at column `columns // 2`.
    theta
        Degrees; by default 0 to 180, without the end.
    output_size
        The image's side. The axis is at its pixel `output_size // 2`.
    filter_name, interpolation
        Accepted, and without effect.
    circle
        Whether the object lies within the inscribed circle, outside which the image is then zero.
    preserve_range
        If false, integers are first scaled as by `skimage.img_as_float`.
    **options
        Those of `dgm_tomo.reconstruct`. Give `lower=None` for an object with negative values.

    Returns
    -------
    numpy.ndarray
        (output_size, output_size): float32 if the sinogram is, and otherwise float64.
    """
    from skimage.util import img_as_float

    values = np.asarray(radon_image if preserve_range else img_as_float(radon_image))
    if values.ndim != 2 or (theta is not None and np.shape(theta) != values.shape[1:]):
        raise InputError(
            "radon_image must be (columns, angles), with one angle in theta for each; "
            f"got shape {values.shape} and {'no' if theta is None else np.size(theta)} angles"
        )
    columns, count = values.shape
    theta = np.linspace(0, 180, count, endpoint=False) if theta is None else theta
    size = output_size if output_size is not None else columns if circle else int(columns / np.sqrt(2))
    require_count("output_size", size)

    # Our grid is centred on the axis, so an even image is the odd one without its last row and column.
    extra = 1 - size % 2
    for name in "lower", "upper", "support":
        if np.ndim(options.get(name, 0)) == 2:
            options[name] = np.pad(options[name], (0, extra), "edge")
    if np.ndim(options.get("weights", 0)) == 2:
        options["weights"] = np.transpose(options["weights"])
    options = {"center": columns // 2, **options, "size": size + extra}
    image = reconstruct(values.T, np.radians(theta), **options).volume[:size, :size]
    if circle:
        image = image * (np.hypot(*(np.indices(image.shape) - size // 2)) <= size // 2)
    return image.astype(np.float32 if values.dtype in (np.float16, np.float32) else np.float64)
