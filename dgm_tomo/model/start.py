"""A problem's constraint and its first guess ξ₀, from the options and what is known of the object."""

import numpy as np

from ..geometry.coverage import smooth_rise
from ..results import NO_OUTLINE
from ..solver.arrays import Array, to_host
from ..solver.iteration import Problem
from ..solver.penalties import Box, Nonnegative
from ..solver.steps import constant_step
from ..solver.stopping import Run
from .coarse import MOMENTUM_ALPHA
from .data import ProblemData
from .weighting import Ramp

_BLURRED_STEPS = 3  # that make a truncated object's start
_BLURRED_KNEE = 16  # of their filter, in half waves across the grid
_MATRIX_PERCENTILE = 10  # of a sheet's mean values along the rays, which is taken for the value of its matrix


def constraint_of(data: ProblemData) -> Box | Nonnegative:
    """The bounds and support of the image: the user's, narrowed by a material's outline or by a sheet."""
    options, material, sheet = data.scan.options, data.scan.material, data.scan.sheet
    upper, support = options.upper, options.support
    if material:
        upper = material.value if upper is None else upper
        if material.outline != NO_OUTLINE:
            masks = [part.outline for part in data.slices or [data]]
            upper = np.maximum(upper * (np.stack(masks) if data.is_stack else masks[0]), options.lower)
    if sheet:
        inside = sheet.mask(data.extent.size) > 0
        support = inside if support is None else inside & (np.asarray(support) != 0)
    if upper is None and support is None and not options.has_bounds:
        return Nonnegative()
    limits = options.lower, upper, support
    return Box(*(data.grid.upload(limit) if np.ndim(limit) else limit for limit in limits))


def has_start(data: ProblemData) -> bool:
    """Whether ξ₀ is other than zero, as for a truncated object, or for one material on a short arc."""
    options, material = data.scan.options, data.scan.material
    if options.proved or not options.precondition:
        return False
    if not data.scan.penalty.takes_start:
        return False
    if material:
        return material.outline != NO_OUTLINE and data.scan.coverage.is_short_arc
    return data.extent.truncated and not data.scan.fixed_grid


def start_of(data: ProblemData) -> Array:
    """ξ₀ on the data's grid: a first guess if `has_start`, and otherwise zero."""
    grid = data.grid
    if not has_start(data):
        return grid.zeros(data.operator(grid))
    if data.scan.material:
        return grid.upload(
            np.stack([part.first_guess for part in data.slices]) if data.is_stack else data.first_guess
        )
    return _sheet_start(data) if data.scan.sheet else _truncated_start(data)


def _sheet_start(data: ProblemData) -> Array:
    """An image of the sheet, filled evenly with its matrix's value.

    Its parts that few views reach would otherwise stay empty, and their mass would go elsewhere.
    """
    assert data.scan.sheet
    grid = data.grid
    inside = np.broadcast_to(data.scan.sheet.mask(data.extent.size), grid.projector.image_shape)
    lengths = to_host(grid.projector.forward(grid.upload(inside)))
    crossed = lengths > 0.5 * data.scan.sheet.thickness * data.scan.geometry.voxel_size
    values = np.percentile(data.sinogram[..., crossed] / lengths[crossed], _MATRIX_PERCENTILE, axis=-1)
    return grid.upload(np.multiply.outer(np.maximum(values, 0), inside))


def _truncated_start(data: ProblemData) -> Array:
    """A blurred image of a truncated object, from extrapolated views. It must not use the held-out ones."""
    wide, left, right = data.scan.widened(data.extent)
    grid, columns = wide.grid_for(data.extent, data.gpu), wide.setup.columns
    ramp = Ramp(columns, _BLURRED_KNEE / columns)
    views = grid.upload(_extrapolate_views(data.sinogram, left, right))
    step = constant_step(1 / grid.squared_norm(ramp))
    operator = data.operator(grid)
    problem = Problem(
        operator=operator,
        data=views,
        penalty=Nonnegative(),
        step=step,
        start=grid.zeros(operator),
        alpha=MOMENTUM_ALPHA,
        weighting=grid.weighting(ramp),
    )
    run = run_steps(data.held_out.blinded(problem), _BLURRED_STEPS)
    return run.current.x * grid.upload(_hollow_mask(data.scan.setup.columns / 2, data.extent.size))


def _extrapolate_views(sinogram: np.ndarray, left: int, right: int) -> np.ndarray:
    """The views with `left` and `right` more columns, falling to zero as the shadow of a cylinder does."""
    before, after = _cylinder_tail(sinogram[..., ::-1], left)[..., ::-1], _cylinder_tail(sinogram, right)
    return np.concatenate([before, sinogram, after], axis=-1, dtype=np.float32)


def _cylinder_tail(views: np.ndarray, count: int) -> np.ndarray:
    """`count` columns that continue each view past its last, and reach zero by their end at the latest."""
    band = max(1, views.shape[-1] // 32)
    inner, outer = (
        np.maximum(part.mean(axis=-1, keepdims=True), 0) ** 2
        for part in (views[..., -2 * band : -band], views[..., -band:])
    )
    half = views.shape[-1] / 2
    radii, edge = half + np.arange(count) + 0.5, half - band / 2
    # A cylinder's squared shadow is proportional to R² − s². One view's slope is too noisy to give R.
    fall = float(np.mean(inner - outer) / max(outer.mean(), 1e-30)) / (band * (2 * edge - band))
    fall = max(fall, 1 / ((half + count) ** 2 - edge**2))
    return np.sqrt(outer * np.maximum(1 - fall * (radii**2 - edge**2), 0).astype(np.float32))


def _hollow_mask(radius: float, size: int) -> np.ndarray:
    """A mask that rises from 0 at a quarter of `radius` to 1 at three quarters.

    It empties the middle of the field of view, so that the run builds that up from zero like any other.
    """
    axis = np.arange(size, dtype=np.float32) - (size - 1) / 2
    return smooth_rise((np.hypot(axis[:, None], axis) / radius - 0.25) / 0.5)


def run_steps(problem: Problem, steps: int) -> Run:
    """A run of `problem` that has taken `steps` steps."""
    run = Run(problem, None, steps)
    run.advance()
    return run
