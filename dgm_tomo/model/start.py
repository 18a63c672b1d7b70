"""A problem's constraint and its first guess ξ₀, from the options and what is known of the object."""

import numpy as np

from ..geometry.coverage import smooth_rise
from ..prepare.outline import HULL, NONE, Outline, outline_of
from ..solver.arrays import Array, to_host
from ..solver.iteration import Problem
from ..solver.penalties import Box, Nonnegative
from ..solver.steps import constant_step
from ..solver.stopping import Run
from ..threads import once
from .coarse import ALPHA
from .data import ProblemData
from .two_levels import TwoLevels, is_short_arc, sketch_of, with_margin
from .weighting import Ramp

_BLURRED_STEPS = 3
_BLURRED_KNEE = 16  # half waves across the grid
_TWO_LEVEL_ROUNDS = 16
_START_CONTRAST = 3.0  # so that noise does not pull solid parts off their bound
_MATRIX = 10  # the percentile of a sheet's mean values along the rays


def constraint_of(data: ProblemData) -> Box | Nonnegative:
    options, material, sheet = data.scan.options, data.scan.material, data.scan.sheet
    upper, support = options.upper, options.support
    if material:
        upper = material.value if upper is None else upper
        if material.outline != NONE:
            masks = [with_margin(_outline_mask(part)) for part in data.slices or [data]]
            upper = np.maximum(upper * (np.stack(masks) if data.is_stack else masks[0]), options.lower)
    if sheet:
        inside = sheet.mask(data.extent.size) > 0
        support = inside if support is None else inside & (np.asarray(support) != 0)
    if upper is None and support is None and not options.has_bounds:
        return Nonnegative()
    limits = options.lower, upper, support
    return Box(*(data.grid.upload(limit) if np.ndim(limit) else limit for limit in limits))


def outline_for(data: ProblemData, may_assume: bool) -> Outline:
    geometry, center = data.scan.geometry, data.scan.setup.center
    return outline_of(data.sinogram, geometry.angles, center, geometry.source_in_voxels, may_assume)


def _own_outline(data: ProblemData) -> Outline:
    assert data.scan.material
    return outline_for(data, may_assume=data.scan.material.outline != HULL)


def _outline_mask(data: ProblemData) -> np.ndarray:
    return once(data.memo, lambda key: _own_outline(data).mask(data.extent.size), ("mask", data.extent.size))[
        0
    ]


def has_start(data: ProblemData) -> bool:
    options, material = data.scan.options, data.scan.material
    if options.proved or not options.precondition:
        return False
    if not data.scan.penalty.takes_start:
        return False
    if material:
        return material.outline != NONE and is_short_arc(data)
    return data.extent.truncated and not data.scan.fixed_grid


def start_of(data: ProblemData) -> Array:
    grid = data.grid
    if not has_start(data):
        return grid.zeros(data.operator(grid))
    if data.scan.material:
        parts = data.slices or [data]
        data.each(lambda row: _two_levels(parts[row]), len(parts))
        return grid.upload(np.stack(list(map(_two_levels, parts))) if data.is_stack else _two_levels(data))
    return _even_sheet(data) if data.scan.sheet else _blurred(data)


def _two_levels(data: ProblemData) -> np.ndarray:
    def sketched(_: object) -> tuple[TwoLevels, float]:
        assert data.scan.material
        value = data.scan.material.value
        sketch = sketch_of(data, data.held_out.kept)
        levels = TwoLevels(data, sketch, _own_outline(data), value * data.scan.geometry.voxel_size)
        levels.advance(_TWO_LEVEL_ROUNDS, refit=False)
        return levels, value

    levels, value = once(data.memo, sketched, "two levels")[0]
    return value * levels.sketch.enlarged(levels.raised(_START_CONTRAST), data.extent.size)


def _even_sheet(data: ProblemData) -> Array:
    """Its parts that few views reach would otherwise stay empty, and their mass would go elsewhere."""
    assert data.scan.sheet
    grid = data.grid
    inside = np.broadcast_to(data.scan.sheet.mask(data.extent.size), grid.projector.image_shape)
    lengths = to_host(grid.projector.forward(grid.upload(inside)))
    crossed = lengths > 0.5 * data.scan.sheet.thickness * data.scan.geometry.voxel_size
    values = np.percentile(data.sinogram[..., crossed] / lengths[crossed], _MATRIX, axis=-1)
    return grid.upload(np.multiply.outer(np.maximum(values, 0), inside))


def _blurred(data: ProblemData) -> Array:
    """A blurred image of a truncated object. It must not give away the held-out views."""
    wide, left, right = data.scan.widened(data.extent)
    grid, columns = wide.grid_for(data.extent, data.gpu), wide.setup.columns
    ramp = Ramp(columns, _BLURRED_KNEE / columns)
    views = grid.upload(continued(data.sinogram, left, right))
    step = constant_step(1 / grid.squared_norm(ramp))
    operator = data.operator(grid)
    problem = Problem(operator, views, Nonnegative(), step, grid.zeros(operator), ALPHA, grid.weighting(ramp))
    run = Run(data.held_out.blinded(problem), None, _BLURRED_STEPS)
    run.advance()
    return run.current.x * grid.upload(hollow(data.scan.setup.columns / 2, data.extent.size))


def continued(sinogram: np.ndarray, left: int, right: int) -> np.ndarray:
    """Views with more columns on each side, falling to zero as the shadow of a cylinder does."""
    before, after = _beyond(sinogram[..., ::-1], left)[..., ::-1], _beyond(sinogram, right)
    return np.concatenate([before, sinogram, after], axis=-1, dtype=np.float32)


def _beyond(views: np.ndarray, count: int) -> np.ndarray:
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


def hollow(radius: float, size: int) -> np.ndarray:
    """Empties the middle of the field of view, so that the run builds it up from zero like any other."""
    axis = np.arange(size, dtype=np.float32) - (size - 1) / 2
    return smooth_rise((np.hypot(axis[:, None], axis) / radius - 0.25) / 0.5)
