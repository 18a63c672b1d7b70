"""Sample rows of a scan with some faults mended, and what has been measured on them."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..geometry.beams import Geometry
from ..model.held_out import LEAST_DIRECTIONS
from ..model.scan import Extent, Scan
from ..options import Options
from ..prepare.air import FAINT, contrast_of, find_air
from ..prepare.center import centers_of, typical_center
from ..prepare.fields import RobustFields
from ..prepare.gaps import filled, wide_gaps
from .pilot import Pilot
from .rows import Origin, Row

_COARSE_BINS, _FINE_BINS = 64, 384
_FEWEST_COLUMNS = 32


@dataclass(frozen=True, eq=False)
class SampledRows:
    geometry: Geometry
    shape: tuple[int, int, int]
    options: Options
    fields: RobustFields | None
    sampled: list[int]
    reader: Callable[[Sequence[Any], Sequence[int]], Iterator[Row]]  # given faults to mend, and rising rows
    pilots: bool = True
    origin: Origin = field(default_factory=Origin)
    faults: tuple[Any, ...] = ()
    _relatives: dict[tuple[int, ...], "SampledRows"] = field(default_factory=dict)

    def having(self, *faults: Any) -> "SampledRows":
        """The same scan with just these mended."""
        self._relatives.setdefault(tuple(map(id, self.faults)), self)
        return self._relatives.setdefault(tuple(map(id, faults)), dataclasses.replace(self, faults=faults))

    def changed(self, **fields: Any) -> "SampledRows":
        """With another geometry or other samples, and so with none of these relatives."""
        return dataclasses.replace(self, **fields, _relatives={})

    def forget(self) -> None:
        """The relatives hold each other, and would otherwise wait for the garbage collector."""
        self._relatives.clear()

    def rows(self, indices: Sequence[int]) -> Iterator[Row]:
        return self.reader(self.faults, indices)

    @functools.cached_property
    def memo(self) -> dict[Hashable, Any]:
        return {}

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

    def pilot(self, bins: int) -> Pilot:
        columns = self.shape[-1]
        if (key := ("pilot", bins := min(bins, 2 * columns // 3))) not in self.memo:
            missing = [
                gaps for row in self.informative_rows if (gaps := np.isnan(self.samples[row].values)).any()
            ]
            unusable = np.mean(list(map(wide_gaps, missing)), axis=0) >= 0.5 if missing else np.array(False)
            beam = self.geometry.angles, self.geometry.source_in_voxels
            usable = ~unusable if unusable.any() and unusable.mean() < 0.7 else None
            self.memo[key] = Pilot(*beam, columns, self.center, self.extent, bins, usable)
        return self.memo[key]

    def quick_pilot(self, bins: int = _COARSE_BINS) -> Pilot:
        if (key := ("quick pilot", bins)) not in self.memo:
            self.memo[key] = self.pilot(bins).on_fewer_views()
        return self.memo[key]

    @property
    def coarse_pilot(self) -> Pilot:
        return self.pilot(_COARSE_BINS)

    @property
    def fine_pilot(self) -> Pilot:
        """Finer bins than the views can support would explain anything."""
        return self.pilot(int(np.clip(self.scan.coverage.directions.directions, _COARSE_BINS, _FINE_BINS)))

    def noise(self, pilot: Pilot) -> np.ndarray:
        """Binned values like the richest row's noise."""
        return pilot.binned(self._ripples)

    @functools.cached_property
    def _ripples(self) -> np.ndarray:
        """The highest frequencies hold the noise and little else: they are folded down to the lowest."""
        ripples = np.diff(np.pad(self.levelled[self.richest], ((0, 0), (1, 1)), "reflect"), 2, axis=1) / 4
        ripples[:, ::2] *= -1
        return ripples

    def noise_misfit(self, pilot: Pilot) -> float:
        """The squared misfit that it alone would leave."""
        residual = pilot.fitted(self.noise(pilot))[1]
        return float(np.sum(residual * pilot.weighted(residual), dtype=float))

    def held_out_misfit(self, judge: "SampledRows") -> float | None:
        """In the rows that tell `judge` most, so that two versions of a scan can be compared."""
        if not (self.allows_pilots and judge.allows_pilots):
            return None
        if (key := ("held out", *judge.informative_rows)) not in self.memo:
            sinograms = [self.level(self.sinograms[row]) for row in judge.informative_rows]
            self.memo[key] = self.fine_pilot.held_out_misfit(sinograms)
        return self.memo[key]
