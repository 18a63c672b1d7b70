"""Flats and darks from their frames: the plain means, and the robust ones that the flats' correction uses."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..files.contents import PROJECTIONS
from ..files.frames import Frames, binned
from ..prepare.fields import CombinedFrames, RobustFields, combine_frames, drift_between
from ..prepare.stacks import as_float32
from .sinograms import Sinograms

Series = list[Callable[[], np.ndarray]]  # a reader for each frame, which gives (slices, columns)


def combine_flats_and_darks(
    flats: Any,
    darks: Any,
    flats_after: Any,
    views_before: Sequence[int] | None,
    data: Sinograms,
    factor: int = 1,
) -> tuple[np.ndarray | None, np.ndarray | None, RobustFields | None]:
    """The mean flat, the mean dark, and the robust flats and darks.

    `views_before` says how many views were taken before each of the `flats`. The frames are given for the
    detector of `data`, and returned for bins of `factor` pixels each way.
    """
    if flats is None and flats_after is not None:
        raise InputError("--flats-after needs flats from before the scan too: give --flats")
    if flats is None and darks is None:
        return None, None, None

    def series_of(name: str, given: Any) -> Series:
        factors = min(factor, data.shape[0]), factor
        reads = [] if given is None else _frame_readers(name, given, data)
        return [lambda read=read: binned(read(), factors) for read in reads]  # type: ignore[misc]

    view_count, frames = data.shape[1], series_of("flats", flats)
    dates = list(views_before or [0] * len(frames))
    later = series_of("flats after the scan", flats_after)
    dated = zip(dates + [view_count] * len(later), frames + later, strict=True)
    series = {
        date: [read for _, read in group] for date, group in itertools.groupby(dated, lambda pair: pair[0])
    }
    sets = [_combine_series(own, is_flat=True) for own in series.values()]
    beam = (
        float(np.nanpercentile(sets[0].robust, 90)) if sets and np.isfinite(sets[0].robust).any() else np.inf
    )
    dark = None if darks is None else _combine_series(series_of("darks", darks), is_flat=False, beam=beam)

    sizes = np.array([len(own) for own in series.values()])
    firsts = np.cumsum(sizes) - sizes
    odd = [int(first + k) for first, own in zip(firsts, sets, strict=True) for k in own.odd]
    counts, drift = np.array([own.count for own in sets]), drift_between(sets, dark.robust if dark else 0.0)
    shares = counts[None] / max(counts.sum(), 1)
    if drift:  # a view lies between the flats that have as many views before them, and one more
        shares = np.stack(
            [np.interp(np.arange(view_count) + 0.5, list(series), own) for own in np.eye(len(sets))], 1
        )
    robust = RobustFields(
        flats=as_float32(np.stack([own.robust for own in sets], axis=1)) if sets else None,
        shares=shares.astype(np.float32),
        darks=as_float32(dark.robust) if dark else None,
        odd_flats=odd,
        odd_darks=dark.odd if dark else [],
        struck=sum(own.struck for own in [*sets, dark] if own),
        drift=drift,
        flat_count=int(counts.sum() / (len(sets) if drift else 1)),
    )
    mean = as_float32(sum(own.total for own in sets) / sizes.sum()) if sets else None
    return mean, as_float32(dark.total / (dark.count + len(dark.odd))) if dark else None, robust


def _combine_series(series: Series, is_flat: bool, beam: float = np.inf) -> CombinedFrames:
    return combine_frames(lambda k: series[k](), len(series), is_flat, beam)


def _frame_readers(name: str, given: Any, data: Sinograms) -> Series:
    """A reader for each flat or dark in `given`: one number, or a stack whose pages are frames or slices."""
    count, _, columns = data.shape
    if not isinstance(given, Frames) and np.ndim(given) == 0:
        return [lambda: np.full((count, columns), given, np.float32)]
    array = None if isinstance(given, Frames) else np.array(given, ndmin=3)
    shape = given.shape if array is None else array.shape
    pages, rows = shape[:2]
    by_frame = rows == count and (pages != count or data.layout == PROJECTIONS)
    if shape[2:] != (columns,) or not (by_frame or pages == count):
        raise InputError(f"the {name} have shape {shape}: give frames of {count} rows and {columns} columns")
    if array is None and by_frame:
        return [lambda k=k: given.read([k], range(count))[0] for k in range(pages)]  # type: ignore[misc]
    array = given.read(range(pages), range(rows)) if array is None else array
    return [frame.view for frame in (array if by_frame else array.swapaxes(0, 1))]
