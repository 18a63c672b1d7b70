"""Rays beyond the detector's range: saturated pixels, and rays that are left with next to no photons."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...errors import Notice
from ...model.weighting import fit_noise_model
from ...prepare.air import band_means
from ...prepare.counts import is_saturated
from ...prepare.gaps import fill_gaps
from ..fault import Fault
from ..rows import Row, Rows
from ..sampled import SampledRows

_AIR_LINE_INTEGRAL = 0.02  # up to which a saturated ray is taken at its word
_SATURATED_FLATS = Notice(
    "saturated-flats",
    "the flats are saturated too, so the open beam is unknown: thin parts are lost and all values are too "
    "low",
    "Take flats with a shorter exposure, and scale them up",
)

_STARVED_PHOTONS = 5.0  # a ray with fewer is starved
_STARVED_WEIGHT = 1 / 150  # of the usual ray weight; less slows the iteration, and leaves more streaks
_NOISELESS_PHOTONS = 1e12  # stands for data that show no noise
_MIN_STARVED_SHARE = 0.001  # of all rays
_MIN_PHOTON_RATIO = 20.0  # the usual ray's over a starved one's: a low dose throughout is no fault


@dataclass(frozen=True)
class Saturation(Fault):
    """Pixels at the top of the detector's range, which are left out."""

    name, unit, treatment, in_frames = "starvation", "% of pixels", "left out", True

    top: float  # the count at which pixels saturate
    in_flats: bool  # whether the flats are saturated too

    @classmethod
    def find(cls, sampled: SampledRows) -> Self | None:
        """The saturation, if the counts pile up at the end of a converter's range."""
        rows = [(row, row.counts) for row in sampled.by_index.values() if row.counts is not None]
        top = float(max((np.nanmax(counts, initial=0) for _, counts in rows), default=0))
        if not is_saturated(np.array(top)):
            return None
        at_top = sum(np.count_nonzero(counts == top) for _, counts in rows)
        # An image that was merely scaled to its type has no pile of values there.
        step = 16 if top in (65520, 65532) else 1
        below = sum(np.count_nonzero((counts < top) & (counts >= top - 3 * step)) for _, counts in rows)
        if at_top <= below + 2:
            return None
        saturated_values = np.concatenate([row.values[counts == top] for row, counts in rows])
        in_flats = bool(np.mean(np.abs(saturated_values) < _AIR_LINE_INTEGRAL) > 0.9)
        has_flats = any(row.open_beam is not None for row, _ in rows)
        if in_flats and not has_flats:  # an image whose air was made white
            return None
        return cls(100 * at_top / sum(counts.size for _, counts in rows), top, in_flats)

    def in_words(self) -> str:
        return f"{self.size:.2g}% of the pixels are saturated, at {self.top:.0f}"

    def mend_row(self, rows: Rows, index: int) -> Row:
        row = rows.at(index)
        assert row.counts is not None
        return row.without(
            is_saturated(row.counts, self.top) & (np.abs(row.values) > _AIR_LINE_INTEGRAL * self.in_flats)
        )

    def notices(self) -> list[Notice]:
        return [_SATURATED_FLATS] if self.in_flats else []


@dataclass(frozen=True)
class Starvation(Fault):
    """Rays with next to no photons, as behind metal, which are given little weight."""

    name, unit, treatment, in_frames = "starvation", "% of rays", "weighted down", True

    photons: float  # where the line integral is 0

    @classmethod
    def find(cls, sampled: SampledRows) -> Self | None:
        """The starvation, if enough rays have few photons and the usual ray has far more."""
        bands = [band_means(sinogram) for sinogram in sampled.sinograms.values()]
        if not np.log(_MIN_PHOTON_RATIO) < np.ptp(bands) < 20:
            return None
        rows = [row.values[:: len(row.values) // 256 + 1] for row in sampled.by_index.values()]
        photons = _estimate_photons(np.concatenate(rows))
        counts = np.concatenate([photons * _blur_columns(_transmission(values)) for values in rows])
        share = float(np.mean(counts < _STARVED_PHOTONS))
        if share < _MIN_STARVED_SHARE or np.percentile(counts, 90) < _MIN_PHOTON_RATIO * _STARVED_PHOTONS:
            return None
        return cls(100 * share, photons)

    def in_words(self) -> str:
        return f"{self.size:.2g}% of the rays are starved, with under {_STARVED_PHOTONS:.0f} photons"

    def mend_row(self, rows: Rows, index: int) -> Row:
        row = rows.at(index)
        counts = self.photons * _transmission(row.values)
        if not (starved := _blur_columns(counts) < _STARVED_PHOTONS).any():
            return row
        # A ray without a photon has no logarithm, but is no gap: it says that the object is dense there.
        floored_counts = np.maximum(np.where(np.isnan(row.values), 0, counts), 0.5)
        row = row.with_values(np.where(starved, np.log(self.photons / floored_counts), row.values))
        model = fit_noise_model(sinogram := fill_gaps(row.values), forced=True)
        by_noise = model.weights(sinogram) if model else None
        ray_weights = np.where(
            starved, np.float32(_STARVED_WEIGHT), np.float32(1) if by_noise is None else by_noise
        )
        return dataclasses.replace(
            row, gaps=None if row.gaps is None else row.gaps & ~starved, ray_weights=ray_weights
        )

    def notices(self) -> list[Notice]:
        return [
            Notice(
                "starved-rays",
                f"{self.size:.2g}% of the rays are starved of photons, as behind metal. They count for "
                "little, but the dense parts' values are too low and streaks may remain",
                "raise the dose or the energy, or try --penalty tv",
            )
        ]


def _transmission(values: np.ndarray) -> np.ndarray:
    """The transmission exp(−y) of each ray, with gaps filled in."""
    return np.exp(-fill_gaps(values))


def _blur_columns(values: np.ndarray) -> np.ndarray:
    """The values, blurred by a pixel along the detector."""
    from scipy.ndimage import gaussian_filter1d

    return gaussian_filter1d(values, 1.0, axis=1, mode="nearest")


def _estimate_photons(values: np.ndarray) -> float:
    """The photons of a ray through air, estimated from the noise in rays that are not starved.

    With N such photons, a transmission T has the Poisson variance T / N, and its second difference 6 T / N.
    For normal noise, 1.4826 times the median magnitude is the standard deviation.
    """
    transmitted = np.exp(-values)
    means = (transmitted[:, :-2] + transmitted[:, 1:-1] + transmitted[:, 2:]).ravel() / 3
    means = np.maximum(means, 1e-30)
    ripples = np.abs(np.diff(transmitted, 2, axis=1)).ravel() / np.sqrt(6 * means)
    classes = np.floor(np.log(means))
    large_classes = [k for k in np.unique(classes) if np.count_nonzero(classes == k) > 200]
    # The darkest rays are too often equal, and an object's own detail only adds to the ripples.
    estimates = [
        (1.4826 * np.median(ripples[classes == k]) + 1e-9) ** -2
        for k in large_classes
        if k > large_classes[0] + 1
    ]
    return float(
        max((photons for photons in estimates if photons < _NOISELESS_PHOTONS), default=_NOISELESS_PHOTONS)
    )
