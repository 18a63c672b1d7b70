"""The correction `rings`: whether the sinograms have stripes. `removal` takes them out."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...geometry.beams import Geometry
from ...prepare import spectrum
from ...prepare.air import pixel_noise
from ...prepare.gaps import fill_gaps
from ...prepare.phase import noise_gain
from ..fault import Fault
from ..rows import Row, Rows
from ..sampled import SampledRows
from .removal import erratic_columns, mirror_profile, without_stripes

_FAINT_SIGMAS, _STRONG_SIGMAS = 0.08, 0.42  # stripes worth mending, and worth a warning, over the noise
_INVISIBLE_SHARE = 0.001  # of the contrast
_FLAT_NOISE_MARGIN = 1.3  # times the flats' own noise, whose stripes are in every scan and no fault

_COSINE_ORDERS = 4  # of the slow changes from view to view with which the mean view is compared
_BANDS = (0.7, 0.4), (1.4, 0.06)  # a blur in pixels, and the share of white stripes' power that it removes
# A round object off the axis gives the mean view far more than any order, and the second most of those.
_ORDER_WEIGHTS = np.array([(0.25, 0.5, 0.25, 0.25), (0.2, 1.6, 0.2, 0.2)])
_LONE_STRIPE_SIGMAS = 8.0  # standard deviations, for one stripe to count alone
_PILOT_BINS, _PILOT_STEPS = 96, 16  # of the pilot that shows broad stripes
_PILOT_ERROR_SHARE = 0.0035  # of the contrast: the stripes that the pilot's own errors can pass for
_IMAGED_POWER_SHARE = 0.25  # the share of white stripes' power that reaches an image


@dataclass(frozen=True)
class Rings(Fault):
    """Stripes in the sinograms, which are estimated and subtracted in each row."""

    name, unit = "rings", "% of the contrast"
    other_remedy = ", or --remove-stripes"

    strong: bool  # whether they are worth a warning
    center: float
    across: tuple[float, ...]  # where the axis stands in each view of row 0, from `center`
    slope: float  # of that, from row to row

    @classmethod
    def find(cls, sampled: SampledRows) -> Self | None:
        """The rings, if the stripes are strong, or faint but wanted, or the user named this correction.

        The tests need no removal. Only the size comes from one, in the richest row.
        """
        if not sampled.allows_pilots:
            return None

        def offsets(row: int) -> np.ndarray:
            return sum((fault.offsets(row) for fault in sampled.faults), np.zeros(sampled.shape[1]))

        # Stripes stay with the detector, however the object moves.
        unmoved = sampled.with_faults(*(fault for fault in sampled.faults if fault.in_frames))
        angles = sampled.geometry.angles
        flat_count = sampled.robust_fields.flat_count if sampled.robust_fields else 0
        rows = [
            (unmoved.sinograms[row], sampled.center + offsets(row).mean()) for row in sampled.informative_rows
        ]
        gain = noise_gain(sampled.origin.phase_filter_length)
        noise = gain * float(np.median([pixel_noise(sinogram) for sinogram, _ in rows]))
        flat_noise = (
            gain * _noise_in_air(unmoved.by_index[sampled.richest_row]) / np.sqrt(flat_count)
            if flat_count
            else 0.0
        )
        narrow = _NarrowStripes(rows, angles, sampled.scan.coverage.missing_share)
        broad = _broad_stripe_amplitude(sampled, flat_noise or _STRONG_SIGMAS * noise)
        strong_limit = max(_STRONG_SIGMAS * noise, _INVISIBLE_SHARE * sampled.contrast)
        strong = broad > strong_limit or narrow.exceed(strong_limit)
        faint_limit = max(
            _FAINT_SIGMAS * noise, _INVISIBLE_SHARE * sampled.contrast / 2, _FLAT_NOISE_MARGIN * flat_noise
        )
        chosen = sampled.options.corrections
        is_named, is_wanted = "rings" in chosen.named, "rings" in chosen.wanted
        if not (strong or is_named or (is_wanted and (broad > faint_limit or narrow.exceed(faint_limit)))):
            return None
        across, slope = tuple(offsets(0).tolist()), float(np.mean(offsets(1) - offsets(0)))
        found = cls(size=0.0, strong=bool(strong), center=sampled.center, across=across, slope=slope)
        sinogram = unmoved.sinograms[sampled.richest_row]
        change = found._without_stripes(sinogram, sampled.geometry, sampled.richest_row) - sinogram
        size, deepest = change.std() / sampled.contrast, np.abs(change).max() / sampled.contrast
        is_visible = size > _INVISIBLE_SHARE or deepest > 10 * _INVISIBLE_SHARE
        return dataclasses.replace(found, size=float(100 * size)) if is_visible or is_named else None

    def in_words(self) -> str:
        return f"rings, from stripes of {self.size:.2g}% of the object's contrast"

    @property
    def harms(self) -> bool:
        return self.strong

    def mend_row(self, rows: Rows, index: int) -> Row:
        row = rows.at(index)
        return row.with_values(self._without_stripes(row.values, rows.geometry, index))

    def _without_stripes(self, values: np.ndarray, geometry: Geometry, index: int) -> np.ndarray:
        """The values of row `index` less their stripes, allowing for where the axis stands in that row."""
        offsets = np.array(self.across) + self.slope * index
        return without_stripes(
            values,
            geometry.angles,
            source_distance=geometry.source_in_voxels,
            center=self.center,
            offsets=offsets,
        )


def _noise_in_air(row: Row) -> float:
    """The standard deviation of a line integral in air, estimated from all of the row's rays.

    Counting noise in y grows as exp(y/2), so 2·exp(−y/2) has the air's noise everywhere.
    """
    views = fill_gaps(row.values[:: len(row.values) // 64 + 1])
    return pixel_noise(np.exp(-np.clip(views, -2, 20) / 2)) * 2


class _NarrowStripes:
    """A test for narrow stripes: the mean view's difference from its mirror image about the axis.

    That is compared with what the object could give. An object gives as much to the views' slow changes as to
    their mean, unless it is concentric.
    """

    def __init__(self, rows: list[tuple[np.ndarray, float]], angles: np.ndarray, missing: float) -> None:
        """`rows` are sinograms with their axes. An object changes less if directions are `missing`."""
        ranks = (np.argsort(np.argsort(angles)) + 0.5) / len(angles)
        waves = np.cos(np.pi * np.outer(np.arange(_COSINE_ORDERS + 1), ranks)) * np.sqrt(2) / len(angles)
        waves[0] = 1 / len(angles)
        by_row = [
            _asymmetry_by_band((waves.astype(np.float32) @ views).astype(float), axis) for views, axis in rows
        ]
        self._powers = [np.concatenate(parts, axis=1) for parts in zip(*by_row, strict=True)]
        for _, possible in self._powers:
            possible /= max(1 - missing, 0.01) ** 3
        self._is_erratic = missing < 0.25 and any(erratic_columns(*row).any() for row in rows)

    def exceed(self, amplitude: float) -> bool:
        """Whether there are many stripes above that amplitude, one far above, or an erratic pixel."""
        for (width, share), (seen, possible) in zip(_BANDS, self._powers, strict=True):
            if len(ratios := seen / (possible + share * amplitude**2)):
                chance = 0.8 * (1 + 0.4 * (width > 1)) + 3 * np.sqrt(8 * width / len(ratios))
                if np.minimum(ratios, 12).mean() > chance or ratios.max() > _LONE_STRIPE_SIGMAS**2 * (
                    1 + 3 * (width > 1)
                ):
                    return True
        return self._is_erratic


def _asymmetry_by_band(profiles: np.ndarray, axis: float) -> list[np.ndarray]:
    """For each band of `_BANDS`, the mean view's asymmetric power and what the object could give of it.

    `profiles` are the mean view and then its slow changes. Each result is (2, columns with a mirror image).
    """
    from scipy.ndimage import gaussian_filter1d

    found = []
    for (width, _), weights in zip(_BANDS, _ORDER_WEIGHTS, strict=True):
        band = profiles - (profiles := gaussian_filter1d(profiles, width, axis=1, mode="nearest"))
        opposite = mirror_profile(band, axis)
        seen = ~np.isnan(opposite[0])
        odd, even = (band - opposite)[:, seen] ** 2 / 2, (band + opposite)[0, seen] ** 2 / 2
        concentric = np.maximum(gaussian_filter1d(even - 3 * odd[0], 2 * width), 0)
        found.append(np.stack([odd[0], gaussian_filter1d(weights @ odd[1:], 2 * width) + concentric / 4]))
    return found


def _broad_stripe_amplitude(sampled: SampledRows, harmless: float) -> float:
    """The amplitude of white stripes that would do as much harm as the broad ones in a pilot's residual.

    No object has a stripe on one side of the axis in one view, and none on the other half a turn later.
    `harmless` is an amplitude of white stripes that is expected anyway.
    """
    is_starved = any(row.ray_weights is not None for row in sampled.by_index.values())
    if sampled.scan.coverage.missing_share > 0.02 or is_starved:
        return 0.0
    pilot, (_, view_count, columns) = sampled.quick_pilot(_PILOT_BINS), sampled.shape

    axis, ray_weights = -pilot.places[0] / pilot.bins.width, pilot.ray_weights.mean(axis=0)
    both_sides = np.clip(np.nan_to_num(mirror_profile(ray_weights, axis)), 0, ray_weights) ** 2
    steps = _PILOT_STEPS * (1 if ray_weights.min() == 1 else 3)  # rays of little weight are slow to be fitted

    def asymmetric_residual(values: np.ndarray) -> np.ndarray:
        """The part of the mean residual that is odd about the axis."""
        mean = (pilot.fitted(values, steps)[1] * (pilot.ray_weights > 0)).mean(axis=0)
        return np.nan_to_num(mean - mirror_profile(mean, axis)) * both_sides / 2

    def asymmetric_power(sinograms: list[np.ndarray], recentred: bool = False) -> np.ndarray:
        """The power of that part, in the bands of frequency between `edges`."""
        profiles = []
        for values in map(pilot.binned, sinograms):
            profile = asymmetric_residual(values)
            if recentred:  # a centre that is a hair off leaves such a profile too
                slip = asymmetric_residual(np.gradient(values, axis=1))
                profile -= slip * (profile @ slip) / (slip @ slip + 1e-30)
            profiles.append(profile)
        return np.add.reduceat(spectrum.power(np.array(profiles)), edges)[:-1] + 1e-30

    edges = [edge for edge in (5, 10, 20, 40) if edge < 0.7 * pilot.bins.count]
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (2, 1, columns))
    white = asymmetric_power(
        [np.broadcast_to(spectrum.from_cosines(pattern), (view_count, columns)) for pattern in signs]
    )
    rows = sorted(sampled.pilot_sinograms, key=sampled.contrasts.__getitem__)[-2:]
    seen = asymmetric_power([sampled.pilot_sinograms[row] for row in rows], recentred=True)
    noise = pixel_noise(sampled.pilot_sinograms[sampled.richest_row])
    # The pilot leaves a share of a stripe, and the root of that share of the noise in the mean view.
    whole = np.diff(edges) * pilot.bins.count / columns / 2
    chance = harmless**2 * white + noise**2 / len(pilot.angles) * np.sqrt(white * whole)
    excess = np.maximum(seen - chance * (1.5 + 5 / np.sqrt(np.diff(edges) * len(rows) / 4)), 0) / white
    amplitude = float(np.sqrt(excess @ np.diff(np.square(edges)) / _IMAGED_POWER_SHARE) / columns)
    aliasing = max(1, pilot.bins.count / sampled.scan.coverage.directions.directions) ** 1.5
    return amplitude * (amplitude > _PILOT_ERROR_SHARE * aliasing * sampled.contrast)
