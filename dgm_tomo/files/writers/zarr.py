"""Volumes as OME-Zarr."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..contents import UNITS
from ..frames import binned
from .volume import Volume

_SMALLEST_LEVEL = 32  # pixels along a side


class ZarrVolume(Volume):
    """OME-Zarr 0.4. Each level of its pyramid is half as large each way as the one before."""

    has_time_axis = True

    def create(self) -> None:
        import zarr

        zarr.create_group(str(self.path), zarr_format=2, overwrite=True)
        self._new_level(0, self.shape)

    def _new_level(self, level: int, shape: tuple[int, ...]) -> Any:
        import zarr

        options: dict[str, Any] = {
            "chunks": (*[1] * (len(shape) - 2), *(min(side, 1024) for side in shape[-2:])),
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
        self._first_level()[self._place(index)] = image

    def read(self, index: int) -> np.ndarray:
        return self._first_level()[self._place(index)]

    def _place(self, index: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(self.slices.index(index), self.shape[:-2])))

    def finish(self) -> None:
        """Build the pyramid, and write the OME metadata."""
        import zarr

        level, spans = self._first_level(), [np.ones(len(self.shape), int)]
        while min(level.shape[-2:]) >= 2 * _SMALLEST_LEVEL:
            factors = (1, deep := min(level.shape[-3], 2), 2, 2)[-level.ndim :]
            smaller = self._new_level(len(spans), tuple((np.array(level.shape) // factors).tolist()))
            for *frame, k in np.ndindex(smaller.shape[:-2]):
                mean = binned(level[(*frame, slice(k * deep, (k + 1) * deep))], factors[-3:])[0]
                smaller[(*frame, k)] = np.rint(mean) if self.scale else mean
            level, spans = smaller, [*spans, spans[-1] * factors]
        unit = {"unit": UNITS[self.unit][2]} if self.unit else {}
        axes = [{"name": "t", "type": "time"}] * bool(self.frames)
        axes += [{"name": axis, "type": "space", **unit} for axis in "zyx"]
        datasets = [
            {"path": str(k), "coordinateTransformations": self._coordinate_transformations(span)}
            for k, span in enumerate(spans)
        ]
        attributes: dict[str, Any] = {
            "multiscales": [{"version": "0.4", "axes": axes, "datasets": datasets, "type": "mean"}]
        }
        if self.scale:
            attributes |= {"scale_factor": self.scale.step, "add_offset": self.scale.low}
        zarr.open_group(str(self.path), mode="r+", zarr_format=2).update_attributes(attributes)

    def _coordinate_transformations(self, span: np.ndarray) -> list[dict[str, Any]]:
        """The scale and shift of a level whose voxels span that many of the first one's."""
        shift = {"type": "translation", "translation": (self.voxel_size * (span - 1) / 2).tolist()}
        scale = {"type": "scale", "scale": [1.0] * bool(self.frames) + (self.voxel_size * span[-3:]).tolist()}
        return [scale, shift] if span.max() > 1 else [scale]

    @staticmethod
    def is_one(path: Path) -> bool:
        return path.is_dir() and all(
            re.fullmatch(r"\.zgroup|\.zattrs|\d{1,2}", entry.name) for entry in path.iterdir()
        )
