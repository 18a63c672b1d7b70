"""Numba's compiler, with a cache wherever one can be written."""

import atexit
import functools
import shutil
import tempfile
from collections.abc import Callable
from typing import Any, TypeVar

import numba

_Function = TypeVar("_Function", bound=Callable)


@functools.cache
def find_a_cache() -> None:
    """Numba refuses to compile with a cache if neither the package nor the home folder is writable, as in
    many containers. This process then gets its own, which serves Algotom's loops too.
    """
    try:
        numba.njit(cache=True)(find_a_cache.__wrapped__)
    except RuntimeError:
        numba.config.CACHE_DIR = folder = tempfile.mkdtemp(prefix="dgm-tomo-")  # type: ignore[attr-defined]
        atexit.register(shutil.rmtree, folder, ignore_errors=True)


def compiled(**options: Any) -> Callable[[_Function], _Function]:
    """A decorator. The loops release the interpreter's lock."""
    find_a_cache()
    return numba.njit(nogil=True, cache=True, **options)
