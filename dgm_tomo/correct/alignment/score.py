"""The score by which explanations are judged: what a nonnegative image cannot explain of a few rows.

Every real scan has stripes and some hardening, so the score discounts them.
"""

import copy
import dataclasses
import functools
import math
import threading
import weakref
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...model.pilot import Bins
from ...model.start import run_steps
from ...model.weighting import Weighting
from ...prepare import spectrum
from ...prepare.air import pixel_noise
from ...prepare.gaps import fill_gaps
from ...prepare.resampling import LANCZOS_REACH, at_columns, shift_views
from ...solver.iteration import Iterate, unweighted
from ...solver.penalties import Box
from ...threads import cached
from ..pilot import LinearPilot
from ..sampled import SampledRows

_STEPS = 10  # of each of a fit's two parts
_PILOT_ERROR = 0.005  # of the data: what no image on so coarse a grid explains
_PROBES = 4  # rows, half of which are fitted and half scored


@dataclass(frozen=True, eq=False)
class Deviation:
    """How a scan's rays differ from those of its stated geometry. Lengths are in pixels."""

    across: Any = 0.0  # the object's shift from the axis, in each view
    along: Any = 0.0  # and its shift along it
    tilt: float = 0.0  # the axis's slope, in columns per row
    columns: Any = 0.0  # by how much each column's ray lies farther along the detector
    angles: Any = 0.0  # what is added to each view's
    opening: float = 0.0  # what is added to 1 / the source's distance; a negative sum turns the other way
    rise: float = 0.0  # of the rays through the object, in rows for each pixel towards the detector

    def __add__(self, other: "Deviation") -> "Deviation":
        return Deviation(*(mine + getattr(other, name) for name, mine in vars(self).items()))

    def beam(self, angles: np.ndarray, source_distance: float) -> tuple[np.ndarray, float]:
        """The angles and the source's distance that it gives in place of those."""
        opening = 1 / source_distance + self.opening
        return math.copysign(1, opening) * (angles + self.angles), 1 / abs(opening) if opening else math.inf

    def as_key(self) -> tuple[bytes, ...]:
        return tuple(np.asarray(value, float).tobytes() for value in vars(self).values())


class BinnedRows:
    """A scan's rows on each of several coarser detectors, so that a row is read once for all scales."""

    def __init__(self, sampled: SampledRows, bin_counts: Iterable[int]) -> None:
        self._sampled, self._rows = sampled, dict[int, dict[int, np.ndarray]]()
        self._bins = [Bins.gaussian(sampled.shape[2], sampled.center, count) for count in set(bin_counts)]
        self.reading = threading.Lock()  # probes are fitted on threads, and a source has one reader

    def __call__(self, rows: Iterable[int], bin_count: int) -> list[np.ndarray]:
        rows, sampled = list(rows), self._sampled
        with self.reading:
            missing = sorted(set(rows) - self._rows.keys())
            for index, row in zip(missing, sampled.rows(missing) if missing else (), strict=True):
                sinogram = sampled.with_air_at_zero(fill_gaps(row.values))
                self._rows[index] = {bins.count: bins.average(sinogram) for bins in self._bins}
        return [self._rows[row][bin_count] for row in rows]


class Trial:
    """A scan at one scale: binned for `pilot`, and blurred along the axis by `blur` rows."""

    def __init__(
        self, sampled: SampledRows, pilot: LinearPilot, blur: float, store: BinnedRows | None = None
    ) -> None:
        self.sampled, self.pilot, self.blur = sampled, pilot, blur
        self.fit = Fit(pilot, np.ones(1, np.float32), sampled)
        self._store = store or BinnedRows(sampled, [pilot.bins.count])
        self._wholes: dict[int, np.ndarray] = {}
        self._probes: dict[int, Probe] = {}
        # The rows keep away from the detector's ends, beyond which a tilt or a motion would take their rays.
        last = sampled.shape[0] - 1
        margin = math.floor(min(last / 3, 2 * (blur + LANCZOS_REACH)))
        spread = np.quantile(np.clip(sampled.indices, margin, last - margin), np.linspace(0, 1, _PROBES))
        self.rows = sorted(set(spread.round().astype(int).tolist()))
        self.fitted_rows, self.scored_rows = self.rows[::2], self.rows[1::2] or self.rows

    def probes(self, rows: Sequence[int], deviation: Deviation) -> list["Probe"]:
        """Those slices, without the rays that the deviation takes off the detector."""
        self.binned(k for row in rows for k in self._rows_near(self.heights(row, deviation)))  # in one pass
        new = sorted(set(rows) - self._probes.keys())
        self._probes |= zip(new, self.sampled.for_each(functools.partial(Probe, self), new), strict=True)
        return [self._probes[row].within(deviation) for row in rows]

    def binned(self, rows: Iterable[int]) -> list[np.ndarray]:
        """The detector's rows, in the pilot's bins and views."""
        return [views[self.pilot.views] for views in self._store(rows, self.pilot.bins.count)]

    def heights(self, row: int, deviation: Deviation) -> np.ndarray:
        """The detector rows on which the rays of a slice fall, as (views or 1, bins or 1)."""
        slant = deviation.tilt * self.pilot.places if deviation.tilt else 0
        return np.clip(row + np.reshape(deviation.along, (-1, 1)) - slant, 0, self.sampled.shape[0] - 1)

    def _rows_near(self, heights: np.ndarray) -> range:
        reach = LANCZOS_REACH * self.blur
        low, high = math.ceil(heights.min() - reach), math.floor(heights.max() + reach)
        return range(max(low, 0), min(high + 1, self.sampled.shape[0]))

    def values(self, row: int, deviation: Deviation) -> np.ndarray:
        """A slice's views with the deviation's shifts undone."""
        heights, width = self.heights(row, deviation).astype(np.float32), self.pilot.bins.width
        rows = self._rows_near(heights)
        shares = [np.exp(-np.minimum(((heights - k) / self.blur) ** 2, 100) / 2) for k in rows]
        views = np.sum(list(map(np.multiply, shares, self.binned(rows))), axis=0) / np.sum(shares, axis=0)
        if np.any(deviation.columns):
            whole = self._unbinned(row)  # bins would be stretched, and blur some parts more than others
            views += self.pilot.binned(
                at_columns(whole, np.arange(whole.shape[1]) + deviation.columns) - whole
            )
        shifts = deviation.across + deviation.tilt * (row + deviation.along - (self.sampled.shape[0] - 1) / 2)
        return shift_views(views, np.broadcast_to(shifts / width, len(views))) if np.any(shifts) else views

    def _unbinned(self, row: int) -> np.ndarray:
        """A slice's views, blurred along the axis only."""
        if row not in self._wholes:
            rows = self._rows_near(np.array(row))
            shares = np.exp(-(((np.array(rows) - row) / self.blur) ** 2) / 2, dtype=np.float32)
            views = (
                share * fill_gaps(own.values)
                for share, own in zip(shares, self.sampled.rows(rows), strict=True)
            )
            with self._store.reading:
                self._wholes[row] = sum(views) / shares.sum()
        return self._wholes[row]

    def slope(self, row: int, deviation: Deviation, way: str) -> np.ndarray:
        """The change of `values` for each pixel of shift "across" or "along" the axis."""
        ahead, behind = (self.values(row, deviation + Deviation(**{way: step})) for step in (0.5, -0.5))
        return ahead - behind


class Probe:
    """One slice of a trial, and its residual under any deviation. Residuals are (views, frequencies)."""

    def __init__(self, trial: Trial, row: int) -> None:
        self.trial, self.row, self.fit = weakref.proxy(trial), row, trial.fit  # the trial holds its probes
        self._versions: dict[bytes, Probe] = {}
        self._fits: dict[tuple[bytes, ...], tuple[np.ndarray, np.ndarray]] = {}
        values, sampled = trial.values(row, Deviation()), trial.sampled
        # Each term comes from a fitted image, so that it shares no noise with the residual.
        image, residual = trial.pilot.fitted(values)
        terms = [(values - residual) * ((values - residual) / (np.ptp(values) or 1))]  # hardening
        if not sampled.geometry.rays_are_parallel:  # the bins blur what is near the source less
            terms.append(np.diff(np.pad(self._depth_moments(image), ((0, 0), (1, 1)), "edge"), 2))
        if sampled.is_of_a_cone:
            terms.append(self._rise)
        left = np.array([self.fit.linear_residual(trial.pilot.fitted(term)[1]) for term in terms])
        self._nuisance = np.linalg.qr(left.reshape(len(terms), -1).T)[0].T.reshape(left.shape)
        # What the fit leaves of exact data, as it has few steps: much on a short arc.
        exact = trial.pilot.problem.operator.forward(self.fitted(Deviation())[0])
        self.power, left_over = (
            np.sum(np.square(part, dtype=float)) / len(values)
            for part in (self.fit.signal(values), self.fit.fitted(exact)[1])
        )
        self.own_error = left_over + _PILOT_ERROR**2 * self.power

    def _depth_moments(self, image: np.ndarray) -> np.ndarray:
        """∫ t f dt along each ray, with t the distance from the axis towards the detector.

        To first order, a rise of the rays adds that of ∂f/∂z to the views.
        """
        pilot = self.trial.pilot
        x = ((np.arange(len(image)) - (len(image) - 1) / 2) * pilot.bins.width).astype(np.float32)
        by_x, by_y = (pilot.problem.operator.forward(image * each) for each in (x, -x[:, None]))
        return (np.cos(pilot.angles)[:, None] * by_y - np.sin(pilot.angles)[:, None] * by_x).astype(
            np.float32
        )

    @cached
    def _rise(self) -> np.ndarray:
        return self._depth_moments(
            self.trial.pilot.fitted(self.trial.slope(self.row, Deviation(), "along"))[0]
        )

    def within(self, deviation: Deviation) -> "Probe":
        """The probe without the rays that this deviation brings to the detector's first or last row."""
        from scipy.ndimage import uniform_filter

        heights = self.trial.heights(self.row, deviation).round()
        seen = (heights > 0) & (heights < self.trial.sampled.shape[0] - 1)
        if seen.all() or seen.mean() < 0.5:
            return self
        if (key := seen.tobytes()) not in self._versions:
            self._versions[key] = other = copy.copy(self)
            weights = np.maximum(2 * uniform_filter(seen.astype(np.float32), 2 * LANCZOS_REACH + 1) - 1, 0)
            other.fit, other._fits, other._versions = (
                Fit(self.trial.pilot, weights, self.trial.sampled),
                {},
                {},
            )
        return self._versions[key]

    def fitted(self, deviation: Deviation) -> tuple[np.ndarray, np.ndarray]:
        """The slice's image if the rays deviate so, and its residual."""
        if (key := deviation.as_key()) not in self._fits:
            values = self.trial.values(self.row, deviation)
            if deviation.rise:
                values -= np.float32(deviation.rise) * self._rise
            image, residual = self.fit.in_beam(deviation).fitted(values)
            self._fits[key] = image, self.without_nuisance(residual)
        return self._fits[key]

    def without_nuisance(self, residual: np.ndarray) -> np.ndarray:
        """The residual less what hardening explains, and the divergence of a fan or cone."""
        return residual - np.tensordot(np.tensordot(self._nuisance, residual), self._nuisance, 1)

    def rise(self, deviation: Deviation) -> tuple[float, float]:
        """The rise of the rays that fits this slice best, and the inverse of its standard error."""
        residual = self.fit.fitted(self.trial.values(self.row, deviation))[1].astype(float)
        unit = self.fit.linear_residual(self._rise).astype(float)
        power = np.sum(unit**2) + 1e-300
        return np.sum(residual * unit) / power, np.sqrt(power / (np.mean(residual**2) + 1e-300))

    def noise(self, residual: np.ndarray) -> float:
        """The power that noise leaves in a view, judged by how the residual changes from view to view.

        Noise is new in every view, whatever the detector's blur. A few odd views do not count as noise.
        """
        ripples = np.diff(residual[np.argsort(self.trial.pilot.angles)], 2, axis=0) ** 2
        powers = ripples @ self.trial.fit.noise_per_ripple
        return float(min(powers.mean(), 1.25 * np.median(powers)))


class Fit:
    """A pilot as an operator into the space in which the score is a plain norm.

    There the mean view counts for as much less as its stripes exceed its noise. If no air shows the flicker,
    the views' sums do not count.
    """

    def __init__(self, pilot: LinearPilot, ray_weights: np.ndarray, sampled: SampledRows) -> None:
        self._pilot, self._ray_weights, self._sampled = pilot, ray_weights, sampled
        self._amplitudes = pilot.weighting.amplitudes * np.sqrt(ray_weights)
        self._discounts = {
            axis: np.float32(share) / (np.sum(self._amplitudes**2, axis, keepdims=True) + np.float32(1e-20))
            for axis, share in enumerate([sampled.measured(_stripe_discount), not pilot.has_moments])
            if share
        }
        # The ramp all but ignores the views' sums and centroids, in which a slow drift shows best.
        self._gain = (pilot.ramp + pilot.ramp[1]) ** np.float32(-1 / 4)
        self._lower = 0.0 if np.array_equal(sampled.options.lower, 0) else None

    def in_beam(self, deviation: Deviation) -> "Fit":
        """The fit with the deviation's angles and opening."""
        if not (deviation.opening or np.any(deviation.angles)):
            return self
        angles, distance = deviation.beam(self._pilot.angles, self._pilot.source_distance)
        pilot = self._pilot.with_beam(angles, max(distance, self._pilot.columns / 2))
        return Fit(pilot, self._ray_weights, self._sampled)

    def _discounted(self, views: np.ndarray, axes: tuple[int, int]) -> np.ndarray:
        for axis in filter(self._discounts.__contains__, axes):
            sums = (self._amplitudes * views).sum(axis, keepdims=True)
            views -= self._amplitudes * (sums * self._discounts[axis])
        return views

    def _whitened(self, views: np.ndarray) -> np.ndarray:
        return spectrum.cosines(self._discounted(views * self._amplitudes, (0, 1))) * np.sqrt(
            self._pilot.ramp
        )

    def _whitening_transposed(self, spectra: np.ndarray) -> np.ndarray:
        views = spectrum.from_cosines(spectra * np.sqrt(self._pilot.ramp))
        return self._discounted(views, (1, 0)) * self._amplitudes

    def forward(self, image: np.ndarray) -> np.ndarray:
        return self._whitened(self._pilot.problem.operator.forward(image))

    def adjoint(self, spectra: np.ndarray) -> np.ndarray:
        return self._pilot.problem.operator.adjoint(self._whitening_transposed(spectra))

    def _run(self, spectra: np.ndarray, **changes: Any) -> Iterate:
        own: dict[str, Any] = {"operator": self, "data": spectra, "weighting": unweighted}
        return run_steps(dataclasses.replace(self._pilot.problem, **own, **changes), _STEPS).current

    def signal(self, views: np.ndarray) -> np.ndarray:
        """The views as the score sees them, before any fit."""
        return self._whitened(views) * self._gain

    def fitted(self, views: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An image within the lower bound, and its residual. Discounts slow a fit, so they come last."""
        box, weighting = (
            Box(self._lower, support=self._pilot.disc),
            Weighting(self._amplitudes, self._pilot.ramp),
        )
        start = self._pilot.run(views, _STEPS, penalty=box, weighting=weighting, shows_xi=True).current.xi
        last = self._run(self._whitened(views), penalty=box, start=start)
        return last.x, -last.residual * self._gain

    def linear_residual(self, views: np.ndarray, support: np.ndarray | None = None) -> np.ndarray:
        """The residual of a free image. Within a fitted image's `support`, that is how `fitted` changes."""
        free = Box(None, support=self._pilot.disc if support is None else support)
        return -self._run(self._whitened(views), penalty=free).residual * self._gain

    def transposed(self, residual: np.ndarray, support: np.ndarray) -> np.ndarray:
        """The transpose of `linear_residual`."""
        last = self._run((residual * self._gain).astype(np.float32), penalty=Box(None, support=support))
        return self._whitening_transposed(-last.residual)

    @functools.cached_property
    def noise_per_ripple(self) -> np.ndarray:
        """The power of noise's residual over that of its second difference, at each frequency."""
        white = np.random.default_rng(0).normal(size=self._amplitudes.shape).astype(np.float32)
        residual = self.linear_residual(white)[np.argsort(self._pilot.angles)].astype(float)
        return np.mean(residual**2, axis=0) / (np.mean(np.diff(residual, 2, axis=0) ** 2, axis=0) + 1e-30)


def _stripe_discount(sampled: SampledRows) -> float:
    """The share of the mean view to leave out, so that its stripes count no more than its noise."""
    ratios = [
        pixel_noise(views.mean(axis=0, keepdims=True)) * math.sqrt(len(views)) / (pixel_noise(views) or 1)
        for views in sampled.pilot_sinograms.values()
    ]
    return 1 - 1 / max(float(np.median(ratios)), 1)
