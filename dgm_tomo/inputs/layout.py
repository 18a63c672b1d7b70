"""How an input's pages lie: sinograms or projections, with the rotation axis vertical or horizontal.

The user's word, the format and the shapes come first. Where those leave it open, each reading gets a score
for how consistent it is as a scan, and one must win by a clear margin.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError, Notice
from ..files.contents import HORIZONTAL, PROJECTIONS, SINOGRAMS, VERTICAL, Contents
from ..files.frames import Frames
from ..geometry.beams import Geometry
from ..options import Options
from ..prepare.consistency import THUMBNAIL_SIDE, Thumbnails, thumbnail
from ..prepare.gaps import fill_gaps
from ..prepare.stacks import as_float32, sample_indices
from ..results import GIVEN, Guess
from .scan_geometry import Angles

_FEWEST_VIEWS = 5  # an axis of the stack that is shorter is not that of the views
_FEWEST_COLUMNS = 16  # in each direction, to guess the axis
_MARGIN = 1.45  # the ratio of scores by which a reading must win
_NEEDLE_MARGIN = 10.0  # the same, for the mismatch of opposite views alone
_USUAL_UNSTEADINESS = 0.01  # of a sound scan: less is hardly better
# The share of a profile's change that must be more than a shift; and for a rod that lies across the axis.
_DRIFT_LEFT, _ROD_DRIFT_LEFT = 0.2, 0.5
_BY_THE_VIEWS = "read so, the views best fit a turning sample"
_LAYOUT_IN_NAME = {"sino": SINOGRAMS, "proj": PROJECTIONS, "radio": PROJECTIONS, "tilt": PROJECTIONS}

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
    # In a helix or with a lean, the rows do not keep their sums, on which the scores rest.
    beam = options.angles if isinstance(options.angles, Geometry) else options
    frames, is_orbit = contents.frames, bool(beam.pitch or beam.lean)

    @functools.cache
    def projections() -> Thumbnails:
        rows = range(frames.shape[1])
        return Thumbnails.of(
            lambda pages: (frames.read([k], rows)[0] for k in pages), angles.for_views(frames.shape[0])
        )

    @functools.cache
    def axis_in_data() -> tuple[str | None, list[Notice]]:
        is_upright = contents.reversed_angles is not None or is_orbit  # as a lab scanner's is
        if options.axis or is_upright or not _may_show_axis(frames, angles):
            return None, []
        return _guess_axis(projections(), mean_frame(flats, frames, 1))

    def upright_projections() -> Thumbnails:
        return projections().transposed() if axis_in_data()[0] == HORIZONTAL else projections()

    if options.layout:
        layout = options.layout, GIVEN
    elif options.axis == HORIZONTAL:
        layout = PROJECTIONS, "--axis is given"
    elif contents.layout:
        layout = contents.layout, "the file's format"
    else:
        layout = _layout_by_shapes(frames, angles, flats) or _guess_layout(
            frames, angles, upright_projections, is_orbit
        )

    found, notices = axis_in_data() if layout[0] == PROJECTIONS else (None, [])
    if options.axis:
        axis = options.axis, GIVEN
    elif found:
        axis = found, _BY_THE_VIEWS
    elif contents.axis:
        axis = contents.axis, "from the file"
    else:
        axis = VERTICAL, "as usual, and the data show no other"
        contents.notices += notices
    if layout[0] == PROJECTIONS and options.pixel_size is None:
        _take_pitch_across(contents, axis[0])
    return Guess(*layout, "--layout"), Guess(*axis, "--axis")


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


def _layout_by_shapes(frames: Frames, angles: Angles, flats: Any) -> tuple[str, str] | None:
    """The layout and the reason for it, if the number of angles or a shape allows only one."""
    pages, rows, columns = frames.shape
    angle_count = None if angles.listed is None else len(angles.listed)
    if angle_count is not None and angle_count not in (pages, rows):
        remedy = "give one angle for each view"
        if angle_count == columns:
            remedy = "its axes seem transposed, so exchange each page's rows and columns"
        raise InputError(
            f"there are {angle_count} angles, but {_name_of(frames)} has {pages} pages of {rows} rows: "
            + remedy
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
    return None


def _guess_layout(
    frames: Frames, angles: Angles, projections: Callable[[], Thumbnails], is_orbit: bool
) -> tuple[str, str]:
    """The layout that the data show, or failing that the file's name, and the reason. Else an error.

    An orbit's true reading can score badly, so there the winner must also have more views than rows.
    """
    pages, rows, _ = frames.shape
    if min(pages, rows) > 1:
        some_pages = sample_indices(pages, 2 * THUMBNAIL_SIDE)
        sinograms = Thumbnails.of(
            lambda views: frames.read(some_pages, views).swapaxes(0, 1), angles.for_views(rows)
        )
        ratio = sinograms.inconsistency() / projections().inconsistency()
        if max(ratio, 1 / ratio) > _MARGIN and not (is_orbit and (ratio > 1) != (pages > rows)):
            return PROJECTIONS if ratio > 1 else SINOGRAMS, _BY_THE_VIEWS
    name = frames.paths[0].name.lower()
    if len(named := {layout for word, layout in _LAYOUT_IN_NAME.items() if word in name}) == 1:
        return named.pop(), "the file's name, as the data do not show it"
    raise InputError(f"the pages of {_name_of(frames)} could be sinograms or projections: give --layout")


def _name_of(frames: Frames) -> str:
    return f"the series that starts with {frames.paths[0]}" if len(frames.paths) > 1 else str(frames.paths[0])


# A vertical or a horizontal axis?


def _may_show_axis(frames: Frames, angles: Angles) -> bool:
    count, rows, columns = frames.shape
    return min(rows, columns) >= _FEWEST_COLUMNS and _FEWEST_VIEWS <= count == len(angles.for_views(count))


def _guess_axis(views: Thumbnails, flat: np.ndarray | None) -> tuple[str | None, list[Notice]]:
    """The axis if the projections show it clearly, and otherwise any warning.

    It must be ahead both with and without an allowance for drift, and the views must do more than shift. A
    round object that drifts along its axis would otherwise seem to turn about the other.
    """
    if flat is not None:
        beam = thumbnail(fill_gaps(flat))
        views = views.changed(lambda own: np.divide(own, beam, out=np.ones_like(own), where=beam > 0))
    turned = views.transposed()
    vertical, horizontal = views.unsteadiness(), turned.unsteadiness()
    # By how many margins a vertical axis is ahead.
    leads = np.log((horizontal + _USUAL_UNSTEADINESS) / (vertical + _USUAL_UNSTEADINESS)) / np.log(_MARGIN)
    axis, upright, (change, without_drift) = (
        (VERTICAL, views, horizontal) if leads.mean() > 0 else (HORIZONTAL, turned, vertical)
    )
    is_clear = abs(leads.mean()) > 1 and min(leads * np.sign(leads.mean())) > 0.5
    left_by_drift = change * (_ROD_DRIFT_LEFT if _lies_across(upright.spread) else _DRIFT_LEFT)
    if is_clear and without_drift > max(left_by_drift, 2 * _USUAL_UNSTEADINESS):
        return axis, []
    if leads.mean() > 0.5 or not _lies_across(views.spread):
        return None, []
    # A round needle keeps all sums, but its tip does not change sides.
    ratio = views.mismatch_of_ends() / turned.mismatch_of_ends()
    if ratio > _NEEDLE_MARGIN:
        return HORIZONTAL, []
    return None, [_MAY_BE_HORIZONTAL] if ratio >= 1 else []


def _lies_across(views: np.ndarray) -> bool:
    """Whether the object has air above and below, but runs out at a side, as a rod along a row would."""
    air = np.median(views[:, [0, -1]], axis=(1, 2), keepdims=True)
    shadows = np.abs(views - air)
    peak = np.percentile(shadows, 99)
    has_air = np.median(shadows[:, [0, -1]].mean(axis=2).max(axis=1)) < 0.05 * peak
    return bool(has_air and shadows[:, :, [0, -1]].max(axis=1).min(axis=0).max() > 0.2 * peak)
