"""HDF5 files, in whichever layout."""

from pathlib import Path

import h5py

from ..errors import InputError
from .contents import Contents
from .data_exchange import read_data_exchange
from .frames import reading
from .hdf5_links import dangling, get
from .nexus import read_nexus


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
            if name and not isinstance(get(file, name), h5py.Dataset):
                raise InputError(dangling(file, name) or f"{path} has no dataset {name}: check {flag}")
        if frames and file[frames].ndim != 3:
            raise InputError(
                f"{frames} in {path} must have three axes, not {file[frames].shape}: check the name"
            )
        name = frames or "/exchange/data"
        if cause := dangling(file, name):
            raise InputError(cause)
        if name.lstrip("/").startswith("exchange") and getattr(get(file, name), "ndim", 0) == 3 and not keys:
            return read_data_exchange(path, file, name, angles)
        return read_nexus(path, file, frames, keys, angles)
