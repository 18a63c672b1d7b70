"""What a few sample slices decide for a whole stack: the centre, the image's size, and doubts about both."""

import dataclasses
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..prepare.air import FAINT, contrast_of
from ..prepare.arcs import require_radians
from ..prepare.center import NO_CENTER, center_of
from ..prepare.gaps import filled
from ..projectors.base import Projector
from ..projectors.geometry import DivergentBeam, Geometry, VectorBeam, require_center
from . import direction
from .scan import Scan
from .settings import Settings


@dataclass(frozen=True)
class Survey:
    settings: Settings  # with `center` and `size`
    center_found: bool
    half_acquisition: bool
    truncated: bool
    grid_size: int  # the widest that a sample needs
    contrast: float
    warnings: list[str]


def survey(
    samples: list[np.ndarray],
    geometry: Geometry,
    shape: tuple[int, ...],
    settings: Settings,
    projector: Projector | None = None,
) -> Survey:
    """`samples` are the sinograms that `telling_slices` names, and `shape` is the stack's."""
    columns, given = shape[-1], settings.center
    if all(np.isnan(sample).all() for sample in samples):
        raise InputError("the sampled slices hold no finite value: check the input, and any flats and darks")
    samples, middle = [filled(sample) for sample in samples], (columns - 1) / 2
    if given is not None:
        require_center(given, columns)
    found, warnings = None, []
    if not isinstance(geometry, VectorBeam):  # whose vectors say where the axis is
        warnings = require_radians(geometry.angles)
        with ThreadPoolExecutor(settings.cores) as pool:
            found = center_of(samples, geometry, pool.map)
        if given is None and found is None:
            warnings.append(NO_CENTER)
        elif given is not None and found is not None and abs(found - given) > 1.5 + columns / 500:
            warnings.append(
                f"the data put the centre at {found:.1f}, not at {given:g}: check --center (center=)"
            )
    center = next(float(value) for value in (given, found, middle) if value is not None)

    scan = Scan(
        geometry, shape, dataclasses.replace(settings, center=center, size=columns, **_NO_IMAGES), projector
    )
    contrasts = [contrast_of(sample) for sample in samples]
    telling = [
        s for s, contrast in zip(samples, contrasts, strict=True) if contrast >= FAINT * max(contrasts)
    ]
    extents = [scan.extent_of(sample) for sample in telling]
    half, truncated = any(e.half_acquisition for e in extents), any(e.truncated for e in extents)
    size = settings.size or (math.ceil(2 * scan.coverage.reach) if half else columns)
    if isinstance(geometry, DivergentBeam) and direction.is_reversed(telling[0], geometry, center):
        warnings.append(direction.REVERSED)
    settings = dataclasses.replace(settings, center=center, size=size)
    grid_size = max(size, *(extent.size for extent in extents))
    return Survey(
        settings, given is None and found is not None, half, truncated, grid_size, max(contrasts), warnings
    )


_NO_IMAGES: dict = {"lower": 0.0, "upper": None, "support": None}  # they fit only the final size
