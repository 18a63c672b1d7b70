"""Stacks of images of which any part can be read: on disk, or derived from others as they are read."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..errors import MAX_SIDE, MAX_VIEWS, InputError
from ..machine import require_memory, usable_memory
from ..prepare.resampling import LANCZOS_REACH, at_columns, at_rows
from ..prepare.stacks import as_float32

Indices = Sequence[int]
_BATCH_VALUES = 2**23  # pixels that are read at once


class Frames(ABC):
    """A stack of images that is read on request.

    It holds no open file, so threads and other machines can share it.
    """

    shape: tuple[int, int, int]  # frames, rows, columns
    dtype: np.dtype
    paths: list[Path]
    reads_rows: bool  # whether rows can be had without decoding their whole frame

    @abstractmethod
    def read(self, frames: Indices, rows: Indices) -> np.ndarray:
        """Those rows of those frames, as (frames, rows, columns). `rows` must rise."""


# Helpers for the readers.


def require_within_limits(path: Path, shape: tuple[int, ...], dtype: np.dtype | None) -> None:
    """Refuse a header's shape or type if it is beyond the limits, before anything is allocated for it."""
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
    """Turn any error in reading `path` into one line that names it. Decoders raise all sorts on damage."""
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
    """The error for a file that is shorter than its header claims."""
    return InputError(f"{path} is cut off: its header claims more data than it holds. Copy it again")


def read_raw_rows(file: BinaryIO, start: int, dtype: np.dtype, columns: int, rows: list[range]) -> np.ndarray:
    """Those runs of rows, from an uncompressed frame that begins at the byte `start`."""

    def run_of(run: range) -> np.ndarray:
        file.seek(start + run.start * columns * dtype.itemsize)
        return np.frombuffer(file.read(len(run) * columns * dtype.itemsize), dtype).reshape(len(run), columns)

    return run_of(rows[0]) if len(rows) == 1 else np.concatenate(list(map(run_of, rows)))


def in_batches(frames: Indices, values_in_each: int) -> list[Indices]:
    """The frames in batches that are worth reading at once, and take little memory."""
    step = max(1, _BATCH_VALUES // values_in_each)
    return [frames[start : start + step] for start in range(0, len(frames), step)]


def runs(indices: Indices) -> list[range]:
    """Indices as ranges of consecutive ones."""
    values = np.asarray(indices, int)
    parts = np.split(values, np.flatnonzero(np.diff(values) != 1) + 1)
    return [range(part[0], part[-1] + 1) for part in parts if len(part)]


# Stacks that are derived from others.


class _Derived(Frames):
    """Frames that are computed from others as they are read."""

    def __init__(self, inner: Frames) -> None:
        self._inner, self.paths, self.shape = inner, inner.paths, inner.shape
        self.dtype, self.reads_rows = np.dtype(np.float32), inner.reads_rows


class Transposed(_Derived):
    """Frames with their rows and columns exchanged."""

    def __init__(self, inner: Frames) -> None:
        super().__init__(inner)
        count, rows, columns = inner.shape
        self.shape, self.dtype, self.reads_rows = (count, columns, rows), inner.dtype, False

    def read(self, frames: Indices, rows: Indices) -> np.ndarray:
        whole = range(self._inner.shape[1])
        batches = in_batches(frames, self.shape[1] * self.shape[2])
        return np.concatenate(
            [self._inner.read(batch, whole).swapaxes(1, 2)[:, np.asarray(rows)] for batch in batches]
        )


class Swapped(_Derived):
    """A stack with its first two axes exchanged. Its frames are the other's rows, so ask in rising order."""

    def __init__(self, inner: Frames) -> None:
        super().__init__(inner)
        count, rows, columns = inner.shape
        self.shape, self.dtype = (rows, count, columns), inner.dtype

    def read(self, frames: Indices, rows: Indices) -> np.ndarray:
        return self._inner.read(rows, frames).swapaxes(0, 1)


class Binned(_Derived):
    """A stack averaged over bins of (frames, rows, columns)."""

    def __init__(self, inner: Frames, factors: tuple[int, int, int]) -> None:
        super().__init__(inner)
        count, rows, columns = (length // n for length, n in zip(inner.shape, factors, strict=True))
        self.shape, self._factors = (count, rows, columns), factors

    def read(self, frames: Indices, rows: Indices) -> np.ndarray:
        def spread(indices: Indices, factor: int) -> list[int]:
            return [index * factor + k for index in indices for k in range(factor)]

        deep, high, _ = self._factors
        batches = in_batches(frames, deep * high * len(rows) * self._inner.shape[2])
        parts = (self._inner.read(spread(batch, deep), spread(rows, high)) for batch in batches)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.concatenate([binned(part, self._factors) for part in parts])


def binned(values: np.ndarray, factors: tuple[int, ...], how: np.ufunc | None = None) -> np.ndarray:
    """Means over bins of `factors` along the last axes, or another reduction.

    An incomplete bin is dropped.
    """
    for axis, factor in enumerate(factors, values.ndim - len(factors)):
        if factor > 1:
            end, before = values.shape[axis] // factor * factor, (slice(None),) * axis
            parts = [values[(*before, slice(k, end, factor))] for k in range(factor)]
            values = parts[0].astype(np.float32)
            for part in parts[1:]:
                (how or np.add)(values, part, out=values)
            values /= 1 if how else factor
    return values


class Shifted(_Derived):
    """Each frame moved by its own rows and columns, while the detector's `gain` stays where it is."""

    def __init__(self, inner: Frames, shifts: np.ndarray, gain: np.ndarray | None) -> None:
        super().__init__(inner)
        self._shifts, self._gain = shifts, np.ones((1, 1), np.float32) if gain is None else gain

    def read(self, frames: Indices, rows: Indices) -> np.ndarray:
        out, wanted = np.empty((len(frames), len(rows), self.shape[2]), np.float32), np.asarray(rows)
        gain, count = np.broadcast_to(self._gain, self.shape[1:]), self.shape[1]
        ratios = np.zeros((count, self.shape[2]), np.float32)
        for k, target in zip(frames, out, strict=True):
            down, across = self._shifts[k]
            reached = np.floor(wanted - down).astype(int)[:, None] + np.arange(
                -LANCZOS_REACH, LANCZOS_REACH + 1
            )
            needed = np.unique(reached.clip(0, count - 1))
            own, values = gain[needed], as_float32(self._inner.read([k], needed.tolist())[0])
            ratios[needed] = np.divide(values, own, out=np.ones_like(values), where=own > 0)
            upright = at_rows(ratios, wanted - down)
            target[...] = gain[wanted] * at_columns(upright, np.arange(self.shape[2]) - across)
        return out


class Selected(_Derived):
    """Only some of a stack's frames (`axis` 0) or rows (`axis` 1), in rising order."""

    def __init__(self, inner: Frames, chosen: np.ndarray, axis: int) -> None:
        super().__init__(inner)
        count, rows, columns = inner.shape
        self.shape = (count, len(chosen), columns) if axis else (len(chosen), rows, columns)
        self.dtype, self._chosen, self._axis = inner.dtype, chosen, axis

    def read(self, frames: Indices, rows: Indices) -> np.ndarray:
        if self._axis:
            return self._inner.read(frames, self._chosen[np.asarray(rows)].tolist())
        return self._inner.read(self._chosen[np.asarray(frames)].tolist(), rows)
