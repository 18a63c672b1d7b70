"""The penalty for few views or a low dose: R(x) = ½‖x‖² + β TV(x) within the bounds.

β follows the object's typical value unless it is given. The stop does the regularising, so β matters little.
"""

import numpy as np

from ..errors import Notice
from ..prepare import spectrum
from ..solver.total_variation import LineSolvedTV, TotalVariation
from .description import Description, Ingredients, Pace, StopRule, typical_value

# β over the typical value, between two knees of the filter. More gives flatter parts, in more steps. That
# pays where noise or streaks must be flattened, as a low knee shows.
_WEIGHTS, _KNEES = (1.4, 0.6), (0.3, 0.7)
_REACHES = 0.5, 1.6  # of the inner solver, in a slice
_REACH_IN_3D = 1.0
# TV invents edges below both: of directions, and of those times the squared ratio of contrast to noise.
_FEW_VIEWS, _LEAST_DOSE = 30, 8000
_TOO_LITTLE = Notice(
    "too-little-for-tv",
    "the data do not support TV: with so few views and counts it draws sharp edges and cracks where there "
    "are none",
    "Use the default penalty, whose image is blurred where the data are silent",
)


def _build(given: Ingredients) -> TotalVariation:
    weight = given.weight
    if weight is None:
        weight = float(np.interp(given.knee or 0, _KNEES, _WEIGHTS) if given.hurries else _WEIGHTS[0])
        weight *= typical_value(given.rough_image())
    if given.knee is None:  # the faster inner solver needs a filter that damps its errors
        return TotalVariation(weight, given.constraint)
    reach = _reach(given.data_power, given.knee)
    return LineSolvedTV(weight, given.constraint, reach=reach, run_tasks=given.run_tasks)


def _reach(power: np.ndarray | None, knee: float) -> float:
    """The reach of TV's inner solver: long where the image is smooth over many pixels."""
    if power is None:
        return _REACH_IN_3D
    f = spectrum.frequencies(len(power))
    # Sharp edges far apart give a level spectrum here. Specks and textures make it rise.
    edges = (power - spectrum.roughness(power)) * f**3
    fine, coarse = (edges[(f >= low) & (f < 3 * low)].sum() / low for low in (0.1, 0.02))
    by_size = len(f) / 1400 if fine < 0.9 * coarse else 0
    return float(np.clip(max(0.055 / knee, by_size), *_REACHES))


def _check_data(directions: int, contrast: float, noise: float) -> list[Notice]:
    is_too_little = directions < _FEW_VIEWS and directions * contrast**2 < _LEAST_DOSE * noise**2
    return [_TOO_LITTLE] if is_too_little else []


DESCRIPTION = Description(
    _build,
    (TotalVariation,),
    halo=3,
    state_images=8,
    pace=Pace(knee_ratio=2.5, stretch=1.25, across_rows=2),  # it smooths across the rows itself
    # TV takes up detail later and noise less, and goes on sharpening edges after the image has begun to
    # suffer.
    stop_rule=StopRule(
        step_cost=4e-4,
        stack_cost=1.0,
        noise_share=0.4,
        sparse_share=2.8,
        least_visible=0.25,
        band=0.7,
        patience=1.25,
        extra_steps=3,
        wedge_pace=0.8,
    ),
    takes_weight=True,
    leaves_haze=True,
    check_data=_check_data,
)
