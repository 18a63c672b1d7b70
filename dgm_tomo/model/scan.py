"""A scan with its options resolved: what all its slices share."""

import copy
import dataclasses
import math
from collections.abc import Hashable, Iterable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass

import numpy as np

from ..errors import InputError, Notice
from ..geometry.beams import Geometry
from ..geometry.coverage import Coverage
from ..geometry.setup import Setup
from ..options import Options
from ..prepare.air import shadow_columns
from ..projectors import backends, devices
from ..projectors.astra_batches import BATCH
from ..projectors.base import Projector
from ..results import Material
from ..threads import once
from .detector import Detector
from .grid import Grid

_TRUNCATED_WIDTH = 1.7  # the grid's width for a truncated object, over that of the field of view
WIDEST_GRID = 1.3  # over the source's distance, so that the source stays outside the grid's corners
_OFFSET_REACH_RATIO = 2.0  # of the detector's two sides of the axis, from which on it is offset on purpose


@dataclass(frozen=True)
class Sheet:
    """A flat object of known thickness, in voxels. `height` is its middle's above the axis, in the image."""

    thickness: float
    height: float

    def mask(self, size: int, pixel: float = 1) -> np.ndarray:
        """The share of each pixel that lies inside, on a grid of `size` pixels, each `pixel` voxels wide."""
        heights = (size - 1) / 2 - np.arange(size, dtype=np.float32)
        inside = self.thickness / 2 / pixel - np.abs(heights - np.float32(self.height / pixel)) + 0.5
        return np.broadcast_to(np.clip(inside, 0, 1)[:, None], (size, size))

    def width_seen(self, angles: np.ndarray, reach: float) -> float:
        """The width of sheet that the rays cross, if the detector extends `reach` voxels from the axis."""
        depth = self.thickness / 2 + abs(self.height)
        slopes = np.maximum(np.abs(np.cos(angles)), 1 / 3)  # steeper views would take an endless grid
        return float(2 * np.max((reach + depth * np.abs(np.sin(angles))) / slopes))


@dataclass(frozen=True)
class Extent:
    """The side of a grid that holds all that a slice's views see, and why it is so wide."""

    size: int
    half_acquisition: bool
    truncated: bool
    cramped: bool  # the views are cut off, yet the grid may not grow


@dataclass(frozen=True)
class ScanSummary:
    """What the survey found about the whole scan. It decides only what is worth a warning in a slice."""

    contrast: float = 0.0  # the object's, as a line integral
    mended: Sequence[str] = ()  # names in `correct`, and "air" if that was tried
    explained: bool = False  # whether its own warnings account for a poor fit
    phase_filter_length: float = 0.0  # the phase filter's length


_NO_SUMMARY, _IDEAL_DETECTOR = ScanSummary(), Detector()


class Scan:
    """A geometry, a data shape and the options, with the back end and the grids that its slices share.

    `options` must have `center` and `size`. With `projector`, every slice is solved on that one's grid. In
    laminography, the volume's middle lies `plate_height` slices above the point that the detector's sees.
    """

    def __init__(
        self,
        geometry: Geometry,
        shape: tuple[int, ...],
        options: Options,
        projector: Projector | None = None,
        summary: ScanSummary = _NO_SUMMARY,
        material: Material | None = None,
        sheet: Sheet | None = None,
        gpu: int | None = None,
        detector: Detector = _IDEAL_DETECTOR,
        plate_height: int = 0,
    ) -> None:
        added = (geometry.slice_count(shape[0], options.thickness) - shape[0]) // 2
        self.material, self.sheet, self.detector, self._gpu = material, sheet, detector, gpu
        assert options.center is not None and options.size is not None
        self.geometry, self.options, self._given_projector, self.summary = (
            geometry,
            options,
            projector,
            summary,
        )
        self.setup = Setup(
            geometry,
            columns=shape[-1],
            center=options.center,
            size=options.size,
            rows=shape[0] if geometry.is_3d else None,
            extra_slices=(added - plate_height, added + plate_height),
        )
        self.image_shape = projector.image_shape if projector else self.setup.image_shape
        self.coverage = Coverage(geometry, shape[-1], options.center)
        self.backend = projector.backend if projector else backends.choose_backend(geometry, options.backend)
        self.cores, self.penalty = options.cores, options.penalty_description
        self.fixed_grid = bool(projector) or options.fixes_grid
        self._grids: dict[Hashable, Future] = {}
        self._widened: dict[Hashable, Future] = {}
        self._coarsened: dict[Hashable, Future] = {}
        if options.half_acquisition and not self.coverage.turn.closed:
            raise InputError("half acquisition needs a full turn of views: check the angles, or leave it off")
        for name, image in options.images.items():
            if np.shape(image) not in (self.image_shape, self.image_shape[-2:]):
                raise InputError(
                    f"{name} must have the image's shape {self.image_shape}; got {np.shape(image)}"
                )

    def without_cached_grids(self) -> "Scan":
        """A copy without the cached grids, including those that failed to be built."""
        other = copy.copy(self)
        other._grids, other._widened, other._coarsened = {}, {}, {}
        return other

    def on_cpu(self) -> "Scan":
        """This scan on the quickest CPU back end, for a trial that should end alike on all machines."""
        if self._given_projector:
            return self
        other = self.without_cached_grids()
        other.backend = self.geometry.cpu_backends[0]
        other.options = dataclasses.replace(self.options, backend=other.backend)
        return other

    def without_blur(self) -> "Scan":
        """A copy with no blur in its operator. It shares the grids."""
        other = copy.copy(self)
        other.detector = dataclasses.replace(self.detector, blur=0.0)
        return other

    def gpu_for(self, index: int) -> int | None:
        """The GPU for slice `index`, or None on the CPU. Slices take turns on the GPUs, unless one was
        chosen.
        """
        if self.backend != "astra-cuda":
            return None
        return index % self.gpus if self._gpu is None else self._gpu

    @property
    def gpus(self) -> int:
        """The number of GPUs that the slices may use."""
        return devices.gpu_count() if self._gpu is None else 1

    @property
    def has_device_arrays(self) -> bool:
        """Whether the iteration's arrays stay on the GPU, which takes CuPy."""
        return self.backend == "astra-cuda" and bool(devices.cupy())

    @property
    def slices_at_once(self) -> int:
        """How many slices are solved at the same time."""
        if self.backend != "astra-cuda":
            return self.cores
        return self.gpus * BATCH if devices.cupy() else max(self.cores, self.gpus)

    def extent_of(self, sinogram: np.ndarray) -> Extent:
        """The grid that a sinogram needs, judged by where its shadow meets the detector's edges.

        Each slice decides for itself, so the result does not depend on how a stack is divided.
        """
        setup, options, coverage = self.setup, self.options, self.coverage
        first, last = shadow_columns(sinogram.reshape(-1, setup.columns)) or (setup.center, setup.center)
        left_cut, right_cut = first == 0, last == setup.columns - 1
        near_cut, far_cut = (
            (left_cut, right_cut) if 2 * setup.center < setup.columns else (right_cut, left_cut)
        )
        half, truncated = options.half_acquisition, options.truncated
        half = bool(coverage.allows_half_acquisition and near_cut if half is None else half)
        is_cut = far_cut or (near_cut and not half)
        truncated = bool(is_cut if truncated is None else truncated)
        width = float(setup.columns)
        if truncated and self.sheet:
            width = self.sheet.width_seen(self.geometry.angles, coverage.reach)
        elif truncated and self.geometry.is_laminography:  # the rows see far along a flat sample
            far = (setup.data_shape[0] + (setup.image_shape[0] if options.thickness else 0)) / 2
            width = 2 * math.hypot(
                coverage.reach, min(far / abs(math.sin(self.geometry.lean)), 2.5 * coverage.reach)
            )
        elif truncated:
            width = _TRUNCATED_WIDTH * 2 * coverage.reach
        elif half or 2 * max(setup.center - first, last - setup.center) > width:
            width = 2 * coverage.reach
        # The crop must fall on whole pixels.
        margin = math.ceil((min(width, WIDEST_GRID * setup.source_in_voxels - 2) - setup.size) / 2)
        size = setup.size + (0 if self.fixed_grid else 2 * max(margin, 0))
        return Extent(
            size=size,
            half_acquisition=half,
            truncated=truncated,
            cramped=is_cut and is_too_small(size, coverage),
        )

    def grid_for(self, extent: Extent, gpu: int | None) -> Grid:
        """The grid for that extent on that device. It is built once, and then shared."""
        return once(self._grids, self._build_grid, (extent.size, extent.half_acquisition, gpu))[0]

    def coarsened(self, columns: int) -> "Scan":
        """This scan with fewer, wider columns."""
        return self if columns == self.setup.columns else once(self._coarsened, self._coarsen, columns)[0]

    def _coarsen(self, columns: int) -> "Scan":
        beam, share = self.geometry, columns / self.setup.columns
        center, size = (self.setup.center + 0.5) * share - 0.5, max(1, int(self.setup.size * share))
        options = dataclasses.replace(self.options, center=center, size=size)
        wider = beam.coarsened(share)
        return Scan(wider, (len(beam.angles), columns), options)

    def widened(self, extent: Extent) -> tuple["Scan", int, int]:
        """This scan with a detector as wide as the grid, and the columns added on the left and the right."""
        return once(self._widened, self._widen, extent)[0]

    def _widen(self, extent: Extent) -> tuple["Scan", int, int]:
        setup = self.setup
        reaches = setup.center + 0.5, setup.columns - 0.5 - setup.center
        # In half acquisition, opposite views already continue the near side.
        left, right = (
            0 if extent.half_acquisition and reach == min(reaches) else max(int(extent.size / 2 - reach), 0)
            for reach in reaches
        )
        options = Options(
            center=setup.center + left, size=extent.size, backend=self.backend, workers=self.cores
        )
        return (
            Scan(self.geometry, (*setup.data_shape[:-1], left + setup.columns + right), options),
            left,
            right,
        )

    def setup_for(self, size: int) -> Setup:
        """The setup for a grid `size` wide.

        In 3D it gets extra slices, as the outer rays pass above and below those that are returned.
        """
        setup = dataclasses.replace(self.setup, size=size)
        if not self.geometry.has_slabs or self.fixed_grid:
            return setup
        crossed = self.crossed_by(setup.reach(size / 2).slices_of(range(setup.data_shape[0])))
        before, after = setup.extra_slices
        more = max(-crossed.start, 0), max(crossed.stop - setup.image_shape[0], 0)
        return dataclasses.replace(setup, extra_slices=(before + more[0], after + more[1]))

    def crossed_by(self, slices: range) -> range:
        """Those of some slices where the object may be. A flat sample lies within the volume."""
        count = self.setup.image_shape[0]
        return (
            range(max(slices.start, 0), min(slices.stop, count)) if self.geometry.is_laminography else slices
        )

    def _build_grid(self, key: tuple[int, bool, int | None]) -> Grid:
        size, half, gpu = key
        projector = self._given_projector or backends.operator(
            self.setup_for(size), self.backend, self.cores, gpu
        )
        return Grid(projector, self.coverage.redundancy_weights(half), gpu)

    def cropped(self, image: np.ndarray) -> np.ndarray:
        """The part of a solved image that is returned, without the grid's margins and extra slices."""
        if image.shape == self.image_shape:
            return image
        margin = (image.shape[-1] - self.setup.size) // 2
        starts = (
            self.setup_for(image.shape[-1]).extra_slices[0] - self.setup.extra_slices[0],
            margin,
            margin,
        )[-image.ndim :]
        return image[
            tuple(slice(start, start + n) for start, n in zip(starts, self.image_shape, strict=True))
        ]


def is_too_small(size: int, coverage: Coverage) -> bool:
    """Whether a grid leaves a truncated object next to no room beyond the field of view."""
    return size < 1.1 * 2 * coverage.reach


def check_offset_detector(coverage: Coverage, extents: Iterable[Extent]) -> list[Notice]:
    """A warning if the axis is near an edge that cuts the object off, and the views are not a full turn.

    The opposite views would show what lies beyond that edge. A short arc lacks more than those.
    """
    is_offset = coverage.reach > _OFFSET_REACH_RATIO * coverage.near_reach
    is_cut = any(extent.truncated or extent.cramped for extent in extents)
    if not (is_offset and is_cut) or coverage.turn.closed or coverage.is_short_arc:
        return []
    seen = 2 * coverage.near_reach / (coverage.reach + coverage.near_reach)
    return [
        Notice(
            "needs-full-turn",
            "the axis is near the detector's edge, which needs a full turn, but the views span "
            f"{math.degrees(coverage.turn.length):.0f} degrees. So only a disc about the axis, {seen:.0%} as "
            "wide as the detector, is seen from all sides, and the rest is distorted",
            "Check --angles and --center, or scan again over 360 degrees",
        )
    ]
