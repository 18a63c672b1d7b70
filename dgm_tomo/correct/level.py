"""The detector row that is level with a cone's source, from its opposite rays."""

import numpy as np

from .evidence import Evidence
from .opposites import BAND_ROWS, Bands, bands_of, can_compare

_LEAST_SHIFT = 0.25  # slices, at the edge of the field of view
_CHANCE = 4.0  # standard errors
_MOST_OVERSHOOT = 1.5  # of a band's height, as differences stand in for slopes
_LEAST_ERROR = 0.4  # rows: a band's detail may lie anywhere within it
_ZOOM = 5
_SHORTFALL = 0.03  # of a height, for each slice by which opposite rays part


def other_level(evidence: Evidence) -> float | None:
    """None unless the data clearly contradict the geometry's own row."""
    if not can_compare(evidence):
        return None
    scan, count = evidence.scan, evidence.shape[0]
    own, per_slice = scan.setup.middle_row, scan.setup.source / scan.coverage.reach
    least = max(_LEAST_SHIFT * per_slice, 1.0)
    bands, span, found = bands_of(evidence), count, None
    while (heights := _heights(bands)) is not None:
        level = _level(bands.rows, *heights, max(span / len(bands.rows), per_slice))
        low, high = _bounds(bands.rows, *heights)
        crossing, error = _crossing(bands.rows, *heights, level, per_slice)
        if not low - least / 2 <= own <= high + least / 2 and low - least <= level <= high + least:
            found = level
        elif abs(crossing - own) > _CHANCE * error and low <= crossing <= high:
            found = crossing
        if span <= BAND_ROWS * (len(bands.rows) + 1) or not 0 <= level < count:
            break
        if found is None and abs(level - own) < least:
            break
        span = max(span // _ZOOM, BAND_ROWS * len(bands.rows))
        first = int(np.clip(level - span / 2, 0, count - span))
        bands = bands_of(evidence, range(first, first + span))
    return round(found, 1) if found is not None and abs(found - own) > least else None


def _heights(bands: Bands) -> tuple[np.ndarray, np.ndarray] | None:
    """Each band's height above the level, and its error. Far from the level they come out too small."""
    seen, unit = bands.products[..., 3, 0], bands.products[..., 3, 3]
    total, sectors = unit.sum(axis=1), unit.shape[1]
    is_telling = total > 3 * np.sqrt(sectors) * unit.std(axis=1) / 2
    if not is_telling.any():
        return None
    total = np.where(is_telling, total, 1)
    heights = seen.sum(axis=1) / total
    errors = np.linalg.norm(seen - heights[:, None] * unit, axis=1) / total
    return np.where(is_telling, heights, 0), np.where(
        is_telling, np.hypot(1.2 * errors, _LEAST_ERROR), np.inf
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
    if np.count_nonzero(telling := np.isfinite(errors)) < 3:
        return near, np.inf
    x, y, errors = rows[telling] - near, heights[telling], errors[telling]
    (slope, offset), covariance = np.polyfit(x, y, 1, w=1 / errors, cov="unscaled")
    if not 1 / _MOST_OVERSHOOT < slope < _MOST_OVERSHOOT or covariance[0, 0] > 0.15**2:
        return near, np.inf
    scatter = max(np.mean(((y - slope * x - offset) / errors) ** 2), 1)
    lever = np.array([-offset / slope, 1])
    return float(near + lever[0]), float(np.sqrt(scatter * lever @ covariance @ lever) / slope)


def _bounds(rows: np.ndarray, heights: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """A band that is clearly above the level puts it at least so far below, and the other way round."""
    sure = np.sign(heights) * np.maximum(np.abs(heights) - _CHANCE * errors, 0) / _MOST_OVERSHOOT
    limits = rows - sure
    return limits[sure < 0].max(initial=-np.inf), limits[sure > 0].min(initial=np.inf)
