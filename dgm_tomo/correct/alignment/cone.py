"""A cone's roll and middle row, from rays that run opposite ways, in bands of a few rows.

With the views sorted into parallel ones, let D be the difference of opposite rays and S their mean. An
axis off by c columns, a detector rolled by η, and a source level with row m at distance d give

    D = −2 (c + η v) ∂S/∂u + 2 η u ∂S/∂v + 2 (v − m) / d · ∂M/∂v,    where ∂M/∂u = −∂S/∂θ.

This is used differentiated along u, which also removes flicker. Noise in D and in S is independent.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import Notice
from ...model.pilot import gaussian_kernel
from ...prepare.center import at_angles, informative_rows_of
from ...prepare.gaps import filled
from ...prepare.resampling import unbinned
from ..sampled import SampledRows

BAND_ROWS = 4
_BANDS = 16
_MOST_BINS, _FEWEST_BINS, _FEWEST_VIEWS = 128, 24, 30
_MOST_DIRECTIONS = 240
_LEAST_ARC = 1.1 * np.pi
_SECTORS = 8  # of the directions, whose scatter gives the errors

_ROLL_SIGMAS = 5.0  # standard errors
_ROUNDS = 5

_LEAST_SHIFT = 0.25  # slices, at the edge of the field of view
_MIDDLE_ROW_SIGMAS = 4.0  # standard errors
_MOST_OVERSHOOT = 1.5  # of a band's height, as differences stand in for slopes
_LEAST_ERROR = 0.4  # rows: a band's detail may lie anywhere within it
_ZOOM = 5
_SHORTFALL = 0.03  # of a height, for each slice by which opposite rays part

_NEEDS_A_FAN = "rings", "motion", "hardening"


@dataclass(frozen=True, eq=False)
class Bands:
    """Sums of products, for each band and sector. The terms are D, and what a unit of each fault adds.

    A term's square is a product of two estimates from different rows, so that noise adds nothing to it.
    """

    rows: np.ndarray  # their middles
    products: np.ndarray  # (bands, sectors, 4, 4), for D, c, η and v − m


def can_compare(sample: SampledRows) -> bool:
    rows, views, _ = sample.shape
    if not (sample.geometry.has_central_fan and sample.pilots and rows >= BAND_ROWS):
        return False
    coverage = sample.scan.coverage
    has_opposites = coverage.turn.closed or coverage.turn.length > _LEAST_ARC
    return has_opposites and views >= _FEWEST_VIEWS and coverage.near >= _FEWEST_BINS / 2


def band_starts(among: range) -> list[int]:
    count = min(len(among) // BAND_ROWS, _BANDS)
    return [among.start + int((k + 0.5) * len(among) / count - BAND_ROWS / 2) for k in range(count)]


def bands_of(sample: SampledRows, among: range | None = None) -> Bands:
    """Spread over those rows, or over all that the corrections leave sound."""
    count = sample.shape[0]
    reach = min(sum(fault.reach for fault in sample.faults), (count - BAND_ROWS) // 2, count // 4)
    return sample.measured(_measure_bands, among or range(reach, count - reach))


def _measure_bands(sample: SampledRows, among: range) -> Bands:
    starts, sorter = band_starts(among), _Sorter(sample)
    rows = sample.rows([start + k for start in starts for k in range(BAND_ROWS)])
    middles = np.array(starts) + (BAND_ROWS - 1) / 2
    products = [
        sorter.products(
            [row.values for row in itertools.islice(rows, BAND_ROWS)], middle - (sample.shape[0] - 1) / 2
        )
        for middle in middles
    ]
    return Bands(middles, np.array(products))


class _Sorter:
    def __init__(self, sample: SampledRows) -> None:
        coverage, (_, views, columns) = sample.scan.coverage, sample.shape
        # A point must not move by more than about a bin from one view to the next.
        width = max(columns / min(_MOST_BINS, max(views / 2.5, _FEWEST_BINS)), 1.5)
        self._width = width = min(width, 2 * coverage.near / (_FEWEST_BINS / 2))
        half = int(coverage.near / width) - 1
        self._u = (np.arange(2 * half) - half + 0.5) * width
        self._kernel = gaussian_kernel(np.arange(columns)[:, None] - sample.center - self._u, width)
        self._source, self._order = sample.geometry.source_in_voxels, np.argsort(coverage.turn.places)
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


def roll_from(start: float, upright: Callable[[float], SampledRows], least: float) -> float:
    """`upright` gives the scan with an angle undone. The result is 0 or `start` unless clearly otherwise."""
    angle, (step, error) = start, _left(bands_of(upright(start)))
    if abs(step) < (max(_ROLL_SIGMAS * error, least / 4) if not start else least / 4):
        return start
    gain = 1.0
    for _ in range(_ROUNDS):
        angle += (move := float(np.clip(gain * step, -0.1, 0.1)))
        before, (step, error) = step, _left(bands_of(upright(angle)))
        # Fine detail makes a step fall short, by a factor that the last one shows.
        gain = float(np.clip(move / (before - step), 0.5, 8)) if before != step else 1.0
        if abs(gain * step) < max(least / 4, error):
            return angle + gain * step
    return start


def _left(bands: Bands) -> tuple[float, float]:
    """The roll that remains, and its error. Each band counts by how well its rays agree."""
    misfits = bands.products[..., 0, 0].mean(axis=1)
    weights = 1 / (misfits + np.median(misfits) + 1e-300)
    cells = (bands.products * weights[:, None, None, None]).reshape(-1, 4, 4)
    normal = cells[:, 1:3, 1:3].sum(axis=0)
    if not (normal[0, 0] > 0 and np.linalg.det(normal) > 0):
        return 0.0, np.inf
    fit = np.linalg.solve(normal, cells[:, 1:3, 0].sum(axis=0))
    pulls = (cells[:, 1:3, 0] - cells[:, 1:3, 1:3] @ fit) @ np.linalg.inv(normal)[1]
    # Stripes pull alike in all sectors of a band.
    by_band = pulls.reshape(len(misfits), -1).sum(axis=1)
    return float(fit[1]), float(max(np.linalg.norm(pulls), np.linalg.norm(by_band)))


def other_level(sample: SampledRows) -> float | None:
    """None unless the data clearly contradict the geometry's own row."""
    if not can_compare(sample):
        return None
    scan, count = sample.scan, sample.shape[0]
    own, per_slice = scan.setup.middle_row, scan.setup.source_in_voxels / scan.coverage.reach
    least = max(_LEAST_SHIFT * per_slice, 1.0)
    bands, span, found = bands_of(sample), count, None
    while (heights := _heights(bands)) is not None:
        level = _level(bands.rows, *heights, max(span / len(bands.rows), per_slice))
        low, high = _bounds(bands.rows, *heights)
        crossing, error = _crossing(bands.rows, *heights, level, per_slice)
        if not low - least / 2 <= own <= high + least / 2 and low - least <= level <= high + least:
            found = level
        elif abs(crossing - own) > _MIDDLE_ROW_SIGMAS * error and low <= crossing <= high:
            found = crossing
        if span <= BAND_ROWS * (len(bands.rows) + 1) or not 0 <= level < count:
            break
        if found is None and abs(level - own) < least:
            break
        span = max(span // _ZOOM, BAND_ROWS * len(bands.rows))
        first = int(np.clip(level - span / 2, 0, count - span))
        bands = bands_of(sample, range(first, first + span))
    return round(found, 1) if found is not None and abs(found - own) > least else None


def _heights(bands: Bands) -> tuple[np.ndarray, np.ndarray] | None:
    """Each band's height above the level, and its error. Far from the level they come out too small."""
    seen, unit = bands.products[..., 3, 0], bands.products[..., 3, 3]
    total, sectors = unit.sum(axis=1), unit.shape[1]
    is_informative = total > 3 * np.sqrt(sectors) * unit.std(axis=1) / 2
    if not is_informative.any():
        return None
    total = np.where(is_informative, total, 1)
    heights = seen.sum(axis=1) / total
    errors = np.linalg.norm(seen - heights[:, None] * unit, axis=1) / total
    return np.where(is_informative, heights, 0), np.where(
        is_informative, np.hypot(1.2 * errors, _LEAST_ERROR), np.inf
    )


def _level(rows: np.ndarray, heights: np.ndarray, errors: np.ndarray, window: float) -> float:
    """The mean of the bands' own answers, with most weight on the bands that lie nearest to it."""
    level = float(np.average(rows - heights, weights=errors**-2))
    for _ in range(50):
        weights = 1 / (errors**2 + (0.3 * (rows - level) ** 2 / window) ** 2 + 0.1)
        level = float(np.average(rows - heights, weights=weights))
    return level


def _crossing(
    rows: np.ndarray, heights: np.ndarray, errors: np.ndarray, near: float, per_slice: float
) -> tuple[float, float]:
    """Where the heights pass zero, and its error: infinite unless they rise as true heights do."""
    errors = np.hypot(errors, _SHORTFALL * (rows - near) ** 2 / per_slice + 0.2)
    if np.count_nonzero(informative := np.isfinite(errors)) < 3:
        return near, np.inf
    x, y, errors = rows[informative] - near, heights[informative], errors[informative]
    (slope, offset), covariance = np.polyfit(x, y, 1, w=1 / errors, cov="unscaled")
    if not 1 / _MOST_OVERSHOOT < slope < _MOST_OVERSHOOT or covariance[0, 0] > 0.15**2:
        return near, np.inf
    scatter = max(np.mean(((y - slope * x - offset) / errors) ** 2), 1)
    lever = np.array([-offset / slope, 1])
    return float(near + lever[0]), float(np.sqrt(scatter * lever @ covariance @ lever) / slope)


def _bounds(rows: np.ndarray, heights: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """A band that is clearly above the level puts it at least so far below, and the other way round."""
    sure = np.sign(heights) * np.maximum(np.abs(heights) - _MIDDLE_ROW_SIGMAS * errors, 0) / _MOST_OVERSHOOT
    limits = rows - sure
    return limits[sure < 0].max(initial=-np.inf), limits[sure > 0].min(initial=np.inf)


def find_middle_row(sample: SampledRows) -> tuple[float | None, list[Notice]]:
    """The row to use in place of the detector's middle one, if any, and warnings."""
    found, given = other_level(sample), sample.geometry.middle_row
    if found is None or given is None or not sample.origin.level_is_given:
        return found, []
    found, given = (unbinned(row, sample.origin.binning) for row in (found, given))
    return None, [
        Notice(
            "other-middle-row",
            f"the data put the source level with row {found:.1f}, not {given:g}",
            "check --middle-row",
        )
    ]


def central_rows(sample: SampledRows, level: float | None) -> SampledRows:
    beam, sampled = sample.geometry, sample.sampled
    if level is not None:
        sampled = informative_rows_of(sample.shape[0], beam.with_middle_row(level))
    # The chosen back end is the cone's, and may not run a fan. Pilots have their own.
    options = dataclasses.replace(sample.options, backend="fourier")
    return sample.changed(geometry=beam.central_fan(), sampled=sampled, options=options)


def check_central_rows(fans: SampledRows) -> list[Notice]:
    """For rows near the source's level that allow no pilot."""
    names = [name for name in _NEEDS_A_FAN if name in fans.options.corrections.wanted]
    if not names or not fans.pilots or fans.contrast > 0:
        return []
    return [
        Notice(
            "nothing-level-with-source",
            f"the rows level with the source show no object, so {' and '.join(names)} could not be looked "
            "for",
            "look at the image, and give --remove-stripes if it has rings",
        )
    ]
