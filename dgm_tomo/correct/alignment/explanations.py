"""The explanations that compete for a scan's misfit: what each does to the rays, and how it is named.

Each size counts pixels: the most by which it moves a point of the object in a view.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import Notice
from ...prepare.resampling import unbinned_index
from ..fault import in_ranges
from ..sampled import SampledRows
from .score import Deviation, Trial

REVERSED_ROTATION = Notice(
    "reversed-rotation",
    "the opposite direction of rotation fits the data better",
    "negate the angles (add or drop --reverse-angles)",
)
_CURVED = Notice(
    "curved-detector",
    "the detector seems to be curved, as an arc about the source, but was taken to be flat",
    "give --curved",
)
ROUGH_BINS = 24  # across the detector, at the scale on which gross faults are tried
_ARC_FACTORS = 0.5, 0.9, 1.1, 2  # on the given arc, that are tried
_ARC_NEEDS = 8  # a shorter arc hides most of any misfit, and the true one leaves next to none
_MIMICKED_BINS = 150  # over a trial's bins: what motion must explain, in units of what it leaves
_SUMMED_ROWS = 64  # at most, whose sums show motion along the axis
_LEAST_PITCH = 5  # rows a turn, and a hundredth of the columns: less is a drift of the sample
_FAN_OPENING = 0.3  # the detector's width over the source's distance, that is tried
_LONE_GAPS = 3  # that are each tried alone


@dataclass(frozen=True, eq=False)
class Explanation:
    """One thing that may be wrong with a scan's geometry."""

    name: str
    deviation: Callable[[Any], Deviation]  # for a size
    warning: Callable[[Any], Notice | None] = lambda _: None  # likewise, unless it can be mended
    guesses: Sequence[Any] = ()  # sizes to start from, besides zero
    limit: float = math.inf  # beyond which a size is absurd
    needs: float = 1  # its gain over the misfit that it leaves: more, if it can mimic more
    correction: str = ""  # the one that mends it
    per_view: bool = False  # whether each view has its own size; the name is then a field of `Deviation`
    is_fixed: bool = False  # whether it has no size but its guess
    moves_beam: bool = False  # whether it changes the rays' angles, which may leave fewer views to compare


CENTER = Explanation("center", lambda size: Deviation(across=size))


def explanations_for(trial: Trial) -> list[Explanation]:
    """All that may be wrong with this scan's geometry."""
    sampled = trial.sampled
    found = [_across(trial), _other_arc(trial), *_lost_frames(trial), *_unstored_gaps(trial)]
    found += (
        [_fan(sampled)] if sampled.geometry.rays_are_parallel else [_reversed(sampled), *_curved(sampled)]
    )
    if sampled.shape[0] > 2:
        found += [_along(trial), _tilt(sampled)]
        if not sampled.is_of_a_cone:  # whose lean is another middle row
            found.append(_lean(sampled))
        if sampled.scan.coverage.turn.closed:
            found.append(_helix(sampled))
    return found


def fixed_alternatives(trial: Trial) -> list[Explanation]:
    """The explanations that have nothing to fit: a curved detector, and the file's tilt with either sign."""
    sampled = trial.sampled
    found = [] if sampled.geometry.rays_are_parallel else _curved(sampled)
    if sampled.options.tilt is None and sampled.shape[0] > 2:
        size = math.tan(sampled.origin.recorded_tilt) * _tilt_lever(sampled)
        found += [dataclasses.replace(_tilt(sampled), guesses=[own], is_fixed=True) for own in (size, -size)]
    return found


def _reversed(sampled: SampledRows) -> Explanation:
    distance = sampled.geometry.source_in_voxels
    turned, size = Deviation(opening=-2 / distance), _radius(sampled) ** 2 / distance
    return Explanation(
        "reversed", lambda _: turned, lambda _: REVERSED_ROTATION, [size], needs=1 / 2, is_fixed=True
    )


def _curved(sampled: SampledRows) -> list[Explanation]:
    """An arc about the source, on which the ray at the fan angle γ falls at d·γ in place of d·tan γ."""
    distance, places = sampled.geometry.source_in_voxels, sampled.scan.setup.places
    shifts = distance * np.arctan(places / distance) - places
    traits: dict[str, Any] = {"guesses": [np.abs(shifts).max()], "is_fixed": True}
    arc = Explanation("curved", lambda _: Deviation(columns=shifts), lambda _: _CURVED, **traits)
    return [] if sampled.geometry.curved else [arc]


def _motion(trial: Trial, way: str, guesses: list[np.ndarray], limit: float) -> Explanation:
    """A shift of each view. That can mimic much: the more, the fewer the bins and the shorter the arc."""
    arc = 1 - trial.sampled.scan.coverage.missing_share + 1e-9
    needs = max(2, _MIMICKED_BINS / trial.pilot.bins.count) / arc
    traits: dict[str, Any] = {"guesses": guesses, "limit": limit, "needs": needs, "per_view": True}
    return Explanation(way, lambda sizes: Deviation(**{way: sizes}), correction="motion", **traits)


def _across(trial: Trial) -> Explanation:
    """Motion across the axis. The guess is how far the views' centroids stray from a sinusoid."""
    pilot, views = trial.pilot, np.sum([trial.values(row, Deviation()) for row in trial.fitted_rows], axis=0)
    centroids = views @ pilot.places / (np.median(views.sum(axis=1)) or 1)
    guesses = [split_shifts(centroids, pilot.angles)[1]] if pilot.has_moments else []
    return _motion(trial, "across", guesses, limit=pilot.columns / 2)


def split_shifts(across: np.ndarray, angles: np.ndarray) -> tuple[float, np.ndarray]:
    """The offset of the centre in those shifts, and the motion: what no object standing elsewhere gives."""
    basis = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    sizes = np.linalg.lstsq(basis, across)[0]
    return float(sizes[0]), across - basis @ sizes


def _along(trial: Trial) -> Explanation:
    """Motion along the axis. Turning keeps the sum of each row, so the guess lines up the views' sums."""
    row_count, middle = trial.sampled.shape[0], trial.sampled.richest_row
    first = max(min(middle - _SUMMED_ROWS // 2, row_count - _SUMMED_ROWS), 0)
    rows = range(first, min(first + _SUMMED_ROWS, row_count))
    sums = np.sum(trial.binned(rows), axis=2, dtype=float).T
    places, tried = np.arange(len(rows)), np.linspace(-len(rows) / 4, len(rows) / 4, 4 * len(rows) + 1)
    reference = sums[np.argsort(trial.pilot.angles)[len(sums) // 2]]
    apart = (sums - np.interp(places - shift, places, reference, np.nan, np.nan) for shift in tried)
    guess = tried[np.argmin([np.nanvar(each, axis=1) for each in apart], axis=0)]
    return _motion(trial, "along", [guess - guess.mean()], limit=row_count / 2)


def _radius(sampled: SampledRows) -> float:
    return sampled.scan.coverage.reach


def _tilt_lever(sampled: SampledRows) -> float:
    """The pixels by which a slope of 1 moves the detector's farthest edge."""
    return max(sampled.shape[::2]) / 2


def _tilt(sampled: SampledRows) -> Explanation:
    """A tilt beyond any given one. The guesses are the file's, and the slope of the rows' centres."""
    slopes = [sign * math.tan(sampled.origin.recorded_tilt) for sign in (1, -1)] + [
        _slope_of_centers(sampled)
    ]
    lever, given = _tilt_lever(sampled), math.tan(sampled.options.tilt or 0)
    guesses = [(slope - given) * lever for slope in slopes if 0 < abs(slope) < 0.5]
    return Explanation(
        "tilt", lambda size: Deviation(tilt=size / lever), guesses=guesses, limit=lever / 2, correction="tilt"
    )


def _slope_of_centers(sampled: SampledRows) -> float:
    """The median slope between pairs of the rows' centres (Theil-Sen), in columns per row."""
    rows, centers = np.array(list(sampled.centers)), np.array(list(sampled.centers.values()))
    first, second = np.triu_indices(len(rows), 1)
    slopes = (centers[second] - centers[first]) / (rows[second] - rows[first])
    return float(np.median(slopes)) if len(slopes) else 0.0


def _other_arc(trial: Trial) -> Explanation:
    sampled, angles = trial.sampled, trial.pilot.angles
    span = float(np.ptp(angles))
    lever = span * _radius(sampled)

    def warning(size: float) -> Notice:
        given, found = math.degrees(span), math.degrees(span * (1 + size / lever))
        text = f"the angles seem to span about {found:.4g} degrees, not {given:.4g}"
        return Notice("other-arc", text, "check their range (--angles, --include-end)")

    guesses = [(factor - 1) * lever for factor in _ARC_FACTORS if trial.pilot.bins.count <= ROUGH_BINS]
    return Explanation(
        "arc",
        lambda size: Deviation(angles=(angles - angles.mean()) * size / lever),
        warning,
        guesses,
        needs=_ARC_NEEDS,
        moves_beam=True,
    )


def _fan(sampled: SampledRows) -> Explanation:
    """A fan in place of parallel rays. A negative size turns the other way."""
    lever = _radius(sampled) ** 2 / 2

    def warning(size: float) -> Notice:
        return Notice(
            "fan-beam",
            "the rays seem to be a fan or a cone, not parallel, from a source about "
            f"{lever / (abs(size) or 1):.0f} voxels from the axis",
            "give --geometry fan or cone with its distances" + (", and --reverse-angles" if size < 0 else ""),
        )

    guesses = [sign * _FAN_OPENING / sampled.shape[2] * lever for sign in (1, -1)]
    return Explanation("fan", lambda size: Deviation(opening=size / lever), warning, guesses, moves_beam=True)


def _lean(sampled: SampledRows) -> Explanation:
    radius = _radius(sampled)
    return Explanation(
        "lean", lambda size: Deviation(rise=size / radius), lambda size: lean_notice(size / radius)
    )


def lean_notice(lean: float) -> Notice:
    """The warning of a lean, in radians, that is not mended."""
    way, degrees = "away from" if lean > 0 else "towards", math.degrees(lean)
    return Notice(
        "leaning-axis",
        f"the axis seems to lean along the beam, by roughly {abs(degrees):.2g} degrees (its end at higher "
        f"rows {way} the source), which blurs the volume away from the axis",
        f"give --correct auto, or --lean {degrees:.2g}. If the beam is a cone, give --geometry cone",
    )


def _helix(sampled: SampledRows) -> Explanation:
    angles = sampled.geometry.angles
    turns = float(np.ptp(angles)) / (2 * np.pi)
    way, unit = angles[-1] - angles[0], sampled.geometry.voxel_size / sampled.origin.binning
    travel = (angles - angles.mean()) / np.ptp(angles) * 2

    def warning(size: float) -> Notice | None:
        pitch = 2 * abs(size) / turns * sampled.origin.binning
        if pitch < max(_LEAST_PITCH, sampled.shape[2] / 100) or "motion" in sampled.options.corrections.named:
            return None
        return Notice(
            "helix",
            f"the scan seems to be a helix, as the sample travels steadily along the axis, by {pitch:.3g} "
            "rows a turn. It was taken for a circle, so the slices are mixed",
            f"give --pitch, which is about {math.copysign(pitch, size * way) * unit:.3g}",
        )

    guesses = [sampled.shape[0] * share for share in (-0.5, -0.25, 0.25, 0.5)]
    return Explanation(
        "helix", lambda size: Deviation(along=size * travel), warning, guesses, correction="motion"
    )


def _lost_frames(trial: Trial) -> list[Explanation]:
    """Frames that are missing where the views jump, from a scan that still covers the given arc."""
    sampled, angles = trial.sampled, trial.pilot.angles
    views = np.array([trial.values(row, Deviation()) for row in trial.rows])
    places, shares = _find_jumps(views - views.mean(axis=2, keepdims=True))
    if not len(places):
        return []
    lost = (np.arange(len(angles))[:, None] > places) @ shares / shares.sum()
    step = float(angles[-1] - angles[0]) / (len(angles) - 1)
    turns, lever = np.sign(step) * (lost - np.linspace(0, 1, len(angles))), _radius(sampled)

    def warning(size: float) -> Notice:
        count = max(round(size / lever / abs(step)), 1)
        return Notice(
            "lost-frames",
            f"the views jump after view {in_ranges(places.tolist())} (counted from 0), as if about {count} "
            f"{'frames were' if count > 1 else 'frame was'} lost there, so the angles are wrong",
            "give --angles a file with the angle of each frame that is left",
        )

    def deviation(size: float) -> Deviation:
        return Deviation(angles=turns * size / lever)

    guess = shares.sum() * abs(step) * lever
    return [Explanation("lost", deviation, warning, [guess], limit=2 * guess, moves_beam=True)]


def _unstored_gaps(trial: Trial) -> list[Explanation]:
    """Columns that the file lacks where the views jump from one column to the next, as between two chips."""
    sampled = trial.sampled
    views = np.array([sampled.sinograms[row] for row in sampled.informative_rows])
    views = views[:, : views.shape[1] // (run := views.shape[1] // 100 + 1) * run]
    views = views.reshape(len(views), -1, run, views.shape[2]).mean(axis=2)  # for less noise
    places, shares = _find_jumps((views - views.mean(axis=1, keepdims=True)).swapaxes(1, 2))
    # An edge that lingers in one column looks the same, so the clearest are also tried alone.
    choices = [[k] for k in np.argsort(-shares)[:_LONE_GAPS]]
    if len(places) > 1:
        choices.append(list(range(len(places))))
    return [_gaps(sampled, places[chosen], shares[chosen]) for chosen in choices]


def _gaps(sampled: SampledRows, places: np.ndarray, shares: np.ndarray) -> Explanation:
    beyond = np.arange(sampled.shape[2])[:, None] - places - 0.5
    shifts = -np.clip(beyond / (1 + shares), -0.5, 0.5) @ shares / shares.sum()

    def warning(size: float) -> Notice:
        binning = sampled.origin.binning
        columns = in_ranges([math.floor(unbinned_index(place + 0.5, binning)) for place in places])
        return Notice(
            "unstored-gap",
            f"the views jump after column {columns}, as if the file lacked about {size * binning:.0f} "
            "columns there, such as a gap between the detector's chips",
            "insert the missing columns into the frames, and mark them with --bad-pixels",
        )

    return Explanation(
        "gap", lambda size: Deviation(columns=shifts * size), warning, [shares.sum()], 3 * shares.sum()
    )


def _find_jumps(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places along axis 1 after which the values jump, and by about how many usual steps too many."""
    steps = np.linalg.norm(np.diff(planes, axis=1).astype(float), axis=(0, 2))
    beside = np.pad(steps, 1, "reflect")
    rises = steps - np.maximum(beside[:-2], beside[2:])
    excess = 2 * steps / (beside[:-2] + beside[2:] + 1e-300) - 1
    places = np.flatnonzero((excess > 0.5) & (rises > rises.max() / 8))
    return places, excess[places]
