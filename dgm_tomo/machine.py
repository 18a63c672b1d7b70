"""The cores and memory that this process may really use, and Numba's compiler with a writable cache."""

import atexit
import ctypes
import functools
import math
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from .errors import InputError

CACHE_LINE = 64  # bytes
_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_Function = TypeVar("_Function", bound=Callable)


def usable_cores() -> int:
    """Honours CPU affinity and cgroup quotas."""
    import joblib

    return joblib.cpu_count()


def usable_memory() -> int:
    """Bytes free now, within the limits of this process's cgroup and of each one above it."""
    import psutil

    return int(max(0, min(psutil.virtual_memory().available, _cgroup_limit() - held_memory())))


def held_memory() -> int:
    import psutil

    return psutil.Process().memory_info().rss


def return_freed_memory() -> None:
    """Give freed memory back to the system. glibc keeps that of small arrays, of no use to large ones."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _cgroup_limit() -> float:
    limits = [math.inf]
    for line in _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else []:
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        root, file = (
            (_CGROUPS / "memory", "memory.limit_in_bytes") if controllers else (_CGROUPS, "memory.max")
        )
        group = Path(name.lstrip("/"))
        for path in (root / folder / file for folder in (group, *group.parents)):
            if path.exists() and (text := path.read_text().strip()).isdigit():
                limits.append(int(text))
    return min(limits)


def require_memory(needed: float, available: float, what: str, remedy: str) -> None:
    if needed > available:
        raise InputError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory and {max(available, 0) / 1e9:.3g} GB may be "
            f"used: {remedy}"
        )


@functools.cache
def find_a_cache() -> None:
    """Numba refuses to compile with a cache if neither the package nor the home folder is writable, as in
    many containers. This process then gets its own, which serves Algotom's loops too.
    """
    import numba

    try:
        numba.njit(cache=True)(find_a_cache.__wrapped__)
    except RuntimeError:
        numba.config.CACHE_DIR = folder = tempfile.mkdtemp(prefix="dgm-tomo-")  # type: ignore[attr-defined]
        atexit.register(shutil.rmtree, folder, ignore_errors=True)


def compiled(**options: Any) -> Callable[[_Function], _Function]:
    """A decorator. The loops release the interpreter's lock."""
    import numba

    find_a_cache()
    return numba.njit(nogil=True, cache=True, **options)
