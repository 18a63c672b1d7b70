"""Large arrays whose memory is used again, as one block of rows after another needs the same few volumes.

The system must clear each fresh page, and a virtual machine must first get it from its host. That can take
longer than the step that fills it.
"""

import contextlib
import itertools
import math
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..machine import CACHE_LINE

_LEAST_BYTES = 2**25  # the C library keeps smaller arrays itself
_SPARE = 1.25  # the room that is reserved, over that asked for. It takes no memory until it is written
_ROOMIEST = 4  # the largest room that an array may take, over its size
_PAGE = 4096  # bytes
# Arrays begin at different lines of a page. Otherwise the same voxel of each would want one cache slot.
_offsets = itertools.cycle(range(0, _PAGE * 9, CACHE_LINE * 9))

_lock, _idle, _runs = threading.RLock(), list[np.ndarray](), list[None]()


@contextlib.contextmanager
def recycling() -> Iterator[None]:
    """While any run is within this, the memory of a dropped `empty_array` is kept for the next."""
    _runs.append(None)
    try:
        yield
    finally:
        with _lock:
            _runs.pop()
            _idle.clear()


def empty_array(shape: tuple[int, ...], dtype: Any = np.float32) -> np.ndarray:
    """As `np.empty`, but aligned for vectors, and perhaps in the memory of an array that was dropped."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    is_recycled = _runs and size >= _LEAST_BYTES
    room = _recycled(size + _PAGE) if is_recycled else np.empty(size + _PAGE, np.uint8)
    return np.ndarray(shape, dtype, room, offset=(next(_offsets) - room.ctypes.data) % _PAGE)


def zero_array(shape: tuple[int, ...], dtype: Any = np.float32) -> np.ndarray:
    """An `empty_array` that is filled with zeros."""
    array = empty_array(shape, dtype)
    array.view(np.uint8).fill(0)
    return array


def _recycled(size: int) -> np.ndarray:
    """So many bytes, in the smallest idle room that suits. A new one replaces those just too small."""
    with _lock:
        suitable = [k for k, room in enumerate(_idle) if size <= len(room) <= _ROOMIEST * size]
        if suitable:
            room = _idle.pop(min(suitable, key=lambda k: len(_idle[k])))
        else:
            _idle[:] = [room for room in _idle if not size / 2 < len(room) < size]
            room = np.empty(int(_SPARE * size), np.uint8)
    lent = np.frombuffer(room.data, np.uint8)  # views of this keep it alive, as it has a base of another type
    weakref.finalize(lent, _take_back, room).atexit = False
    return lent


def _take_back(room: np.ndarray) -> None:
    with _lock:
        if _runs:
            _idle.append(room)
