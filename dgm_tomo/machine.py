"""The cores and memory that this process may really use."""

import math
from pathlib import Path

from .errors import InputError

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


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
