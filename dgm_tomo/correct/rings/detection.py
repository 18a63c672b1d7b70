"""The correction `rings`: stripes are estimated in each row, and subtracted if they would show."""

import dataclasses
import functools
import math
import weakref
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...errors import Notice
from ...model.weighting import Ramp
from ...prepare import spectrum
from ...prepare.air import pixel_noise
from ...prepare.gaps import fill_gaps
from ...prepare.phase import noise_gain
from ...prepare.stripes import LEAST_STRIPE_VIEWS
from ..evidence import EXCESS
from ..fault import Fault
from ..rows import Row, Rows
from ..sampled import SampledRows
from .bands import stands_alone
from .pilot import Pair, RingPilot

_NEIGHBOURS = 3  # rows on each side, with which a row is compared
_NOISE_SHARES = 0.1, 0.42  # of the noise: stripes that are worth mending, and worth a warning
_VISIBLE_SHARE = 0.03  # of the object's value: such rings are worth a warning, and half of that mending

_looks = weakref.WeakKeyDictionary[Row, tuple[Pair, np.ndarray]]()  # each row serves its neighbours too


@dataclass(frozen=True)
class Rings(Fault):
    """Stripes in the sinograms, which are estimated and subtracted in each row."""

    name, unit = "rings", "% of the contrast"
    other_remedy = ", or --remove-stripes"

    strong: bool  # whether they are worth a warning
    center: float
    across: tuple[float, ...]  # where the axis stands in each view of row 0, from `center`
    slope: float  # of that, from row to row
    neighbours: int = 0  # rows on each side that help to find a row's stripes
    remaining: float = 0.0  # the rings that are left, in % of the object's value

    @classmethod
    def find(cls, sampled: SampledRows) -> Self | None:
        """The rings, if they are strong, or faint but wanted, or the user named this correction."""
        asked = sampled.options.corrections
        if not sampled.allows_pilots or (
            sampled.shape[1] < LEAST_STRIPE_VIEWS and cls.name not in asked.named
        ):
            return None
        zero = np.zeros(sampled.shape[1])
        first, second = (sum((fault.offsets(row) for fault in sampled.faults), zero) for row in (0, 1))
        found = cls(0.0, False, sampled.center, tuple(first.tolist()), float(np.mean(second - first)))
        # Stripes stay with the detector, however the object moves.
        unmoved = sampled.with_faults(*(fault for fault in sampled.faults if fault.in_frames))
        rows = Rows(unmoved.by_index.__getitem__, sampled.shape[0], sampled.geometry)
        faint_limit, strong_limit = _harmless_sizes(unmoved, richest := sampled.richest_row)
        views, indices = found._pilot(rows, richest).views, sampled.informative_rows
        mended = zip(indices, sampled.for_each(functools.partial(found.mend_row, rows), indices), strict=True)
        changes = {index: fill_gaps(row.values) - unmoved.sinograms[index] for index, row in mended}
        powers = [spectrum.power(change[views] / sampled.contrast) for change in changes.values()]
        # An object can pass for stripes in a row or two, but a detector has them in most.
        power = sorted(powers, key=lambda own: _visibility(own, faint_limit))[len(powers) // 2]
        strong = _visibility(power, strong_limit) > _VISIBLE_SHARE
        is_wanted = cls.name in asked.wanted and _visibility(power, faint_limit) > _VISIBLE_SHARE / 2
        if not (
            ((strong or is_wanted) and _are_real(unmoved, changes, faint_limit)) or cls.name in asked.named
        ):
            return None
        size, neighbours = 100 * math.sqrt(np.mean(power)), min(_NEIGHBOURS, rows.count - 1)
        found = dataclasses.replace(found, size=size, strong=strong, neighbours=neighbours)
        near = found._near(richest, rows.count)
        rows = dataclasses.replace(rows, at=dict(zip(near, unmoved.rows(near), strict=True)).__getitem__)
        left = _visibility(found._stripes(rows, richest)[1] / sampled.contrast**2, strong_limit)
        return dataclasses.replace(found, remaining=100 * left)

    def in_words(self) -> str:
        return f"rings, from stripes of {self.size:.2g}% of the object's contrast"

    @property
    def harms(self) -> bool:
        return self.strong

    @property
    def halo(self) -> int:
        return self.neighbours

    def notices(self) -> list[Notice]:
        text = f"rings of about {self.remaining:.0f}% of the object's value remain after their correction"
        remedy = "Do not take them for the sample's own. Flats from just before and after the scan give fewer"
        return [Notice("rings-remain", text, remedy)] if self.remaining > 100 * 2 * _VISIBLE_SHARE else []

    def mend_row(self, rows: Rows, index: int) -> Row:
        row, erratic = rows.at(index), self._look(rows, index)[1]
        values = row.values - self._stripes(rows, index)[0].astype(np.float32)
        if erratic.any():
            values = np.where(np.isnan(values), values, fill_gaps(np.where(erratic, np.nan, values)))
        return row.with_values(values)

    def for_views(self, views: range) -> Self:
        """No motion is mended where views are taken apart, so the axis stands alike in all."""
        return self if len(views) == len(self.across) else replace(self, across=self.across[:1] * len(views))

    def _near(self, index: int, count: int) -> range:
        return range(max(index - self.neighbours, 0), min(index + self.neighbours + 1, count))

    def _pilot(self, rows: Rows, index: int) -> RingPilot:
        beam, columns = rows.geometry, rows.at(index).values.shape[1]
        return _pilot_for(
            beam.angles.tobytes(), beam.source_in_voxels, beam.curved, columns, self.center, self.across
        )

    def _look(self, rows: Rows, index: int) -> tuple[Pair, np.ndarray]:
        """What the pilot sees of a row, and its erratic pixels, which are filled in for that."""
        if (row := rows.at(index)) not in _looks:
            pilot, sinogram, offset = self._pilot(rows, index), fill_gaps(row.values), self.slope * index
            erratic = _erratic_columns(sinogram[pilot.views], self.center + np.mean(self.across) + offset)
            if erratic.any():
                sinogram = fill_gaps(np.where(erratic, np.nan, sinogram))
            _looks[row] = pilot.look_at(sinogram, offset), erratic
        return _looks[row]

    def _stripes(self, rows: Rows, index: int) -> Pair:
        """A row's stripes. A response that is not linear leaves the flat's pattern, and a shift its slope."""
        looks = {k: self._look(rows, k)[0] for k in self._near(index, rows.count)}
        own, flat = looks.pop(index), rows.at(index).open_beam
        patterns = own[1][:0]
        if flat is not None:
            pattern = fill_gaps(np.log(np.where(flat > 0, flat, np.nan))[None])[0]
            patterns = np.array([pattern, np.gradient(pattern)])
        return self._pilot(rows, index).stripes([own, *looks.values()], self.slope * index, patterns)


@functools.lru_cache(maxsize=1)
def _pilot_for(
    angles: bytes, source: float, curved: bool, columns: int, center: float, across: tuple
) -> RingPilot:
    return RingPilot(np.frombuffer(angles), source, columns, center, np.array(across), curved)


def _are_real(sampled: SampledRows, changes: dict[int, np.ndarray], harmless: float) -> bool:
    """Whether the stripes show apart from their estimate, which an object alone can give rise to.

    Narrow ones roughen both halves of the scan alike. And no image explains a stripe wholly, so removing
    true ones lowers a pilot's misfit.
    """
    sinograms = [sampled.pilot_sinograms[row] for row in changes]
    halves = np.array([[half.mean(axis=0) for half in np.array_split(views, 2)] for views in sinograms])
    shared, apart = (pixel_noise((halves[:, 0] + sign * halves[:, 1]) / 2) for sign in (1, -1))
    if shared > max(harmless * sampled.contrast, 2 * apart):
        return True
    if sampled.is_of_an_orbit:
        return False
    pilot = sampled.quick_pilot(sampled.fine_bins)
    before, change = (
        np.array([pilot.fitted(pilot.binned(views))[1] for views in each], float)
        for each in (sinograms, changes.values())
    )
    return bool(np.sum((before + change) ** 2) < np.sum(before**2))


def _visibility(power: np.ndarray, harmless: float) -> float:
    """The RMS of the rings over the object's typical value, which is its contrast over the detector's width.

    `power` is the stripes' spectrum in units of the contrast. White stripes of size `harmless` are let off.
    By Parseval's theorem, an image has its views' power times the frequency.
    """
    from scipy.ndimage import gaussian_filter1d

    excess = np.maximum(gaussian_filter1d(power, 2 + len(power) / 100) - harmless**2, 0)
    return float(np.sqrt(2 * excess @ Ramp(len(power), 0.5).response(len(power))))


def _harmless_sizes(sampled: SampledRows, index: int) -> np.ndarray:
    """The sizes of white stripes, over the contrast, that are not worth mending, and not worth a warning.

    The flats' own noise makes stripes in every scan, which are no fault.
    """
    views, flats = sampled.sinograms[index], sampled.robust_fields.flat_count if sampled.robust_fields else 0
    ripples = (views - views.mean(axis=0)) * noise_gain(sampled.origin.phase_filter_length) / sampled.contrast
    # Counting noise in y grows as exp(y/2), so this has the air's noise everywhere.
    in_flats = pixel_noise(ripples * np.exp(-np.maximum(views, 0) / 2)) / math.sqrt(flats) if flats else 0.0
    return np.maximum(np.multiply(_NOISE_SHARES, pixel_noise(ripples)), EXCESS * in_flats)


def _erratic_columns(views: np.ndarray, axis: float) -> np.ndarray:
    """A mask of the pixels whose error changes from view to view, so that no offset mends them."""
    padded = np.pad(views, ((0, 0), (2, 2)), "edge")
    left, right = padded[:, :-4], padded[:, 4:]
    spikes = np.minimum(left, right)
    np.clip(views, spikes, np.maximum(left, right), out=spikes)
    spikes -= views  # an edge has none
    spikes -= spikes.mean(axis=0)
    return stands_alone(np.abs(spikes, out=spikes).mean(axis=0), axis)
