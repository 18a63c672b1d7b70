"""HDF5 scans: the APS's Data Exchange layout as dxchange reads it, NXtomo, and other NeXus files."""

import posixpath
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from ...errors import InputError, Notice
from ..contents import PROJECTIONS, SINOGRAMS, Contents
from ..frames import Frames, Swapped, reading, require_within_limits
from .hdf5_frames import (
    Hdf5Frames,
    dangling_link,
    get,
    number_in,
    take_angles,
    take_pixel_sizes,
    text_in,
    values_in,
)

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".nx")

# Data Exchange's groups, and its names for the pixel size.
_DETECTOR, _ROTATION = "/measurement/instrument/detector", "/process/acquisition/rotation"
_AT_SAMPLE = [
    f"{_DETECTOR}/actual_pixel_size_x",
    f"{_DETECTOR}/x_actual_pixel_size",
    "/measurement/instrument/detection_system/objective/resolution",
]
_AT_DETECTOR = [f"{_DETECTOR}/pixel_size_x", f"{_DETECTOR}/x_pixel_size"]

_PROJECTION, _FLAT, _DARK = 0, 1, 2  # NXtomo's image keys
_NXTOMO_FRAMES = "/instrument/detector/data"
_ANGLE_WORDS = ("rotation_angle", "theta", "angle", "rot", "omega")  # in a dataset's name, the best first


def is_hdf5(path: Path) -> bool:
    with reading(path):
        return path.is_file() and h5py.is_hdf5(path)


def read_hdf5(path: Path, frames: str | None, keys: str | None, angles: str | None) -> Contents:
    """The scan in an HDF5 file.

    The datasets named by `frames`, `keys` and `angles` override what is found.
    """
    with reading(path), h5py.File(path) as file:
        for flag, name in (
            ("--frames-dataset", frames),
            ("--keys-dataset", keys),
            ("--angles-dataset", angles),
        ):
            if name and not isinstance(get(file, name), h5py.Dataset):
                raise InputError(dangling_link(file, name) or f"{path} has no dataset {name}: check {flag}")
        if frames and file[frames].ndim != 3:
            raise InputError(
                f"{frames} in {path} must have three axes, not {file[frames].shape}: check the name"
            )
        name = frames or "/exchange/data"
        if cause := dangling_link(file, name):
            raise InputError(cause)
        if name.lstrip("/").startswith("exchange") and getattr(get(file, name), "ndim", 0) == 3 and not keys:
            return read_data_exchange(path, file, name, angles)
        return read_nexus(path, file, frames, keys, angles)


def read_data_exchange(path: Path, file: h5py.File, name: str, angles: str | None) -> Contents:
    """The scan in a Data Exchange file, whose frames are the dataset `name`."""
    group, by_slice = posixpath.dirname(name), text_in(file[name], "axes").startswith("y")
    contents = Contents(Hdf5Frames(path, file, name), layout=SINOGRAMS if by_slice else PROJECTIONS)
    names = {
        "flats": f"{group}/data_white",
        "darks": f"{group}/data_dark",
        "angles": angles or f"{group}/theta",
    }
    contents.lost = {part: cause for part, own in names.items() if (cause := dangling_link(file, own))}
    contents.flats, contents.darks = (
        _field_frames(path, file, names[f"{kind}s"], by_slice)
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


def _field_frames(path: Path, file: h5py.File, name: str, by_slice: bool) -> Frames | None:
    """The flats or darks, with their axes in the data's order.

    None if there are none, or only a single frame of zeros, which is a placeholder.
    """
    if getattr(dataset := get(file, name), "ndim", 0) not in (2, 3) or not dataset.size:
        return None
    frames, axes = Hdf5Frames(path, file, name), text_in(dataset, "axes")
    is_by_slice = dataset.ndim == 3 and (axes.startswith("y") if axes else by_slice)
    if frames.shape[int(is_by_slice)] == 1 and not np.any(dataset[()]):
        return None
    return Swapped(frames) if dataset.ndim == 3 and is_by_slice != by_slice else frames


def read_nexus(
    path: Path, file: h5py.File, frames: str | None, keys: str | None, angles: str | None
) -> Contents:
    """The scan in an NXtomo or other NeXus file, whose image keys tell projections, flats and darks apart."""
    datasets = dict(_datasets(file))
    if not any(dataset.ndim == 3 for dataset in datasets.values()):
        for lost in filter(None, (dangling_link(file, f"{entry}{_NXTOMO_FRAMES}") for entry in file)):
            raise InputError(lost)
    frames = "/" + frames.lstrip("/") if frames else _find_frames(path, datasets)
    require_within_limits(path, file[frames].shape, file[frames].dtype)
    count = len(file[frames])
    entry = frames.split("/instrument/")[0] if "/instrument/" in frames else "/" + frames.split("/")[1]
    detector, rotation = f"{entry}/instrument/detector", f"{entry}/sample/rotation_angle"
    per_frame = [name for name, dataset in datasets.items() if dataset.size == count and dataset.ndim < 3]
    per_frame.sort(key=lambda name: -len(posixpath.commonpath([name, frames])))  # the nearest first

    # The control key marks alignment frames, which the plain one counts as projections.
    keys = keys or next(
        (n for end in ("/image_key_control", "/image_key") for n in per_frame if n.endswith(end)), None
    )
    if not keys and (cause := dangling_link(file, f"{posixpath.dirname(frames)}/image_key")):
        raise InputError(f"{cause}, or give --keys-dataset")
    kinds = values_in(file, keys) if keys else np.zeros(count, int)
    if len(kinds) != count or not np.any(kinds == _PROJECTION):
        raise InputError(
            f"{keys} in {path} does not mark projections among {count} frames: check --keys-dataset"
        )
    projections, flats, darks = (np.flatnonzero(kinds == kind) for kind in (_PROJECTION, _FLAT, _DARK))
    contents = Contents(Hdf5Frames(path, file, frames, projections), layout=PROJECTIONS if keys else None)
    contents.flats, contents.darks = (
        Hdf5Frames(path, file, frames, k) if len(k) else None for k in (flats, darks)
    )
    contents.views_before_flats = np.searchsorted(projections, flats).tolist()
    if not keys and any(name.endswith("image_key") for name in datasets):
        raise InputError(f"no image_key in {path} has one value for each frame: name one with --keys-dataset")

    moving = [name for name in per_frame if np.ptp(datasets[name][()]) != 0]
    if not angles and (cause := dangling_link(file, rotation)):
        contents.lost["angles"] = cause
    if (
        not angles
        and rotation in datasets
        and (rotation in moving or datasets[rotation].size == len(projections) < count)
    ):
        angles = rotation
    angles = angles or next(
        (n for word in _ANGLE_WORDS for n in moving if word in posixpath.basename(n)), None
    )
    if angles:
        take_angles(contents, file, angles, projections if file[angles].size == count else slice(None))
    take_pixel_sizes(contents, file, [f"{entry}/sample/x_pixel_size"], [f"{detector}/x_pixel_size"])
    turned = any(number_in(file, f"{detector}/transformations/r{axis}") for axis in "xyz")
    if turned or any(number_in(file, f"{detector}/{axis}_flipped") for axis in "xy"):
        contents.notices.append(
            Notice("flipped-detector", f"{path} records a flipped detector: the volume is mirrored likewise")
        )
    return contents


def _find_frames(path: Path, datasets: dict[str, h5py.Dataset]) -> str:
    """The name of the file's one stack of frames, preferring NXtomo's. An error if there is not just one."""
    stacks = {
        name: dataset for name, dataset in datasets.items() if dataset.ndim == 3 and dataset.shape[2] > 3
    }
    standard = {name: d for name, d in stacks.items() if name.endswith(_NXTOMO_FRAMES)}
    distinct: dict[tuple, str] = {}
    # One dataset has many names; the one among the instruments has its keys beside it.
    for name, dataset in sorted((standard or stacks).items(), key=lambda pair: "/instrument/" not in pair[0]):
        distinct.setdefault((dataset.file.filename, h5py.h5o.get_info(dataset.id).addr), name)
    if len(distinct) != 1:
        found = (
            f"several stacks of frames ({', '.join(list(distinct.values())[:5])})"
            if distinct
            else "no stack of frames"
        )
        raise InputError(
            f"{path} holds {found}: check that its linked files are there, or give --frames-dataset"
        )
    return next(iter(distinct.values()))


def _datasets(group: h5py.Group, prefix: str = "", depth: int = 6) -> Iterator[tuple[str, h5py.Dataset]]:
    """Yield the numeric datasets under a group, by name. It follows links, as h5py's own visit does not."""
    for key in group:
        item = get(group, key)
        if isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "fiu":
            yield f"{prefix}/{key}", item
        elif isinstance(item, h5py.Group) and depth:
            yield from _datasets(item, f"{prefix}/{key}", depth - 1)
