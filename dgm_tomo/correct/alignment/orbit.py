"""A helix or a leaning axis, judged on a miniature of the whole scan, since no row of it is a slice."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...errors import Notice
from ...files.frames import binned
from ...geometry.beams import STEEPEST_LEAN, Geometry, VectorBeam
from ...geometry.coverage import smooth_rise
from ...model.data import prepare_data
from ...model.problem import problem_for
from ...model.scan import WIDEST_GRID, Scan
from ...model.start import run_steps
from ...model.tuning import choose_tuning
from ...options import Options
from ...prepare import spectrum
from ...prepare.gaps import fill_gaps
from ...prepare.resampling import binned_index
from ...prepare.stacks import sample_indices
from ..evidence import CLEAR, MARGIN
from ..pilot import FIT_STEPS
from ..sampled import SampledRows
from .explanations import REVERSED_ROTATION

_BINS, _VIEWS = 40, 90  # of the miniature
_LARGE_LEAN = 1 / 6  # a slope, around which one is sought that the judge missed
_SIZES = 0.5, 0.8, 0.94, 1, 1.06, 1.25, 2  # factors on the given pitch or lean, that are tried first
_Factors = tuple[float, float, float]  # on the angles, the pitch and the lean


@dataclass(frozen=True, eq=False)
class Miniature:
    """Some views and rows of a scan, binned."""

    sampled: SampledRows
    values: np.ndarray
    views: np.ndarray
    rows: range
    factors: tuple[int, int]  # of the binning: rows, columns

    @classmethod
    def of(cls, sampled: SampledRows, row_factor: int | None = None) -> Self:
        """Parallel rays stay parallel under any stretch along the axis, so their rows may be binned less."""
        (count, _, columns), beam = sampled.shape, sampled.geometry
        across = math.ceil(columns / _BINS)
        down = row_factor or (min(across, math.ceil(count / _BINS)) if beam.rays_are_parallel else across)
        length = min(count // down, _BINS if row_factor else 3 * _BINS) * down
        first = int(np.clip(sampled.richest_row - length // 2, 0, count - length))
        views = sampled.views_of_one_slice(turns=2)
        views, rows = views[sample_indices(len(views), _VIEWS)], range(first, first + length)
        # A few rows stand for each bin.
        read = [start + k for start in rows[::down] for k in sample_indices(down, 4)]
        each = [binned(fill_gaps(row.values[views]), (across,)) for row in sampled.rows(read)]
        values = (
            np.reshape(each, (length // down, -1, *each[0].shape)).mean(axis=1)
            if each
            else np.zeros((0, 0, 0))
        )
        return cls(sampled, values.astype(np.float32), views, rows, (down, across))

    def scan(self, beam: Geometry) -> Scan:
        """The miniature's scan if the whole one's geometry is `beam`, about the height that it sees."""
        sampled, (down, across), beam = self.sampled, self.factors, beam.for_views(self.views)
        kind, vectors = beam.astra_vectors(sampled.shape[0], (0, 0))
        first, middle, _, up = (vectors := vectors.reshape(-1, 4, 3)).swapaxes(0, 1)
        middle += (self.rows.start + self.rows.stop - sampled.shape[0]) / 2 * up
        height = (self.rows.start + self.rows.stop - sampled.shape[0]) / 2 - beam.heights.mean()
        for points in [middle] if beam.rays_are_parallel else [first, middle]:
            points[:, 2] -= height
        vectors *= np.array([1, 1, across, down])[:, None] / [across, across, down]
        small = VectorBeam(kind, vectors.reshape(-1, 12), beam.angles, 1.0, beam.curved)
        columns, center = self.values.shape[2], binned_index(sampled.center, across)
        lower = 0.0 if np.array_equal(sampled.options.lower, 0) else None
        options = Options(
            center=float(np.clip(center, 0, columns - 1)), size=columns, backend="cone-cpu", lower=lower
        )
        return Scan(
            small,
            self.values.shape,
            dataclasses.replace(options, noise_weights=False, workers=sampled.options.workers),
        )

    def fitted(self, beam: Geometry) -> tuple[np.ndarray, float]:
        """The image that fits the views in that geometry, and the share of them that it leaves."""
        data = prepare_data(self.scan(beam), 0, self.values)
        widest = (
            int(WIDEST_GRID * beam.source_in_voxels / self.factors[1])
            if not beam.rays_are_parallel
            else data.extent.size
        )
        size = min(data.extent.size, widest - (widest - data.scan.setup.size) % 2)
        data = dataclasses.replace(data, extent=dataclasses.replace(data.extent, size=size, truncated=False))
        problem = problem_for(data, choose_tuning(data))
        last = run_steps(problem, FIT_STEPS).current
        return last.x, last.misfit / (problem.misfit(problem.data) or 1)

    def misfit(self, beam: Geometry) -> float:
        return self.fitted(beam)[1]


def can_judge(sampled: SampledRows) -> bool:
    """Whether a miniature would have enough rows to show an orbit."""
    least = 8 * (1 if sampled.geometry.rays_are_parallel else math.ceil(sampled.shape[2] / _BINS))
    return (
        sampled.pilots and sampled.geometry.is_circular and sampled.contrast > 0 and sampled.shape[0] >= least
    )


def measured_lean(sampled: SampledRows, rough: float | None) -> float | None:
    """A parallel beam's lean, near the judge's `rough` one, or None if that does not fit better.

    The judge sees a lean only to first order, and misses a large one. That must then fit far better.
    """
    if not (sampled.geometry.rays_are_parallel and can_judge(sampled)):
        return None
    # The rows are binned so that the lean moves the object's edge by a few of them.
    rise = abs(rough or _LARGE_LEAN) * sampled.scan.coverage.reach
    miniature = Miniature.of(sampled, max(min(round(rise / 4), sampled.shape[0] // (_BINS // 2)), 1))

    @functools.cache
    def misfit(slope: float) -> float:
        return miniature.misfit(sampled.geometry.with_orbit(0, math.atan(slope)))

    start, bound = (
        rough or min(-_LARGE_LEAN, _LARGE_LEAN, key=misfit),
        misfit(1e-9) * (1 if rough else CLEAR),
    )
    if not rough and misfit(start) > misfit(1e-9):
        return None
    slope = start * _best_factor(lambda factor: misfit(factor * start), _SIZES[0], _SIZES[-1])
    return math.atan(slope) if misfit(slope) < bound else None


def _best_factor(misfit: Callable[[float], float], low: float, high: float) -> float:
    """The factor on a size that leaves the least misfit, to within a hundredth."""
    from scipy.optimize import minimize_scalar

    return minimize_scalar(lambda factor: misfit(factor) ** 2, bounds=(low, high), options={"xatol": 0.01}).x


def check_orbit(sampled: SampledRows) -> tuple[Geometry | None, list[Notice]]:
    """The geometry with other signs, if they fit clearly better and the file left them open; and warnings."""
    if not can_judge(sampled):
        return None, []
    beam, miniature = sampled.geometry, Miniature.of(sampled)

    @functools.cache
    def misfit(turn: float, pitch: float, lean: float) -> float:
        return miniature.misfit(changed(turn, pitch, lean))

    def changed(turn: float, pitch: float, lean: float) -> Geometry:
        leaning = np.clip(lean * beam.lean, -STEEPEST_LEAN, STEEPEST_LEAN)
        return beam.with_angles(turn * beam.angles).with_orbit(pitch * beam.pitch, leaning)

    def best_size(factors: Callable[[float], _Factors]) -> _Factors:
        k = int(np.argmin([misfit(*factors(size)) for size in _SIZES]))
        around = _SIZES[max(k - 1, 0)], _SIZES[min(k + 1, len(_SIZES) - 1)]
        return factors(_best_factor(lambda size: misfit(*factors(size)), *around))

    # Parallel rays fit the mirror image as well, which turns and leans the other way.
    ways = ((1, -1) if free else (1,) for free in (not beam.rays_are_parallel, beam.pitch, beam.lean))
    tried: list[Any] = list(itertools.product(*ways))
    tried += [best_size(lambda size: (1, size, 1))] if beam.pitch else []
    tried += [best_size(lambda size: (1, 1, size))] if beam.lean else []
    turn, pitch, lean = best = min(tried, key=lambda own: misfit(*own))
    if MARGIN * misfit(*best) > misfit(1, 1, 1):
        return None, []
    if turn < 0:
        return None, [REVERSED_ROTATION]
    factors = {name: factor for name, factor in (("pitch", pitch), ("lean", lean)) if factor != 1}
    if all(factor == -1 and name in sampled.origin.unsigned for name, factor in factors.items()):
        return changed(*best), []
    sizes = {"pitch": f"{pitch * beam.pitch:.3g}", "lean": f"{math.degrees(lean * beam.lean):.3g} degrees"}
    return None, [
        Notice(
            f"other-{name}",
            (f"the opposite {name}" if factor < 0 else f"a {name} of about {sizes[name]}")
            + " fits the data clearly better",
            f"check --{name}, and its unit",
        )
        for name, factor in factors.items()
    ]


def plate_height(sampled: SampledRows, thickness: float) -> int:
    """How many slices above the volume's middle a flat sample lies: where a miniature has the most detail."""
    miniature = Miniature.of(sampled)
    if not miniature.values.size:
        return 0
    image, down = miniature.fitted(sampled.geometry)[0], miniature.factors[0]
    heights = (np.arange(len(image)) - (len(image) - 1) / 2) * down
    half = slice(image.shape[1] // 4, -image.shape[1] // 4)
    inner = image[:, half, half]
    detail = np.array([spectrum.power(own) @ spectrum.frequencies(own.shape[1]) ** 2 for own in inner])
    tried = np.arange(int(heights[0]), int(heights[-1]) + 1)
    windows = smooth_rise((thickness / 2 - np.abs(heights - tried[:, None])) / (2 * down) + 0.5)
    found = tried[np.argmax(windows @ detail)]
    near = detail * (np.abs(heights - found) < thickness / 2 + 2 * down)
    middle = (miniature.rows.start + miniature.rows.stop - sampled.shape[0]) / 2
    return round(middle + (np.average(heights, weights=near) if near.any() else 0))
