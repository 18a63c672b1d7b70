"""The APS's Data Exchange layout, read as dxchange reads it."""

import posixpath
from pathlib import Path

import h5py
import numpy as np

from .contents import PROJECTIONS, SINOGRAMS, Contents
from .frames import Frames
from .hdf5_frames import Hdf5Frames, number_in, take_angles, take_pixel_sizes, text_in
from .hdf5_links import dangling, get
from .views import Swapped

_DETECTOR, _ROTATION = "/measurement/instrument/detector", "/process/acquisition/rotation"
_AT_SAMPLE = [
    f"{_DETECTOR}/actual_pixel_size_x",
    f"{_DETECTOR}/x_actual_pixel_size",
    "/measurement/instrument/detection_system/objective/resolution",
]
_AT_DETECTOR = [f"{_DETECTOR}/pixel_size_x", f"{_DETECTOR}/x_pixel_size"]


def read_data_exchange(path: Path, file: h5py.File, name: str, angles: str | None) -> Contents:
    group, by_slice = posixpath.dirname(name), text_in(file[name], "axes").startswith("y")
    contents = Contents(Hdf5Frames(path, file, name), layout=SINOGRAMS if by_slice else PROJECTIONS)
    names = {
        "flats": f"{group}/data_white",
        "darks": f"{group}/data_dark",
        "angles": angles or f"{group}/theta",
    }
    contents.lost = {part: cause for part, own in names.items() if (cause := dangling(file, own))}
    contents.flats, contents.darks = (
        _frames(path, file, names[f"{kind}s"], by_slice)
        or number_in(file, f"/process/acquisition/{kind}_fields/{kind}_field_value")
        for kind in ("flat", "dark")
    )
    start, step = (number_in(file, f"{_ROTATION}/rotation_{part}") for part in ("start", "step"))
    if getattr(get(file, names["angles"]), "size", 0):
        take_angles(contents, file, names["angles"])
    elif start is not None and step:
        contents.angles = start + step * np.arange(contents.frames.shape[int(by_slice)])
        contents.angle_unit, contents.angle_source = "deg", _ROTATION
    take_pixel_sizes(contents, file, _AT_SAMPLE, _AT_DETECTOR, usual_unit="m")
    return contents


def _frames(path: Path, file: h5py.File, name: str, by_slice: bool) -> Frames | None:
    """With its axes in the data's order. None for a single frame of zeros, which is a placeholder."""
    if getattr(dataset := get(file, name), "ndim", 0) not in (2, 3) or not dataset.size:
        return None
    frames, axes = Hdf5Frames(path, file, name), text_in(dataset, "axes")
    is_by_slice = dataset.ndim == 3 and (axes.startswith("y") if axes else by_slice)
    if frames.shape[int(is_by_slice)] == 1 and not np.any(dataset[()]):
        return None
    return Swapped(frames) if dataset.ndim == 3 and is_by_slice != by_slice else frames
