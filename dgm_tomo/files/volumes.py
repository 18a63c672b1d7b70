"""Which kind of volume a name asks for."""

import importlib.util
from pathlib import Path

from ..errors import InputError
from .folders import TIFF_SUFFIXES
from .tiff_volumes import FolderVolume, TiffVolume
from .volume import Volume
from .zarr_volume import ZarrVolume


def volume_kind(path: Path) -> type[Volume]:
    suffix = path.suffix.lower()
    if suffix == ".zarr" and not importlib.util.find_spec("zarr"):
        raise InputError("OME-Zarr output needs the zarr extra: pip install 'dgm-tomo[zarr]'")
    kinds: dict[str, type[Volume]] = {
        "": FolderVolume,
        ".zarr": ZarrVolume,
        **dict.fromkeys(TIFF_SUFFIXES, TiffVolume),
    }
    if suffix not in kinds:
        raise InputError(
            f"the output {path} must end in .tif or .zarr, or have no suffix for a folder of slices"
        )
    return kinds[suffix]
