"""A stack of images on disk, of which any part can be read."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..limits import MAX_SIDE, MAX_VIEWS
from ..machine import require_memory, usable_memory

Indices = Sequence[int]


class Frames(ABC):
    """Holds no open file, so threads and other machines can share it."""

    shape: tuple[int, int, int]  # frames, rows, columns
    dtype: np.dtype
    paths: list[Path]
    reads_rows: bool  # whether rows can be had without decoding their whole frame

    @abstractmethod
    def read(self, frames: Indices, rows: Indices) -> np.ndarray:
        """`rows` must rise."""


def require_within_limits(path: Path, shape: tuple[int, ...], dtype: np.dtype | None) -> None:
    """Judge a header before anything is allocated for it."""
    if dtype is None or dtype.kind not in "fiub":
        raise InputError(f"{path} holds values of type {dtype}: save it as integers or floats")
    *_, rows, columns = shape
    if 0 in shape or columns > MAX_SIDE or max(shape) > MAX_VIEWS:
        raise InputError(
            f"{path} claims the shape {shape}, and the limits are 1 to {MAX_SIDE} columns and {MAX_VIEWS} "
            "rows or pages: check that it is not damaged, or bin it"
        )
    if (size := 4 * rows * columns) > 2**28:
        require_memory(
            3 * size, usable_memory(), f"one image of {path}", "check that it is not damaged, or bin it"
        )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Decoders raise all sorts on a damaged file: turn each into one line that names it."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path} does not exist: check the path") from None
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"{path} cannot be read ({cause}): check that it is whole and readable") from error


def runs(indices: Indices) -> list[range]:
    """Indices as ranges of consecutive ones."""
    values = np.asarray(indices, int)
    parts = np.split(values, np.flatnonzero(np.diff(values) != 1) + 1)
    return [range(part[0], part[-1] + 1) for part in parts if len(part)]
