"""Where a slice's data contradict what was assumed of the object."""

import numpy as np

from ..solver.arrays import Array, to_host
from .slice_data import SliceData
from .tuning import Tuning

_EXCESS = 0.12  # of the material's value
_CHANCE = 6.0  # standard deviations
_GREY = 0.15, 0.75  # of the material's value
_GREY_SHARE = 0.02  # of the object's area
_OUTSIDE_SHEET = 0.2  # of the contrast within it

_DENSER = (
    "the data contradict one_material: they call for more than its value, or for material outside the "
    "outline, and the image leaves that out. Drop --one-material, or give a higher --upper"
)
_BETWEEN = (
    "the data contradict one_material: wide parts of the image are neither void nor solid. There may be a "
    "second material or unresolved pores, and the value and the hardening may be wrong: drop --one-material"
)
_THICKER = (
    "the data contradict thickness: they call for material outside the sheet. Check --thickness, its unit, "
    "and that the sheet is square to the beam at angle zero"
)


def contradictions(data: SliceData, tuning: Tuning, x: Array, residual: Array) -> list[str]:
    material, sheet = data.scan.material, data.scan.sheet
    if not (material or sheet) or tuning.ramp is None:
        return []
    from scipy.ndimage import gaussian_filter

    # One more step, without the constraint, shows what that holds back.
    grid, blur = data.grid, max(1.5, len(data.power) / 200)
    step = to_host(grid.projector.adjoint(grid.weighting(tuning.ramp)(residual)))
    margin = max(step.shape[-1] - len(data.power), 0) // 2 if sheet else 0
    seen = slice(margin, step.shape[-1] - margin)
    image, step = (
        gaussian_filter((a[len(a) // 2] if a.ndim == 3 else a)[seen, seen], blur) for a in (to_host(x), step)
    )
    wanted, found = step / -(grid.squared_norm(tuning.ramp) * tuning.gain), []
    if material:
        found += [_DENSER] * _stands_out(wanted, _EXCESS * max(material.value, image.max()))
        found += [_BETWEEN] * (grey_share(image / material.value, blur) > _GREY_SHARE)
    if sheet:
        inside = sheet.mask(data.extent.size)[seen, seen] > 0
        if inside.any() and not inside.all():
            found += [_THICKER] * _stands_out(wanted[~inside], _OUTSIDE_SHEET * image[inside].std())
    return found


def _stands_out(values: np.ndarray, least: float) -> bool:
    return bool(values.max() > max(least, _CHANCE * 1.4826 * np.median(np.abs(values))))


def grey_share(shares: np.ndarray, blur: float) -> float:
    """Of the object, in an image whose material is at 1. Edges are grey too, but narrow."""
    from scipy.ndimage import binary_erosion

    low, high = _GREY
    wide = binary_erosion((shares > low) & (shares < high), iterations=round(1.5 * blur))
    return float(wide.sum() / (np.sum(shares > low) + 200 * blur**2))  # a speck is no evidence
