"""An HDF5 dataset as frames, the facts beside it, and the other files that it links to.

Links are checked because HDF5 itself reads a missing file as fill values.
"""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  registers the detectors' compression filters
import numpy as np

from ...errors import MAX_VIEWS, InputError
from ..contents import Contents, convert_length, known_length
from ..frames import Frames, Indices, reading, require_within_limits, runs

_MOST_NESTING = 16  # of virtual datasets: more is taken for a circle
_MOST_UNWRITTEN_BYTES = 2**24  # of a dataset that is mostly unwritten: a placeholder for a dark is that


class Hdf5Frames(Frames):
    """The frames of a dataset that `chosen` names, by default all."""

    def __init__(self, path: Path, file: h5py.File, name: str, chosen: np.ndarray | None = None) -> None:
        dataset = file[name]
        require_within_limits(path, dataset.shape, dataset.dtype)
        sources = files_of(dataset, path)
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


def text_in(dataset: h5py.Dataset, attribute: str) -> str:
    """An attribute as text, with the parts of a list joined by colons. Empty if it is absent."""
    parts = np.ravel(dataset.attrs.get(attribute, ""))
    return ":".join(p.decode(errors="replace") if isinstance(p, bytes) else str(p) for p in parts).strip()


def number_in(file: h5py.File, name: str) -> float | None:
    """The first value of a numeric dataset, or None if there is none."""
    dataset = get(file, name)
    is_number = isinstance(dataset, h5py.Dataset) and dataset.size and dataset.dtype.kind in "fiub"
    return float(dataset[(0,) * dataset.ndim]) if is_number else None


def values_in(file: h5py.File, name: str) -> np.ndarray:
    """A dataset's values in one dimension. An error if a file that holds them is missing."""
    files_of(file[name], Path(file.filename))
    if file[name].size > 100 * MAX_VIEWS:
        raise InputError(f"{name} in {file.filename} has the shape {file[name].shape}: check the name")
    return np.ravel(file[name][()])


def take_angles(contents: Contents, file: h5py.File, name: str, chosen: Any = slice(None)) -> None:
    """Put the `chosen` values of a dataset in `contents` as its angles, with their unit if it is named."""
    unit = text_in(file[name], "units").lower()[:3]
    contents.angles, contents.angle_source = values_in(file, name).astype(float)[chosen], name
    contents.angle_unit = unit if unit in ("deg", "rad") else None


def take_pixel_sizes(
    contents: Contents, file: h5py.File, at_sample: list[str], at_detector: list[str], usual_unit: str = ""
) -> None:
    """Put the pixel sizes in `contents`, from the first of each list of datasets that has one."""

    def first(names: list[str]) -> tuple[float, str | None] | None:
        sizes = ((size, name) for name in names if 0 < (size := number_in(file, name) or 0) < np.inf)
        return next(
            (known_length(size, text_in(file[name], "units") or usual_unit) for size, name in sizes), None
        )

    pitch = first(at_detector)
    contents.pixel_size, contents.length_unit = first(at_sample) or pitch or (None, None)
    contents.detector_pitch = pitch and convert_length(*pitch, contents.length_unit)


def get(group: h5py.Group, name: str) -> Any:
    """The item of that name, or None if it is absent or a dangling link."""
    try:
        return group.get(name)
    except (OSError, RuntimeError, KeyError):
        return None


def dangling_link(file: h5py.File, name: str) -> str | None:
    """In words, the link on the way to `name` that leads nowhere, if there is one."""
    group, place = file, ""
    for part in name.strip("/").split("/"):
        place += f"/{part}"
        if not isinstance(group, h5py.Group) or (link := group.get(part, getlink=True)) is None:
            return None
        if (group := get(group, part)) is None:
            target = f"{link.path} in {link.filename}" if isinstance(link, h5py.ExternalLink) else link.path
            return f"{place} in {file.filename} is a link to {target}, which is missing: copy that too"
    return None


def files_of(dataset: h5py.Dataset, owner: Path, depth: int = 0) -> set[Path]:
    """The files that hold a dataset's values, through any virtual datasets. An error if one is missing."""
    home = Path(dataset.file.filename).absolute()
    files = {home}
    if depth > _MOST_NESTING:
        raise InputError(f"the virtual datasets of {owner} refer to each other in a circle: mend them")
    if (1 - (share := _written_share(dataset))) * dataset.nbytes > _MOST_UNWRITTEN_BYTES and share < 0.5:
        raise InputError(
            f"{dataset.name} in {home} claims the shape {dataset.shape}, but holds only {share:.0%} of that: "
            "check that the scan was finished, and that the file is whole"
        )
    sources = {(s.file_name, s.dset_name) for s in dataset.virtual_sources()} if dataset.is_virtual else set()
    for file_name, name in sorted(sources):
        if "%b" in file_name + name:  # as many as there are, so none can be missing
            continue
        file_name, name = file_name.replace("%%", "%"), name.replace("%%", "%")
        path = home if file_name == "." else next(filter(Path.is_file, _search_paths(file_name, home)), None)
        if path is None:
            raise InputError(
                f"{owner} takes values from {home.parent / file_name}, which is missing: copy it too"
            )
        with h5py.File(path) as file:
            if not isinstance(inner := get(file, name), h5py.Dataset):
                cause = (
                    dangling_link(file, name)
                    or f"{path} has no dataset {name}: check that it is the right file"
                )
                raise InputError(f"{owner} takes values from another dataset, but {cause}")
            files |= {path.absolute()} | files_of(inner, owner, depth + 1)
    return files


def _written_share(dataset: h5py.Dataset) -> float:
    """The share of a dataset that is stored, or mapped to others. HDF5 reads the rest as fill values."""
    if dataset.is_virtual:
        spaces = [source.vspace for source in dataset.virtual_sources()]
        try:
            return sum(space.get_select_npoints() for space in spaces) / max(dataset.size, 1)
        except (RuntimeError, ValueError):  # a mapping without an end has no count
            return 1.0
    if dataset.chunks:
        count = math.prod(
            -(-length // side) for length, side in zip(dataset.shape, dataset.chunks, strict=True)
        )
        return dataset.id.get_num_chunks() / max(count, 1)
    return dataset.id.get_storage_size() / max(dataset.nbytes, 1)


def _search_paths(name: str, home: Path) -> Iterator[Path]:
    """Yield the places where HDF5 looks for a virtual dataset's file, in its order.

    Of an absolute path that has moved, it keeps the last part.
    """
    path = Path(name)
    if path.is_absolute():
        yield path
        path = Path(path.name)
    for prefix in filter(None, os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep)):
        yield Path(prefix.replace("${ORIGIN}", str(home.parent))) / path
    yield from (home.parent / path, path, home.resolve().parent / path)
