"""A stack of images on disk, of which any part can be read."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..errors import InputError
from ..limits import MAX_SIDE, MAX_VIEWS
from ..machine import require_memory, usable_memory

Indices = Sequence[int]
_BATCH_VALUES = 2**23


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
    if min(shape) < 1 or columns > MAX_SIDE or max(shape) > MAX_VIEWS:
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


def cut_off(path: Path) -> InputError:
    return InputError(f"{path} is cut off: its header claims more data than it holds. Copy it again")


def stored_rows(file: BinaryIO, start: int, dtype: np.dtype, columns: int, rows: list[range]) -> np.ndarray:
    """Of an uncompressed frame."""

    def run_of(run: range) -> np.ndarray:
        file.seek(start + run.start * columns * dtype.itemsize)
        return np.frombuffer(file.read(len(run) * columns * dtype.itemsize), dtype).reshape(len(run), columns)

    return run_of(rows[0]) if len(rows) == 1 else np.concatenate(list(map(run_of, rows)))


def in_batches(frames: Indices, values_in_each: int) -> list[Indices]:
    """Of a size that is worth reading at once, and takes little memory."""
    step = max(1, _BATCH_VALUES // values_in_each)
    return [frames[start : start + step] for start in range(0, len(frames), step)]


def runs(indices: Indices) -> list[range]:
    """Indices as ranges of consecutive ones."""
    values = np.asarray(indices, int)
    parts = np.split(values, np.flatnonzero(np.diff(values) != 1) + 1)
    return [range(part[0], part[-1] + 1) for part in parts if len(part)]
