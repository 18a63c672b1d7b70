"""Pilots: quick fits of binned views, by which the survey and the corrections look at the object."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..geometry.beams import beam_in_pixels
from ..options import Options
from ..prepare import spectrum
from ..prepare.resampling import binned_index
from ..prepare.stacks import sample_indices
from ..solver.iteration import Problem
from ..solver.stopping import Run
from .data import ProblemData, prepare_data
from .problem import problem_for
from .scan import Scan
from .start import run_steps
from .tuning import choose_tuning

_BLUR = 0.75  # of Gaussian bins, in their own width; it leaves next to no aliasing, which no image explains


@dataclass(frozen=True, eq=False)
class Bins:
    """A coarser detector in place of the real one. Its lengths count the real pixels."""

    count: int
    width: float
    center: float  # the axis, as an index of these bins
    average: Callable[[np.ndarray], np.ndarray]  # from views on the real detector to views on this one

    @classmethod
    def boxes(cls, columns: int, center: float, width: int) -> Self:
        """Plain means of `width` columns, which keep edges sharp. Any columns left over are dropped."""
        count = columns // width

        def average(views: np.ndarray) -> np.ndarray:
            return views[:, : count * width].reshape(len(views), count, width).mean(axis=2, dtype=np.float32)

        return cls(count, width, min(max(binned_index(center, width), 0), count - 1), average)

    @classmethod
    def gaussian(cls, columns: int, center: float, count: int) -> Self:
        """Overlapping, smooth bins, whose values an image can explain exactly if the scan is sound."""
        width = columns / count
        places = bin_places(columns, center, count)
        kernel = gaussian_kernel(np.arange(columns)[:, None] - center - places, width)
        return cls(
            count, width, float(np.clip(-places[0] / width, 0, count - 1)), lambda views: views @ kernel
        )

    @classmethod
    def band_limited(cls, columns: int, center: float, count: int) -> Self:
        """The views' lowest `count` frequencies, unchanged."""
        middle = (center + 0.5) * count / columns - 0.5
        return cls(count, columns / count, middle, lambda views: spectrum.band_limited(views, count))

    def scan(self, angles: np.ndarray, source_distance: float, **options: Any) -> Scan:
        """The scan that this detector would make. It runs on one CPU core, whatever the user's back end."""
        own = Options(center=self.center, noise_weights=False, backend="fourier", workers=1, **options)
        return Scan(beam_in_pixels(angles, source_distance, self.width), (len(angles), self.count), own)


def bin_places(columns: int, center: float, count: int) -> np.ndarray:
    """The middles of `count` equal bins, in columns from the axis."""
    return (np.arange(count) + 0.5) * (columns / count) - 0.5 - center


def gaussian_kernel(distances: np.ndarray, width: float) -> np.ndarray:
    """The matrix (columns, bins) that averages views into Gaussian bins, given their distances."""
    kernel = np.exp(-0.5 * np.minimum((distances / (_BLUR * width)) ** 2, 50))
    return (kernel / kernel.sum(axis=0)).astype(np.float32)


class Pilot:
    """A small problem on binned views, of which a few steps take a moment.

    `views` are those of a whole sinogram that it uses, and `steps` how many a fit takes unless told.
    """

    def __init__(
        self, bins: Bins, problem: Problem, steps: int, views: np.ndarray | slice = np.s_[:]
    ) -> None:
        self.bins, self.problem, self.steps, self.views = bins, problem, steps, views

    @classmethod
    def like_a_run(
        cls,
        bins: Bins,
        scan: Scan,
        values: np.ndarray,
        steps: int,
        usable: np.ndarray | None = None,
        views: np.ndarray | slice = np.s_[:],
    ) -> "Pilot":
        """One that is weighted and penalised as a run on the binned `values` of `scan` would be."""
        data = prepare_data(
            scan, 0, values, None if usable is None or usable.all() else usable.astype(np.float32)
        )
        return Pilot(bins, problem_for(data, choose_tuning(data)), steps, views)

    @property
    def size(self) -> int:
        """The side of its images."""
        return self.problem.start.shape[-1]

    def binned(self, sinogram: np.ndarray) -> np.ndarray:
        return self.bins.average(sinogram[self.views])

    def run(self, values: np.ndarray, steps: int | None = None, **changes: Any) -> Run:
        """The finished run on binned `values`. `changes` replace parts of the problem, as its penalty."""
        return run_steps(dataclasses.replace(self.problem, data=values, **changes), steps or self.steps)

    def fitted(
        self, values: np.ndarray, steps: int | None = None, **changes: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """An image, and what it leaves unexplained of binned `values`."""
        last = self.run(values, steps, **changes).current
        return last.x, -last.residual

    def misfit(self, values: np.ndarray, steps: int | None = None, **changes: Any) -> float:
        """The misfit that a fit leaves, as a share of the empty image's."""
        return self.misfit_share(self.fitted(values, steps, **changes)[1], values)

    def misfit_share(self, residual: np.ndarray, values: np.ndarray) -> float:
        return self.problem.misfit(residual) / (self.problem.misfit(values) or 1)


def slice_pilot(
    data: ProblemData, columns: int, view_count: int, steps: int, among: np.ndarray | None = None
) -> tuple[Pilot, np.ndarray]:
    """A pilot of about so many columns and views on a slice's own grid, and the rays that it can use.

    Its views are chosen `among` some, or all. A cone's row is taken as a fan.
    """
    setup, angles = data.scan.setup, data.scan.geometry.angles
    among = np.arange(len(angles)) if among is None else among
    views = among[np.argsort(angles[among])[sample_indices(len(among), view_count)]]
    bins = Bins.boxes(setup.columns, setup.center, max(1, math.ceil(setup.columns / columns - 0.3)))
    size, values = math.ceil(data.extent.size / bins.width), bins.average(data.sinogram[views])
    scan = bins.scan(
        angles[views],
        setup.source_in_voxels,
        penalty="tv",
        penalty_weight=1.0,
        size=size,
        support=np.ones((size, size), bool),  # fixes the grid
        half_acquisition=data.extent.half_acquisition,
    )
    usable = np.full(values.shape, True) if data.left_out is None else bins.average(data.left_out[views]) == 0
    return Pilot.like_a_run(bins, scan, values, steps, usable, views), usable
