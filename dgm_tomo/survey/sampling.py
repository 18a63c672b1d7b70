"""The rows that the survey looks at: which they are, and how they are read as seldom as possible."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..correct.fault import Fault
from ..correct.rows import Row
from ..correct.sampled import SampledRows
from ..correct.search import in_mending_order
from ..errors import InputError, Notice
from ..model.scan import Extent, Scan
from ..options import Options
from ..prepare import spectrum
from ..prepare.air import FAINT_CONTRAST, contrast_of
from ..prepare.center import rows_to_sample
from ..prepare.counts import LINE_INTEGRALS
from ..prepare.gaps import fill_gaps
from ..prepare.object_rows import RowSummary, object_rows, row_bands
from ..prepare.stacks import sample_indices
from ..threads import in_parallel, threads_for
from .axes import check_views_in_columns
from .conversion import (
    Conversion,
    PreparedRows,
    Samples,
    conversion_for,
    with_air_correction,
    with_open_beam_from_sheet,
)
from .source import Source

_BYTES_PER_VALUE = 16  # of a row as stored, and at each stage of its mending
_ORDINARY_PEAKS = 1e-4, 1e6  # line integrals between these are solved as they are
_HEIGHT_ROWS = 16  # sampled over a cone's whole height
# As a guide, a row at the detector's end is as good as a middle row with e^1.5 times the usual detail.
_MIDDLE_ROW_PULL = 3.0


class Sampler:
    """Chooses the rows that the survey samples, and gives any rows with a set of faults mended.

    `stored` holds the samples as they are in the input. They show the object, unless no row does. The
    arguments are those of `survey_scan`.
    """

    def __init__(
        self,
        source: Source,
        options: Options,
        values: str | None,
        subtract_air: bool,
        among: range,
        memory: float,
    ) -> None:
        self._options, self._values = options, values
        self._subtract_air = subtract_air
        self._rows_at_once = memory / (_BYTES_PER_VALUE * math.prod(source.shape[1:]))
        self._read, self._kept = source.read, dict[int, np.ndarray]()
        self._conversions: dict[tuple[Fault, ...], tuple[Conversion, list[Notice]]] = {}
        self._source = source
        self.stored, self._with_empty = self._choose_samples(among)

    def _read_unless_kept(self, rows: Sequence[int]) -> list[np.ndarray]:
        missing = [row for row in rows if row not in self._kept]
        fresh = dict(zip(missing, self._read(missing), strict=True)) if missing else {}
        return [fresh[row] if row in fresh else self._kept[row] for row in rows]

    def _choose_samples(self, among: range) -> tuple[Samples, Samples]:
        """A few rows as stored that show the object if any does, and the same with some empty rows."""
        source = self._source
        geometry = source.geometry.for_rows(among, source.shape[0])
        first = [among[k] for k in rows_to_sample(len(among), geometry)]
        self._keep(first, among)
        rows = object_rows(
            first,
            among,
            self._summarise,
            is_flat_corrected=source.flats is not None or self._values == LINE_INTEGRALS,
            near=source.geometry.middle_row_of(source.shape[0]) if geometry.has_central_fan else None,
        )
        with_empty = {row: self._kept[row] for row in first}
        self._keep(rows, among)
        showing = {row: self._kept[row] for row in rows}
        return showing, with_empty | showing

    def _keep(self, rows: Sequence[int], among: range) -> None:
        """Hold those rows and their neighbours, in place of any others."""
        # The neighbours show motion along the axis, and compressed frames are costly to read twice.
        near = sorted({row + step for row in rows for step in (-1, 0, 1) if row + step in among})
        self._kept = dict(zip(near, self._read_unless_kept(near), strict=True))

    def _summarise(self, rows: Sequence[int]) -> Iterator[RowSummary]:
        """Yield the summaries of those rows: of their transmission, if there are flats."""
        step = max(1, int(self._rows_at_once))
        for part in (rows[start : start + step] for start in range(0, len(rows), step)):
            for row, stored in zip(part, self._read_unless_kept(part), strict=True):
                bands, (flat, dark) = self._bands(row, stored), self._source.fields(range(row, row + 1))
                floor = 0 if dark is None else row_bands(dark)
                bands -= floor
                if flat is not None:
                    beam = row_bands(flat) - floor
                    is_lit = beam > FAINT_CONTRAST * max(beam.max(), 0)
                    bands = np.divide(bands, beam, out=np.ones_like(bands), where=is_lit)
                yield RowSummary.of(bands, self._source.geometry.angles)

    @functools.cached_property
    def _usual_scale(self) -> float:
        """The power of two that brings the samples' peak near 2, or 1 if they are of an ordinary size."""
        peaks = (np.abs(self._bands(*sample)).max(axis=1) for sample in self.stored.items())
        peak = max(map(np.median, peaks))
        if not peak or _ORDINARY_PEAKS[0] < peak < _ORDINARY_PEAKS[1]:
            return 1.0
        return 2.0 ** min(round(math.log2(2 / peak)), np.finfo(np.float32).maxexp - 2)

    def _bands(self, row: int, stored: np.ndarray) -> np.ndarray:
        return row_bands(self._source.without_bad_pixels(row, stored))

    def _plain_conversion(self, faults: Sequence[Fault]) -> Conversion:
        """`conversion_for` the samples. If that fails as their axes are transposed, the error says so."""
        source = self._source
        try:
            return conversion_for(source, self.stored, self._values, faults)
        except InputError:
            samples = [fill_gaps(source.without_bad_pixels(*sample)) for sample in self.stored.items()]
            for notice in check_views_in_columns(
                samples, source.shape[0], source.geometry.angles, self._options.angles
            ):
                raise InputError(str(notice)) from None
            raise

    def conversion(self, faults: Sequence[Fault]) -> tuple[Conversion, list[Notice]]:
        """The conversion to line integrals that mends those faults, and its warnings."""
        in_frames = [fault for fault in faults if fault.in_frames]
        if (key := tuple(in_frames)) not in self._conversions:
            source, notices = self._source, list[Notice]()
            conversion = self._plain_conversion(in_frames)
            if conversion.values == LINE_INTEGRALS:
                conversion = dataclasses.replace(conversion, scale=self._usual_scale)
            if self._options.thickness and not source.geometry.is_laminography:
                conversion = with_open_beam_from_sheet(conversion, source, self.stored)
            elif self._subtract_air and not self._options.truncated:
                conversion, notices = with_air_correction(conversion, source, self._with_empty)
            self._conversions[key] = conversion, notices
        conversion, notices = self._conversions[key]
        rest = {"faults": in_mending_order(faults), "remove_stripes": bool(self._options.remove_stripes)}
        return dataclasses.replace(conversion, **rest), notices  # type: ignore[arg-type]

    def rows(self, faults: Sequence[Fault], indices: Sequence[int]) -> Iterator[Row]:
        """Yield those rows with the faults mended, reading ahead as far as memory allows.

        `indices` must rise.
        """
        source = dataclasses.replace(self._source, read=self._read_unless_kept)
        conversion = self.conversion(faults)[0]
        prepared = PreparedRows(source, conversion, keeps_counts=True)
        threads = threads_for(math.prod(source.shape[1:]), self._options.cores)
        threads = max(int(min(threads, self._rows_at_once / (2 * conversion.halo + 1))), 1)
        groups = [indices[start : start + threads] for start in range(0, len(indices), threads)]
        needs = [{k for row in group for k in prepared.needed_for(range(row, row + 1))} for group in groups]
        held = set[int]()
        for k, group in enumerate(groups):
            if not needs[k] <= held:
                for later in needs[k:]:
                    if len(held | later) > self._rows_at_once and needs[k] <= held:
                        break
                    held |= later
                prepared.read(held)
            yield from in_parallel(prepared.row, group, threads=threads)
            for done in [done for done in held if k + 1 == len(needs) or done < min(needs[k + 1])]:
                held.remove(done)
                prepared.release(done)


def sample_cone_height(sampled: SampledRows, scan: Scan) -> tuple[list[Extent], int, float]:
    """Sample a cone from bottom to top.

    Returns the extents of the rows that show the object, the row that suits the guide best, and the highest
    contrast.
    """
    row_count, middle_row = sampled.shape[0], scan.setup.middle_row
    rows = sorted({*sample_indices(row_count, _HEIGHT_ROWS), sampled.richest_row})
    frames_mended = sampled.with_faults(*(fault for fault in sampled.faults if fault.in_frames))
    contrasts, extents, details = [], [], []
    for row in frames_mended.rows(rows):
        contrasts.append(contrast_of(sinogram := fill_gaps(row.values)))
        extents.append(scan.extent_of(sinogram))
        details.append(spectrum.detail(spectrum.power(sinogram)))
    # The guide should have typical detail, and lie near the middle row, where a row is most like a fan.
    atypical = np.abs(np.log(np.array(details) / np.average(details, weights=details)))
    guiding = rows[
        int(np.argmin(atypical + _MIDDLE_ROW_PULL * np.abs(np.array(rows) - middle_row) / row_count))
    ]
    showing = [
        e
        for e, contrast in zip(extents, contrasts, strict=True)
        if contrast >= FAINT_CONTRAST * max(contrasts)
    ]
    return showing, guiding, max(contrasts)
