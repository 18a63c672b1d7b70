"""A problem's constraint and its first guess ξ₀, from the options and what is known of the object."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ..geometry.coverage import smooth_rise
from ..results import NO_OUTLINE
from ..solver.arrays import Array, to_host
from ..solver.iteration import Problem
from ..solver.penalties import Box, Nonnegative
from ..solver.steps import constant_step
from ..solver.stopping import Run
from .coarse import MOMENTUM_ALPHA, coarse_data, enlarge_image
from .data import ProblemData
from .grid import Grid
from .weighting import Ramp

_BLURRED_STEPS = 3  # that make a truncated object's start
_BLURRED_KNEE = 16  # of their filter, in half waves across the grid
_SMALL_COLUMNS = 64  # of the coarse detector on which that is made
_SHADOW_STEPS, _SHADOW_KNEE = 6, 0.5  # of the run from that start, whose shadows continue the views
_JOIN_BINS = 3  # of those columns, within which the shadows take over
_EDGE_COLUMNS = 8  # whose mean is the level at which a view ends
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
    return data.extent.truncated and not (data.scan.fixed_grid or data.scan.geometry.is_orbit)


def start_of(data: ProblemData) -> Array:
    """ξ₀ on the data's grid: a first guess if `has_start`, and otherwise zero."""
    grid = data.grid
    if not has_start(data):
        return grid.zeros(data.operator(grid))
    if data.scan.material:
        return grid.upload(
            np.stack([part.first_guess for part in data.slices]) if data.is_stack else data.first_guess
        )
    return _sheet_start(data) if data.scan.sheet else grid.upload(blurred_image(data))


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


def blurred_image(data: ProblemData) -> np.ndarray:
    """A truncated object's start, on the host. So blurred an image is made on a coarse grid."""
    small = _small(data)
    images, share = to_host(_truncated_start(small)), small.scan.setup.columns / data.scan.setup.columns
    if small is data:
        return images
    each = [enlarge_image(own, data.extent.size, share) for own in (images if data.is_stack else [images])]
    return np.maximum(each if data.is_stack else each[0], 0)


def _small(data: ProblemData) -> ProblemData:
    return coarse_data(data, min(_SMALL_COLUMNS, data.scan.setup.columns))


def _truncated_start(data: ProblemData) -> Array:
    """A blurred image of a truncated object, from extrapolated views. It must not use the held-out ones."""
    (wide, left, right), views = data.scan.widened(data.extent), data.sinogram
    before, after = _cylinder_tail(views[..., ::-1], left)[..., ::-1], _cylinder_tail(views, right)
    grid, views = wide.grid_for(data.extent, data.gpu), np.concatenate([before, views, after], axis=-1)
    problem = _nonnegative_problem(data, grid, views, _BLURRED_KNEE / wide.setup.columns)
    run = run_steps(data.held_out.blinded(problem), _BLURRED_STEPS)
    return run.current.x * grid.upload(_hollow_mask(data.scan.setup.columns / 2, data.extent.size))


def _nonnegative_problem(data: ProblemData, grid: Grid, views: np.ndarray, knee: float) -> Problem:
    ramp, operator = Ramp(views.shape[-1], knee), data.operator(grid)
    return Problem(
        operator=operator,
        data=grid.upload(views),
        penalty=Nonnegative(),
        step=constant_step(1 / grid.squared_norm(ramp)),
        start=grid.zeros(operator),
        alpha=MOMENTUM_ALPHA,
        weighting=grid.weighting(ramp),
    )


def continuation(data: ProblemData, left: int, right: int) -> Callable[[slice, np.ndarray], None]:
    """A function that fills so many columns before some views and after them, in (rows, views, all columns).

    A truncated object's are the shadows of a run on a coarse grid. What those miss of the views' own ends
    fades out, and so does air that is not quite at zero: the filter would turn a jump into a bright rim.
    """
    views = data.sinogram.reshape(-1, *data.sinogram.shape[-2:])
    columns, edge = views.shape[2], np.arange(_EDGE_COLUMNS)
    shadows, taps_at = _shadows(data) if data.extent.truncated else (None, None)

    def terms_beyond(edge: np.ndarray, outer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `outer` columns as a product: of some numbers for each view, and a matrix."""
        ends, distances = views[..., edge].mean(axis=2, keepdims=True), np.abs(outer - edge[0]) - 1
        reach = columns / _SMALL_COLUMNS * _JOIN_BINS if taps_at else len(outer)
        fade = smooth_rise(1 - distances[None] / max(reach, 1)).astype(np.float32)
        if shadows is None or taps_at is None:
            return ends, fade
        taps = taps_at(outer) - taps_at(edge).mean(axis=1, keepdims=True) * fade
        return np.concatenate([ends, shadows], axis=2), np.vstack([fade, taps])

    sides = [
        (np.s_[:left], *terms_beyond(edge, np.arange(-left, 0))),
        (np.s_[left + columns :], *terms_beyond(columns - 1 - edge, columns + np.arange(right))),
    ]

    def fill(chosen: slice, wide: np.ndarray) -> None:
        for side, numbers, matrix in sides:
            own = numbers[:, chosen]
            wide[..., side] = own @ matrix if taps_at else own * matrix

    return fill


def _shadows(data: ProblemData) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """A coarse image's wide views, and a function that gives the matrix from those to any real columns."""
    small = _small(data)
    problem = _nonnegative_problem(small, small.grid, small.sinogram, _SHADOW_KNEE)
    image = run_steps(dataclasses.replace(problem, start=_truncated_start(small)), _SHADOW_STEPS).current.x
    wide, left, _ = small.scan.widened(small.extent)
    views = small.operator(wide.grid_for(small.extent, None)).forward(image)
    views, share = views.reshape(-1, *views.shape[-2:]), small.scan.setup.columns / data.scan.setup.columns

    def taps_at(columns: np.ndarray) -> np.ndarray:
        distances = (columns + 0.5) * share - 0.5 + left - np.arange(views.shape[2])[:, None]
        return np.maximum(1 - np.abs(distances), 0).astype(np.float32)

    return views, taps_at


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
