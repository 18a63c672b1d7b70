"""The correction `rings`: whether sinograms have stripes, told without solving for them."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...geometry.beams import Geometry
from ...prepare import spectrum
from ...prepare.air import pixel_noise
from ...prepare.gaps import filled
from ...prepare.phase import noise_gain
from ..fault import Fault
from ..rows import Row, Rows
from ..sampled import SampledRows
from .removal import erratic_columns, mirrored, without_stripes

_FAINT, _STRONG = 0.08, 0.42  # times the noise: stripes that are worth mending, and those worth a warning
_INVISIBLE = 0.001  # of the contrast
_BEYOND_FLATS = 1.3  # their own noise makes stripes in every scan, which are no fault

_ORDERS = 4  # of the slow changes from view to view with which the mean view is compared
_BANDS = (0.7, 0.4), (1.4, 0.06)  # a blur in pixels, and the share of white stripes' power that it removes
# A round object off the axis gives the mean view far more than any order, and the second most of those.
_ORDER_WEIGHTS = np.array([(0.25, 0.5, 0.25, 0.25), (0.2, 1.6, 0.2, 0.2)])
_LONE = 8.0  # standard deviations
_BINS, _STEPS = 96, 16
_PILOTS_OWN = 0.0035  # of the contrast: what its own errors can pass for
_USEFUL = 0.25  # the share of white stripes' power that reaches an image


@dataclass(frozen=True)
class Rings(Fault):
    name, unit = "rings", "% of the contrast"
    other_remedy = ", or --remove-stripes"

    strong: bool
    center: float
    across: tuple[float, ...]  # where the axis stands in each view of row 0, from `center`
    slope: float  # of that, from row to row

    @classmethod
    def find(cls, sample: SampledRows) -> Self | None:
        if not sample.allows_pilots:
            return None

        def offsets(row: int) -> np.ndarray:
            return sum((fault.offsets(row) for fault in sample.faults), np.zeros(sample.shape[1]))

        # Stripes stay with the detector, however the object moves.
        unmoved = sample.with_faults(*(fault for fault in sample.faults if fault.in_frames))
        angles, flats = sample.geometry.angles, sample.fields.flat_count if sample.fields else 0
        rows = [
            (unmoved.sinograms[row], sample.center + offsets(row).mean()) for row in sample.informative_rows
        ]
        gain = noise_gain(sample.origin.smoothing)
        noise = gain * float(np.median([pixel_noise(sinogram) for sinogram, _ in rows]))
        in_flats = gain * _noise_in_air(unmoved.samples[sample.richest]) / np.sqrt(flats) if flats else 0.0
        narrow = Narrow(rows, angles, sample.scan.coverage.missing)
        broad = broad_level(sample, in_flats or _STRONG * noise)
        least = max(_STRONG * noise, _INVISIBLE * sample.contrast)
        strong = broad > least or narrow.exceed(least)
        faint = max(_FAINT * noise, _INVISIBLE * sample.contrast / 2, _BEYOND_FLATS * in_flats)
        chosen = sample.options.corrections
        is_named, is_wanted = "rings" in chosen.named, "rings" in chosen.wanted
        if not (strong or is_named or (is_wanted and (broad > faint or narrow.exceed(faint)))):
            return None
        across, slope = tuple(offsets(0).tolist()), float(np.mean(offsets(1) - offsets(0)))
        found = cls(0.0, bool(strong), sample.center, across, slope)
        sinogram = unmoved.sinograms[sample.richest]
        change = found._without_stripes(sinogram, sample.geometry, sample.richest) - sinogram
        size, deepest = change.std() / sample.contrast, np.abs(change).max() / sample.contrast
        is_visible = size > _INVISIBLE or deepest > 10 * _INVISIBLE
        return dataclasses.replace(found, size=float(100 * size)) if is_visible or is_named else None

    def in_words(self) -> str:
        return f"rings, from stripes of {self.size:.2g}% of the object's contrast"

    @property
    def harms(self) -> bool:
        return self.strong

    def mended(self, rows: Rows, index: int) -> Row:
        row = rows.at(index)
        return row.with_values(self._without_stripes(row.values, rows.geometry, index))

    def _without_stripes(self, values: np.ndarray, geometry: Geometry, index: int) -> np.ndarray:
        offsets = np.array(self.across) + self.slope * index
        return without_stripes(values, geometry.angles, geometry.source_in_voxels, self.center, offsets)


def _noise_in_air(row: Row) -> float:
    """Counting noise grows as the root of the light that is missing."""
    views = filled(row.values[:: len(row.values) // 64 + 1])
    return pixel_noise(np.exp(-np.clip(views, -2, 20) / 2)) * 2


class Narrow:
    """The mean view's difference from its mirror image, beside what the object could give.

    An object gives as much to the views' slow changes as to their mean, unless it is concentric.
    """

    def __init__(self, rows: list[tuple[np.ndarray, float]], angles: np.ndarray, missing: float) -> None:
        """`rows` are sinograms with their axes. An object changes less if directions are `missing`."""
        ranks = (np.argsort(np.argsort(angles)) + 0.5) / len(angles)
        waves = np.cos(np.pi * np.outer(np.arange(_ORDERS + 1), ranks)) * np.sqrt(2) / len(angles)
        waves[0] = 1 / len(angles)
        by_row = [_bands((waves.astype(np.float32) @ views).astype(float), axis) for views, axis in rows]
        self._bands = [np.concatenate(parts, axis=1) for parts in zip(*by_row, strict=True)]
        for _, possible in self._bands:
            possible /= max(1 - missing, 0.01) ** 3
        self._is_erratic = missing < 0.25 and any(erratic_columns(*row).any() for row in rows)

    def exceed(self, least: float) -> bool:
        """Many stripes, or one that stands out."""
        for (width, share), (seen, possible) in zip(_BANDS, self._bands, strict=True):
            if len(ratios := seen / (possible + share * least**2)):
                chance = 0.8 * (1 + 0.4 * (width > 1)) + 3 * np.sqrt(8 * width / len(ratios))
                if np.minimum(ratios, 12).mean() > chance or ratios.max() > _LONE**2 * (1 + 3 * (width > 1)):
                    return True
        return self._is_erratic


def _bands(profiles: np.ndarray, axis: float) -> list[np.ndarray]:
    from scipy.ndimage import gaussian_filter1d

    found = []
    for (width, _), weights in zip(_BANDS, _ORDER_WEIGHTS, strict=True):
        band = profiles - (profiles := gaussian_filter1d(profiles, width, axis=1, mode="nearest"))
        opposite = mirrored(band, axis)
        seen = ~np.isnan(opposite[0])
        odd, even = (band - opposite)[:, seen] ** 2 / 2, (band + opposite)[0, seen] ** 2 / 2
        concentric = np.maximum(gaussian_filter1d(even - 3 * odd[0], 2 * width), 0)
        found.append(np.stack([odd[0], gaussian_filter1d(weights @ odd[1:], 2 * width) + concentric / 4]))
    return found


def broad_level(sample: SampledRows, harmless: float) -> float:
    """The level of white stripes that would do as much harm as the broad ones in a pilot's residual.

    No object has a stripe on one side of the axis in one view, and none on the other half a turn later.
    `harmless` is a level of white stripes that is expected anyway.
    """
    is_starved = any(row.ray_weights is not None for row in sample.samples.values())
    if sample.scan.coverage.missing > 0.02 or is_starved:
        return 0.0
    pilot, (_, views, columns) = sample.quick_pilot(_BINS), sample.shape

    axis, ray_weights = -pilot.places[0] / pilot.bins.width, pilot.ray_weights.mean(axis=0)
    both_sides = np.clip(np.nan_to_num(mirrored(ray_weights, axis)), 0, ray_weights) ** 2
    steps = _STEPS * (1 if ray_weights.min() == 1 else 3)  # rays of little weight are slow to be fitted

    def lopsided(values: np.ndarray) -> np.ndarray:
        mean = (pilot.fitted(values, steps)[1] * (pilot.ray_weights > 0)).mean(axis=0)
        return np.nan_to_num(mean - mirrored(mean, axis)) * both_sides / 2

    def left(sinograms: list[np.ndarray], recentred: bool = False) -> np.ndarray:
        profiles = []
        for values in map(pilot.binned, sinograms):
            profile = lopsided(values)
            if recentred:  # a centre that is a hair off leaves such a profile too
                slip = lopsided(np.gradient(values, axis=1))
                profile -= slip * (profile @ slip) / (slip @ slip + 1e-30)
            profiles.append(profile)
        return np.add.reduceat(spectrum.power(np.array(profiles)), edges)[:-1] + 1e-30

    edges = [edge for edge in (5, 10, 20, 40) if edge < 0.7 * pilot.bins.count]
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (2, 1, columns))
    white = left([np.broadcast_to(spectrum.from_cosines(pattern), (views, columns)) for pattern in signs])
    rows = sorted(sample.levelled, key=sample.contrasts.__getitem__)[-2:]
    seen = left([sample.levelled[row] for row in rows], recentred=True)
    noise = pixel_noise(sample.levelled[sample.richest])
    # The pilot leaves a share of a stripe, and the root of that share of the noise in the mean view.
    whole = np.diff(edges) * pilot.bins.count / columns / 2
    chance = harmless**2 * white + noise**2 / len(pilot.angles) * np.sqrt(white * whole)
    excess = np.maximum(seen - chance * (1.5 + 5 / np.sqrt(np.diff(edges) * len(rows) / 4)), 0) / white
    level = float(np.sqrt(excess @ np.diff(np.square(edges)) / _USEFUL) / columns)
    aliasing = max(1, pilot.bins.count / sample.scan.coverage.directions.directions) ** 1.5
    return level * (level > _PILOTS_OWN * aliasing * sample.contrast)
