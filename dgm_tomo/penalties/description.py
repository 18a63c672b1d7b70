"""What the rest of the package needs to know of a penalty: how to build it, its halo, memory and pace.

Nothing outside this folder asks which penalty it has. It asks the description.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import Notice
from ..solver.arrays import ForEach, in_turn
from ..solver.penalties import Box, Nonnegative, Penalty


@dataclass(frozen=True, eq=False)
class Ingredients:
    """What a penalty is built from."""

    constraint: Box | Nonnegative  # from the bounds, the mask and what is known of the object
    weight: float | None = None  # the user's, or that of the calibration; None leaves it to the builder
    # From a few steps, and scaled so that its projections sum to the data's. Empty once the weight is known.
    rough_image: Callable[[], np.ndarray] = lambda: np.zeros(1)
    data_power: np.ndarray | None = None  # at each frequency along the detector; None if the image is 3D
    knee: float | None = None  # of the ramp filter; None if fine detail is not damped
    hurries: bool = False  # whether the weight may be lowered to save steps
    run_tasks: ForEach = in_turn  # spreads the primal map's work over threads


@dataclass(frozen=True)
class Pace:
    """How fast the iteration takes up detail. The numbers were fitted to simulated scans."""

    knee_ratio: float = 16  # of the image's signal to its error, at the ramp filter's knee; less is faster
    falloff: float = 2  # the power by which the filter falls beyond its knee
    stretch: float = 1  # of the step beyond 1/L; momentum is stable below 4/3
    across_rows: float = 3.5  # how much more a frequency across coupled rows counts than one along them


@dataclass(frozen=True)
class StopRule:
    """How held-out views are turned into an estimate of the image's error. scripts/fit_stop.py fits these."""

    step_cost: float = (
        1.7e-3  # of the noise in the fitted band: a smaller gain is aliasing, or not worth a step
    )
    stack_cost: float = 2.0  # a factor on that, for coupled slices
    noise_share: float = 0.63  # of the noise fitted between sparse views, that counts against the image
    sparse_share: float = 0.84  # more of the same for the sparsest views
    least_visible: float = 0.06  # an error that the blur dims more than this is not scaled back up fully
    band: float = 1.4  # misfits above this frequency fade out
    patience: float = 1.25  # momentum makes the scores ripple, so a minimum must stand so many times as long
    extra_steps: int = 0  # and so many steps more
    wedge_pace: float = 1.0  # the count grows by this times the missing arc over the measured one


@dataclass(frozen=True, eq=False)
class Description:
    """A penalty as the package sees it. The defaults suit one that treats each voxel alone."""

    build: Callable[[Ingredients], Penalty]
    classes: tuple[type, ...] = ()  # whose objects, when a user gives one, are of this kind
    # The slices on each side that one slice's image depends on. None if it depends on all, or if that is
    # unknown: slices are then not coupled, and a cone is not divided into slabs.
    halo: int | None = 0
    state_images: int = 0  # arrays of the image's size that its primal map holds between steps
    pace: Pace = Pace()
    stop_rule: StopRule = StopRule()
    takes_weight: bool = False  # the built penalty then keeps it as `weight`, for alike slices to share
    takes_bounds: bool = True  # lower and upper, beside a mask
    takes_start: bool = True  # whether ξ is in the image's unit, so that a first guess can be ξ₀
    only_clips: bool = False  # whether primal(ξ) only clips ξ, which allows a coarse grid and a brisker pace
    leaves_haze: bool = False  # whether it smooths mass into the air, so that the mass must be limited
    fixes_grid: bool = False  # whether it may be tied to the image's pixels, so that the grid cannot grow
    # Warnings, given the number of directions, the object's contrast and the noise of a line integral.
    check_data: Callable[[int, float, float], list[Notice]] = lambda directions, contrast, noise: []

    def for_object(self, penalty: Penalty) -> "Description":
        """The description of one object of this kind, which is used as it stands."""
        axes = _axes_held(penalty)
        halo = self.halo if axes in (0, 2) else None  # an image of one slice fits any stack or slab
        return dataclasses.replace(
            self, build=lambda _: penalty, halo=halo, fixes_grid=axes > 0, leaves_haze=False
        )


UNKNOWN = Description(lambda ingredients: ingredients.constraint, halo=None)


def _axes_held(penalty: Any) -> float:
    """The most axes of any array in a penalty. Infinite with the user's own code, which may hold any."""
    if penalty is None:
        return 0
    if not type(penalty).__module__.startswith("dgm_tomo."):
        return math.inf
    parts = dict(vars(penalty))
    inner = _axes_held(parts.pop("constraint", None))
    # Anything flat, such as TV's `shape`, is tied to one whole problem.
    own = (math.inf if callable(part) or np.ndim(part) == 1 else np.ndim(part) for part in parts.values())
    return max([inner, *own])


def typical_value(image: np.ndarray) -> float:
    """The object's typical value: nine tenths of the object's mass lie at lower values, however little of the
    grid it fills.
    """
    values = np.sort(np.abs(image).ravel()[:: 1 + 2 * (image.size // 2**19)])
    mass = np.cumsum(values, dtype=float)
    return float(values[np.searchsorted(mass, 0.9 * mass[-1])])
