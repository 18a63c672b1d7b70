"""An input whose projections have their phase retrieved as they are read."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ..errors import InputError, Notice
from ..files.contents import METRES, PROJECTIONS
from ..files.frames import Frames, Indices, in_batches, runs
from ..options import Options
from ..prepare.counts import INTENSITIES
from ..prepare.gaps import fill_gaps
from ..prepare.phase import decay_length, paganin_filter
from ..prepare.stacks import as_float32, sample_indices
from ..results import Guess
from ..survey.conversion import conversion_for
from ..survey.source import Source
from .sinograms import Sinograms

_MARGIN_LENGTHS = 10  # decay lengths, over which the filter falls to 1/20000
_SHORTEST_FILTER = 0.2  # unbinned pixels: a shorter decay length gets a warning


class _RetrievedFrames(Frames):
    """Projections that pass through Paganin's filter as they are read.

    Counts stay counts, with the flats and darks put back, so that later steps need not know.
    """

    reads_rows = False

    def __init__(
        self, inner: Sinograms, source: Source, values: str, length: float, options: Options
    ) -> None:
        rows, view_count, columns = inner.shape
        self.shape, self.dtype, self.paths = (
            (view_count, rows, columns),
            np.dtype(np.float32),
            inner.frames.paths,
        )
        self._inner, self._are_counts, self._length = inner, values == INTENSITIES, length
        self._cores, robust = options.cores, source.robust_fields
        self._flats, self._darks = None if source.flats is None else source.flats[:, None], source.darks
        self._shares = np.ones((view_count, 1), np.float32)
        if robust and "flats" in options.corrections.wanted:
            self._flats, self._darks = robust.flats, robust.darks
            self._shares = np.broadcast_to(robust.shares, (view_count, robust.shares.shape[-1]))

    def read(self, frames: Indices, rows: Indices) -> np.ndarray:
        out, wanted = np.empty((len(frames), len(rows), self.shape[2]), np.float32), np.asarray(rows)
        margin, done = math.ceil(_MARGIN_LENGTHS * self._length), 0
        near = np.abs(np.arange(self.shape[1])[:, None] - wanted).min(axis=1) <= margin
        needed = np.flatnonzero(near).tolist()
        for views in in_batches(frames, len(needed) * self.shape[2]):
            stored = as_float32(self._inner.read(needed, views).swapaxes(0, 1))
            for band in runs(needed):
                first, inside = needed.index(band.start), (band.start <= wanted) & (wanted < band.stop)
                part = self._filter_band(stored[:, first : first + len(band)], views, band)
                out[done : done + len(views), inside] = part[:, wanted[inside] - band.start]
            done += len(views)
        return out

    def _filter_band(self, stored: np.ndarray, views: Indices, band: range) -> np.ndarray:
        """A band of consecutive rows in those views, filtered as transmission and then converted back."""
        if not self._are_counts:
            return -np.log(np.maximum(self._filter_keeping_gaps(np.exp(-np.clip(stored, -20, 20))), 1e-9))
        rows = slice(band.start, band.stop)
        dark, beam = np.float32(0) if self._darks is None else self._darks[rows], np.ones((), np.float32)
        if self._flats is not None:
            beam = np.einsum("vs,rsc->vrc", self._shares[np.asarray(views)], self._flats[rows]) - dark
        with np.errstate(all="ignore"):
            transmission = np.where((stored > dark) & (beam > 0), (stored - dark) / beam, np.float32(np.nan))
        return dark + beam * self._filter_keeping_gaps(transmission)

    def _filter_keeping_gaps(self, transmission: np.ndarray) -> np.ndarray:
        """The filtered transmission. Gaps are filled for the filter, and are NaN again afterwards."""
        gaps = np.isnan(transmission)
        whole = np.stack(list(map(fill_gaps, transmission))) if gaps.any() else transmission
        return np.where(gaps, np.float32(np.nan), paganin_filter(whole, self._length, self._cores))


@dataclass(frozen=True, eq=False)
class RetrievedInput:
    """The parts of an `Input` that phase retrieval replaces or adds to."""

    source: Source
    sinograms: Sinograms
    values: str
    guess: Guess
    notices: list[Notice]


def with_phase_retrieved(
    source: Source,
    sinograms: Sinograms,
    values: str | None,
    unit: str | None,
    options: Options,
) -> RetrievedInput:
    """The source and its sinograms behind Paganin's filter, with a warning if its length is implausible."""
    beam, distance = source.geometry, options.propagation_distance
    assert options.delta_beta and options.energy
    if not unit:
        raise InputError("phase retrieval needs lengths with a unit: give --pixel-size and --length-unit")
    distance = beam.equivalent_distance(distance)
    if not distance:
        raise InputError(f"phase retrieval needs --propagation-distance, from sample to detector, in {unit}")
    length = decay_length(options.delta_beta, options.energy, distance * METRES[unit]) / (
        beam.voxel_size * METRES[unit]
    )
    if values is None:
        rows = sample_indices(source.shape[0])
        values = conversion_for(source, dict(zip(rows, source.read(rows), strict=True)), None, ()).values
    filtered = Sinograms(_RetrievedFrames(sinograms, source, values, length, options), PROJECTIONS)
    guess = Guess(
        float(f"{length:.3g}"), "the pixels over which Paganin's filter falls to 1/e", "--delta-beta"
    )
    is_plausible = length * source.origin.binning > _SHORTEST_FILTER and length < source.shape[-1] / 4
    effect = "does nothing" if length < 1 else "blurs all"
    notice = Notice(
        "phase-filter-length",
        f"the phase filter is {length:.3g} pixels long, so it {effect}",
        f"check that --propagation-distance is in {unit}, like the pixel size, and --energy in keV",
    )
    return RetrievedInput(
        source=dataclasses.replace(
            source, read=filtered.read, origin=dataclasses.replace(source.origin, phase_filter_length=length)
        ),
        sinograms=filtered,
        values=values,
        guess=guess,
        notices=[] if is_plausible else [notice],
    )
