"""Volumes as one TIFF stack, or as a folder of slices."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..contents import UNITS, in_fitting_unit
from .contiguous import ContiguousVolume
from .volume import Volume, flush_to_disk

_CLASSIC_TIFF_BYTES = 2**32 - 2**25  # leaves room for the directories
_LARGEST_RATIONAL = 2.0**32 - 1
_FINEST_IN_TAG = 1e-6  # the resolution is a fraction of 32-bit numbers


def _imagej_options(volume: Volume) -> dict[str, Any]:
    """tifffile's keywords for an ImageJ stack with the volume's voxel size and scale."""
    size, unit = volume.voxel_size, volume.unit
    if unit and size < _FINEST_IN_TAG:
        size, unit = in_fitting_unit(size, unit)
    # Without a unit, ImageJ ignores the resolution.
    name = UNITS[unit][0] if unit else "pixel" if size == 1 else "unit"
    metadata: dict[str, Any] = {"axes": volume.axes.upper(), "spacing": size, "unit": name}
    if volume.scale:  # ImageJ's straight-line calibration
        metadata |= {
            "cf": 0,
            "c0": volume.scale.low,
            "c1": volume.scale.step,
            "vunit": f"1/{volume.unit or 'pixel'}",
        }
    return {"imagej": True, "resolution": (min(1 / size, _LARGEST_RATIONAL),) * 2, "metadata": metadata}


class TiffVolume(ContiguousVolume):
    """An ImageJ stack, or past 4 GB a BigTIFF with OME metadata, which Fiji opens through Bio-Formats."""

    has_time_axis = True

    def create(self) -> None:
        options = _imagej_options(self)
        is_big = self.dtype.itemsize * np.prod(self.shape, dtype=float) > _CLASSIC_TIFF_BYTES
        if is_big or ".ome." in self.path.name.lower():
            metadata: dict[str, Any] = {"axes": self.axes.upper()}
            for axis in "XYZ":
                metadata[f"PhysicalSize{axis}"] = self.voxel_size
                metadata[f"PhysicalSize{axis}Unit"] = UNITS[self.unit][1] if self.unit else "pixel"
            if self.scale:
                metadata["Description"] = self.scale.in_words()
            options = {"ome": True, "bigtiff": is_big, "metadata": metadata}
        tifffile.imwrite(self.path, shape=self.shape, dtype=self.dtype, photometric="minisblack", **options)

    def _header_bytes(self) -> int:
        with tifffile.TiffFile(self.path) as tiff:
            return tiff.pages.first.dataoffsets[0]


class FolderVolume(Volume):
    """A folder with a TIFF file for each slice, numbered as in the whole volume."""

    def create(self) -> None:
        self.path.mkdir(exist_ok=True)

    def _file(self, index: int) -> Path:
        return self.path / f"slice_{index:05d}.tif"

    def write(self, index: int, image: np.ndarray) -> None:
        with self._file(index).open("wb") as file:
            tifffile.imwrite(file, image[None], **_imagej_options(self))
            flush_to_disk(file)

    def read(self, index: int) -> np.ndarray:
        return tifffile.imread(self._file(index)).reshape(self.image_shape)

    @staticmethod
    def is_one(path: Path) -> bool:
        return path.is_dir() and all(re.fullmatch(r"slice_\d+\.tif", entry.name) for entry in path.iterdir())
