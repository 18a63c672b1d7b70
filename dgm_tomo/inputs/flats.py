"""Flats and darks from their frames: plainly averaged, and as `correct` would have them."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..files.contents import PROJECTIONS
from ..files.frames import Frames, binned
from ..prepare.fields import Combined, RobustFields, combined, drift_between
from ..prepare.stacks import as_float32
from .sinograms import Sinograms

Series = list[Callable[[], np.ndarray]]  # reads each frame, as one row for each slice


def beam_fields(
    flats: Any,
    darks: Any,
    flats_after: Any,
    views_before: Sequence[int] | None,
    data: Sinograms,
    factor: int = 1,
) -> tuple[np.ndarray | None, np.ndarray | None, RobustFields | None]:
    """The mean flat, the mean dark, and the sound fields. `views_before` dates each of the `flats`.

    They are given for `data`, and returned for bins of `factor` pixels each way.
    """
    if flats is None and flats_after is not None:
        raise InputError("--flats-after needs flats from before the scan too: give --flats")
    if flats is None and darks is None:
        return None, None, None

    def series_of(name: str, given: Any) -> Series:
        factors = min(factor, data.shape[0]), factor
        reads = [] if given is None else _series(name, given, data)
        return [lambda read=read: binned(read(), factors) for read in reads]  # type: ignore[misc]

    views, frames = data.shape[1], series_of("flats", flats)
    dates = list(views_before or [0] * len(frames))
    later = series_of("flats after the scan", flats_after)
    dated = zip(dates + [views] * len(later), frames + later, strict=True)
    series = {
        date: [read for _, read in group] for date, group in itertools.groupby(dated, lambda pair: pair[0])
    }
    sets = [_combined(own, is_flat=True) for own in series.values()]
    beam = float(np.nanpercentile(sets[0].sound, 90)) if sets and np.isfinite(sets[0].sound).any() else np.inf
    dark = None if darks is None else _combined(series_of("darks", darks), False, beam)

    sizes = np.array([len(own) for own in series.values()])
    firsts = np.cumsum(sizes) - sizes
    odd = [int(first + k) for first, own in zip(firsts, sets, strict=True) for k in own.odd]
    counts, drift = np.array([own.count for own in sets]), drift_between(sets, dark.sound if dark else 0.0)
    shares = counts[None] / max(counts.sum(), 1)
    if drift:  # a view lies between the flats that have as many views before them, and one more
        shares = np.stack(
            [np.interp(np.arange(views) + 0.5, list(series), own) for own in np.eye(len(sets))], 1
        )
    sound = RobustFields(
        as_float32(np.stack([own.sound for own in sets], axis=1)) if sets else None,
        shares.astype(np.float32),
        as_float32(dark.sound) if dark else None,
        odd,
        dark.odd if dark else [],
        sum(own.struck for own in [*sets, dark] if own),
        drift,
        int(counts.sum() / (len(sets) if drift else 1)),
    )
    mean = as_float32(sum(own.total for own in sets) / sizes.sum()) if sets else None
    return mean, as_float32(dark.total / (dark.count + len(dark.odd))) if dark else None, sound


def _combined(series: Series, is_flat: bool, beam: float = np.inf) -> Combined:
    return combined(lambda k: series[k](), len(series), is_flat, beam)


def _series(name: str, given: Any, data: Sinograms) -> Series:
    """They are one number, or pages that are frames or slices."""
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
