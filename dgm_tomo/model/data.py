"""The data of one problem: a sinogram with its gaps filled, or a stack of neighbouring ones."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..prepare import spectrum
from ..prepare.gaps import fill_gaps, wide_gaps
from ..prepare.noise import noise_power
from ..projectors.base import Projector
from ..solver.arrays import ForEach, in_turn
from .grid import Grid, RowwiseProjector
from .held_out import HeldOutViews
from .mass_limit import mass_of
from .scan import Extent, Scan

SAMPLE_ROWS = 9  # of a stack, on which it is calibrated
_MARGIN_ROWS = 2  # at each end of those


@dataclass(frozen=True, eq=False)
class ProblemData:
    """What is solved as one problem: a slice, a stack of coupled slices, or in cone beam all rows."""

    scan: Scan
    gpu: int | None
    sinogram: np.ndarray
    gaps: int  # the number of values that were not finite
    left_out: np.ndarray | None  # True for gaps too wide to fill, and rays without weight
    weights: np.ndarray | None  # the user's ray weights
    extent: Extent
    power: np.ndarray  # the sinogram's mean square at each frequency along the detector
    noise: np.ndarray  # the part of that which is noise; in a stack, both are the slices' mean
    mass: Any  # Σy, with the ray weights; in a stack, an array with each slice's
    slices: tuple["ProblemData", ...] = ()  # a stack's slices; otherwise empty
    changes: np.ndarray | None = None  # the `power` of each slice's difference from the next
    run_tasks: ForEach = in_turn  # spreads work on a stack's rows over threads
    # Images of one slice that `with_material_prior` adds: where the material may be, and ξ₀ on a short arc.
    outline: Any = None
    first_guess: Any = None

    @property
    def is_stack(self) -> bool:
        return bool(self.slices)

    @property
    def grid(self) -> Grid:
        """The full grid of the image; in a stack, that of each slice."""
        return self.scan.grid_for(self.extent, self.gpu)

    def operator(self, grid: Grid) -> Projector:
        """A on `grid`: its projector, which in a stack is applied to each row."""
        return (
            RowwiseProjector(grid.projector, slice(0, len(self.sinogram)), self.run_tasks)
            if self.is_stack
            else grid.projector
        )

    @property
    def ray_weights(self) -> np.ndarray | None:
        """The user's weights, and 0 where a value is left out. None if all rays count alike."""
        return _ray_weights(self.left_out, self.weights)

    @property
    def held_out(self) -> HeldOutViews:
        """The views that a calibration holds out, chosen from those with any usable ray."""
        # One material's start fills the wedge, and needs the whole arc for that.
        return HeldOutViews(self.scan.coverage, self.usable_views, ends=self.scan.material is None)

    @property
    def usable_views(self) -> np.ndarray:
        """True for each view that has any ray that is not left out."""
        if self.left_out is None:
            return np.full(self.sinogram.shape[-2], True)
        return ~np.all(self.left_out.reshape(-1, *self.left_out.shape[-2:]), axis=(0, 2))

    def delta(self, noise_level: float) -> float:
        """δ for that noise level: the level times √(the number of rays that are not left out)."""
        left_out = (
            0
            if self.left_out is None
            else np.count_nonzero(np.broadcast_to(self.left_out, self.sinogram.shape))
        )
        return noise_level * math.sqrt(self.sinogram.size - left_out)


def prepare_data(
    scan: Scan, row: int, sinogram: np.ndarray, weights: np.ndarray | None = None, gaps: int = 0
) -> ProblemData:
    """The data of one slice, or of a whole cone, with the gaps filled and the grid chosen.

    `sinogram` is float32, with NaN for what is missing. `gaps` is the number of those that the user is told
    of. `row` picks the GPU.
    """
    sinogram, left_out = mend_gaps(sinogram, weights)
    if left_out is not None and left_out.all():  # a blank slice is fitted as the zeros it was filled with
        left_out = weights = None
    ray_weights = _ray_weights(left_out, weights)
    mass = mass_of(sinogram if ray_weights is None else sinogram * ray_weights)
    extent, power = scan.extent_of(sinogram), spectrum.power(sinogram)
    return ProblemData(
        scan=scan,
        gpu=scan.gpu_for(row),
        sinogram=sinogram,
        gaps=gaps,
        left_out=left_out,
        weights=weights,
        extent=extent,
        power=power,
        noise=noise_power(sinogram, scan.coverage.order),
        mass=mass,
    )


def mend_gaps(sinogram: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    """The sinogram with its gaps filled, and a mask of the rays that must still be left out, if any."""
    missing = np.isnan(sinogram)
    unusable = wide_gaps(missing) if missing.any() else missing
    if weights is not None:
        unusable = unusable | (weights == 0)
        sinogram = np.where(weights == 0, np.float32(np.nan), sinogram)
    if missing.any() or weights is not None:
        sinogram = fill_gaps(sinogram.reshape(-1, sinogram.shape[-1])).reshape(sinogram.shape)
    return sinogram, unusable if unusable.any() else None


def _ray_weights(left_out: np.ndarray | None, weights: np.ndarray | None) -> np.ndarray | None:
    return weights if left_out is None else ~left_out * (np.float32(1) if weights is None else weights)


def stack_slices(
    slices: Sequence[ProblemData],
    changes: Sequence[np.ndarray],
    run_tasks: ForEach = in_turn,
    gpu: int | None = None,
    sinograms: np.ndarray | None = None,
) -> ProblemData:
    """Neighbouring slices as one stack, on the widest grid that any of them needs.

    If their `sinograms` are one array already, giving it saves a copy.
    """
    first, sinograms = (
        slices[0],
        np.stack([data.sinogram for data in slices]) if sinograms is None else sinograms,
    )
    extent = max((data.extent for data in slices), key=dataclasses.astuple)
    return ProblemData(
        scan=first.scan,
        gpu=gpu,
        sinogram=sinograms,
        gaps=sum(data.gaps for data in slices),
        left_out=_stack_or_share([data.left_out for data in slices], False),
        weights=_stack_or_share([data.weights for data in slices], 1),
        extent=extent,
        power=np.mean([data.power for data in slices], axis=0),
        noise=np.mean([data.noise for data in slices], axis=0),
        mass=np.array([data.mass for data in slices]),
        slices=tuple(
            dataclasses.replace(data, gpu=gpu, sinogram=sinogram, extent=extent)
            for data, sinogram in zip(slices, sinograms, strict=True)
        ),
        changes=np.array(changes),
        run_tasks=run_tasks,
    )


def _stack_or_share(arrays: list[np.ndarray | None], default: float) -> np.ndarray | None:
    """The slices' arrays as a stack, with `default` in place of None; or just one, if all are the same."""
    given = next((array for array in arrays if array is not None), None)
    if given is None or all(array is not None and np.array_equal(array, given) for array in arrays):
        return given
    return np.stack([np.full_like(given, default) if array is None else array for array in arrays])


def sample_rows(stack: ProblemData) -> slice:
    """The neighbouring rows on which a stack is calibrated: those whose amount of detail is typical.

    Rows with more detail count more towards what is typical. All rows serve if they are few, or if their ray
    weights differ.
    """
    ray_weights = stack.ray_weights
    if len(stack.slices) <= SAMPLE_ROWS + 1 or (ray_weights is not None and ray_weights.ndim == 3):
        return slice(0, len(stack.slices))
    detail = np.array([spectrum.detail(data.power) for data in stack.slices])
    means = np.convolve(detail, np.full(SAMPLE_ROWS, 1 / SAMPLE_ROWS), "valid")
    start = int(np.argmin(np.abs(means - np.average(detail, weights=detail))))
    return slice(start, start + SAMPLE_ROWS)


def inner_rows(sample: slice) -> slice:
    """A sample's rows without those at its ends, which behave otherwise than in the whole stack."""
    margin = min(_MARGIN_ROWS, (sample.stop - sample.start - 1) // 3)
    return slice(sample.start + margin, sample.stop - margin)


def substack(stack: ProblemData, rows: slice) -> ProblemData:
    """Some consecutive rows of a stack, as a stack of their own."""
    assert stack.changes is not None
    changes = list(stack.changes[rows.start : rows.stop - 1])
    return stack_slices(stack.slices[rows], changes, stack.run_tasks, stack.gpu, stack.sinogram[rows])
