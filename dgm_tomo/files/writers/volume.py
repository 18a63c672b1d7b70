"""A volume on disk that many writers fill, a slice each."""

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np


@dataclass(frozen=True)
class Scale:
    """An integer type, and the values for which its ends stand."""

    dtype: str
    low: float
    high: float

    @property
    def step(self) -> float:
        """The value of one integer step."""
        return (self.high - self.low) / np.iinfo(self.dtype).max

    def in_words(self) -> str:
        return f"value = {self.low!r} + {self.step!r} * stored"

    def encode(self, image: np.ndarray) -> np.ndarray:
        """The image as integers, rounded and clipped."""
        levels = np.rint((image.astype(float) - self.low) / self.step)
        return np.clip(levels, 0, np.iinfo(self.dtype).max).astype(self.dtype)


@dataclass(frozen=True)
class Volume(ABC):
    """A stack of slices in one of the output formats. It holds no open file."""

    path: Path
    slices: range  # of the whole scan, which are also the indices for `write` and `read`
    image_shape: tuple[int, ...]  # of a slice
    voxel_size: float
    unit: str | None
    scale: Scale | None = None  # without one, float32
    frames: int | None = None  # of a time series, in which `slices` counts on through all frames
    has_time_axis: ClassVar[bool] = False  # whether the format can hold one

    @property
    def shape(self) -> tuple[int, ...]:
        counts = (self.frames, len(self.slices) // self.frames) if self.frames else (len(self.slices),)
        return *counts, *self.image_shape

    @property
    def axes(self) -> str:
        return "tzyx"[-len(self.shape) :]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.scale.dtype if self.scale else "f4").newbyteorder("<")

    @abstractmethod
    def create(self) -> None:
        """Make the empty volume on disk."""

    @abstractmethod
    def write(self, index: int, image: np.ndarray) -> None:
        """Store one slice."""

    @abstractmethod
    def read(self, index: int) -> np.ndarray:
        """One slice as stored."""

    def finish(self) -> None:  # noqa: B027
        """Complete the volume once every slice is written. It may be called again."""

    @staticmethod
    def companions(path: Path) -> list[Path]:
        """The other files that belong to a volume at `path`."""
        return []

    @staticmethod
    @abstractmethod
    def is_one(path: Path) -> bool:
        """Whether replacing `path` would destroy nothing but a volume of this kind."""


def flush_to_disk(file: Any) -> None:
    file.flush()
    os.fsync(file.fileno())
