"""How an input's pages lie: sinograms or projections, with the rotation axis vertical or horizontal.

The user's word comes first, then what the data show or the file records. The relief of an image or a profile
is how much its values vary.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..errors import InputError, Notice
from ..files.contents import HORIZONTAL, PROJECTIONS, SINOGRAMS, VERTICAL, Contents
from ..files.frames import Frames
from ..options import Options
from ..prepare.air import band_means, pixel_noise
from ..prepare.counts import INTENSITIES, brightest, kind_of_values, minus_log
from ..prepare.gaps import fill_gaps
from ..prepare.stacks import as_float32, sample_indices
from ..results import GIVEN, Guess
from .scan_geometry import Angles

_FEWEST_VIEWS = 5  # an axis of the stack that is shorter is not that of the views
_SAMPLED_PLANES = 48  # the pages, and the rows of each, from which the layout is guessed
_EMPTY_RELIEF = 0.1  # of the usual relief: a plane with less is empty
_FEWEST_ROWS = 16  # and columns, to guess the axis
_AXIS_VIEWS = 12  # sampled to guess the axis
_CLEAR_CHANGE_RATIO = 2.5  # sums are kept if they change this many times less than those across them
_LEAST_CHANGE = 0.1  # of the profiles' relief: less may be the beam's own
_THUMBNAIL_SIDE = 64  # pixels

_MAY_BE_HORIZONTAL = Notice(
    "axis-may-be-horizontal",
    "the object runs out at a side of the projections, with air above and below, as it would if the "
    "rotation axis were horizontal. It was taken to be vertical",
    "give --axis",
)


def layout_and_axis(options: Options, contents: Contents, angles: Angles, flats: Any) -> tuple[Guess, Guess]:
    """The layout and the direction of the axis, each with its reason.

    It may add warnings to `contents`, and change its pixel size to the one across the axis.
    """
    frames, layout = contents.frames, (options.layout, GIVEN)
    if not options.layout and (contents.layout or options.axis == HORIZONTAL):
        layout = (
            (PROJECTIONS, "--axis is given")
            if options.axis == HORIZONTAL
            else (contents.layout, "the file's format")
        )
    elif not options.layout:
        layout = guess_layout(frames, angles, flats)
    axis, why, notices = options.axis, GIVEN, list[Notice]()
    if not axis:
        # A lab scanner's axis is upright for certain.
        may_be_horizontal = layout[0] == PROJECTIONS and contents.reversed_angles is None
        radians = angles.for_views(frames.shape[0])
        if may_be_horizontal:
            axis, why, notices = guess_axis(frames, radians, mean_frame(flats, frames, 1))
    if not axis and contents.axis:
        axis, why = contents.axis, "from the file"
    elif not axis:
        contents.notices += notices
        axis, why = VERTICAL, "as usual, and the data show no other"
    if layout[0] == PROJECTIONS and options.pixel_size is None:
        _take_pitch_across(contents, axis)
    return Guess(*layout, "--layout"), Guess(axis, why, "--axis")


def _take_pitch_across(contents: Contents, axis: str) -> None:
    """If the pixels are not square, put their size across the axis in `contents`, with a warning."""
    sizes = contents.pixel_size, contents.pixel_height
    if sizes[0] and sizes[1] and abs(sizes[0] / sizes[1] - 1) > 0.01:
        contents.pixel_size, along = sizes[::-1] if axis == HORIZONTAL else sizes
        contents.notices.append(
            Notice(
                "oblong-pixels",
                f"the pixels are not square: the slices are {along:g} {contents.length_unit} apart, but "
                f"the volume will say {contents.pixel_size:g}",
                "Correct its spacing in your viewer",
            )
        )


def mean_frame(flats: Any, frames: Frames, most: int | None = None) -> np.ndarray | None:
    """The mean of the flats, or of the first `most`. None unless they have the shape of the frames."""
    if getattr(flats, "shape", ())[-2:] != frames.shape[1:]:
        return None
    if not isinstance(flats, Frames):
        return as_float32(np.array(flats, ndmin=3)[:most].mean(axis=0))
    chosen, rows = range(flats.shape[0])[:most], range(flats.shape[1])
    return as_float32(sum(as_float32(flats.read([k], rows)[0]) for k in chosen) / len(chosen))


# Sinograms or projections?


def guess_layout(frames: Frames, angles: Angles, flats: Any) -> tuple[str, str]:
    """The layout and the reason for it, from the first test that decides. An error if none does."""
    pages, rows, _ = frames.shape
    angle_count = None if angles.listed is None else len(angles.listed)
    name = f"the series that starts with {frames.paths[0]}" if len(frames.paths) > 1 else frames.paths[0]
    if angle_count is not None and angle_count not in (pages, rows):
        raise InputError(
            f"there are {angle_count} angles, but {name} has {pages} pages of {rows} rows: "
            "give one angle for each view"
        )
    if angle_count is not None and pages != rows:
        return PROJECTIONS if angle_count == pages else SINOGRAMS, f"there are {angle_count} angles"
    if len(flat_shape := getattr(flats, "shape", ())) > 1 and pages != rows:
        flat_pages, flat_rows, _ = (1, *flat_shape)[-3:]
        as_sinograms = flat_pages == pages or (flat_pages == 1 and flat_rows == pages)
        if as_sinograms != (flat_rows == rows):
            return SINOGRAMS if as_sinograms else PROJECTIONS, "the flats' shape"
    if min(pages, rows) < _FEWEST_VIEWS <= max(pages, rows):
        return SINOGRAMS if pages < rows else PROJECTIONS, "the other axis is too short for views"
    some_pages, some_rows = sample_indices(pages, _SAMPLED_PLANES), sample_indices(rows, _SAMPLED_PLANES)
    block = as_float32(frames.read(some_pages, some_rows))
    if layout := _layout_by_sums(block):
        return layout, "the views' sums are constant along that axis"
    if layout := _layout_by_repeat(frames, angles):
        return layout, "the views repeat along that axis, after a turn or half a turn"
    if layout := _layout_by_ends(block):
        return layout, "the object ends along the other axis"
    if layout := _layout_by_fixed_pattern(block):
        return layout, "the detector's own pattern stays along that axis"
    words = {"sino": SINOGRAMS, "proj": PROJECTIONS, "radio": PROJECTIONS, "tilt": PROJECTIONS}
    if len(named := {layout for word, layout in words.items() if word in frames.paths[0].name.lower()}) == 1:
        return named.pop(), "the file's name, as the data do not show it"
    raise InputError(f"the pages of {name} could be sinograms or projections: give --layout")


def _layout_by_sums(block: np.ndarray) -> str | None:
    """The layout in which a slice keeps its sum from view to view, if only one does."""

    def drift(views: np.ndarray) -> float:
        """The change of sums if these are the views: as they are or without flicker, whichever is less."""
        both = views.swapaxes(0, 1), _thumbnails(list(views)).swapaxes(0, 1)
        return min(_change_of_sums([planes[k] for k in sample_indices(len(planes))]) for planes in both)

    down, across = drift(block.swapaxes(0, 1)), drift(block)
    is_clear = min(down, across) < min(0.35, max(down, across) / 2.5)
    return (SINOGRAMS if down < across else PROJECTIONS) if is_clear else None


def _change_of_sums(planes: list[np.ndarray]) -> float:
    """How much of the change from row to row is a change of sum.

    Turning moves mass and keeps its sum, so this is near 0 for sinograms. It is 1 if nothing moves.
    """
    moved = drifted = 0.0
    for plane in map(fill_gaps, planes):
        if kind_of_values(plane) == INTENSITIES:
            plane = fill_gaps(minus_log(plane, brightest(plane), 0))
        bands = band_means(plane, 16)
        change = bands - bands.mean(axis=0)
        noise = pixel_noise(plane) * np.sqrt(bands.shape[1] / plane.shape[1])
        if change.std() > 2 * noise + 1e-4 * np.abs(bands).max():
            moved, drifted = moved + np.abs(change).mean(), drifted + np.abs(change.mean(axis=1)).mean()
    return drifted / moved if moved else 1.0


def _layout_by_repeat(frames: Frames, angles: Angles) -> str | None:
    """The layout in which the first view comes back after a turn, or mirrored after half a turn.

    This holds with flicker, and for an object that leaves the view.
    """
    pages, rows, _ = frames.shape

    def projection(k: int) -> np.ndarray:
        return frames.read([k], sample_indices(rows, 2 * _SAMPLED_PLANES))[0]

    def row_of_all(k: int) -> np.ndarray:
        return frames.read(sample_indices(pages, _SAMPLED_PLANES), [k])[:, 0]

    by_page, by_row = (
        _repeat_mismatch(projection, angles.for_views(pages)),
        _repeat_mismatch(row_of_all, angles.for_views(rows)),
    )
    if min(by_page, by_row) < min(0.5, max(by_page, by_row) / 2):
        return PROJECTIONS if by_page < by_row else SINOGRAMS
    return None


def _repeat_mismatch(view: Callable[[int], np.ndarray], angles: np.ndarray) -> float:
    """How unlike the first view its repeat or its mirror image is, over how unlike the views between are."""
    whole = _view_after(2 * np.pi, angles)
    if not (last := whole or _view_after(np.pi, angles)):
        return 1.0
    planes = _thumbnails([as_float32(view(round(last * share))) for share in (0, 0.2, 0.4, 0.6, 0.8, 1)])
    first, *others = planes - planes.mean(axis=2, keepdims=True)  # flicker would repeat in every slice
    if first.std() < 2 * _EMPTY_RELIEF * np.median([other.std() for other in others]):
        return 1.0
    *between, end = (_unlikeness(first, other if whole else other[:, ::-1], 0.7) for other in others)
    return float((end + 1e-3) / (np.median(between) + 1e-3))


def _layout_by_ends(block: np.ndarray) -> str | None:
    """The layout in which the first or last slices are empty.

    Every view shows the object, but a slice need not.
    """

    def has_ends(planes: np.ndarray) -> bool:
        reliefs = np.array([np.ptp(band_means(fill_gaps(plane), 16), axis=1).mean() for plane in planes])
        is_empty = reliefs < _EMPTY_RELIEF * np.percentile(reliefs, 90)
        return bool(is_empty[:2].all() or is_empty[-2:].all())

    by_page, by_row = has_ends(block), has_ends(block.swapaxes(0, 1))
    return None if by_page == by_row else SINOGRAMS if by_page else PROJECTIONS


def _layout_by_fixed_pattern(block: np.ndarray) -> str | None:
    """The layout in which the finest ripples stay from view to view.

    Without flats, each pixel's gain shows in every view.
    """

    def kept(planes: np.ndarray) -> float:
        """The correlation of the ripples' signs between planes a third of the stack apart."""
        ripples = np.sign(np.nan_to_num(np.diff(np.diff(planes, 2, axis=2), axis=1)))
        return float(np.mean(ripples * np.roll(ripples, len(ripples) // 3, axis=0)))

    by_page, by_row = kept(block), kept(block.swapaxes(0, 1))
    if max(by_page, by_row) > max(0.2, 4 * min(by_page, by_row)):
        return PROJECTIONS if by_page > by_row else SINOGRAMS
    return None


# A vertical or a horizontal axis?


def guess_axis(
    frames: Frames, angles: np.ndarray, flat: np.ndarray | None
) -> tuple[str | None, str, list[Notice]]:
    """The axis if the data show it clearly, the reason for it, and any warning."""
    count, rows, columns = frames.shape
    if min(rows, columns) < _FEWEST_ROWS or count < 5 or len(angles) != count:
        return None, "", []
    opposite = _view_after(np.pi, angles)
    chosen = sorted({0, *sample_indices(count, _AXIS_VIEWS), opposite or 0})
    images = (as_float32(frames.read([k], range(rows))[0]) for k in chosen)
    views = _thumbnails(
        image if flat is None else image / np.where(flat > 0, flat, np.nan) for image in images
    )
    for axis, turned in (VERTICAL, views), (HORIZONTAL, views.swapaxes(1, 2)):
        if _keeps_row_sums(turned):
            return axis, f"turning keeps the sum of each {'row' if axis == VERTICAL else 'column'}", []
    # Air above and below rules out the beam's own profile, and a rod at the detector's edge.
    has_air = _has_air_beside(views.swapaxes(1, 2))
    if opposite:
        first, last = views[0], views[chosen.index(opposite)]
        sideways = _unlikeness(first, last[:, ::-1], 0.1 if np.ptp(angles) > 1.5 * np.pi else 0.7)
        upside_down, unchanged = (_unlikeness(first, other, 0.7) for other in (last[::-1], last))
        if has_air and sideways > max(0.05, 5 * unchanged):  # a round object, whose axis may lean
            sideways, upside_down = (
                _unlikeness_when_rotated(first, other) for other in (last[:, ::-1], last[::-1])
            )
            unchanged = 1.0
        if sideways > 0.05 and 3 * upside_down < min(sideways, unchanged):
            return HORIZONTAL, "the opposite view is the first one upside down", []
        if sideways < 0.05:
            return None, "", []
    runs_out = views[:, :, [0, -1]].max(axis=1).min(axis=0).max() > 0.1 * views.max()
    return None, "", [_MAY_BE_HORIZONTAL] if has_air and runs_out else []


def _keeps_row_sums(views: np.ndarray) -> bool:
    """Whether the rows keep their sums from view to view and the columns do not, as with a vertical axis.

    Drift is allowed for, but must not be all that moves: a round object shows no axis.
    """
    rows, columns = views.mean(axis=2), views.mean(axis=1)
    change, whole = _profile_change(columns, may_drift=True), _profile_change(columns, may_drift=False)
    if change <= _CLEAR_CHANGE_RATIO * _profile_change(rows, may_drift=True) or whole <= _profile_change(
        rows, may_drift=False
    ):
        return False
    # A small change could be the beam's own, unless the object stands as a rod along that axis would.
    relief = max(np.abs(own - own.mean(axis=1, keepdims=True)).mean() for own in (rows, columns))
    return bool(change > _LEAST_CHANGE * relief or (change > whole / 2 and _has_air_beside(views)))


def _profile_change(profiles: np.ndarray, may_drift: bool) -> float:
    """The usual difference between two distant views' profiles, at their best shift if they `may_drift`."""
    places = np.arange(profiles.shape[1])
    shifts = np.arange(-len(places), len(places) + 1)[:, None] / 4 if may_drift else np.zeros((1, 1))

    def difference(a: np.ndarray, b: np.ndarray) -> float:
        apart = np.interp(places + shifts, places, a, np.nan, np.nan) - b
        return np.nanmean(np.abs(apart - np.nanmean(apart, axis=1, keepdims=True)), axis=1).min()

    return float(np.median(list(map(difference, profiles, profiles[len(profiles) // 3 :]))))


def _has_air_beside(views: np.ndarray) -> bool:
    """Whether most of these thumbnails show air at both the left and the right edge."""
    edges = views[:, :, [0, -1]].mean(axis=1).max(axis=1)
    return bool(np.median(edges) < 0.05 * np.percentile(views, 99))


def _unlikeness_when_rotated(first: np.ndarray, mirrored: np.ndarray) -> float:
    """The least unlikeness of two images, with the second rotated by up to 40° either way."""
    from scipy.ndimage import rotate

    turned = (
        rotate(mirrored, degrees, reshape=False, order=1, mode="nearest") for degrees in range(-40, 41, 5)
    )
    return min(_unlikeness(first, image, 0.7) for image in turned)


# Comparing views, for both questions.


def _thumbnails(images: Iterable[np.ndarray]) -> np.ndarray:
    """Small copies of the images, as rough line integrals.

    Each has its own floor subtracted, which removes flicker and offsets.
    """
    small = np.array(
        [band_means(band_means(fill_gaps(image), _THUMBNAIL_SIDE).T, _THUMBNAIL_SIDE).T for image in images],
        np.float32,
    )
    if not np.ptp(small):
        return small * 0
    planes = [small.reshape(-1, small.shape[2]), small.swapaxes(1, 2).reshape(-1, small.shape[1])]
    kinds = [kind_of_values(plane) for plane in planes if plane.shape[1] >= 8]
    has_bright_rim = np.median(small[:, :, [0, -1]]) > small.mean() > 0
    if INTENSITIES in kinds or (not any(kinds) and has_bright_rim):
        small = fill_gaps(minus_log(planes[0], brightest(planes[0]), 0)).reshape(small.shape)
    return small - np.percentile(small, 3, axis=(1, 2), keepdims=True)


def _unlikeness(a: np.ndarray, b: np.ndarray, least_overlap: float = 0.5) -> float:
    """How unlike two images are at their best shift: 0 for the same, about 1 for unrelated.

    It is 1 − 2 cov(a, b) / (var a + var b) over their overlap, which must be `least_overlap` of the area and
    of the variance.
    """
    from scipy.signal import correlate

    def summed(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return correlate(x.astype(float), y.astype(float), method="fft")

    ones = np.ones(a.shape)
    count, sum_a, sum_b = summed(ones, ones), summed(a, ones), summed(ones, b)
    spread = summed(a**2, ones) + summed(ones, b**2) - (sum_a**2 + sum_b**2) / count
    shared = summed(a, b) - sum_a * sum_b / count
    counts = (count >= least_overlap * a.size) & (spread > least_overlap * a.size * (a.var() + b.var()))
    return float(np.min(1 - 2 * shared[counts] / spread[counts], initial=1))


def _view_after(turn: float, angles: np.ndarray) -> int | None:
    """The view that is `turn` radians from the first, within a step and a half. None if there is none."""
    away = np.abs(np.abs(angles - angles[0]) - turn)
    step = np.ptp(angles) / max(len(angles) - 1, 1)
    return int(away.argmin()) if away.min() < min(1.5 * step, 0.15) else None
