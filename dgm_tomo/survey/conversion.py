"""From rows as stored to mended line integrals, by choices that are made once for the scan."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..cone.problem import SolverRow
from ..correct.fault import Fault
from ..correct.frames.pixels import Pixels, rows_to_fill, without_pixels
from ..correct.rows import Row, Rows
from ..errors import InputError, Notice
from ..model.data import ProblemData, prepare_data
from ..model.scan import Scan
from ..prepare.air import DARK_LOG_DROP, contrast_of, faded_columns, find_air
from ..prepare.counts import (
    INTENSITIES,
    LINE_INTEGRALS,
    NO_AIR,
    brightest,
    kind_of_values,
    minus_log,
    undo_hardening,
)
from ..prepare.gaps import Runs, fill_gaps, mask_of, whole_lines
from ..prepare.stacks import as_float32
from ..prepare.stripes import remove_stripes
from ..priors.sheet import air_level_without_sheet
from ..threads import Executor, once
from .source import Source

Samples = Mapping[int, np.ndarray]  # sinograms as stored, by row


@dataclass(frozen=True)
class Conversion:
    """How a stored row becomes line integrals. The resume state keeps these fields by name."""

    values: str = LINE_INTEGRALS  # what is stored: line integrals or intensities
    basis: str = "given"  # the reason for `values`
    open_beam: float | None = None  # counts above the dark, where there are no flats
    air: str | None = None  # its correction in words; None leaves the air alone
    contrast: float = 0.0  # the scan's, by which a row's air is judged
    usual_air: list[float] | None = None  # the air level for a row that shows none: one, or one for each view
    remove_stripes: bool = False
    hardening: float = 0.0  # a in y + a·y²
    faults: Sequence[Fault] = ()  # to mend, in this order
    scale: float = 1.0  # a power of two that brings stored line integrals of an extreme size to a usual one
    bad_pixels: Runs = ()  # the user's, by row
    masked_rows: Sequence[int] = ()  # those that `bad_pixels` covers wholly

    def for_views(self, views: range) -> "Conversion":
        """The conversion of only those views."""
        air = self.usual_air
        air = air[views.start : views.stop] if air and len(air) > 1 else air
        return dataclasses.replace(
            self, usual_air=air, faults=[fault.for_views(views) for fault in self.faults]
        )

    def line_integrals(self, source: Source, row: int, stored: np.ndarray) -> np.ndarray:
        """A row's line integrals, before the corrections that need other rows."""
        return self.before_resampling(source, row, stored).values

    def before_resampling(self, source: Source, index: int, stored: np.ndarray) -> Row:
        """A row with all that can be done to it alone, at the place where the detector has it.

        In order: the logarithm, the faults in the frames, the air, stripes, the hardening curve, and the
        other faults that come before the first that needs neighbouring rows.
        """
        row = self._take_log(source, index, stored)
        if index in self.dead_rows:
            return without_pixels(row, np.array(True))
        row = without_pixels(row, mask_of(self.bad_pixels, range(index, index + 1), source.shape[2]))

        def mend(row: Row, in_frames: bool) -> Row:
            for fault in self.faults[: self._first_resampling]:
                if fault.in_frames == in_frames:
                    row = fault.mend_row(
                        Rows({index: row}.__getitem__, source.shape[0], source.geometry), index
                    )
            return row

        row = mend(row, in_frames=True)
        sinogram = row.values
        if self.usual_air is not None and np.any(whole := fill_gaps(sinogram)):
            air, usual = find_air(whole, self.contrast), np.array(self.usual_air, np.float32)[:, None]
            # Broad stripes would pass for an offset that differs from row to row.
            if air and self.open_beam is None and any(fault.name == "rings" for fault in self.faults):
                levels = air.correction() - air.correction().mean() + usual.mean()
            else:
                levels = air.correction(self.open_beam is not None) if air else usual
            if self.values == INTENSITIES:  # a view without beam must not be made to look like air
                levels = np.where(levels > np.median(levels) + DARK_LOG_DROP, np.median(levels), levels)
            sinogram -= levels
        if self.remove_stripes:
            sinogram = remove_stripes(sinogram, source.geometry.angles)
        return mend(row.with_values(undo_hardening(sinogram, self.hardening)), in_frames=False)

    @property
    def _first_resampling(self) -> int:
        """The place in `faults` of the first that needs neighbouring rows."""
        return next((k for k, fault in enumerate(self.faults) if fault.halo), len(self.faults))

    @property
    def resampling_faults(self) -> Sequence[Fault]:
        """The first fault that needs neighbouring rows, and all after it."""
        return self.faults[self._first_resampling :]

    @functools.cached_property
    def dead_rows(self) -> list[int]:
        """The rows that hold no data, whether given or found."""
        found = (row for fault in self.faults if isinstance(fault, Pixels) for row in fault.dead_rows)
        return sorted({*self.masked_rows, *found})

    @functools.cached_property
    def filled_rows(self) -> dict[int, tuple[int, int]]:
        """For each dead row that is filled in, the live ones before and after it."""
        return rows_to_fill(self.dead_rows)

    @property
    def halo(self) -> int:
        """The rows on each side that are needed to mend one."""
        widest_band = max((after - before - 1 for before, after in self.filled_rows.values()), default=0)
        return widest_band + sum(fault.halo for fault in self.faults)

    @property
    def uses_robust_fields(self) -> bool:
        return any(fault.name == "flats" for fault in self.faults)

    def _take_log(self, source: Source, row: int, stored: np.ndarray) -> Row:
        """A stored row as uncorrected line integrals, with NaN for rays that are unusable or of no weight."""
        sinogram, counts, open_beam = as_float32(stored), None, None
        if self.values == INTENSITIES:
            flat, dark = source.fields_at(row, self.uses_robust_fields)
            dark = np.zeros(1, np.float32) if dark is None else dark
            open_beam = None if flat is None else (flat - dark).mean(axis=0)
            flat = dark + np.float32(self.open_beam or 0) if flat is None else flat
            counts, sinogram = sinogram, minus_log(sinogram, flat, dark)
        else:
            sinogram *= np.float32(self.scale)
        gaps = np.isnan(sinogram)
        weights = source.weights_of(range(row, row + 1))
        if weights is not None and weights.any():  # what a ray without weight holds is no evidence
            sinogram = np.where(weights[0] > 0, sinogram, np.float32(np.nan))
        return Row(sinogram, gaps if gaps.any() else None, counts, open_beam)


def conversion_for(
    source: Source, samples: Samples, values: str | None, faults: Sequence[Fault]
) -> Conversion:
    """The conversion with the kind of values settled and, for counts without flats, the open beam.

    `values` is the user's word, or None for a guess.
    """
    basis, samples = "given", {row: source.without_bad_pixels(row, own) for row, own in samples.items()}
    if values is None and not (source.flats is None and source.darks is None):
        values, basis = INTENSITIES, "there are flats or darks"
    elif values is None and (values := _guess_values(samples)):
        basis = f"the object is {'darker' if values == INTENSITIES else 'brighter'} than its surroundings"
    elif values is None:
        values, basis = LINE_INTEGRALS, "the sampled slices are empty"
    masked_rows = whole_lines(source.bad_pixels, source.shape[2])
    conversion = Conversion(
        values, basis, faults=faults, bad_pixels=source.bad_pixels, masked_rows=masked_rows
    )
    if values == INTENSITIES and source.flats is None:
        return dataclasses.replace(
            conversion, open_beam=_estimate_open_beam(source, samples, conversion.uses_robust_fields)
        )
    return conversion


def _guess_values(samples: Samples) -> str | None:
    """Line integrals or intensities, by the samples that show the object best. None if all are blank."""
    sinograms = [_within_beam(fill_gaps(sample)) for sample in samples.values()]
    contrasts = list(map(contrast_of, sinograms))
    if not any(contrasts):
        return None
    kinds = {
        kind_of_values(s) for s, c in zip(sinograms, contrasts, strict=True) if c > max(contrasts) / 2
    } - {None}
    if len(kinds) != 1:
        raise InputError("the values could be line integrals or intensities: give --values, or --flats")
    return kinds.pop()


def _within_beam(sinogram: np.ndarray) -> np.ndarray:
    """The columns between the borders, if the sinogram is intensities in a beam that fades at the sides."""
    left, right = faded_columns(sinogram, may_be_line_integrals=True)
    lit = sinogram[:, left : sinogram.shape[1] - right]
    return lit if left + right and kind_of_values(lit) == INTENSITIES else sinogram


def _estimate_open_beam(source: Source, samples: Samples, robust: bool) -> float:
    """The brightest counts of the samples above the dark.

    They stand in for flats until the air is measured.
    """
    darks = {row: source.fields_at(row, robust)[1] for row in samples}
    open_beam = max(brightest(samples[row] - (0 if dark is None else dark)) for row, dark in darks.items())
    if not open_beam > 0:
        raise InputError("the intensities are not above the dark: check --values and --darks")
    return open_beam


def with_open_beam_from_sheet(conversion: Conversion, source: Source, samples: Samples) -> Conversion:
    """The conversion with the open beam, if there are no flats, from a sheet's darkening with the tilt.

    A sheet leaves no air to be seen.
    """
    if conversion.open_beam is None:
        return conversion
    mean = np.mean(
        [fill_gaps(conversion.line_integrals(source, *sample)) for sample in samples.items()], axis=0
    )
    air_level = min(air_level_without_sheet(mean, source.geometry.angles), 0)
    air = "none seen, so the open beam is from the sheet's darkening with the tilt"
    return dataclasses.replace(
        conversion, open_beam=conversion.open_beam * float(np.exp(-air_level)), air=air
    )


def with_air_correction(
    conversion: Conversion, source: Source, samples: Samples
) -> tuple[Conversion, list[Notice]]:
    """The conversion that removes the offset and flicker seen in the air beside the object, and warnings."""
    sinograms = [fill_gaps(conversion.line_integrals(source, row, sample)) for row, sample in samples.items()]
    contrast, has_no_flats = max(map(contrast_of, sinograms)), conversion.open_beam is not None
    airs = [air for sinogram in sinograms if sinogram.any() and (air := find_air(sinogram, contrast))]
    if not airs:
        words = "none seen"
        if source.flats is not None:
            words += ", so the values are right only if the flats had the same exposure"
        return dataclasses.replace(conversion, air=words), [NO_AIR] if has_no_flats else []
    corrections = np.broadcast_arrays(*(air.correction(has_no_flats) for air in airs))
    usual = np.median(corrections, axis=0).astype(np.float32).ravel().tolist()
    offset = max((air.offset for air in airs), key=abs)
    removed = [f"offset of {offset / conversion.scale:.3g}"] if offset else []
    if any(air.flickers or air.faint_flicker is not None for air in airs):
        removed.append("flicker")
    words = f"{' and '.join(removed)} removed" if removed else "at zero"
    return dataclasses.replace(conversion, air=words, contrast=contrast, usual_air=usual), []


def with_halo(rows: range, halo: int, count: int) -> range:
    """The rows with `halo` more on each side, within a detector of `count` rows."""
    return range(max(rows.start - halo, 0), min(rows.stop + halo, count))


class PreparedRows:
    """A cache of a source's rows: as stored, and after each stage of their mending.

    Stage 0 is all that can be done to a row alone. Stage 1 fills in dead rows. Each fault that needs
    neighbouring rows adds a stage. It is safe to share between threads.
    """

    def __init__(self, source: Source, conversion: Conversion, keeps_counts: bool = False) -> None:
        self._source, self._conversion, self._keeps_counts = source, conversion, keeps_counts
        self._stored: dict[int, np.ndarray | None] = {}  # None once it has been converted
        self._stages: list[dict[Hashable, Future]] = [
            {} for _ in range(len(conversion.resampling_faults) + 2)
        ]

    @classmethod
    def of_views(cls, source: Source, conversion: Conversion, views: range) -> "PreparedRows":
        return cls(source.for_views(views), conversion.for_views(views))

    def needed_for(self, rows: range) -> range:
        """The rows that must be read to mend these."""
        return with_halo(rows, self._conversion.halo, self._source.shape[0])

    def read(self, rows: Iterable[int]) -> None:
        """Read those rows from the source, unless they are held.

        A row must be read before it is asked for.
        """
        if missing := sorted(set(rows) - self._stored.keys()):
            self._stored.update(zip(missing, self._source.read(missing), strict=True))

    def release(self, row: int) -> None:
        """Forget a row, at every stage."""
        for held in self._stored, *self._stages:
            held.pop(row, None)  # type: ignore[attr-defined]

    def before_resampling(self, row: int) -> Row:
        """A row as line integrals, before the corrections that need its neighbours."""
        return self._at_stage(0, row)

    def row(self, row: int) -> Row:
        """A row with every fault mended."""
        return self._at_stage(len(self._stages) - 1, row)

    def _at_stage(self, stage: int, row: int) -> Row:
        """A row after that stage, which is computed once however many threads ask."""
        source = self._source

        def make(row: int) -> Row:
            if not stage:
                stored, self._stored[row] = self._stored[row], None
                assert stored is not None
                row_alone = self._conversion.before_resampling(source, row, stored)
                return row_alone if self._keeps_counts else dataclasses.replace(row_alone, counts=None)
            earlier: Callable[[int], Row] = functools.partial(self._at_stage, stage - 1)
            if stage == 1:
                return self._filled_in(row) if row in self._conversion.filled_rows else earlier(row)
            fault = self._conversion.resampling_faults[stage - 2]
            return fault.mend_row(Rows(earlier, source.shape[0], source.geometry), row)

        return once(self._stages[stage], make, row)[0]

    def _filled_in(self, row: int) -> Row:
        """A dead row, interpolated between the live ones around it. At the detector's end there is one."""
        live = [k for k in self._conversion.filled_rows[row] if 0 <= k < self._source.shape[0]]
        if not live:
            return self.before_resampling(row)
        first, last = (self.before_resampling(k) for k in (live[0], live[-1]))
        values = first.values + np.interp(row, live, range(len(live))) * (last.values - first.values)
        values = np.where(np.isnan(values), np.fmax(first.values, last.values), values)
        return dataclasses.replace(first.with_values(values), gaps=None)

    def stream(
        self, rows: range, rows_per_read: int, map_: Callable[..., Iterable[Any]]
    ) -> Iterator[SolverRow]:
        """Read, mend and yield the rows in order, holding only those that are still needed."""
        for start in range(0, len(rows), rows_per_read):
            part = rows[start : start + rows_per_read]
            self.read(needed := self.needed_for(part))
            list(
                map_(self.before_resampling, needed)
            )  # first, or the threads would wait for the same neighbours
            yield from map_(self._solver_row, part)
            for row in range(needed.start, part.stop - self._conversion.halo):
                self.release(row)

    def _solver_row(self, index: int) -> SolverRow:
        """A row's line integrals, the user's ray weights, and its gap count."""
        row, weights = self.row(index), self._source.weights_of(range(index, index + 1))
        return (
            row.values,
            None if weights is None else weights[0],
            0 if row.gaps is None else int(np.count_nonzero(row.gaps)),
        )

    def slices(self, scan: Scan, rows: range) -> list[ProblemData]:
        """Read those rows, and give each as a slice of its own."""
        self.read(needed := self.needed_for(rows))
        with Executor(scan.cores) as executor:
            executor.for_each(self.before_resampling, needed)
            return executor.for_each(lambda row: self.slice_data(scan, range(row, row + 1)), rows)

    def slice_data(self, scan: Scan, rows: range) -> ProblemData:
        """The solver's data for one row, or for all those of a cone."""
        values, all_weights, gaps = zip(*map(self._solver_row, rows), strict=True)
        if len(scan.image_shape) == 2:
            return prepare_data(scan, rows.start, values[0], all_weights[0], gaps[0])
        weights = None if all_weights[0] is None else np.stack(all_weights)
        return prepare_data(scan, rows.start, np.stack(values), weights, sum(gaps))
