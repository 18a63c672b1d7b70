"""The rotation centre, from the symmetry p(θ + π, c + s) = p(θ, c − s)."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import ducc0
import numpy as np

from ..errors import Notice, warn
from ..geometry.beams import Geometry, as_geometry
from ..geometry.coverage import arc_of, check_radians
from .air import contrast_of, shadow_columns
from .gaps import fill_gaps
from .object_rows import RowSummary, object_rows, row_bands
from .stacks import checked_stack, read_slice, sample_indices, slice_count

NO_CENTER = Notice(
    "no-center",
    "the rotation axis cannot be found, which takes 170 degrees of views of an object that stands out "
    "from the noise, so the middle column is used",
    "give the axis with --center (center=)",
)
_LEAST_ARC = np.radians(170)  # that shows the centre
_MOST_HARMONICS = 320  # of θ, in each of the even and the odd basis
_CLEAR_MIRROR = 4.0  # the two end views overrule the harmonics if they match this many times better elsewhere
_MOST_PAIRS = 360  # of opposite views that are compared


def find_center(sinograms: Any, angles: Any) -> float:
    """The rotation axis as a column index, from line integrals and their angles (radians) or geometry.

    Where the data cannot show it, warns and returns the middle column.
    """
    geometry = as_geometry(angles)
    sinograms = checked_stack(sinograms, len(geometry.angles))
    for notice in check_radians(geometry.angles):
        warn(notice)
    count = slice_count(sinograms)
    rows = object_rows(
        rows_to_sample(count, geometry),
        range(count),
        lambda rows: (RowSummary.of(row_bands(read_slice(sinograms, k)), geometry.angles) for k in rows),
        is_flat_corrected=True,
        near=geometry.middle_row_of(count) if geometry.has_central_fan else None,
    )
    samples = [fill_gaps(read_slice(sinograms, k)) for k in rows]
    center = typical_center(centers_of(samples, geometry), sinograms.shape[-1])
    if center is None:
        warn(NO_CENTER)
    return (sinograms.shape[-1] - 1) / 2 if center is None else center


def rows_to_sample(count: int, geometry: Geometry) -> list[int]:
    """The rows to sample first: spread over the stack, or in a cone near the middle row.

    Only there are a cone's rows like fan-beam scans.
    """
    if not geometry.has_central_fan:
        return sample_indices(count)
    middle_row = geometry.middle_row_of(count)
    near = np.flatnonzero(np.abs(np.arange(count) - np.clip(middle_row, 0, count - 1)) <= max(2, count / 20))
    return [int(near[k]) for k in sample_indices(len(near))]


def centers_of(
    samples: list[np.ndarray], geometry: Geometry, map_: Callable[..., Iterable[Any]] = map
) -> list[float | None]:
    """The centre that each sinogram shows, or None for one that does not."""
    return list(map_(functools.partial(_center_of, geometry=geometry), samples))


def typical_center(centers: Sequence[float | None], columns: int) -> float | None:
    """The median of the centres that were found, or the middle column if within 0.1 of it.

    None if none was.
    """
    if not (found := [center for center in centers if center is not None]):
        return None
    center, middle = round(float(np.median(found)), 2), (columns - 1) / 2
    return middle if abs(center - middle) < 0.1 else center


def _center_of(sinogram: np.ndarray, geometry: Geometry) -> float | None:
    """One sinogram's centre, or None. A fan is first rebinned to parallel rays."""
    arc, contrast = arc_of(geometry.angles, 2 * np.pi), contrast_of(sinogram)
    if not contrast or arc.directions < 6:
        return None
    order = np.argsort(arc.places, kind="stable")
    views, places = sinogram[order] / np.float32(contrast), arc.places[order]
    if geometry.source_in_voxels == math.inf:
        return _parallel_center(views, places, arc.step)
    assumed = (sinogram.shape[1] - 1) / 2
    for _ in range(3):  # the rebinning depends on the centre, but weakly
        fan_angles = geometry.fan_angles(np.arange(sinogram.shape[1]) - assumed)
        inside = np.full(len(places), True)
        if not arc.closed:
            inside = (places + fan_angles[0] > -arc.step) & (places + fan_angles[-1] < places[-1] + arc.step)
        rebinned = interpolate_views(views, places, places[inside, None] + fan_angles, arc.closed)
        center = _parallel_center(rebinned, places[inside], arc.step) if inside.any() else None
        if center is None or abs(center - assumed) < 0.5:
            break
        assumed = center
    return center


def interpolate_views(views: np.ndarray, places: np.ndarray, wanted: np.ndarray, closed: bool) -> np.ndarray:
    """The sinogram interpolated from the rising angles `places` to the angles `wanted`.

    `wanted` has a row for each new view, and broadcasts over columns. A `closed` arc wraps round.
    """
    if closed:
        places, wanted = (
            np.append(places, places[0] + 2 * np.pi),
            places[0] + (wanted - places[0]) % (2 * np.pi),
        )
    position = np.interp(wanted, places, np.arange(len(places)))
    rows = position.astype(int)
    share, views = (position - rows).astype(views.dtype), np.concatenate([views, views[:2]])
    if rows.shape[1] == 1:
        before, after = views[rows[:, 0]], views[rows[:, 0] + 1]
    else:
        flat = rows * views.shape[1] + np.arange(views.shape[1])
        before, after = views.take(flat), views[1:].take(flat)
    return before + share * (after - before)


def _parallel_center(views: np.ndarray, places: np.ndarray, step: float) -> float | None:
    """The centre of parallel views at the rising angles `places`, or None.

    Well over half a turn has opposite views to compare. Less is judged by its harmonics.
    """
    span = places[-1] - places[0]
    if span + step < _LEAST_ARC:
        return None
    paired = np.flatnonzero(places + np.pi <= places[-1] + 1e-6)
    if span > 1.4 * np.pi and len(paired) > 1:
        paired = paired[:: len(paired) // _MOST_PAIRS + 1]
        return _center_by_mirroring(
            views[paired], interpolate_views(views, places, places[paired, None] + np.pi, False)
        )
    center = _center_by_harmonics(views, places - places[0])
    if center is None:
        return None
    # The harmonics can miss an axis near an edge, as most of each view then has no mirror image.
    opposite = int(np.argmin(np.abs(places - places[0] - np.pi)))
    misfit, best = _mirror_misfits(*_smoothed_pair(views[:1], views[opposite : opposite + 1]))
    if _CLEAR_MIRROR * misfit[best] < min(misfit[max(round(2 * center) - 2, 0) :][:5].min(), 1):
        return _center_by_harmonics(views, places - places[0], near=best / 2)
    return center


def _center_by_mirroring(views: np.ndarray, opposite: np.ndarray) -> float | None:
    """The axis about which opposite views correlate best where they overlap."""
    a, b = _smoothed_pair(views, opposite)
    misfit, best = _mirror_misfits(a, b)
    return _refine_mirror_axis(a, b, best, parabola_vertex(misfit, best)) / 2 if misfit[best] < 0.7 else None


def _smoothed_pair(views: np.ndarray, opposite: np.ndarray) -> list[np.ndarray]:
    from scipy.ndimage import gaussian_filter1d

    return [gaussian_filter1d(v - views.mean(dtype=float), 1.0, axis=1) for v in (views, opposite)]


def _mirror_misfits(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, int]:
    """How unlike the views `a` and the mirrored `b` are for an axis at each k/2, and the best k."""
    n = a.shape[1]

    def overlap_mean(values: np.ndarray) -> np.ndarray:
        return np.convolve(values.mean(axis=0), np.ones(n)) / width

    width = np.convolve(np.ones(n), np.ones(n))
    spectrum = np.mean(np.fft.rfft(a, 2 * n) * np.fft.rfft(b, 2 * n), axis=0)
    power = overlap_mean(a * a + b * b)
    variance = power - overlap_mean(a + b) ** 2 / 2
    # The floor keeps featureless overlaps, which match anything, from winning.
    floor = 1e-3 * variance.max()
    misfit = (power - 2 * np.fft.irfft(spectrum, 2 * n)[:-1] / width + floor) / (variance + floor)
    margin = max(6, n // 25)
    return misfit, margin + int(np.argmin(misfit[margin:-margin])) if 2 * margin < len(misfit) else n - 1


def _refine_mirror_axis(views: np.ndarray, opposite: np.ndarray, best: int, otherwise: float) -> float:
    """Twice the axis near `best`: where the difference of mirrored views is unrelated to their slope.

    Noise pulls the least misfit towards a wider overlap, but does not move this point.
    """
    n = views.shape[1]
    candidates = np.arange(max(best - 4, 2), min(best + 5, 2 * n - 3))

    def correlation(k: int) -> float:
        overlap = slice(max(0, k - n + 1), min(k + 1, n))
        a, b = views[:, overlap], np.ascontiguousarray(opposite[:, overlap][:, ::-1])
        products = np.einsum("vc,vc->c", a - b, np.gradient(a + b, axis=1))
        return float(products @ np.minimum(4 * np.hanning(len(products)), 1))

    correlations = np.array([correlation(k) for k in candidates])
    crossings = np.flatnonzero(correlations[:-1] * correlations[1:] < 0)
    roots = candidates[crossings] - correlations[crossings] / np.diff(correlations)[crossings]
    return float(min(roots, key=lambda root: abs(root - best), default=otherwise))


def _center_by_harmonics(views: np.ndarray, places: np.ndarray, near: float | None = None) -> float | None:
    """The axis for which half a turn and its mirror image join into one band-limited full turn.

    Transformed along the detector and referred to the axis, a sinogram's real part holds only even
    harmonics of θ and its imaginary part only odd ones, up to order ωR for an object of radius R.
    Cut-off views take a few rounds, which begin `near` some column if that is given.
    """
    n = views.shape[1]
    extent = shadow_columns(views)
    cut = extent is not None and (extent[0] == 0 or extent[1] == n - 1)
    bases = _harmonic_bases(places.tobytes())
    omega = np.pi * np.arange(1, n) / n
    needed = omega * n * (0.65 if cut else 0.5)
    # Orders above ωR die out over a width of about (ωR)^⅓, as Bessel functions do.
    needed = (needed + 2 * np.cbrt(needed) + 2).astype(int)
    omega = omega[needed < bases[0].shape[1]]
    if not len(omega):
        return None
    kept = np.arange(bases[0].shape[1])[:, None] <= needed[: len(omega)]
    slopes, center = np.diff(views, axis=1), (n - 1) / 2  # slopes do not see an offset or flicker
    window = np.ones(n - 1) if near is None or not cut else _symmetric_window(n, near)
    padded = np.zeros((len(views), 2 * n), views.dtype)
    for _ in range(4 if cut else 1):
        np.multiply(slopes, window, out=padded[:, : n - 1])
        spectra = ducc0.fft.r2c(padded, axes=(1,))[:, 1 : len(omega) + 1] / (np.exp(1j * omega) - 1)
        even, odd = (kept * (basis.T @ spectra.view(float)).view(complex) for basis in bases)
        swing = np.sum(odd**2 - even**2, axis=0)  # the part of the misfit that depends on the axis
        power = np.sum(np.abs(spectra) ** 2, axis=0)
        least = power - (np.sum(np.abs(even) ** 2 + np.abs(odd) ** 2, axis=0) + np.abs(swing)) / 2
        # What no axis can explain is noise: trust each frequency by its inverse.
        noise = np.maximum(least, 1e-9 * power.max()) / (len(views) - kept.sum(axis=0))
        taper = np.cos(np.pi / 2 * np.arange(len(omega)) / len(omega)) ** 2
        misfit = np.fft.irfft(np.append(0, taper * swing / noise), 16 * n)  # on a grid of 1/16 column
        center = parabola_vertex(misfit, 16 + int(np.argmin(misfit[16:-32]))) / 16
        window = _symmetric_window(n, center)
    return center


def _symmetric_window(columns: int, center: float) -> np.ndarray:
    """Weights for the slopes between columns. Cut-off views are symmetric only as far as the nearer edge."""
    distance = np.abs(np.arange(columns - 1) + 0.5 - center) / min(center, columns - 1 - center)
    return np.sin(np.pi / 2 * np.clip(4 * (1 - distance), 0, 1)) ** 2


@functools.lru_cache(maxsize=2)
def _harmonic_bases(packed_places: bytes) -> list[np.ndarray]:
    """Orthonormal bases of the even and the odd harmonics, in rising order."""
    places = np.frombuffer(packed_places)
    directions = arc_of(places, np.pi).directions
    index = np.arange(min(int(0.8 * directions), _MOST_HARMONICS))
    orders = index + index % 2, index + 1 - index % 2
    return [np.linalg.qr(np.cos(np.outer(places, m) - np.pi / 2 * (index % 2) * (m > 0)))[0] for m in orders]


def parabola_vertex(values: np.ndarray, k: int) -> float:
    """The fractional index of the vertex of the parabola through the minimum at `k` and its neighbours."""
    before, at, after = values[k - 1 : k + 2]
    curvature = before - 2 * at + after
    return k + float(np.clip((before - after) / (2 * curvature), -0.5, 0.5)) if curvature > 0 else k
