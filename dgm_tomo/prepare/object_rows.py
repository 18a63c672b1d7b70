"""Which detector rows show the object, judged before the values are known to be counts or line integrals.

A beam's profile and a detector's stripes give an empty row contrast too. So a row shows the object if its
views change as the sample turns. A round object's do not, but its rows differ from the emptiest one.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from .air import FAINT_CONTRAST, band_means
from .gaps import fill_gaps
from .stacks import sample_indices

_BANDS = 24  # in which a row is averaged
_SEARCHED_ROWS = 48  # spread over the detector, if the first ones do not show the object
_DRIFT = 0.01  # of the beam, RMS: its own changes can be as large
_FAINT_MOTION = 0.1  # of the most in any row


@dataclass(frozen=True)
class RowSummary:
    """A row reduced to its mean view, and the RMS of what changes smoothly from view to view."""

    profile: np.ndarray
    motion: float

    @classmethod
    def of(cls, bands: np.ndarray, angles: np.ndarray) -> "RowSummary":
        """The summary of a row's `row_bands`."""
        profile = bands.mean(axis=0)
        # Flicker adds to a view of line integrals, and multiplies one of counts.
        flicker = np.linalg.qr(np.stack([np.ones_like(profile), profile], axis=1))[0]
        change = (bands - profile)[np.argsort(angles)]
        change -= change @ flicker @ flicker.T
        # Neighbouring views share the object's motion, but not their noise.
        shared = float(np.sum(change[1:] * change[:-1]) / change.size)
        return cls(profile, math.sqrt(shared) if 2 * shared > np.mean(change**2) else 0.0)


def row_bands(row: np.ndarray) -> np.ndarray:
    """A row's views, or its flat, averaged in a few bands."""
    return band_means(fill_gaps(row), _BANDS).astype(float)


def object_rows(
    first: Sequence[int],
    among: range,
    summarise: Callable[[Sequence[int]], Iterable[RowSummary]],
    is_flat_corrected: bool,
    near: float | None = None,
) -> list[int]:
    """Those of the `first` rows that show the object, or if they are few, as many others that do.

    The others are spread over the object, or are the ones closest to the row `near`. If no row shows it, the
    first are returned. `summarise` reads rising rows.
    """
    summaries = dict(zip(first, summarise(first), strict=True))
    showing, is_clear = _showing(summaries, is_flat_corrected)
    if is_clear and 2 * len(showing) > len(first):
        return showing
    more = {among[k] for k in sample_indices(len(among), _SEARCHED_ROWS)}
    while True:
        unread = sorted(more - summaries.keys())
        summaries.update(zip(unread, summarise(unread), strict=True))
        showing = _showing(summaries, is_flat_corrected)[0]
        # A thin object is closed in on by halving the gaps beside the rows that show it.
        known = sorted({among[0], *summaries, among[-1]})
        more = {(a + b) // 2 for a, b in itertools.pairwise(known) if a in showing or b in showing}
        if len(showing) >= 2 * len(first) or more <= summaries.keys():
            break
    kept = [row for row in first if row in showing]
    if not showing or 2 * len(kept) > len(first):
        return kept or list(first)
    if near is None:
        return [showing[k] for k in sample_indices(len(showing), len(first))]
    # The object's ends leave a cone's rows in some views.
    inner = showing[1:-1] if len(showing) > len(first) + 1 else showing
    return sorted(sorted(inner, key=lambda row: abs(row - near))[: len(first)])


def _showing(summaries: dict[int, RowSummary], is_flat_corrected: bool) -> tuple[list[int], bool]:
    """The rows that show an object, and whether it is clearly more than the beam's own flaws."""
    rows = sorted(summaries)
    profiles = np.array([summaries[row].profile for row in rows])
    motions = np.array([summaries[row].motion for row in rows])
    shows, shadows = motions > _FAINT_MOTION * motions.max(), profiles.std(axis=1)
    if is_flat_corrected:
        is_clear = max(motions.max(), FAINT_CONTRAST * shadows.max()) > _DRIFT
        shows |= shadows > FAINT_CONTRAST * shadows.max()
    elif not (is_clear := motions.max() > _DRIFT * np.abs(profiles).max()):
        # The emptiest row is the smoothest: a beam's profile has no edges.
        empty = profiles[np.argmin(np.diff(profiles, 2).std(axis=1))]
        shadows = (profiles - empty).std(axis=1)
        shows |= shadows > FAINT_CONTRAST * max(shadows.max(), empty.std())
    return [row for row, own in zip(rows, shows, strict=True) if own], bool(is_clear)
