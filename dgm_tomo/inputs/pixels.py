"""The detector's bad pixels, given or found, from the stored frames to the binned detector."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ..correct.frames.pixels import MOST_FILLED_ROWS, StuckPixels, find_stuck_pixels
from ..files.contents import PROJECTIONS
from ..files.frames import Frames, Indices, binned
from ..options import Options
from ..prepare.gaps import Runs, mask_of, runs_of, whole_lines
from ..prepare.stacks import as_float32
from .sinograms import Sinograms

_UNLIT_SHARE = 0.1  # of the open beam in the rows around: a row with less is dead
_MOST_SEARCHED_BYTES = 2**28  # of pages that are sinograms: a few views of them cost as much as all


@dataclass(frozen=True, eq=False)
class BadPixels:
    """The given and the found pixels of the binned detector, and the stored ones that must not spread."""

    given: Runs
    found: StuckPixels | None
    to_patch: np.ndarray | None  # (rows, columns), as stored
    blank_rows: frozenset[int]  # of the binned detector: those that hold no data, whether given or found

    def with_unlit_rows(self, open_beam: np.ndarray) -> "BadPixels":
        """The same with the rows that read only their dark current, which the flats show among lit ones."""
        from scipy.ndimage import grey_closing

        beams = np.nan_to_num(open_beam).mean(axis=1)
        around = grey_closing(np.pad(beams, MOST_FILLED_ROWS, "edge"), MOST_FILLED_ROWS + 1)
        around = around[MOST_FILLED_ROWS:-MOST_FILLED_ROWS]
        is_unlit = (beams < _UNLIT_SHARE * around) & (around > np.median(np.abs(beams)) / 2)
        if not (unlit := set(np.flatnonzero(is_unlit).tolist()) - self.blank_rows) or not self.found:
            return self
        found = self.found._replace(zero_rows=tuple(sorted({*self.found.zero_rows, *unlit})))
        return dataclasses.replace(self, found=found, blank_rows=self.blank_rows | unlit)


def bad_pixels_of(
    stored: Sinograms, given: np.ndarray | None, options: Options, are_shifted: bool
) -> BadPixels:
    """The `given` mask, and the pixels that a few whole frames show to be stuck.

    They are sought before binning, which would hide them. A bin is bad if most of its pixels are, or one of
    its rows is. The bad pixels of other bins are patched.
    """
    count, _, columns = stored.shape
    factors = min(options.bin, count), options.bin
    given = np.zeros((count, columns), bool) if given is None else given

    def binned_runs(mask: np.ndarray) -> Runs:
        whole_rows = binned(mask.mean(axis=1) == 1, factors[:1]) > 0
        return runs_of((binned(mask, factors) > 0.5) | whole_rows[:, None])

    found, bad = None, given
    if stored.layout == PROJECTIONS or count * stored.slice_bytes < _MOST_SEARCHED_BYTES:
        runs, zero_rows, _ = find_stuck_pixels(stored.read, stored.shape)
        stuck = mask_of(runs, range(count), columns) & ~given
        is_zero = np.isin(np.arange(count), zero_rows) & ~given.all(axis=1)
        zero_rows = tuple(np.flatnonzero(binned(is_zero, factors[:1])).tolist())
        found = StuckPixels(binned_runs(stuck), zero_rows, int(stuck[~stuck.all(axis=1)].sum()))
        bad = given | stuck if "pixels" in options.corrections.wanted else given
    spreads = (options.bin > 1 or options.delta_beta or are_shifted) and bad.any()
    masked = binned_runs(given)
    runs, zero_rows, _ = found or StuckPixels((), ())
    blank = {*zero_rows, *whole_lines(masked + runs, columns // options.bin)}
    return BadPixels(masked, found, bad if spreads else None, frozenset(blank))


def patch_row(values: np.ndarray, bad: np.ndarray) -> None:
    """Interpolate the `bad` columns of one detector row in place, in all its frames. If all are, give NaN."""
    if bad.all():
        values[...] = np.nan
    elif bad.any():
        good = np.flatnonzero(~bad)
        places = np.interp(np.flatnonzero(bad), good, np.arange(len(good)))
        left, right = (values[..., good[end(places).astype(int)]] for end in (np.floor, np.ceil))
        values[..., bad] = left + places % 1 * (right - left)


class Patched(Frames):
    """Frames with their bad pixels interpolated, lest binning, a shift or a filter spread them."""

    def __init__(self, inner: Sinograms, bad: np.ndarray) -> None:
        self._inner, self._bad, frames = inner, bad, inner.frames
        self.shape, self.paths, self.reads_rows = frames.shape, frames.paths, frames.reads_rows
        self.dtype = np.dtype(np.float32)

    def read(self, frames: Indices, rows: Indices) -> np.ndarray:
        pages, are_projections = (
            as_float32(self._inner.frames.read(frames, rows)),
            self._inner.layout == PROJECTIONS,
        )
        sinograms = pages.swapaxes(0, 1) if are_projections else pages
        for sinogram, bad in zip(
            sinograms, self._bad[list(rows if are_projections else frames)], strict=True
        ):
            patch_row(sinogram, bad)
        return pages
