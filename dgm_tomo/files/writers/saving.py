"""Which writer an output's name needs, and a volume written from one that is at hand."""

import dataclasses
import importlib.util
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...solver.arrays import to_host
from ..readers.folders import TIFF_SUFFIXES
from .contiguous import MetaImageVolume, MrcVolume, NexusVolume
from .tiff import FolderVolume, TiffVolume
from .volume import Scale, Volume
from .zarr import ZarrVolume

KINDS: dict[str, type[Volume]] = {
    "": FolderVolume,
    ".zarr": ZarrVolume,
    ".mrc": MrcVolume,
    **dict.fromkeys(TIFF_SUFFIXES, TiffVolume),
    **dict.fromkeys((".h5", ".hdf5", ".nxs", ".nx"), NexusVolume),
    **dict.fromkeys((".mhd", ".raw"), MetaImageVolume),
}
_NO_FORMAT = re.compile(r"\.v?\d.*")  # as in scan_0.5mm and scan.v2


def output_path(name: str | os.PathLike) -> Path:
    """An output's absolute path."""
    path = Path(name).expanduser().absolute()
    if path.name in ("", ".."):
        raise InputError(f"the output {name} has no name of its own: give one, such as volume.tif")
    return path


def volume_kind(name: str | os.PathLike) -> type[Volume]:
    """The writer for an output, by its suffix."""
    path = Path(name).expanduser()
    suffix = path.suffix.lower()
    if suffix == ".zarr" and not importlib.util.find_spec("zarr"):
        raise InputError("OME-Zarr output needs the zarr extra: pip install 'dgm-tomo[zarr]'")
    if suffix in KINDS:
        return KINDS[suffix]
    if os.fspath(name).endswith(("/", os.sep)) or _NO_FORMAT.fullmatch(suffix) or path.is_dir():
        return FolderVolume
    raise InputError(
        f"the output {name} must end in .tif, .zarr, .h5, .mrc or .mhd, or in / for a folder of slices"
    )


def require_time_axis(name: str | os.PathLike) -> None:
    """Refuse an output that cannot hold a time series."""
    if not volume_kind(name).has_time_axis:
        raise InputError(
            f"the output {name} cannot hold a time series: give a name that ends in .tif, .h5 or .zarr"
        )


def require_free(path: Path, is_replaceable: Callable[[Path], bool], overwrite: bool) -> None:
    """Refuse to replace an earlier output without `overwrite`, and anything else at all."""
    if not (path.exists() or path.is_symlink()):
        return
    if not is_replaceable(path):
        raise InputError(f"{path} exists and is not a reconstruction's output: choose another name")
    if not overwrite:
        raise InputError(f"{path} exists: give --overwrite to replace it, or choose another name")


def move_volume(kind: type[Volume], folder: Path, path: Path) -> None:
    """Move a finished volume from `folder` to the `path` of the same name. It may be called again."""
    for companion in kind.companions(path):
        if (folder / companion.name).exists():
            (folder / companion.name).replace(companion)
    if path.is_dir():  # a rename cannot replace a folder
        path.replace(folder / "replaced")
    (folder / path.name).replace(path)


def write_as(
    volume: Volume, read: Callable[[int], np.ndarray], dtype: str, ends: str | None
) -> tuple[Volume, float]:
    """Fill `volume` with the slices from `read`. Returns it with its scale, and the share that was clipped.

    An integer type spans the `ends`, LOW:HIGH, or else the least and the greatest value.
    """
    scale, clipped = None, 0
    if dtype != "float32" and ends:
        scale = Scale(dtype, *map(float, ends.split(":")))
    elif dtype != "float32":
        extremes = np.array([(image.min(), image.max()) for image in map(read, volume.slices)], float)
        low, high = float(extremes.min()), float(extremes.max())
        scale = Scale(dtype, low, high if high > low else low + 1)
    volume = dataclasses.replace(volume, scale=scale)
    volume.create()
    for index in volume.slices:
        image = read(index)
        volume.write(index, scale.encode(image) if scale else image)
        clipped += int(np.count_nonzero((image < scale.low) | (image > scale.high))) if scale else 0
    return volume, float(clipped / np.prod(volume.shape, dtype=float))


def save_array(
    array: Any,
    name: str | os.PathLike,
    voxel_size: float,
    unit: str | None,
    dtype: str = "float32",
    ends: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write an image, a stack or a time series of stacks. It gets its name only when it is complete."""
    path, kind = output_path(name), volume_kind(name)
    if frames := len(array) if array.ndim == 4 else None:
        require_time_axis(name)
    stack = array.reshape(-1, *array.shape[-2:])
    for own in path, *kind.companions(path):
        require_free(own, kind.is_one, overwrite)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(".partial", f"{path.name}.", path.parent)
    except OSError as error:
        raise InputError(f"cannot write in {path.parent} ({error.strerror}): choose another folder") from None
    with scratch as folder:
        volume = kind(
            Path(folder, path.name), range(len(stack)), stack.shape[1:], voxel_size, unit, frames=frames
        )
        write_as(volume, _reader_by_chunks(stack), dtype, ends)[0].finish()
        move_volume(kind, Path(folder), path)


def _reader_by_chunks(stack: Any) -> Callable[[int], np.ndarray]:
    """A function that gives a slice. Of a dask array it holds one chunk, so that each is computed once."""
    if not hasattr(stack, "compute"):
        return lambda index: to_host(stack[index, ...])
    ends, held = np.cumsum(stack.chunks[0]), dict[int, np.ndarray]()

    def read(index: int) -> np.ndarray:
        if index not in held:
            held.clear()
            chunk = int(np.searchsorted(ends, index, "right"))
            held.update(enumerate(stack.blocks[chunk].compute(), ends[chunk] - stack.chunks[0][chunk]))
        return held[index]

    return read
