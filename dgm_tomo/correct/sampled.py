"""Sample rows of a scan with some faults mended, and what has been measured on them."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from ..geometry.beams import Geometry
from ..model.held_out import LEAST_DIRECTIONS
from ..model.scan import Extent, Scan
from ..options import Options
from ..prepare.air import FAINT, contrast_of, find_air
from ..prepare.center import centers_of, typical_center
from ..prepare.fields import RobustFields
from ..prepare.gaps import filled, wide_gaps
from .pilot import LinearPilot
from .rows import Origin, Row

_COARSE_BINS, _FINE_BINS = 64, 384
_FEWEST_COLUMNS = 32
_QUICK_VIEWS = 200
_Value = TypeVar("_Value")


@dataclass(eq=False)
class SampledRows:
    """A few rows of a scan with some `faults` mended, and all that has been measured on them so far.

    It is the survey's cache. Whatever it keeps follows from its fields alone, so the order in which it is
    asked changes nothing. Do not set the fields: `with_faults` and `changed` give other versions.
    """

    geometry: Geometry
    shape: tuple[int, int, int]
    options: Options
    fields: RobustFields | None
    sampled: list[int]
    reader: Callable[[Sequence[Any], Sequence[int]], Iterator[Row]]  # given faults to mend, and rising rows
    pilots: bool = True
    origin: Origin = field(default_factory=Origin)
    faults: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        self._versions = {self.faults: self}  # shared among them
        self._measurements: dict[Hashable, Any] = {}

    def with_faults(self, *faults: Any) -> "SampledRows":
        """The same rows with just these mended."""
        if faults not in self._versions:
            self._versions[faults] = version = dataclasses.replace(self, faults=faults)
            version._versions = self._versions
        return self._versions[faults]

    def also_mending(self, fault: Any) -> "SampledRows":
        """The same rows with one more fault mended. None is no fault."""
        return self.with_faults(*self.faults, fault) if fault else self

    def changed(self, **fields: Any) -> "SampledRows":
        """A version with another geometry or other rows, which shares no measurement with this one."""
        return dataclasses.replace(self, **fields)

    def forget(self) -> None:
        """Drop the other versions. They hold each other, and would wait for the garbage collector."""
        self._versions.clear()

    def measured(self, function: Callable[..., _Value], *arguments: Hashable) -> _Value:
        """`function(self, *arguments)`, computed only once."""
        if (key := (function, *arguments)) not in self._measurements:
            self._measurements[key] = function(self, *arguments)
        return self._measurements[key]

    def rows(self, indices: Sequence[int]) -> Iterator[Row]:
        return self.reader(self.faults, indices)

    @functools.cached_property
    def samples(self) -> dict[int, Row]:
        return dict(zip(self.sampled, self.rows(self.sampled), strict=True))

    @functools.cached_property
    def sinograms(self) -> dict[int, np.ndarray]:
        return {index: filled(row.values) for index, row in self.samples.items()}

    @functools.cached_property
    def contrasts(self) -> dict[int, float]:
        return {index: contrast_of(sinogram) for index, sinogram in self.sinograms.items()}

    @property
    def _sound(self) -> list[int]:
        """The sampled rows whose mending needs none beyond the detector, if some of those show the object."""
        reach = sum(fault.reach for fault in self.faults)
        inner = [row for row in self.sampled if reach <= row < self.shape[0] - reach]
        most = max(self.contrasts.values())
        return inner if any(self.contrasts[row] >= FAINT * most for row in inner) else self.sampled

    @functools.cached_property
    def richest(self) -> int:
        central_first = sorted(self._sound, key=lambda row: abs(row - self.shape[0] // 2))
        return max(central_first, key=self.contrasts.__getitem__)

    @property
    def contrast(self) -> float:
        return self.contrasts[self.richest]

    @property
    def informative_rows(self) -> list[int]:
        """The sampled rows that show the object."""
        return [row for row in self._sound if self.contrasts[row] >= FAINT * self.contrast]

    @functools.cached_property
    def centers(self) -> dict[int, float]:
        """Of the rows that show theirs."""
        if not self.geometry.is_circular:  # whose vectors say where the axis is
            return {}
        with ThreadPoolExecutor(self.options.cores) as pool:
            found = centers_of(list(self.sinograms.values()), self.geometry, pool.map)
        return {row: center for row, center in zip(self.sampled, found, strict=True) if center is not None}

    @property
    def found_center(self) -> float | None:
        return typical_center(list(self.centers.values()), self.shape[-1])

    @property
    def center(self) -> float:
        if self.options.center is not None:
            return float(self.options.center)
        return (self.shape[-1] - 1) / 2 if (found := self.found_center) is None else found

    @functools.cached_property
    def scan(self) -> Scan:
        """Without the user's masks, which fit only the final size."""
        # A pilot that may not grow would blame a fault for the truncation.
        kinds = {
            "truncated": self.options.truncated or None,
            "half_acquisition": self.options.half_acquisition,
        }
        options = Options(center=self.center, size=self.shape[-1], backend=self.options.backend, **kinds)  # type: ignore[arg-type]
        return Scan(self.geometry, self.shape, options)

    @functools.cached_property
    def levelled(self) -> dict[int, np.ndarray]:
        """The telling rows as a pilot should see them."""
        return {row: self.level(self.sinograms[row]) for row in self.informative_rows}

    def level(self, sinogram: np.ndarray) -> np.ndarray:
        """An offset or flicker that was not removed must not be taken for another fault."""
        air = None if self.options.truncated or self.options.thickness else find_air(sinogram, self.contrast)
        return sinogram - air.correction() if air and (air.offset or air.flickers) else sinogram

    @functools.cached_property
    def extent(self) -> Extent:
        return max(map(self.scan.extent_of, self.levelled.values()), key=dataclasses.astuple)

    @property
    def allows_pilots(self) -> bool:
        if self.geometry.is_3d or not self.geometry.is_circular or self.shape[-1] < _FEWEST_COLUMNS:
            return False
        return (
            self.pilots and self.contrast > 0 and self.scan.coverage.directions.directions >= LEAST_DIRECTIONS
        )

    def pilot(self, bins: int) -> LinearPilot:
        """A pilot of all the views, on at most that many bins."""
        return self.measured(SampledRows._new_pilot, min(bins, 2 * self.shape[-1] // 3), 1)

    def quick_pilot(self, bins: int = _COARSE_BINS) -> LinearPilot:
        """A pilot of only some views, for what does not change from one to the next."""
        stride = (self.shape[1] - 1) // _QUICK_VIEWS + 1
        return self.measured(SampledRows._new_pilot, min(bins, 2 * self.shape[-1] // 3), stride)

    def _new_pilot(self, bins: int, stride: int) -> LinearPilot:
        angles, source_distance = self.geometry.angles, self.geometry.source_in_voxels
        views = np.argsort(angles)[::stride] if stride > 1 else np.s_[:]
        usable = None if self._usable_rays is None else self._usable_rays[views]
        detector = self.shape[-1], self.center, self.extent
        return LinearPilot(angles[views], source_distance, *detector, bins, usable, views)

    @functools.cached_property
    def _usable_rays(self) -> np.ndarray | None:
        """False where most rows with gaps have a wide one. None if there are no such rays, or too many."""
        missing = [
            gaps for row in self.informative_rows if (gaps := np.isnan(self.samples[row].values)).any()
        ]
        unusable = np.mean(list(map(wide_gaps, missing)), axis=0) >= 0.5 if missing else np.array(False)
        return ~unusable if unusable.any() and unusable.mean() < 0.7 else None

    @property
    def coarse_pilot(self) -> LinearPilot:
        return self.pilot(_COARSE_BINS)

    @property
    def fine_pilot(self) -> LinearPilot:
        """Finer bins than the views can support would explain anything."""
        return self.pilot(int(np.clip(self.scan.coverage.directions.directions, _COARSE_BINS, _FINE_BINS)))

    def noise(self, pilot: LinearPilot) -> np.ndarray:
        """Binned values like the richest row's noise."""
        return pilot.binned(self._ripples)

    @functools.cached_property
    def _ripples(self) -> np.ndarray:
        """The highest frequencies hold the noise and little else: they are folded down to the lowest."""
        ripples = np.diff(np.pad(self.levelled[self.richest], ((0, 0), (1, 1)), "reflect"), 2, axis=1) / 4
        ripples[:, ::2] *= -1
        return ripples

    def noise_misfit(self, pilot: LinearPilot) -> float:
        """The squared misfit that it alone would leave."""
        residual = pilot.fitted(self.noise(pilot))[1]
        return float(np.sum(residual * pilot.weighted(residual), dtype=float))

    def held_out_misfit(self, other: "SampledRows") -> float | None:
        """The misfit of held-out views in the informative rows of `other`, so that the two compare."""
        if not (self.allows_pilots and other.allows_pilots):
            return None
        return self.measured(SampledRows._held_out_misfit, *other.informative_rows)

    def _held_out_misfit(self, *rows: int) -> float:
        return self.fine_pilot.held_out_misfit([self.level(self.sinograms[row]) for row in rows])
