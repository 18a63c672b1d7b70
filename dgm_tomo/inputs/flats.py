"""Flats and darks from their frames: the plain means, and the robust ones that the flats' correction uses."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..correct.rows import RobustFields
from ..errors import InputError
from ..files.contents import PROJECTIONS
from ..files.frames import Frames, binned
from ..prepare.air import band_means, pixel_noise
from ..prepare.stacks import as_float32
from .pixels import patch_row
from .sinograms import Sinograms

Series = list[Callable[[], np.ndarray]]  # a reader for each frame, which gives (slices, columns)
_ODD_FLAT_DIFFERENCE = 0.04  # of the beam: a flat that differs this much in some part has something in it
_ODD_FLAT_BRIGHTNESS = 0.3  # of the beam: a flat that is this much brighter or darker is odd
_ODD_FRAME_RATIO = 6.0  # an odd frame differs by this many times the usual difference
_ZINGER_RATIO = 4.0  # times the 90th percentile of a pixel's brightest value over its others
_LEAST_ZINGER = 0.02  # of the beam: the least effect on a pixel's mean that is worth removing


@dataclass(frozen=True, eq=False)
class CombinedFrames:
    """One set of flats, or the darks, summed plainly and averaged robustly."""

    total: np.ndarray  # the sum of all frames
    robust: np.ndarray  # the mean without odd frames and zingers
    count: int  # of the frames in `robust`
    odd: list[int]  # the frames that were left out
    struck: int  # pixels that had a zinger


def combine_flats_and_darks(
    flats: Any,
    darks: Any,
    flats_after: Any,
    views_before: Sequence[int] | None,
    views: np.ndarray,
    view_count: int,
    data: Sinograms,
    factor: int = 1,
    bad: np.ndarray | None = None,
) -> tuple[np.ndarray | None, np.ndarray | None, RobustFields | None]:
    """The mean flat, the mean dark, and the robust flats and darks.

    `views_before` says how many of the scan's `view_count` views were taken before each of the `flats`, and
    `views` which of them `data` has. The frames are given for the detector of `data`, and returned for bins
    of `factor` pixels each way. `bad` pixels are patched first.
    """
    if flats is None and flats_after is not None:
        raise InputError("--flats-after needs flats from before the scan too: give --flats")
    if flats is None and darks is None:
        return None, None, None

    def prepared(frame: np.ndarray) -> np.ndarray:
        if bad is not None:
            frame = as_float32(frame)
            for row, own in zip(frame, bad, strict=True):
                patch_row(row, own)
        return binned(frame, (min(factor, data.shape[0]), factor))

    def series_of(name: str, given: Any) -> Series:
        reads = [] if given is None else _frame_readers(name, given, data)
        return [lambda read=read: prepared(read()) for read in reads]  # type: ignore[misc]

    frames = series_of("flats", flats)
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
        shares = np.stack([np.interp(views + 0.5, list(series), own) for own in np.eye(len(sets))], 1)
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


def combine_frames(
    frame: Callable[[int], np.ndarray], count: int, is_flat: bool, beam: float = np.inf
) -> CombinedFrames:
    """Combine `count` frames, holding one at a time.

    `beam` is the flats' level, by which a dark's zingers are judged.
    """
    thumbnails, noises = list[np.ndarray](), list[float]()

    def sums(chosen: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The sum and the maximum of those frames. The first call also makes their thumbnails."""
        total, peak = np.zeros(()), np.full((), -np.inf)
        for k in chosen:
            values = frame(k).astype(float)
            total, peak = total + values, np.fmax(peak, values)
            if len(thumbnails) < count:
                values = np.nan_to_num(values, posinf=0, neginf=0)
                thumbnails.append(band_means(band_means(values, 32).T, 8))
                noises.append(pixel_noise(values) * np.sqrt(thumbnails[0].size / values.size))
        return total, peak

    total, peak = sums(range(count))
    of_all, odd = total, _odd_frames(np.array(thumbnails), np.array(noises), is_flat)
    if odd:
        total, peak = sums([k for k in range(count) if k not in odd])
    count -= len(odd)
    robust, struck = total / count, np.zeros(total.shape, bool)
    if count > 1 and np.isfinite(total).any():
        others = (total - peak) / (count - 1)
        excess = peak - others
        beam = float(np.nanpercentile(others, 90)) if is_flat else beam
        struck = excess > max(_ZINGER_RATIO * np.nanpercentile(excess, 90), _LEAST_ZINGER * beam * count)
        robust = np.where(struck, others, robust)
    return CombinedFrames(total=of_all, robust=robust, count=count, odd=odd, struck=int(struck.sum()))


def _odd_frames(thumbnails: np.ndarray, noises: np.ndarray, is_flat: bool) -> list[int]:
    """The frames whose thumbnails differ from that of a good one: a bright flat, or a dim dark.

    A sample only darkens a flat, and the beam only brightens a dark, so even most frames may be odd.
    """
    order = np.argsort(thumbnails.mean(axis=(1, 2)) * (-1 if is_flat else 1))
    best = order[(len(order) - 1) // 4]
    reference, brightness = thumbnails[best], float(thumbnails[best].max())
    if len(order) < 2 or (is_flat and brightness <= 0):
        return []
    scales = np.ones(len(order))
    if is_flat:  # the beam's own flicker is no fault
        scales = np.sum(thumbnails * reference, axis=(1, 2)) / np.sum(reference**2)
    differences = np.abs(thumbnails - scales[:, None, None] * reference).max(axis=(1, 2))
    usual = max(np.sort(differences)[max(len(order) // 4, 1)] * (len(order) > 2), noises[best])
    least = (
        max(_ODD_FLAT_DIFFERENCE * brightness * (1 if len(order) > 2 else 4), 0)
        if is_flat
        else 0.25 * abs(brightness) + 1
    )
    is_odd = (differences > max(least, _ODD_FRAME_RATIO * usual)) | (
        np.abs(scales - 1) > _ODD_FLAT_BRIGHTNESS
    )
    return np.flatnonzero(is_odd).tolist()


def drift_between(sets: Sequence[CombinedFrames], dark: np.ndarray | float) -> float:
    """The beam's greatest relative change from the first set of flats to another, or 0 if it may be noise."""
    drifts = [0.0]
    for later in sets[1:]:
        change, beam = (np.nan_to_num(a) for a in (later.robust - sets[0].robust, sets[0].robust - dark))
        width = min(4, change.shape[1])
        smooth = float(np.sqrt(np.mean(band_means(change, change.shape[1] // width) ** 2)))
        if smooth > max(1.7 * pixel_noise(change) / np.sqrt(width), 0.002 * np.sqrt(np.mean(beam**2))):
            drifts.append(smooth / float(np.sqrt(np.mean(beam**2))))
    return max(drifts)
