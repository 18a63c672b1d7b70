"""An array in a temporary file, with as much of NumPy's arithmetic as the iteration needs."""

import math
import tempfile
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

_PAGE_BYTES = 2**21


class Paged(np.lib.mixins.NDArrayOperatorsMixin):
    """float32 zeros at first. Indexing copies, and takes an index or a slice of each of the first two axes.

    The file has no name, so it goes with the array, or with a process that is killed. It is read and
    written rather than mapped, as mapped pages count towards a process's memory.
    """

    dtype, ndim = np.dtype(np.float32), 3

    def __init__(self, shape: tuple[int, ...], folder: Path) -> None:
        self.shape, self.folder, self._turn = shape, folder, threading.Lock()
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._file.truncate(4 * math.prod(shape))

    def __len__(self) -> int:
        return self.shape[0]

    def pages(self) -> Iterator[slice]:
        length = max(1, _PAGE_BYTES // (4 * math.prod(self.shape[1:])))
        return (slice(start, start + length) for start in range(0, len(self), length))

    def __getitem__(self, key: Any) -> np.ndarray:
        offsets, shape, is_plane = self._places(key)
        values = np.empty(shape, np.float32)
        with self._turn:
            for offset, plane in zip(offsets, values, strict=True):
                self._file.seek(offset)
                self._file.readinto(plane.data)
        return values[0] if is_plane else values

    def __setitem__(self, key: Any, values: Any) -> None:
        offsets, shape, _ = self._places(key)
        with self._turn:
            for offset, plane in zip(offsets, np.broadcast_to(values, shape), strict=True):
                self._file.seek(offset)
                self._file.write(np.ascontiguousarray(plane, np.float32).data)

    def _places(self, key: Any) -> tuple[list[int], tuple[int, ...], bool]:
        first, second = key if isinstance(key, tuple) else (key, ...)
        count, lines, width = self.shape
        chosen, part = range(count)[first], range(lines)[slice(None) if second is ... else second]
        planes = [chosen] if isinstance(chosen, int) else chosen
        offsets = [4 * width * (plane * lines + part.start) for plane in planes]
        return offsets, (len(planes), len(part), width), isinstance(chosen, int)

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, out: tuple = ()) -> "Paged":
        if method != "__call__":
            return NotImplemented
        result = out[0] if out else Paged(self.shape, self.folder)
        for page in self.pages():
            result[page] = ufunc(*(value[page] if isinstance(value, Paged) else value for value in operands))
        return result

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("a paged array is read a part at a time")
