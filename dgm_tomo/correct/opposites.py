"""A cone's rays beside those that run the opposite way, in bands of a few rows.

With the views sorted into parallel ones, let D be the difference of opposite rays and S their mean. An
axis off by c columns, a detector rolled by η, and a source level with row m at distance d give

    D = −2 (c + η v) ∂S/∂u + 2 η u ∂S/∂v + 2 (v − m) / d · ∂M/∂v,    where ∂M/∂u = −∂S/∂θ.

This is used differentiated along u, which also removes flicker. Noise in D and in S is independent.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..prepare.center import at_angles
from ..prepare.gaps import filled
from ..projectors.geometry import ConeBeam, source_in_voxels
from .evidence import Evidence

BAND_ROWS = 4
_BANDS = 16
_MOST_BINS, _FEWEST_BINS, _FEWEST_VIEWS = 128, 24, 30
_MOST_DIRECTIONS = 240
_LEAST_ARC = 1.1 * np.pi
_SECTORS = 8  # of the directions, whose scatter gives the errors
_BLUR = 0.75  # bins


@dataclass(frozen=True, eq=False)
class Bands:
    """Sums of products, for each band and sector. The terms are D, and what a unit of each fault adds.

    A term's square is a product of two estimates from different rows, so that noise adds nothing to it.
    """

    rows: np.ndarray  # their middles
    products: np.ndarray  # (bands, sectors, 4, 4), for D, c, η and v − m


def can_compare(evidence: Evidence) -> bool:
    rows, views, _ = evidence.shape
    if not (isinstance(evidence.geometry, ConeBeam) and evidence.pilots and rows >= BAND_ROWS):
        return False
    coverage = evidence.scan.coverage
    has_opposites = coverage.turn.closed or coverage.turn.length > _LEAST_ARC
    return has_opposites and views >= _FEWEST_VIEWS and coverage.near >= _FEWEST_BINS / 2


def band_starts(among: range) -> list[int]:
    count = min(len(among) // BAND_ROWS, _BANDS)
    return [among.start + int((k + 0.5) * len(among) / count - BAND_ROWS / 2) for k in range(count)]


def bands_of(evidence: Evidence, among: range | None = None) -> Bands:
    """Spread over those rows, or over all that the corrections leave sound."""
    count = evidence.shape[0]
    reach = min(sum(fault.reach for fault in evidence.faults), (count - BAND_ROWS) // 2, count // 4)
    among = among or range(reach, count - reach)
    if (key := ("opposites", among)) not in evidence.memo:
        starts, sorter = band_starts(among), _Sorter(evidence)
        rows = evidence.rows([start + k for start in starts for k in range(BAND_ROWS)])
        middles = np.array(starts) + (BAND_ROWS - 1) / 2
        products = [
            sorter.products(
                [row.values for row in itertools.islice(rows, BAND_ROWS)], middle - (count - 1) / 2
            )
            for middle in middles
        ]
        evidence.memo[key] = Bands(middles, np.array(products))
    return evidence.memo[key]


class _Sorter:
    def __init__(self, evidence: Evidence) -> None:
        coverage, (_, views, columns) = evidence.scan.coverage, evidence.shape
        # A point must not move by more than about a bin from one view to the next.
        width = max(columns / min(_MOST_BINS, max(views / 2.5, _FEWEST_BINS)), 1.5)
        self._width = width = min(width, 2 * coverage.near / (_FEWEST_BINS / 2))
        half = int(coverage.near / width) - 1
        self._u = (np.arange(2 * half) - half + 0.5) * width
        distances = (np.arange(columns)[:, None] - evidence.center - self._u) / (_BLUR * width)
        kernel = np.exp(-0.5 * np.minimum(distances**2, 50))
        self._kernel = (kernel / kernel.sum(axis=0)).astype(np.float32)
        self._source, self._order = source_in_voxels(evidence.geometry), np.argsort(coverage.turn.places)
        self._places = coverage.turn.places[self._order]
        self._count = _SECTORS * -(-min(views // 2, _MOST_DIRECTIONS) // _SECTORS)
        directions = np.arange(2 * self._count)[:, None] * np.pi / self._count
        self._wanted = directions + np.arctan(self._u / self._source)
        # A short arc has both rays for only some lines, and a slope needs the neighbours too.
        seen = (self._wanted % (2 * np.pi) <= self._places[-1]) | coverage.turn.closed
        both = seen & np.roll(seen, self._count, axis=0)[:, ::-1]
        both &= np.roll(both, 1, axis=0) & np.roll(both, -1, axis=0)
        usable = np.flatnonzero(both[: self._count])
        self._usable = usable[: len(usable) // _SECTORS * _SECTORS]

    def products(self, sinograms: Sequence[np.ndarray], height: float) -> np.ndarray:
        binned = (filled(sinogram)[self._order] @ self._kernel for sinogram in sinograms)
        rays = np.array([at_angles(views, self._places, self._wanted, True) for views in binned])
        opposite = np.roll(rays, self._count, axis=1)[..., ::-1]
        means, differences = (rays + opposite) / 2, (rays - opposite).mean(axis=0)
        one, other = (self._terms(differences, means[k::2], height) for k in (0, 1))
        products = np.einsum("asi,bsi->sab", one, other)
        return (products + products.swapaxes(1, 2)) / 2

    def _terms(self, difference: np.ndarray, pair: np.ndarray, height: float) -> np.ndarray:
        def along(values: np.ndarray) -> np.ndarray:
            return np.gradient(values, self._width, axis=-1)

        rise, shift = (pair[1] - pair[0]) / 2, -2 * along(along(pair.mean(axis=0)))
        turning = (np.roll(rise, -1, axis=0) - np.roll(rise, 1, axis=0)) * self._count / (2 * np.pi)
        terms = (
            along(difference),
            shift,
            height * shift + 2 * along(self._u * rise),
            -2 * turning / self._source,
        )
        return np.reshape(terms, (len(terms), -1))[:, self._usable].reshape(len(terms), _SECTORS, -1)
