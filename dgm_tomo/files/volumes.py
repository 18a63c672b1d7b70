"""Volumes on disk that many writers fill, a slice each."""

import importlib.util
import os
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..errors import InputError
from .folders import TIFF_SUFFIXES

_CLASSIC_TIFF_BYTES = 2**32 - 2**25  # leaves room for the directories
# Each unit's names for ImageJ, OME-TIFF and OME-Zarr.
UNITS = {
    "m": ("m", "m", "meter"),
    "cm": ("cm", "cm", "centimeter"),
    "mm": ("mm", "mm", "millimeter"),
    "um": ("micron", "µm", "micrometer"),
    "nm": ("nm", "nm", "nanometer"),
}


def unit_named(name: str | None) -> str | None:
    """A key of UNITS, or None if the name is not known."""
    name = (name or "").lower().replace("μ", "µ").replace("metre", "meter").removesuffix("s")
    return next((unit for unit, names in UNITS.items() if name in (unit, *names)), None)


@dataclass(frozen=True)
class Volume(ABC):
    path: Path
    slices: range  # of the input, which are also the indices for `write`
    size: int
    voxel_size: float
    unit: str | None

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.slices), self.size, self.size

    @abstractmethod
    def create(self) -> None: ...

    @abstractmethod
    def write(self, index: int, image: np.ndarray) -> None: ...

    @staticmethod
    @abstractmethod
    def is_one(path: Path) -> bool:
        """Whether replacing `path` would destroy nothing but a volume of this kind."""

    def _imagej_options(self) -> dict[str, Any]:
        # Without a unit, ImageJ ignores the resolution.
        unit = UNITS[self.unit][0] if self.unit else "pixel" if self.voxel_size == 1 else "unit"
        metadata = {"axes": "ZYX", "spacing": self.voxel_size, "unit": unit}
        return {"imagej": True, "resolution": self._resolution(), "metadata": metadata}

    def _resolution(self) -> tuple[float, float]:
        return (min(1 / self.voxel_size, 2.0**32 - 1),) * 2


class TiffVolume(Volume):
    """An ImageJ stack, or past 4 GB a BigTIFF with OME metadata, which Fiji opens through Bio-Formats."""

    def create(self) -> None:
        options, is_big = self._imagej_options(), 4 * np.prod(self.shape, dtype=float) > _CLASSIC_TIFF_BYTES
        if is_big or ".ome." in self.path.name.lower():
            metadata: dict[str, Any] = {"axes": "ZYX"}
            for axis in "XYZ":
                metadata[f"PhysicalSize{axis}"] = self.voxel_size
                metadata[f"PhysicalSize{axis}Unit"] = UNITS[self.unit][1] if self.unit else "pixel"
            options = {"ome": True, "bigtiff": is_big, "resolution": self._resolution(), "metadata": metadata}
        tifffile.imwrite(self.path, shape=self.shape, dtype="<f4", photometric="minisblack", **options)

    def write(self, index: int, image: np.ndarray) -> None:
        with self.path.open("r+b") as file:
            with tifffile.TiffFile(file) as tiff:
                start = tiff.pages.first.dataoffsets[0]
            file.seek(start + self.slices.index(index) * 4 * self.size**2)
            file.write(np.ascontiguousarray(image, "<f4").data)
            flush_to_disk(file)

    @staticmethod
    def is_one(path: Path) -> bool:
        return path.is_file()


class FolderVolume(Volume):
    def create(self) -> None:
        self.path.mkdir()

    def write(self, index: int, image: np.ndarray) -> None:
        with (self.path / f"slice_{index:05d}.tif").open("wb") as file:
            tifffile.imwrite(file, image[None], **self._imagej_options())
            flush_to_disk(file)

    @staticmethod
    def is_one(path: Path) -> bool:
        return path.is_dir() and all(re.fullmatch(r"slice_\d+\.tif", entry.name) for entry in path.iterdir())


class ZarrVolume(Volume):
    """OME-Zarr 0.4 with one resolution level."""

    def create(self) -> None:
        import zarr

        unit = {"unit": UNITS[self.unit][2]} if self.unit else {}
        scale = {"type": "scale", "scale": [self.voxel_size] * 3}
        multiscale = {
            "version": "0.4",
            "axes": [{"name": axis, "type": "space", **unit} for axis in "zyx"],
            "datasets": [{"path": "0", "coordinateTransformations": [scale]}],
        }
        group = zarr.create_group(str(self.path), zarr_format=2, attributes={"multiscales": [multiscale]})
        side = min(self.size, 1024)
        keys: Any = {"name": "v2", "separator": "/"}
        group.create_array(
            "0", shape=self.shape, chunks=(1, side, side), dtype="<f4", fill_value=0, chunk_key_encoding=keys
        )

    def write(self, index: int, image: np.ndarray) -> None:
        import zarr

        zarr.open_array(str(self.path / "0"), mode="r+", zarr_format=2)[self.slices.index(index)] = image

    @staticmethod
    def is_one(path: Path) -> bool:
        return path.is_dir() and {entry.name for entry in path.iterdir()} <= {".zgroup", ".zattrs", "0"}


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


def flush_to_disk(file: Any) -> None:
    file.flush()
    os.fsync(file.fileno())
