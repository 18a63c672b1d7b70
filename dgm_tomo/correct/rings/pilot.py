"""Stripes measured where they are plainest: narrow ones in the mean view, broad ones in a small image.

Most of an object is flat, or like the next row, and the rings there are the stripes' alone. The image is
linear in them, so least squares finds them, with weights that leave out the object's edges.
"""

import math
from typing import Any

import numpy as np

from ...geometry.beams import beam_in_pixels
from ...geometry.coverage import Coverage, arc_of, smooth_rise
from ...geometry.setup import Setup
from ...kernels.counting import kth_size
from ...machine import compiled
from ...model.pilot import Bins, bin_places
from ...model.weighting import Ramp
from ...prepare import spectrum
from ...prepare.resampling import shift_views
from ...projectors import backends
from ..evidence import SECTORS
from .bands import high_pass, middle_mean, odd_part, stripes_in

_BINS = 128  # across the image, which has twice as many spokes, and at most that many views
_FLAT_SHARE = 0.4  # of the image, whose ripple is that of its flat parts
_CHANCE_SIGMAS = 7.0  # of an image's error, whose tails are heavy unless rows cancel the object
_RIDGE = 1e-5  # for the stripes that make no rings

Pair = tuple[np.ndarray, np.ndarray]


class RingPilot:
    """A scan's small filtered backprojection, with the rings that each cosine of the stripes makes in it.

    `across` is how far the axis stands from `center` in each view. An `offset` adds to that in one row.
    """

    def __init__(
        self,
        angles: np.ndarray,
        source: float,
        columns: int,
        center: float,
        across: np.ndarray,
        curved: bool = False,
    ):
        reach, turn = max(center + 0.5, columns - 0.5 - center), arc_of(angles, 2 * np.pi)
        order, count = np.argsort(turn.places), min(columns, round(_BINS * columns / reach / 2))
        ends = np.cumsum([0, *turn.shares()[order]])
        overlaps = np.diff(np.clip(SECTORS * ends / ends[-1] - np.arange(SECTORS)[:, None], 0, 1))
        self._sectors = overlaps[:, np.argsort(order)].astype(np.float32)
        self._bins = bins = Bins.band_limited(columns, center, count)
        self._center, self._across, self._arc = center, across, turn.length
        self._crossover = smooth_rise(2 - 2 * np.arange(columns) / count)  # the image's share of each cosine

        self.views = order[:: math.ceil(len(angles) / _BINS / 2)]
        beam = beam_in_pixels(angles[self.views], source, bins.width, curved)
        coverage = Coverage(beam, count, bins.center)
        self._weights = coverage.redundancy_weights(turn.closed).astype(np.float32)
        # On a full turn, a stripe and its opposite ray's can cancel. These are their sizes when they do.
        seen = np.broadcast_to(self._weights.sum(axis=0), count) / np.pi
        self._unseen = turn.closed * np.interp(range(columns), bin_places(columns, 0, count), 2 - seen)
        lack = turn.closed * round(coverage.reach - coverage.near_reach)
        self._margins = (lack, 0) if 2 * center < columns else (0, lack)
        self._radii = np.arange(0.5, coverage.reach / math.hypot(1, reach / source), dtype=np.float32)
        setup = Setup(beam, count + lack, bins.center + self._margins[0], 2 * len(self._radii) + 1)
        self._projector = backends.build(setup, "fourier", 1, 0)
        spokes = np.arange(2 * _BINS)[:, None] * np.pi / _BINS
        self._points = len(self._radii) + self._radii * np.array([np.sin(spokes), np.cos(spokes)])
        self._cosines = spectrum.from_cosines(np.eye(count, dtype=np.float32))
        images = (self._image(np.tile(c, (len(self.views), 1)), -across.mean()) for c in self._cosines)
        self._rings = np.stack(list(map(_by_sector, images)), axis=-1) / math.sqrt(bins.width)

    def look_at(self, sinogram: np.ndarray, offset: float) -> Pair:
        """The image (spokes, radii) of a row without gaps, and its mean view in each sector."""
        return self._image(self._bins.average(sinogram[self.views]), offset), self._sectors @ sinogram

    def _image(self, views: np.ndarray, offset: float) -> np.ndarray:
        from scipy.ndimage import map_coordinates

        if (shifts := (self._across[self.views] + offset) / self._bins.width).any():
            views = shift_views(views, shifts)
        views = np.pad(views * self._weights, ((0, 0), self._margins))
        views = spectrum.filtered(views, Ramp(views.shape[1], 2).response(views.shape[1]))
        return map_coordinates(self._projector.adjoint(views), self._points, order=1)

    def stripes(self, looks: list[Pair], offset: float, patterns: np.ndarray) -> Pair:
        """The stripes of `looks[0]`, and the spectrum of those that are missed.

        First come those in which it differs from the other rows, which lie next to it, and then the rest.
        """
        offset, rings, count = offset + self._across.mean(), self._rings, self._bins.count
        if offset:
            shifted = shift_views(self._cosines, np.full(count, offset / self._bins.width))
            rings = rings @ spectrum.cosines(shifted).T
        scale = float(np.abs(looks[0][1]).max()) or 1.0  # squares of any data then fit single precision
        looks, axis = [(image / scale, means / scale) for image, means in looks], self._center + offset
        (image, means), own = looks[0], np.zeros(len(self._crossover))
        if len(looks) > 1:  # without the extremes, what one row has alone stays out of the others
            around = [middle_mean(parts, len(looks) // 4) for parts in zip(*looks, strict=True)]
            own = self._fit((image - around[0], means - around[1]), rings, 0, axis, patterns[:0])[0]
            image, means = _less(image, rings, spectrum.cosines(own)[:count]), means - own.astype(np.float32)
        along = (np.roll(image, 1, axis=0) - np.roll(image, -1, axis=0)) * _BINS / (2 * np.pi * self._radii)
        image, rings = np.diff(image, axis=1), np.diff(rings, axis=1)
        rest, missed = self._fit((image, means), rings, along[:, 1:], axis, patterns)
        return scale * (own + rest), scale**2 * missed

    def _fit(self, look: Pair, rings: np.ndarray, slopes: Any, axis: float, patterns: np.ndarray) -> Pair:
        """As `stripes`, for `rings` that leave most of an image near zero. `slopes` mark more of the object.

        A free fit takes concentric walls for stripes too. So `stripes_in` judges it, and gives the next fits
        their prior.
        """
        (image, means), count, crossover = look, self._bins.count, self._crossover
        arcs = self._radii[-image.shape[1] :] * np.pi / SECTORS

        squared_slopes = slopes**2

        def weights_from(left: np.ndarray, spin: int = 0) -> np.ndarray:
            """Each pixel's weight, by the ripple around it in what some stripes have `left` of the image."""
            ripple = _smoothed(left**2 + squared_slopes)
            ripple = np.maximum(ripple, np.roll(ripple, spin, axis=0)) if spin else ripple
            flat = kth_size(ripple[::2], int(_FLAT_SHARE * ripple[::2].size)) + 1e-12
            return arcs / flat / (1 + ripple / flat) ** 2

        def normal_matrix(weights: np.ndarray) -> np.ndarray:
            weighted = (rings * np.sqrt(_by_sector(weights))[..., None]).reshape(-1, count)
            return (weighted.T @ weighted).astype(float)

        def pulls(weights: np.ndarray, left: np.ndarray) -> np.ndarray:
            """Each sector's pull away from the stripes that have `left` this of the image."""
            return (_by_sector(weights * left)[:, None] @ rings)[:, 0]

        def widened(cosines: np.ndarray) -> np.ndarray:
            spectra = np.zeros((len(cosines), len(crossover)), np.float32)
            spectra[:, :count] = cosines * crossover[:count]
            return spectrum.from_cosines(spectra)

        # Opposite pixels weigh the same here, or the fit would give a wall an odd part.
        normal = normal_matrix(weights := weights_from(image, spin=_BINS))
        normal += _RIDGE * np.trace(normal) / count * np.eye(count)
        free = np.linalg.solve(normal, pulls(weights, image).sum(axis=0))
        broad = widened(
            free + SECTORS * np.linalg.solve(normal, pulls(weights, _less(image, rings, free)).T).T
        )
        smooth = spectrum.filtered(means.astype(np.float32), crossover)
        broad += self._unseen * odd_part(smooth.mean(axis=0) - broad, axis)  # the object gives that none
        sigmas = _CHANCE_SIGMAS if np.ndim(slopes) else 0
        stripes, usual, missed = stripes_in(means - smooth + broad, axis, patterns, self._arc, sigmas)

        spread = np.sqrt(usual[:count] * high_pass(count, 2))
        left, change = _less(image, rings, spectrum.cosines(stripes)[:count]), np.zeros(count)
        for _ in range(2):
            weights = weights_from(_less(left, rings, change) if change.any() else left)
            normal = np.outer(spread, spread) * normal_matrix(weights) + np.eye(count)
            change = spread * np.linalg.solve(normal, spread * pulls(weights, left).sum(axis=0))
        return stripes + widened(change[None])[0], missed


def _less(image: np.ndarray, rings: np.ndarray, cosines: np.ndarray) -> np.ndarray:
    """The image less the rings of stripes with those cosines."""
    in_sectors = (rings.reshape(-1, len(cosines)) @ cosines.astype(np.float32)).reshape(SECTORS, 1, -1)
    return (image.reshape(SECTORS, -1, image.shape[1]) - in_sectors).reshape(image.shape)


def _by_sector(image: np.ndarray) -> np.ndarray:
    return np.einsum("skr->sr", image.reshape(SECTORS, -1, image.shape[1])) * np.float32(SECTORS / len(image))


@compiled(fastmath=True)
def _smoothed(image: np.ndarray) -> np.ndarray:
    """The means of 3 × 3 pixels. The spokes go round, and the radii end."""
    means, sums = np.empty_like(image), np.empty(image.shape[1] + 2, image.dtype)
    for k in range(len(image)):
        before, own, after, out = image[k - 1], image[k], image[(k + 1) % len(image)], means[k]
        for j in range(len(own)):
            sums[j + 1] = before[j] + own[j] + after[j]
        sums[0], sums[-1] = sums[1], sums[-2]
        for j in range(len(own)):
            out[j] = (sums[j] + sums[j + 1] + sums[j + 2]) * np.float32(1 / 9)
    return means
