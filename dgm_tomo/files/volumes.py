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
from .units import UNITS, in_fitting_unit
from .views import binned

_CLASSIC_TIFF_BYTES = 2**32 - 2**25  # leaves room for the directories
_LARGEST_RATIONAL = 2.0**32 - 1
_FINEST_IN_TAG = 1e-6  # the resolution is a fraction of 32-bit numbers
_SMALLEST_LEVEL = 32  # pixels along a side


@dataclass(frozen=True)
class Scale:
    """An integer type, and the values for which its ends stand."""

    dtype: str
    low: float
    high: float

    @property
    def step(self) -> float:
        return (self.high - self.low) / np.iinfo(self.dtype).max

    def encoded(self, image: np.ndarray) -> np.ndarray:
        levels = np.rint((image.astype(float) - self.low) / self.step)
        return np.clip(levels, 0, np.iinfo(self.dtype).max).astype(self.dtype)


@dataclass(frozen=True)
class Volume(ABC):
    path: Path
    slices: range  # of the whole scan, which are also the indices for `write` and `read`
    size: int
    voxel_size: float
    unit: str | None
    scale: Scale | None = None  # without one, float32

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.slices), self.size, self.size

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.scale.dtype if self.scale else "f4").newbyteorder("<")

    @abstractmethod
    def create(self) -> None: ...

    @abstractmethod
    def write(self, index: int, image: np.ndarray) -> None: ...

    @abstractmethod
    def read(self, index: int) -> np.ndarray: ...

    def finish(self) -> None:  # noqa: B027
        """Once every slice is written. It may be called again."""

    @staticmethod
    @abstractmethod
    def is_one(path: Path) -> bool:
        """Whether replacing `path` would destroy nothing but a volume of this kind."""

    def _imagej_options(self) -> dict[str, Any]:
        size, unit = self.voxel_size, self.unit
        if unit and size < _FINEST_IN_TAG:
            size, unit = in_fitting_unit(size, unit)
        # Without a unit, ImageJ ignores the resolution.
        name = UNITS[unit][0] if unit else "pixel" if size == 1 else "unit"
        metadata: dict[str, Any] = {"axes": "ZYX", "spacing": size, "unit": name}
        if self.scale:  # ImageJ's straight-line calibration
            metadata |= {
                "cf": 0,
                "c0": self.scale.low,
                "c1": self.scale.step,
                "vunit": f"1/{self.unit or 'pixel'}",
            }
        return {"imagej": True, "resolution": (min(1 / size, _LARGEST_RATIONAL),) * 2, "metadata": metadata}


class TiffVolume(Volume):
    """An ImageJ stack, or past 4 GB a BigTIFF with OME metadata, which Fiji opens through Bio-Formats."""

    def create(self) -> None:
        options = self._imagej_options()
        is_big = self.dtype.itemsize * np.prod(self.shape, dtype=float) > _CLASSIC_TIFF_BYTES
        if is_big or ".ome." in self.path.name.lower():
            metadata: dict[str, Any] = {"axes": "ZYX"}
            for axis in "XYZ":
                metadata[f"PhysicalSize{axis}"] = self.voxel_size
                metadata[f"PhysicalSize{axis}Unit"] = UNITS[self.unit][1] if self.unit else "pixel"
            if self.scale:
                metadata["Description"] = f"value = {self.scale.low!r} + {self.scale.step!r} * stored"
            options = {"ome": True, "bigtiff": is_big, "metadata": metadata}
        tifffile.imwrite(self.path, shape=self.shape, dtype=self.dtype, photometric="minisblack", **options)

    def _seek(self, file: Any, index: int) -> None:
        with tifffile.TiffFile(file) as tiff:
            start = tiff.pages.first.dataoffsets[0]
        file.seek(start + self.slices.index(index) * self.dtype.itemsize * self.size**2)

    def write(self, index: int, image: np.ndarray) -> None:
        with self.path.open("r+b") as file:
            self._seek(file, index)
            file.write(np.ascontiguousarray(image, self.dtype).data)
            flush_to_disk(file)

    def read(self, index: int) -> np.ndarray:
        with self.path.open("rb") as file:
            self._seek(file, index)
            return np.fromfile(file, self.dtype, self.size**2).reshape(self.size, self.size)

    @staticmethod
    def is_one(path: Path) -> bool:
        return path.is_file()


class FolderVolume(Volume):
    def create(self) -> None:
        self.path.mkdir(exist_ok=True)

    def _file(self, index: int) -> Path:
        return self.path / f"slice_{index:05d}.tif"

    def write(self, index: int, image: np.ndarray) -> None:
        with self._file(index).open("wb") as file:
            tifffile.imwrite(file, image[None], **self._imagej_options())
            flush_to_disk(file)

    def read(self, index: int) -> np.ndarray:
        return tifffile.imread(self._file(index)).reshape(self.size, self.size)

    @staticmethod
    def is_one(path: Path) -> bool:
        return path.is_dir() and all(re.fullmatch(r"slice_\d+\.tif", entry.name) for entry in path.iterdir())


class ZarrVolume(Volume):
    """OME-Zarr 0.4. Each level of its pyramid is half as large each way as the one before."""

    def create(self) -> None:
        import zarr

        zarr.create_group(str(self.path), zarr_format=2, overwrite=True)
        self._new_level(0, self.shape)

    def _new_level(self, level: int, shape: tuple[int, ...]) -> Any:
        import zarr

        side = min(shape[-1], 1024)
        options: dict[str, Any] = {
            "chunks": (1, side, side),
            "chunk_key_encoding": {"name": "v2", "separator": "/"},
        }
        return zarr.create_array(
            str(self.path / str(level)),
            shape=shape,
            dtype=self.dtype,
            fill_value=0,
            zarr_format=2,
            overwrite=True,
            **options,
        )

    def _first_level(self) -> Any:
        import zarr

        return zarr.open_array(str(self.path / "0"), mode="r+", zarr_format=2)

    def write(self, index: int, image: np.ndarray) -> None:
        self._first_level()[self.slices.index(index)] = image

    def read(self, index: int) -> np.ndarray:
        return self._first_level()[self.slices.index(index)]

    def finish(self) -> None:
        import zarr

        level, spans = self._first_level(), [np.ones(3, int)]
        while level.shape[-1] >= 2 * _SMALLEST_LEVEL:
            factors = min(level.shape[0], 2), 2, 2
            smaller = self._new_level(len(spans), tuple((np.array(level.shape) // factors).tolist()))
            for k in range(smaller.shape[0]):
                mean = binned(level[k * factors[0] : (k + 1) * factors[0]], factors)[0]
                smaller[k] = np.rint(mean) if self.scale else mean
            level, spans = smaller, [*spans, spans[-1] * factors]
        unit = {"unit": UNITS[self.unit][2]} if self.unit else {}
        axes = [{"name": axis, "type": "space", **unit} for axis in "zyx"]
        datasets = [
            {"path": str(k), "coordinateTransformations": self._placed(span)} for k, span in enumerate(spans)
        ]
        attributes: dict[str, Any] = {
            "multiscales": [{"version": "0.4", "axes": axes, "datasets": datasets, "type": "mean"}]
        }
        if self.scale:
            attributes |= {"scale_factor": self.scale.step, "add_offset": self.scale.low}
        zarr.open_group(str(self.path), mode="r+", zarr_format=2).update_attributes(attributes)

    def _placed(self, span: np.ndarray) -> list[dict[str, Any]]:
        """Of a level whose voxels span that many of the first one's."""
        shift = {"type": "translation", "translation": (self.voxel_size * (span - 1) / 2).tolist()}
        return [{"type": "scale", "scale": (self.voxel_size * span).tolist()}] + [shift] * bool(
            span.max() > 1
        )

    @staticmethod
    def is_one(path: Path) -> bool:
        return path.is_dir() and all(
            re.fullmatch(r"\.zgroup|\.zattrs|\d{1,2}", entry.name) for entry in path.iterdir()
        )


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
