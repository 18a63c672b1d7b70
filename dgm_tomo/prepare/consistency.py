"""How well one reading of a stack's axes agrees with what holds for any scan, judged on a few thumbnails.

As the sample turns, its shadow moves along the detector's rows, and each row keeps its sum. After half a
turn the shadow is mirrored. The detector's own pattern stays where it is. None of this holds exactly, with
truncation, drift or a cone. So a score means little alone, and serves to compare readings of the same data.
"""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from .air import band_means, pixel_noise
from .gaps import fill_gaps
from .stacks import as_float32, sample_indices

THUMBNAIL_SIDE = 32  # pixels
_SPREAD_VIEWS = 10
_LEAST_OVERLAP = 0.6  # of two views that are compared, in area and in variance
_USUAL_MISFIT = 0.03  # of a sound scan's sums, and of its opposite views: less is hardly better
_LEAST_CHANGE = 0.003  # of the relief: any less counts as this much
_DRIFT = 1 / 8  # of the rows, by which a sample may move along the axis between two views
_DARKEST = 0.003  # of the brightest counts, for their logarithm


@dataclass(frozen=True, eq=False)
class Thumbnails:
    """Some views in one reading of a stack, as (views, rows, columns): counts or line integrals."""

    spread: np.ndarray  # over the arc, in the order of their angles
    ends: np.ndarray  # the first view, and those after half a turn and a whole one, as far as there are any
    pattern: float  # the correlation of the finest ripples between distant views

    @classmethod
    def of(cls, read: Callable[[Sequence[int]], Iterable[np.ndarray]], angles: np.ndarray) -> Self:
        """The thumbnails of a scan at those angles. `read` gives the whole views with rising indices."""
        spread = np.argsort(angles)[sample_indices(len(angles), _SPREAD_VIEWS)].tolist()
        ends = [0, *_views_after_half_turns(angles)]
        chosen, small, ripples = sorted({*spread, *ends}), {}, {}
        for index, view in zip(chosen, read(chosen), strict=True):
            view = fill_gaps(as_float32(view))
            small[index] = thumbnail(view)
            # A few rows will do. The difference between them removes what a long object shows in all.
            ripples[index] = np.sign(np.diff(np.diff(view[:THUMBNAIL_SIDE], axis=0), 2))
        kept = np.multiply(*_distant_pairs(np.array([ripples[k] for k in spread])))
        return cls(
            spread=np.array([small[k] for k in spread]),
            ends=np.array([small[k] for k in ends]),
            pattern=float(kept.mean()) if kept.size else 0.0,
        )

    def changed(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        """The same with a function applied to the arrays of views."""
        return dataclasses.replace(self, spread=change(self.spread), ends=change(self.ends))

    def transposed(self) -> Self:
        """The same views, read with the other direction for the axis."""
        return self.changed(lambda views: views.swapaxes(1, 2))

    def inconsistency(self) -> float:
        """The score of this reading: the lower, the more it is like a scan."""
        return min(own._score() for own in self._as_line_integrals()) * (1 - self.pattern) ** 2

    def unsteadiness(self) -> np.ndarray:
        """How much the profile along the axis changes, over the views' relief: as it is, and less its drift.

        This is the part of the score that tells the two directions of an axis apart.
        """
        shares = []
        for own in self._as_line_integrals():
            views = own.spread - own.spread.mean(axis=(1, 2), keepdims=True)
            changes = [
                _profile_change(views.mean(axis=2), drift, may_flicker=True) for drift in (0, 2 * _DRIFT)
            ]
            shares.append(np.divide(changes, np.abs(views).mean() or 1))
        return np.min(shares, axis=0)

    def mismatch_of_ends(self) -> float:
        """How unlike the first view its mirror image is, after half a turn. On a shorter arc, about 1.

        A cone or an offset detector spoils that image. So the view's repeat counts too, if it is better.
        """
        first, *later = self.ends - self.ends.mean(axis=2, keepdims=True)
        mismatches = list(map(_mismatch, (first[:, ::-1], first), later)) or [1.0]
        return (mismatches[0] + min(mismatches)) / 2 + _USUAL_MISFIT

    def _as_line_integrals(self) -> Iterator[Self]:
        """Yield the views as they are and, if they can be counts, their logarithm."""
        yield self
        if (top := self.spread.max()) > 0 and self.spread.min() >= 0:
            yield self.changed(lambda views: -np.log(np.maximum(views / top, _DARKEST)))

    def _score(self) -> float:
        """The change of the rows' sums times the mismatch of the ends, over the root of all change.

        Views that hardly change keep their sums too, which is no evidence. Both changes are taken less their
        noise, and as shares of the relief: the mean size of the variation along a row.
        """
        views = self.spread
        if not (relief := np.abs(views - views.mean(axis=2, keepdims=True)).mean()):
            return 1.0
        # A view's lowest values are air if it has any, and then show its flicker.
        steadied = views - np.percentile(views, 3, axis=(1, 2), keepdims=True)
        sums = min(_profile_change(own.mean(axis=2), _DRIFT) for own in (views, steadied))
        changes = np.subtract(*_distant_pairs(views - views.mean(axis=(1, 2), keepdims=True)))
        noise = pixel_noise(changes.reshape(-1, views.shape[2])) * np.sqrt(2 / np.pi)  # as a mean size
        change = max(np.abs(changes).mean() - noise, 0)
        sums = np.sqrt(max(sums**2 - noise**2 / views.shape[2], 0))
        return float(
            (sums / relief + _USUAL_MISFIT)
            * self.mismatch_of_ends()
            / np.sqrt(change / relief + _LEAST_CHANGE)
        )


def thumbnail(image: np.ndarray) -> np.ndarray:
    """An image averaged down to at most `THUMBNAIL_SIDE` rows and columns."""
    return band_means(band_means(image, THUMBNAIL_SIDE).T, THUMBNAIL_SIDE).T.astype(float)


def _views_after_half_turns(angles: np.ndarray) -> Iterator[int]:
    """Yield the views that are half a turn and a whole one from the first, within a step and a half."""
    step = np.ptp(angles) / max(len(angles) - 1, 1)
    for turn in np.pi, 2 * np.pi:
        away = np.abs(np.abs(angles - angles[0]) - turn)
        if away.min() > min(1.5 * step, 0.25):
            return
        yield int(away.argmin())


def _distant_pairs(views: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two arrays whose views lie a third of the arc apart."""
    apart = max(len(views) // 3, 1)
    return views[:-apart], views[apart:]


def _profile_change(profiles: np.ndarray, drift: float, may_flicker: bool = False) -> float:
    """The mean difference between distant views' profiles, at their best shift within that `drift`.

    With `may_flicker`, a constant difference does not count.
    """
    count = profiles.shape[1]
    quarters = round(4 * drift * count)  # of a pixel
    places = np.arange(count) + np.arange(-quarters, quarters + 1)[:, None] / 4
    differences = np.array(
        [
            np.interp(places, np.arange(count), a, np.nan, np.nan) - b
            for a, b in zip(*_distant_pairs(profiles), strict=True)
        ]
    )
    if may_flicker:
        differences -= np.nanmean(differences, axis=2, keepdims=True)
    return float(np.nanmean(np.abs(differences), axis=2).min(axis=1).mean())


def _mismatch(a: np.ndarray, b: np.ndarray) -> float:
    """1 − 2 cov(a, b) / (var a + var b) where two images overlap, at their best shift: 0 if alike."""
    shape = [2 * length - 1 for length in a.shape]

    def summed(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.fft.irfft2(np.fft.rfft2(x, shape) * np.fft.rfft2(y, shape).conj(), shape)

    ones = np.ones(a.shape)
    count, sum_a, sum_b = summed(ones, ones), summed(a, ones), summed(ones, b)
    spread = summed(a**2, ones) + summed(ones, b**2) - (sum_a**2 + sum_b**2) / count
    shared = summed(a, b) - sum_a * sum_b / count
    counts = (count >= _LEAST_OVERLAP * a.size) & (spread > _LEAST_OVERLAP * a.size * (a.var() + b.var()))
    return float(np.min(1 - 2 * shared[counts] / spread[counts], initial=1))
