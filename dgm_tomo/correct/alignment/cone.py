"""A cone's roll and middle row, from rays that run opposite ways, in bands of a few rows.

With the views sorted into parallel ones, let D be the difference of opposite rays and S their mean. An
axis off by c columns, a detector rolled by η, and a source level with row m at distance d give

    D = −2 (c + η v) ∂S/∂u + 2 η u ∂S/∂v + 2 (v − m) / d · ∂M/∂v,    where ∂M/∂u = −∂S/∂θ.

Here u is a ray's distance from the axis, v its row and θ its direction. The formula is used
differentiated along u, which also removes flicker. Noise in D and in S is independent.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import Notice
from ...model.pilot import gaussian_kernel
from ...prepare.center import interpolate_views, rows_to_sample
from ...prepare.gaps import fill_gaps
from ...prepare.resampling import unbinned_index
from ..sampled import SampledRows

_BAND_ROWS = 4  # neighbouring rows in a band
_MAX_BANDS = 16  # over the detector's height
_MAX_BINS, _MIN_BINS, _MIN_VIEWS = 128, 24, 30  # for a comparison of opposite rays
_MAX_DIRECTIONS = 240  # of the parallel views, in half a turn
_MIN_ARC_RADIANS = 1.1 * np.pi  # for enough rays to have an opposite one
_SECTORS = 8  # of the directions, whose scatter gives the errors

_ROLL_SIGMAS = 5.0  # standard errors by which a roll must differ from none
_ROLL_ROUNDS = 5  # of refining it, at most

_MIN_SHIFT_SLICES = 0.25  # that a wrong middle row must cause at the edge of the field of view
_MIDDLE_ROW_SIGMAS = 4.0  # standard errors by which the data must contradict the geometry
_MAX_OVERSHOOT = 1.5  # a band's measured height over its true one, as differences stand in for slopes
_MIN_ERROR_ROWS = 0.4  # of a band's height: its detail may lie anywhere within it
_ZOOM_FACTOR = 5  # by which the bands' span shrinks in each round
_SHORTFALL_PER_SLICE = 0.03  # the share of a height that is lost for each slice by which opposite rays part

_FAULTS_NEEDING_A_FAN = "rings", "motion", "hardening"  # looked for only near the middle row


@dataclass(frozen=True, eq=False)
class _BandProducts:
    """The sums of products of the formula's terms, for each band of rows and sector of directions.

    The terms are D, and what a unit of each fault adds. A term's square is a product of two estimates from
    different rows, so that noise adds nothing to it.
    """

    rows: np.ndarray  # their middles
    products: np.ndarray  # (bands, sectors, 4, 4), for D, c, η and v − m


# The middle row


def find_middle_row(sampled: SampledRows) -> tuple[float | None, list[Notice]]:
    """The row to use in place of the detector's middle one, if any, and warnings."""
    found, given = _estimate_middle_row(sampled), sampled.geometry.middle_row
    if found is None or given is None or not sampled.origin.middle_row_is_given:
        return found, []
    found, given = (unbinned_index(row, sampled.origin.binning) for row in (found, given))
    return None, [
        Notice(
            "other-middle-row",
            f"the data put the source level with row {found:.1f}, not {given:g}",
            "check --middle-row",
        )
    ]


def central_rows(sampled: SampledRows, middle_row: float | None) -> SampledRows:
    """The rows near a cone's middle row, taken as fan-beam scans. `middle_row` None is the geometry's own."""
    beam, indices = sampled.geometry, sampled.indices
    if middle_row is not None:
        indices = rows_to_sample(sampled.shape[0], beam.with_middle_row(middle_row))
    # The chosen back end is the cone's, and may not run a fan. Pilots have their own.
    options = dataclasses.replace(sampled.options, backend="fourier")
    return sampled.changed(geometry=beam.central_fan(), indices=indices, options=options)


def check_central_rows(fans: SampledRows) -> list[Notice]:
    """A warning if the rows near the middle row show no object, so that no pilot can look for faults."""
    names = [name for name in _FAULTS_NEEDING_A_FAN if name in fans.options.corrections.wanted]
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


def _estimate_middle_row(sampled: SampledRows) -> float | None:
    """The middle row that the data show, or None unless they clearly contradict the geometry's own.

    Each round draws the bands closer around the last estimate.
    """
    if not has_opposite_rays(sampled):
        return None
    scan, row_count = sampled.scan, sampled.shape[0]
    assumed, rows_per_slice = scan.setup.middle_row, scan.setup.source_in_voxels / scan.coverage.reach
    min_change = max(_MIN_SHIFT_SLICES * rows_per_slice, 1.0)
    bands, span, found = _band_products(sampled), row_count, None
    while (heights := _band_heights(bands)) is not None:
        estimate = _mean_middle_row(bands.rows, *heights, max(span / len(bands.rows), rows_per_slice))
        low, high = _middle_row_bounds(bands.rows, *heights)
        crossing, error = _zero_crossing(bands.rows, *heights, estimate, rows_per_slice)
        if (
            not low - min_change / 2 <= assumed <= high + min_change / 2
            and low - min_change <= estimate <= high + min_change
        ):
            found = estimate
        elif abs(crossing - assumed) > _MIDDLE_ROW_SIGMAS * error and low <= crossing <= high:
            found = crossing
        if span <= _BAND_ROWS * (len(bands.rows) + 1) or not 0 <= estimate < row_count:
            break
        if found is None and abs(estimate - assumed) < min_change:
            break
        span = max(span // _ZOOM_FACTOR, _BAND_ROWS * len(bands.rows))
        first = int(np.clip(estimate - span / 2, 0, row_count - span))
        bands = _band_products(sampled, range(first, first + span))
    return round(found, 1) if found is not None and abs(found - assumed) > min_change else None


def _band_heights(bands: _BandProducts) -> tuple[np.ndarray, np.ndarray] | None:
    """Each band's height above the middle row and its error, or None if no band shows its own.

    Far from the middle row they come out too small.
    """
    seen, unit = bands.products[..., 3, 0], bands.products[..., 3, 3]
    total, sectors = unit.sum(axis=1), unit.shape[1]
    is_informative = total > 3 * np.sqrt(sectors) * unit.std(axis=1) / 2
    if not is_informative.any():
        return None
    total = np.where(is_informative, total, 1)
    heights = seen.sum(axis=1) / total
    errors = np.linalg.norm(seen - heights[:, None] * unit, axis=1) / total
    return np.where(is_informative, heights, 0), np.where(
        is_informative, np.hypot(1.2 * errors, _MIN_ERROR_ROWS), np.inf
    )


def _mean_middle_row(rows: np.ndarray, heights: np.ndarray, errors: np.ndarray, window: float) -> float:
    """The middle row as the mean of the bands' own answers, with most weight on the bands nearest to it."""
    middle_row = float(np.average(rows - heights, weights=errors**-2))
    for _ in range(50):
        weights = 1 / (errors**2 + (0.3 * (rows - middle_row) ** 2 / window) ** 2 + 0.1)
        middle_row = float(np.average(rows - heights, weights=weights))
    return middle_row


def _zero_crossing(
    rows: np.ndarray, heights: np.ndarray, errors: np.ndarray, near: float, rows_per_slice: float
) -> tuple[float, float]:
    """The row where the heights pass zero, and its error: infinite unless they rise as true heights do."""
    errors = np.hypot(errors, _SHORTFALL_PER_SLICE * (rows - near) ** 2 / rows_per_slice + 0.2)
    if np.count_nonzero(informative := np.isfinite(errors)) < 3:
        return near, np.inf
    x, y, errors = rows[informative] - near, heights[informative], errors[informative]
    (slope, offset), covariance = np.polyfit(x, y, 1, w=1 / errors, cov="unscaled")
    if not 1 / _MAX_OVERSHOOT < slope < _MAX_OVERSHOOT or covariance[0, 0] > 0.15**2:
        return near, np.inf
    scatter = max(np.mean(((y - slope * x - offset) / errors) ** 2), 1)
    lever = np.array([-offset / slope, 1])
    return float(near + lever[0]), float(np.sqrt(scatter * lever @ covariance @ lever) / slope)


def _middle_row_bounds(rows: np.ndarray, heights: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """The lowest and highest middle row that the heights allow.

    A band that is clearly above the middle row puts it at least so far below, and the other way round.
    """
    sure = np.sign(heights) * np.maximum(np.abs(heights) - _MIDDLE_ROW_SIGMAS * errors, 0) / _MAX_OVERSHOOT
    limits = rows - sure
    return limits[sure < 0].max(initial=-np.inf), limits[sure > 0].min(initial=np.inf)


# The roll


def refine_roll(start: float, upright: Callable[[float], SampledRows], min_angle: float) -> float:
    """The detector's roll in radians, by secant steps from `start`, which stands unless clearly wrong.

    `upright` gives the scan with an angle undone. `min_angle` is the smallest angle that matters.
    """
    angle, (step, error) = start, _remaining_roll(_band_products(upright(start)))
    if abs(step) < (max(_ROLL_SIGMAS * error, min_angle / 4) if not start else min_angle / 4):
        return start
    gain = 1.0
    for _ in range(_ROLL_ROUNDS):
        angle += (move := float(np.clip(gain * step, -0.1, 0.1)))
        before, (step, error) = step, _remaining_roll(_band_products(upright(angle)))
        # Fine detail makes a step fall short, by a factor that the last one shows.
        gain = float(np.clip(move / (before - step), 0.5, 8)) if before != step else 1.0
        if abs(gain * step) < max(min_angle / 4, error):
            return angle + gain * step
    return start


def _remaining_roll(bands: _BandProducts) -> tuple[float, float]:
    """The roll that remains, by least squares for c and η, and its standard error.

    Each band counts by how well its rays agree.
    """
    misfits = bands.products[..., 0, 0].mean(axis=1)
    weights = 1 / (misfits + np.median(misfits) + 1e-300)
    cells = (bands.products * weights[:, None, None, None]).reshape(-1, 4, 4)
    normal = cells[:, 1:3, 1:3].sum(axis=0)
    if not (normal[0, 0] > 0 and np.linalg.det(normal) > 0):
        return 0.0, np.inf
    fit = np.linalg.solve(normal, cells[:, 1:3, 0].sum(axis=0))
    influences = (cells[:, 1:3, 0] - cells[:, 1:3, 1:3] @ fit) @ np.linalg.inv(normal)[1]
    # Stripes have the same influence in all sectors of a band.
    by_band = influences.reshape(len(misfits), -1).sum(axis=1)
    return float(fit[1]), float(max(np.linalg.norm(influences), np.linalg.norm(by_band)))


# The comparison of opposite rays


def has_opposite_rays(sampled: SampledRows) -> bool:
    """Whether the scan is a cone with enough opposite rays, views and columns to compare them."""
    row_count, view_count, _ = sampled.shape
    if not (sampled.geometry.has_central_fan and sampled.pilots and row_count >= _BAND_ROWS):
        return False
    coverage = sampled.scan.coverage
    has_opposites = coverage.turn.closed or coverage.turn.length > _MIN_ARC_RADIANS
    return has_opposites and view_count >= _MIN_VIEWS and coverage.near_reach >= _MIN_BINS / 2


def _band_products(sampled: SampledRows, among: range | None = None) -> _BandProducts:
    """The products of bands spread `among` those rows, or over all that the corrections leave sound."""
    row_count = sampled.shape[0]
    reach = min(sum(fault.reach for fault in sampled.faults), (row_count - _BAND_ROWS) // 2, row_count // 4)
    return sampled.measured(_measure_bands, among or range(reach, row_count - reach))


def _band_starts(among: range) -> list[int]:
    """The first row of each band, with the bands spread evenly over those rows."""
    count = min(len(among) // _BAND_ROWS, _MAX_BANDS)
    return [among.start + int((k + 0.5) * len(among) / count - _BAND_ROWS / 2) for k in range(count)]


def _measure_bands(sampled: SampledRows, among: range) -> _BandProducts:
    """The products of bands spread `among` those rows, from the rows as they are read."""
    starts, rebinner = _band_starts(among), _ParallelRebinner(sampled)
    rows = sampled.rows([start + k for start in starts for k in range(_BAND_ROWS)])
    middles = np.array(starts) + (_BAND_ROWS - 1) / 2
    products = [
        rebinner.products(
            [row.values for row in itertools.islice(rows, _BAND_ROWS)], middle - (sampled.shape[0] - 1) / 2
        )
        for middle in middles
    ]
    return _BandProducts(middles, np.array(products))


class _ParallelRebinner:
    """Sorts a band's fan views into binned parallel ones over a full turn, and compares opposite rays."""

    def __init__(self, sampled: SampledRows) -> None:
        coverage, (_, view_count, columns) = sampled.scan.coverage, sampled.shape
        # A point must not move by more than about a bin from one view to the next.
        width = max(columns / min(_MAX_BINS, max(view_count / 2.5, _MIN_BINS)), 1.5)
        self._width = width = min(width, 2 * coverage.near_reach / (_MIN_BINS / 2))
        half = int(coverage.near_reach / width) - 1
        self._u = (np.arange(2 * half) - half + 0.5) * width
        self._kernel = gaussian_kernel(np.arange(columns)[:, None] - sampled.center - self._u, width)
        self._source_distance = sampled.geometry.source_in_voxels
        self._order = np.argsort(coverage.turn.places)
        self._places = coverage.turn.places[self._order]
        self._direction_count = _SECTORS * -(-min(view_count // 2, _MAX_DIRECTIONS) // _SECTORS)
        directions = np.arange(2 * self._direction_count)[:, None] * np.pi / self._direction_count
        self._wanted = directions + np.arctan(self._u / self._source_distance)
        # A short arc has both rays for only some lines, and a slope needs the neighbours too.
        seen = (self._wanted % (2 * np.pi) <= self._places[-1]) | coverage.turn.closed
        both = seen & np.roll(seen, self._direction_count, axis=0)[:, ::-1]
        both &= np.roll(both, 1, axis=0) & np.roll(both, -1, axis=0)
        usable = np.flatnonzero(both[: self._direction_count])
        self._usable = usable[: len(usable) // _SECTORS * _SECTORS]

    def products(self, sinograms: Sequence[np.ndarray], height: float) -> np.ndarray:
        """The products (sectors, 4, 4) of one band, which lies `height` rows above the detector's middle."""
        binned = (fill_gaps(sinogram)[self._order] @ self._kernel for sinogram in sinograms)
        rays = np.array([interpolate_views(views, self._places, self._wanted, True) for views in binned])
        opposite = np.roll(rays, self._direction_count, axis=1)[..., ::-1]
        means, differences = (rays + opposite) / 2, (rays - opposite).mean(axis=0)
        one, other = (self._terms(differences, means[k::2], height) for k in (0, 1))
        products = np.einsum("asi,bsi->sab", one, other)
        return (products + products.swapaxes(1, 2)) / 2

    def _terms(self, difference: np.ndarray, pair: np.ndarray, height: float) -> np.ndarray:
        """The formula's four terms (4, sectors, rays), from D and from S in a `pair` of rows two apart."""

        def d_du(values: np.ndarray) -> np.ndarray:
            return np.gradient(values, self._width, axis=-1)

        row_slope, shift = (pair[1] - pair[0]) / 2, -2 * d_du(d_du(pair.mean(axis=0)))
        turning = (
            (np.roll(row_slope, -1, axis=0) - np.roll(row_slope, 1, axis=0))
            * self._direction_count
            / (2 * np.pi)
        )
        terms = (
            d_du(difference),
            shift,
            height * shift + 2 * d_du(self._u * row_slope),
            -2 * turning / self._source_distance,
        )
        return np.reshape(terms, (len(terms), -1))[:, self._usable].reshape(len(terms), _SECTORS, -1)
