"""Data Exchange, NXtomo and other NeXus files."""

import posixpath
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  registers the detectors' compression filters
import numpy as np

from ..errors import InputError
from .contents import Contents
from .frames import Frames, Indices, reading, require_within_limits, runs
from .units import known_length

_PROJECTION, _FLAT, _DARK = 0, 1, 2
_ANGLE_WORDS = ("rotation_angle", "theta", "angle", "rot", "omega")
_EXCHANGE_PIXEL_SIZES = (
    "/measurement/instrument/detector/actual_pixel_size_x",
    "/measurement/instrument/detector/x_actual_pixel_size",
    "/measurement/instrument/detection_system/objective/resolution",
    "/measurement/instrument/detector/pixel_size_x",
    "/measurement/instrument/detector/x_pixel_size",
)


class Hdf5Frames(Frames):
    """The frames of a dataset that `chosen` names, by default all."""

    def __init__(self, path: Path, file: h5py.File, name: str, chosen: np.ndarray | None = None) -> None:
        dataset = file[name]
        require_within_limits(path, dataset.shape, dataset.dtype)
        sources = {Path(dataset.file.filename).absolute()}
        if dataset.is_virtual:
            folder = Path(dataset.file.filename).absolute().parent
            sources |= {folder / s.file_name for s in dataset.virtual_sources() if s.file_name != "."}
        for source in sources:
            if not source.exists():  # HDF5 would return fill values and say nothing
                raise InputError(f"{path} takes its frames from {source}, which is missing: copy it too")
        self._name, self.paths = name, [path, *sorted(sources - {path})]
        self._chosen = np.arange(len(dataset) if dataset.ndim == 3 else 1) if chosen is None else chosen
        self.shape, self.dtype = (
            (len(self._chosen), dataset.shape[-2], dataset.shape[-1]),
            dataset.dtype.newbyteorder("="),
        )
        is_coded = dataset.is_virtual or dataset.id.get_create_plist().get_nfilters() > 0
        self.reads_rows = not is_coded or (dataset.chunks is not None and dataset.chunks[-2] == 1)

    def read(self, frames: Indices, rows: Indices) -> np.ndarray:
        row_runs = runs(rows)
        selection = slice(rows[0], rows[-1] + 1) if len(row_runs) == 1 else list(rows)
        # Without a cache, HDF5 reads only the wanted part of an uncompressed chunk.
        with reading(self.paths[0]), h5py.File(self.paths[0], rdcc_nbytes=0) as file:
            dataset = file[self._name]
            if dataset.ndim == 2:
                return dataset[selection][None].astype(self.dtype)
            parts = [
                dataset[run.start : run.stop, selection] for run in runs(self._chosen[np.asarray(frames)])
            ]
        return np.concatenate(parts, dtype=self.dtype)


def is_hdf5(path: Path) -> bool:
    with reading(path):
        return path.is_file() and h5py.is_hdf5(path)


def read_hdf5(path: Path, frames: str | None, keys: str | None, angles: str | None) -> Contents:
    """The three names override what is found."""
    with reading(path), h5py.File(path) as file:
        for flag, name in (
            ("--frames-dataset", frames),
            ("--keys-dataset", keys),
            ("--angles-dataset", angles),
        ):
            if name and not isinstance(_get(file, name), h5py.Dataset):
                raise InputError(f"{path} has no dataset {name}: check {flag}")
        if frames and file[frames].ndim != 3:
            raise InputError(
                f"{frames} in {path} must have three axes, not {file[frames].shape}: check the name"
            )
        name = frames or "/exchange/data"
        if name.lstrip("/").startswith("exchange") and getattr(_get(file, name), "ndim", 0) == 3 and not keys:
            return _data_exchange(path, file, name, angles)
        return _nexus(path, file, frames, keys, angles)


def _get(group: h5py.Group, name: str) -> Any:
    """None for a dangling link too."""
    try:
        return group.get(name)
    except (OSError, RuntimeError):
        return None


def _text(value: Any) -> str:
    value = np.ravel(value)[0]
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def _number(file: h5py.File, name: str) -> float | None:
    dataset = _get(file, name)
    is_number = isinstance(dataset, h5py.Dataset) and dataset.size and dataset.dtype.kind in "fiub"
    return float(np.ravel(dataset[()])[0]) if is_number else None


def _take_angles(contents: Contents, file: h5py.File, name: str, chosen: Any = slice(None)) -> None:
    unit = _text(file[name].attrs.get("units", "")).lower()[:3]
    contents.angles, contents.angle_source = np.ravel(file[name][()]).astype(float)[chosen], name
    contents.angle_unit = unit if unit in ("deg", "rad") else None


def _take_pixel_size(contents: Contents, file: h5py.File, names: tuple[str, ...]) -> None:
    for name in names:
        if 0 < (size := _number(file, name) or 0) < np.inf:
            contents.pixel_size, contents.length_unit = known_length(
                size, _text(file[name].attrs.get("units", ""))
            )
            return


def _data_exchange(path: Path, file: h5py.File, name: str, angles: str | None) -> Contents:
    group = posixpath.dirname(name)

    def beam_field(dataset: str, kind: str) -> Frames | float | None:
        if getattr(found := _get(file, f"{group}/{dataset}"), "ndim", 0) in (2, 3) and found.size:
            return Hdf5Frames(path, file, f"{group}/{dataset}")
        return _number(file, f"/process/acquisition/{kind}_fields/{kind}_field_value")

    contents = Contents(
        Hdf5Frames(path, file, name), beam_field("data_white", "flat"), beam_field("data_dark", "dark")
    )
    by_slice = _text(file[name].attrs.get("axes", "")).startswith("y")
    contents.layout = "sinograms" if by_slice else "projections"
    rotation = "/process/acquisition/rotation"
    start, step = (_number(file, f"{rotation}/rotation_{part}") for part in ("start", "step"))
    if _get(file, theta := angles or f"{group}/theta") is not None:
        _take_angles(contents, file, theta)
    elif start is not None and step:
        contents.angles = start + step * np.arange(contents.frames.shape[int(by_slice)])
        contents.angle_unit, contents.angle_source = "deg", rotation
    _take_pixel_size(contents, file, _EXCHANGE_PIXEL_SIZES)
    return contents


def _datasets(group: h5py.Group, prefix: str = "", depth: int = 6) -> Iterator[tuple[str, h5py.Dataset]]:
    """Follows links, as h5py's own visit does not."""
    for key in group:
        item = _get(group, key)
        if isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "fiu":
            yield f"{prefix}/{key}", item
        elif isinstance(item, h5py.Group) and depth:
            yield from _datasets(item, f"{prefix}/{key}", depth - 1)


def _nexus(path: Path, file: h5py.File, frames: str | None, keys: str | None, angles: str | None) -> Contents:
    datasets = dict(_datasets(file))
    frames = "/" + frames.lstrip("/") if frames else _find_frames(path, datasets)
    count, entry = len(file[frames]), "/" + frames.split("/")[1]
    per_frame = [name for name, dataset in datasets.items() if dataset.size == count and dataset.ndim < 3]
    per_frame.sort(key=lambda name: -len(posixpath.commonpath([name, frames])))  # the nearest first

    # The control key marks alignment frames, which the plain one counts as projections.
    keys = keys or next(
        (n for end in ("/image_key_control", "/image_key") for n in per_frame if n.endswith(end)), None
    )
    kinds = np.ravel(file[keys][()]) if keys else np.zeros(count, int)
    if len(kinds) != count or not np.any(kinds == _PROJECTION):
        raise InputError(
            f"{keys} in {path} does not mark projections among {count} frames: check --keys-dataset"
        )
    projections, flats, darks = (np.flatnonzero(kinds == kind) for kind in (_PROJECTION, _FLAT, _DARK))
    contents = Contents(Hdf5Frames(path, file, frames, projections), layout="projections" if keys else None)
    contents.flats, contents.darks = (
        Hdf5Frames(path, file, frames, k) if len(k) else None for k in (flats, darks)
    )
    contents.views_before_flats = np.searchsorted(projections, flats).tolist()
    if not keys and any(name.endswith("image_key") for name in datasets):
        raise InputError(f"no image_key in {path} has one value for each frame: name one with --keys-dataset")

    moving = [name for name in per_frame if np.ptp(datasets[name][()]) != 0]
    angles = angles or next(
        (n for word in _ANGLE_WORDS for n in moving if word in posixpath.basename(n)), None
    )
    if angles:
        _take_angles(contents, file, angles, projections if file[angles].size == count else slice(None))
    detector = f"{entry}/instrument/detector"
    _take_pixel_size(contents, file, (f"{entry}/sample/x_pixel_size", f"{detector}/x_pixel_size"))
    turned = any(_number(file, f"{detector}/transformations/r{axis}") for axis in "xyz")
    if turned or any(_number(file, f"{detector}/{axis}_flipped") for axis in "xy"):
        contents.warnings.append(f"{path} records a flipped detector: the volume is mirrored likewise")
    return contents


def _find_frames(path: Path, datasets: dict[str, h5py.Dataset]) -> str:
    stacks = {
        name: dataset for name, dataset in datasets.items() if dataset.ndim == 3 and dataset.shape[2] > 3
    }
    standard = {name: d for name, d in stacks.items() if name.endswith("/instrument/detector/data")}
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
