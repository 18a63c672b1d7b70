"""Volumes whose slices lie one after another in one file: HDF5, MRC, and raw with an MHD header.

The file has its full size from the start, so any thread or host can write a slice straight into its place.
"""

import math
from abc import abstractmethod
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ...version import __version__
from ..contents import convert_length
from .volume import Volume, flush_to_disk

_MRC_HEADER_BYTES = 1024


class ContiguousVolume(Volume):
    """Uncompressed slices, after a header that a subclass writes."""

    @abstractmethod
    def _header_bytes(self) -> int:
        """Where the first slice begins."""

    @property
    def _values_path(self) -> Path:
        return self.path

    def _seek(self, file: BinaryIO, index: int) -> None:
        slice_bytes = self.dtype.itemsize * math.prod(self.image_shape)
        file.seek(self._header_bytes() + self.slices.index(index) * slice_bytes)

    def _reserve(self) -> None:
        """Give the file its full size."""
        with self._values_path.open("ab") as file:
            file.truncate(self._header_bytes() + self.dtype.itemsize * math.prod(self.shape))

    def write(self, index: int, image: np.ndarray) -> None:
        with self._values_path.open("r+b") as file:
            self._seek(file, index)
            file.write(np.ascontiguousarray(image, self.dtype).data)
            flush_to_disk(file)

    def read(self, index: int) -> np.ndarray:
        with self._values_path.open("rb") as file:
            self._seek(file, index)
            return np.fromfile(file, self.dtype, math.prod(self.image_shape)).reshape(self.image_shape)

    @staticmethod
    def is_one(path: Path) -> bool:
        return path.is_file()


class NexusVolume(ContiguousVolume):
    """HDF5, with the volume as the signal of the NXdata group /entry/data."""

    has_time_axis = True

    def create(self) -> None:
        import h5py

        layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        with h5py.File(self.path, "w") as file:
            file.attrs.update(default="entry", creator="dgm-tomo", creator_version=__version__)
            file.create_group("entry").attrs.update(NX_class="NXentry", default="data")
            group = file.create_group("entry/data")
            group.attrs.update(NX_class="NXdata", signal="data", axes=list(self.axes))
            for k, (axis, count) in enumerate(zip(self.axes, self.shape, strict=True)):
                group.attrs[f"{axis}_indices"] = k
                group[axis] = np.arange(count) * (1 if axis == "t" else self.voxel_size)
                group[axis].attrs.update({"units": self.unit} if self.unit and axis != "t" else {})
            data = group.create_dataset("data", self.shape, self.dtype, dcpl=layout, fill_time="never")
            data.attrs["voxel_size"] = self.voxel_size
            if self.unit:  # Fiji and ilastik read element_size_um
                microns = convert_length(self.voxel_size, self.unit, "um")
                data.attrs.update(units=f"1/{self.unit}", element_size_um=[microns] * 3)
            if self.scale:
                data.attrs.update(scale_factor=self.scale.step, add_offset=self.scale.low)

    def _header_bytes(self) -> int:
        import h5py

        with h5py.File(self.path, locking=False) as file:
            return file["entry/data/data"].id.get_offset()


class MrcVolume(ContiguousVolume):
    """MRC2014. Its lengths are in ångströms, and it has no unsigned bytes, so those are stored as words."""

    @property
    def dtype(self) -> np.dtype:
        return np.dtype("<u2" if self.scale else "<f4")

    def create(self) -> None:
        import mrcfile

        spacing = 10 * convert_length(self.voxel_size, self.unit, "nm") if self.unit else self.voxel_size
        with mrcfile.new(self.path, np.zeros((1, 1, 1), self.dtype), overwrite=True) as file:
            header = file.header
            header.nz, header.ny, header.nx = header.mz, header.my, header.mx = self.shape
            file.voxel_size = spacing
            if self.scale:
                file.add_label(self.scale.in_words())
        self._reserve()

    def finish(self) -> None:
        """Put the statistics in the header, by which viewers set their contrast."""
        import mrcfile

        images = (self.read(index).astype(float) for index in self.slices)
        least, greatest, means, variances = np.array(
            [(x.min(), x.max(), x.mean(), x.var()) for x in images]
        ).T
        with mrcfile.open(self.path, header_only=True) as file:
            header = file.header.copy()
        header.dmin, header.dmax, header.dmean = least.min(), greatest.max(), means.mean()
        header.rms = math.sqrt(variances.mean() + means.var())
        with self.path.open("r+b") as stream:
            stream.write(header.tobytes())
            flush_to_disk(stream)

    def _header_bytes(self) -> int:
        return _MRC_HEADER_BYTES


class MetaImageVolume(ContiguousVolume):
    """Bare values in NAME.raw, and NAME.mhd. Either may be the `path`. Lengths are in mm, as in ITK."""

    @staticmethod
    def companions(path: Path) -> list[Path]:
        return [path.with_suffix(".raw" if path.suffix.lower() == ".mhd" else ".mhd")]

    @property
    def _values_path(self) -> Path:
        return self.path if self.path.suffix.lower() == ".raw" else self.companions(self.path)[0]

    def create(self) -> None:
        entries = {
            "ObjectType": "Image",
            **({"Comment": self.scale.in_words()} if self.scale else {}),
            "NDims": 3,
            "BinaryData": True,
            "BinaryDataByteOrderMSB": False,
            "CompressedData": False,
            "ElementSpacing": " ".join([repr(convert_length(self.voxel_size, self.unit, "mm"))] * 3),
            "DimSize": " ".join(map(str, self.shape[::-1])),
            "ElementType": {1: "MET_UCHAR", 2: "MET_USHORT", 4: "MET_FLOAT"}[self.dtype.itemsize],
            "ElementDataFile": self._values_path.name,  # must come last
        }
        (header,) = {self.path, *self.companions(self.path)} - {self._values_path}
        header.write_text("".join(f"{key} = {value}\n" for key, value in entries.items()), encoding="utf-8")
        self._reserve()

    def _header_bytes(self) -> int:
        return 0
