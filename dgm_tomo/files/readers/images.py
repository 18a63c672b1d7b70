"""A scan as TIFF or PNG images, with any flats and darks that lie among them."""

import re
from pathlib import Path

import numpy as np

from ...errors import InputError, Notice
from ...prepare.stacks import as_float32, sample_indices
from ..contents import Contents
from ..frames import Frames
from .folders import FIELD_WORDS, PNG_SUFFIXES, angles_in_names, family_of, image_series, stray_notices
from .png import PngFrames
from .tiff import TiffFrames

_AFTER_THE_SCAN = re.compile(r"(?<![a-z])(after|post|end)(?![a-z])", re.IGNORECASE)
# The mean of a flat and of a dark, over that of the views. A thin object hardly dims a beam that fades.
_BRIGHTNESS = {"flats": (0.9, 100.0), "darks": (-np.inf, 0.7)}


def read_images(where: Path, are_png: bool = False) -> Contents:
    """The stack in a file, a folder or a glob. `are_png` says so of a file whose name does not."""
    paths, others, notices = image_series(where)
    frames = PngFrames([where.absolute()]) if are_png else _frames_in(paths)
    contents = Contents(frames, named_angles=angles_in_names(paths), is_only_a_scale=True)
    if isinstance(frames, TiffFrames) and frames.pixel_size:
        contents.pixel_size, contents.pixel_height, contents.length_unit = frames.pixel_size
    used = _take_flats_and_darks(contents, [path for path in others if path.suffix == paths[0].suffix])
    contents.notices = stray_notices(where, [path for path in others if path not in used]) + notices
    if 1 < len(paths) <= frames.shape[0] / 2:
        contents.notices.append(
            Notice(
                "joined-stacks",
                f"{where} joins {len(paths)} stacks into one of {frames.shape[0]} pages, from "
                f"{paths[0].name} to {paths[-1].name}",
                "if each is a scan of its own, reconstruct them one at a time",
            )
        )
    return contents


def _frames_in(paths: list[Path]) -> Frames:
    paths = [path.absolute() for path in paths]
    return PngFrames(paths) if paths[0].suffix.lower() in PNG_SUFFIXES else TiffFrames(paths)


def _take_flats_and_darks(contents: Contents, others: list[Path]) -> list[Path]:
    """Put those files in `contents` that are flats or darks by both name and brightness, and return them."""
    used: list[Path] = []
    for kind, words in FIELD_WORDS.items():  # a name may have both, as ref_dark_1 has: brightness decides
        paths, fitting = [path for path in others if words.search(path.stem)], {}
        for family in sorted(set(map(family_of, paths)), key=lambda name: (_is_after(name), name)):
            own = [path for path in paths if family_of(path) == family]
            if frames := _frames_if_like(kind, own, contents.frames):
                fitting[family] = frames
                used += own
        if not fitting:
            continue
        setattr(contents, kind, _frames_in([path for frames in fitting.values() for path in frames.paths]))
        contents.fields_from[kind] = " and ".join(family.replace("#", "*") for family in fitting)
        if kind == "flats":
            contents.views_before_flats = [
                contents.frames.shape[0] * _is_after(family)
                for family, frames in fitting.items()
                for _ in range(frames.shape[0])
            ]
    return used


def _is_after(family: str) -> bool:
    return bool(_AFTER_THE_SCAN.search(family))


def _frames_if_like(kind: str, paths: list[Path], views: Frames) -> Frames | None:
    """The frames in those files, if they have the shape of the `views` and the brightness of that `kind`."""
    try:
        frames = _frames_in(paths)
    except InputError:
        return None
    low, high = _BRIGHTNESS[kind]
    if frames.shape[1:] != views.shape[1:] or not (level := _brightness(views)) > 0:
        return None
    return frames if low < _brightness(frames) / level < high else None


def _brightness(frames: Frames) -> float:
    """The median of a few frames' means."""
    pages = frames.read(sample_indices(frames.shape[0], 3), sample_indices(frames.shape[1], 32))
    return float(np.median(np.nan_to_num(as_float32(pages)).mean(axis=(1, 2))))
