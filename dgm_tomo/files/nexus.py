"""NXtomo, and other NeXus files as far as their parts can be found."""

import posixpath
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from ..errors import InputError
from .contents import PROJECTIONS, Contents
from .hdf5_frames import Hdf5Frames, number_in, take_angles, take_pixel_sizes, values_in
from .hdf5_links import dangling, get

_PROJECTION, _FLAT, _DARK = 0, 1, 2
_STANDARD = "/instrument/detector/data"
_ANGLE_WORDS = ("rotation_angle", "theta", "angle", "rot", "omega")


def _datasets(group: h5py.Group, prefix: str = "", depth: int = 6) -> Iterator[tuple[str, h5py.Dataset]]:
    """Follows links, as h5py's own visit does not."""
    for key in group:
        item = get(group, key)
        if isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "fiu":
            yield f"{prefix}/{key}", item
        elif isinstance(item, h5py.Group) and depth:
            yield from _datasets(item, f"{prefix}/{key}", depth - 1)


def read_nexus(
    path: Path, file: h5py.File, frames: str | None, keys: str | None, angles: str | None
) -> Contents:
    datasets = dict(_datasets(file))
    if not any(dataset.ndim == 3 for dataset in datasets.values()):
        for lost in filter(None, (dangling(file, f"{entry}{_STANDARD}") for entry in file)):
            raise InputError(lost)
    frames = "/" + frames.lstrip("/") if frames else _find_frames(path, datasets)
    count = len(file[frames])
    entry = frames.split("/instrument/")[0] if "/instrument/" in frames else "/" + frames.split("/")[1]
    detector, rotation = f"{entry}/instrument/detector", f"{entry}/sample/rotation_angle"
    per_frame = [name for name, dataset in datasets.items() if dataset.size == count and dataset.ndim < 3]
    per_frame.sort(key=lambda name: -len(posixpath.commonpath([name, frames])))  # the nearest first

    # The control key marks alignment frames, which the plain one counts as projections.
    keys = keys or next(
        (n for end in ("/image_key_control", "/image_key") for n in per_frame if n.endswith(end)), None
    )
    if not keys and (cause := dangling(file, f"{posixpath.dirname(frames)}/image_key")):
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
    if not angles and (cause := dangling(file, rotation)):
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
        contents.warnings.append(f"{path} records a flipped detector: the volume is mirrored likewise")
    return contents


def _find_frames(path: Path, datasets: dict[str, h5py.Dataset]) -> str:
    stacks = {
        name: dataset for name, dataset in datasets.items() if dataset.ndim == 3 and dataset.shape[2] > 3
    }
    standard = {name: d for name, d in stacks.items() if name.endswith(_STANDARD)}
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
