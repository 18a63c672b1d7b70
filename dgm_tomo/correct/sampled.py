"""The few rows of a scan on which faults are looked for, and what has been measured on them."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from ..geometry.beams import Geometry
from ..geometry.coverage import smooth_rise
from ..model.held_out import LEAST_DIRECTIONS
from ..model.scan import Extent, Scan
from ..options import Options
from ..prepare.air import FAINT_CONTRAST, band_means, contrast_of, find_air
from ..prepare.center import centers_of, typical_center
from ..prepare.gaps import fill_gaps, wide_gaps
from ..threads import in_parallel, threads_for
from .pilot import LinearPilot
from .rows import Origin, RobustFields, Row

_COARSE_BINS, _MAX_FINE_BINS = 64, 160  # across the detector, in the coarse pilot and in the fine one
_MIN_PILOT_COLUMNS = 32  # of the detector, for any pilot
QUICK_VIEWS = 200  # at most, for what does not change from view to view
_Value = TypeVar("_Value")


@dataclass(eq=False)
class SampledRows:
    """A few rows of a scan with some `faults` mended, and all that has been measured on them so far.

    It is the survey's cache. Whatever it keeps follows from its fields alone, so the order in which it is
    asked changes nothing. Do not set the fields: `with_faults` and `changed` give other versions.
    """

    geometry: Geometry
    shape: tuple[int, int, int]  # rows, views, columns
    options: Options
    robust_fields: RobustFields | None  # the flats and darks
    indices: list[int]  # the rows' indices
    reader: Callable[[Sequence[Any], Sequence[int]], Iterator[Row]]  # given faults to mend, and rising rows
    pilots: bool = True  # whether any may be fitted
    origin: Origin = field(default_factory=Origin)
    faults: tuple[Any, ...] = ()
    is_of_a_cone: bool = False  # whether the rows are a cone's, taken as fans
    is_of_an_orbit: bool = False  # whether they are those of a helix or a lean, so that no image fits them
    may_lean: bool = False  # whether the caller could solve all rows together, in another geometry

    def __post_init__(self) -> None:
        self._versions = {self.faults: self}  # by their faults; all versions share this
        self._others: list[SampledRows] = []  # that were `changed` from these versions
        self._measurements: dict[Hashable, Any] = {}

    def with_faults(self, *faults: Any) -> "SampledRows":
        """The same rows with just these faults mended."""
        if faults not in self._versions:
            self._versions[faults] = version = dataclasses.replace(self, faults=faults)
            version._versions, version._others = self._versions, self._others
        return self._versions[faults]

    def also_mending(self, fault: Any) -> "SampledRows":
        """The same rows with one more fault mended. None is no fault."""
        return self.with_faults(*self.faults, fault) if fault else self

    def changed(self, **fields: Any) -> "SampledRows":
        """A version with another geometry or other rows, which shares no measurement with this one."""
        self._others.append(other := dataclasses.replace(self, **fields))
        return other

    def drop_versions(self) -> None:
        """Drop the other versions. They hold each other, and would wait for the garbage collector."""
        self._versions.clear()
        while self._others:
            self._others.pop().drop_versions()

    def measured(self, function: Callable[..., _Value], *arguments: Hashable) -> _Value:
        """`function(self, *arguments)`, computed only once."""
        if (key := (function, *arguments)) not in self._measurements:
            self._measurements[key] = function(self, *arguments)
        return self._measurements[key]

    def for_each(self, function: Callable[..., _Value], *arguments: Iterable[Any]) -> list[_Value]:
        """Like `map`, on all cores, for work on one row each."""
        threads = threads_for(self.shape[1] * self.shape[2], self.options.cores)
        return in_parallel(function, *arguments, threads=threads)

    def rows(self, indices: Sequence[int]) -> Iterator[Row]:
        """Any rows of the scan, sampled or not, with the faults mended. `indices` must rise."""
        return self.reader(self.faults, indices)

    @functools.cached_property
    def by_index(self) -> dict[int, Row]:
        """The sampled rows, by their index."""
        return dict(zip(self.indices, self.rows(self.indices), strict=True))

    @functools.cached_property
    def sinograms(self) -> dict[int, np.ndarray]:
        """Each sampled row's line integrals, with the missing ones filled in."""
        return {index: fill_gaps(row.values) for index, row in self.by_index.items()}

    @functools.cached_property
    def contrasts(self) -> dict[int, float]:
        """How far the object rises above the air in each sampled row, or 0 if it does not show."""
        return {index: contrast_of(sinogram) for index, sinogram in self.sinograms.items()}

    @property
    def inner_rows(self) -> list[int]:
        """The sampled rows whose mending needs none beyond the detector."""
        reach = sum(fault.reach for fault in self.faults)
        return [row for row in self.indices if reach <= row < self.shape[0] - reach]

    @property
    def _best_rows(self) -> list[int]:
        """The inner rows, or all if those show no object."""
        least = FAINT_CONTRAST * max(self.contrasts.values())
        return (
            self.inner_rows if any(self.contrasts[row] >= least for row in self.inner_rows) else self.indices
        )

    @functools.cached_property
    def richest_row(self) -> int:
        """The index of the row of highest contrast; of equal ones, the most central."""
        central_first = sorted(self._best_rows, key=lambda row: abs(row - self.shape[0] // 2))
        return max(central_first, key=self.contrasts.__getitem__)

    @property
    def contrast(self) -> float:
        """The contrast of the richest row."""
        return self.contrasts[self.richest_row]

    @property
    def informative_rows(self) -> list[int]:
        """The sampled rows that show the object."""
        return [row for row in self._best_rows if self.contrasts[row] >= FAINT_CONTRAST * self.contrast]

    @functools.cached_property
    def centers(self) -> dict[int, float]:
        """The centre of each sampled row that shows its own."""
        if not self.geometry.is_circular:  # whose vectors say where the axis is
            return {}
        if self.geometry.is_orbit:
            views = self.views_of_one_slice(turns=1)
            (center,) = centers_of([self._slice_sinogram(views)], self.geometry.for_views(views))
            return {} if center is None else {self.richest_row: center}
        found = centers_of(list(self.sinograms.values()), self.geometry, self.for_each)
        return {row: center for row, center in zip(self.indices, found, strict=True) if center is not None}

    @functools.cached_property
    def richest_height(self) -> float:
        """How far along the axis the richest row sees the most detail, in slices from the volume's middle."""
        beam, views = self.geometry, band_means(self.sinograms[self.richest_row])
        height = self.richest_row - (self.shape[0] - 1) / 2
        if not beam.pitch:
            return height
        detail, heights = np.abs(np.diff(views, axis=1)).sum(axis=1), beam.heights
        # In a helix, a height that passes over the whole detector, if there is one.
        spare = max(np.ptp(heights) - self.shape[0], 0) / 2
        tried = np.linspace(-spare, spare, 33) - (heights.min() + heights.max()) / 2
        near = np.exp(-(((height - heights - tried[:, None]) / self.shape[0]) ** 2))
        return float(tried[np.argmax(near @ detail / near.sum(axis=1))])

    def views_of_one_slice(self, turns: float) -> np.ndarray:
        """All views, or in a helix those of at most so many turns in which the richest height is seen."""
        beam = self.geometry
        if not beam.pitch:
            return np.arange(self.shape[1])
        reach = min(turns * abs(beam.pitch) / beam.voxel_size / 2, turns * self.shape[0] / 2)
        apart = np.abs(beam.heights + self.richest_height)
        return np.flatnonzero(apart <= max(reach, np.sort(apart)[:LEAST_DIRECTIONS][-1]))

    def _slice_sinogram(self, views: np.ndarray) -> np.ndarray:
        """The mean of the rows about an orbit's richest height, in which opposite views are mirror images.

        A lean moves each point up in one view and down in the opposite one, so the rows must span that.
        """
        beam, (count, _, columns) = self.geometry, self.shape
        height = 0 if beam.is_laminography else self.richest_height
        middles = (count - 1) / 2 + height + beam.heights[views]
        width = (
            1.5 + columns * abs(np.sin(beam.lean)) + (0 if beam.rays_are_parallel else np.ptp(middles) / 8)
        )
        rows = range(max(int(middles.min() - width), 0), min(int(middles.max() + width) + 1, count))
        total, weights = np.zeros((len(views), columns), np.float32), np.full(len(views), 1e-20)
        for index, row in zip(rows, self.rows(rows), strict=True):
            shares = smooth_rise(1 - np.abs(index - middles) / width)
            total, weights = total + shares[:, None] * fill_gaps(row.values[views]), weights + shares
        return (total / weights[:, None]).astype(np.float32)

    @property
    def found_center(self) -> float | None:
        """The centre that the rows show, or None."""
        return typical_center(list(self.centers.values()), self.shape[-1])

    @property
    def center(self) -> float:
        """The centre to use: the given one, or else the found one, or else the detector's middle."""
        if self.options.center is not None:
            return float(self.options.center)
        return (self.shape[-1] - 1) / 2 if (found := self.found_center) is None else found

    @functools.cached_property
    def scan(self) -> Scan:
        """The scan as pilots see it: without the user's masks, which fit only the final size."""
        # A pilot that may not grow would blame a fault for the truncation.
        kinds = {
            "truncated": self.options.truncated or None,
            "half_acquisition": self.options.half_acquisition,
        }
        options = Options(center=self.center, size=self.shape[-1], backend=self.options.backend, **kinds)  # type: ignore[arg-type]
        return Scan(self.geometry, self.shape, options)

    @functools.cached_property
    def pilot_sinograms(self) -> dict[int, np.ndarray]:
        """The informative rows' sinograms as a pilot should see them, with the air at zero."""
        return {row: self.with_air_at_zero(self.sinograms[row]) for row in self.informative_rows}

    def with_air_at_zero(self, sinogram: np.ndarray) -> np.ndarray:
        """The sinogram less any offset or flicker of its air, which could pass for another fault."""
        air = None if self.options.truncated or self.options.thickness else find_air(sinogram, self.contrast)
        return sinogram - air.correction() if air and (air.offset or air.flickers) else sinogram

    @functools.cached_property
    def extent(self) -> Extent:
        """The largest extent of the object in any informative row."""
        return max(map(self.scan.extent_of, self.pilot_sinograms.values()), key=dataclasses.astuple)

    @property
    def allows_pilots(self) -> bool:
        """Whether pilots may be fitted: to a circular 2D scan of an object, with enough data."""
        if self.geometry.is_3d or not self.geometry.is_circular or self.shape[-1] < _MIN_PILOT_COLUMNS:
            return False
        return (
            self.pilots and self.contrast > 0 and self.scan.coverage.directions.directions >= LEAST_DIRECTIONS
        )

    def pilot(self, bin_count: int) -> LinearPilot:
        """A pilot of all the views, on at most that many bins."""
        return self.measured(SampledRows._new_pilot, min(bin_count, 2 * self.shape[-1] // 3), 1)

    def quick_pilot(self, bin_count: int = _COARSE_BINS) -> LinearPilot:
        """A pilot of only some views, for what does not change from one to the next."""
        stride = (self.shape[1] - 1) // QUICK_VIEWS + 1
        return self.measured(SampledRows._new_pilot, min(bin_count, 2 * self.shape[-1] // 3), stride)

    def _new_pilot(self, bin_count: int, stride: int) -> LinearPilot:
        """A pilot of all the views, or of every `stride`-th in the order of the angles."""
        angles, source_distance = self.geometry.angles, self.geometry.source_in_voxels
        views = np.argsort(angles)[::stride] if stride > 1 else np.s_[:]
        usable = None if self._usable_rays is None else self._usable_rays[views]
        return LinearPilot(
            angles[views],
            source_distance,
            columns=self.shape[-1],
            center=self.center,
            extent=self.extent,
            bin_count=bin_count,
            usable=usable,
            views=views,
            curved=self.geometry.curved,
        )

    @functools.cached_property
    def _usable_rays(self) -> np.ndarray | None:
        """The rays that a pilot may use: all but those where most rows with gaps have a wide one.

        None if there are no such rays to leave out, or too many.
        """
        missing = [
            gaps for row in self.informative_rows if (gaps := np.isnan(self.by_index[row].values)).any()
        ]
        unusable = np.mean(list(map(wide_gaps, missing)), axis=0) >= 0.5 if missing else np.array(False)
        return ~unusable if unusable.any() and unusable.mean() < 0.7 else None

    @property
    def coarse_pilot(self) -> LinearPilot:
        """A pilot of all the views, on few bins."""
        return self.pilot(_COARSE_BINS)

    @property
    def fine_bins(self) -> int:
        """About a bin for each direction. Finer bins would explain anything."""
        count = int(np.clip(self.scan.coverage.directions.directions, _COARSE_BINS, _MAX_FINE_BINS))
        return min(count, 2 * self.shape[-1] // 3)

    def noise(self, pilot: LinearPilot) -> np.ndarray:
        """Values like the richest row's noise, in the pilot's bins."""
        return pilot.binned(self._noise_sinogram)

    @functools.cached_property
    def _noise_sinogram(self) -> np.ndarray:
        """A sinogram of noise alone, made from the richest row.

        The highest frequencies hold the noise and little else. A second difference over 4 keeps them at gain
        1, and negating every other column folds them down to the lowest.
        """
        ripples = (
            np.diff(np.pad(self.pilot_sinograms[self.richest_row], ((0, 0), (1, 1)), "reflect"), 2, axis=1)
            / 4
        )
        ripples[:, ::2] *= -1
        return ripples

    def held_out_misfit(self, other: "SampledRows") -> float | None:
        """The fine pilot's misfit in held-out views, or None if pilots are not allowed.

        It is taken in the informative rows of `other`, so that two versions can be compared.
        """
        if not (self.allows_pilots and other.allows_pilots):
            return None
        return self.measured(SampledRows._held_out_misfit, *other.informative_rows)

    def _held_out_misfit(self, *rows: int) -> float:
        return self.quick_pilot(self.fine_bins).held_out_misfit(
            [self.with_air_at_zero(self.sinograms[row]) for row in rows], self.for_each
        )
