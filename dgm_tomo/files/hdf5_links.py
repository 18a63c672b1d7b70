"""The other files on which an HDF5 file depends. HDF5 itself reads a missing one as fill values."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

from ..errors import InputError

_DEEPEST = 16


def get(group: h5py.Group, name: str) -> Any:
    """None for a dangling link too."""
    try:
        return group.get(name)
    except (OSError, RuntimeError, KeyError):
        return None


def dangling(file: h5py.File, name: str) -> str | None:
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
    """All that hold its values, through any depth of virtual datasets. An error if one is missing."""
    home = Path(dataset.file.filename).absolute()
    files = {home}
    if depth > _DEEPEST:
        raise InputError(f"the virtual datasets of {owner} refer to each other in a circle: mend them")
    sources = {(s.file_name, s.dset_name) for s in dataset.virtual_sources()} if dataset.is_virtual else set()
    for file_name, name in sorted(sources):
        if "%b" in file_name + name:  # as many as there are, so none can be missing
            continue
        file_name, name = file_name.replace("%%", "%"), name.replace("%%", "%")
        path = home if file_name == "." else next(filter(Path.is_file, _places(file_name, home)), None)
        if path is None:
            raise InputError(
                f"{owner} takes values from {home.parent / file_name}, which is missing: copy it too"
            )
        with h5py.File(path) as file:
            if not isinstance(source := get(file, name), h5py.Dataset):
                cause = (
                    dangling(file, name) or f"{path} has no dataset {name}: check that it is the right file"
                )
                raise InputError(f"{owner} takes values from another dataset, but {cause}")
            files |= {path.absolute()} | files_of(source, owner, depth + 1)
    return files


def _places(name: str, home: Path) -> Iterator[Path]:
    """In the order of HDF5's own search. Of an absolute path that has moved, it keeps the last part."""
    path = Path(name)
    if path.is_absolute():
        yield path
        path = Path(path.name)
    for prefix in filter(None, os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep)):
        yield Path(prefix.replace("${ORIGIN}", str(home.parent))) / path
    yield from (home.parent / path, path, home.resolve().parent / path)
