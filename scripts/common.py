"""What the benchmarks share: timing, tables and simulated cases."""

import functools
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

import phantoms


def timed(call: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call(*arguments, **keywords)
    return time.perf_counter() - start, result


def in_turns(*calls: Callable[[], object], rounds: int = 3) -> list[float]:
    """The least time of each. They take turns, so that a slow spell of the machine hits all."""
    return list(np.min([[timed(call)[0] for call in calls] for _ in range(rounds)], axis=0))


def table(header: str, rows: Iterable[Iterable[object]]) -> None:
    """Prints Markdown; `header` has its titles between bars."""
    print(f"\n| {header} |\n" + "|---" * (header.count("|") + 1) + "|")
    for row in rows:
        print(
            "| " + " | ".join(f"{c:.2f}" if isinstance(c, float) else str(c) for c in row) + " |", flush=True
        )


def half_turn(views: int, arc: float = 180) -> np.ndarray:
    return np.radians(np.arange(views) * arc / views)


@functools.cache
def exact(name: str, size: int, views: int, arc: float = 180) -> tuple[np.ndarray, np.ndarray]:
    """An image and its sinogram, made by no projector under test."""
    angles = half_turn(views, arc)
    if not hasattr(phantoms, name):
        return phantoms.textured(name, size, angles)
    thing = (
        getattr(phantoms, name)(size, seed=11)
        if name in ("foam", "grains")
        else getattr(phantoms, name)(size)
    )
    samples = 3 if size <= 512 else 2
    return thing.image(size, samples=samples), thing.integrals(phantoms.parallel_rays(angles, size), samples)


@dataclass(frozen=True)
class Case:
    name: str
    size: int
    views: int
    photons: float
    arc: float = 180

    def __str__(self) -> str:
        arc = f" over {self.arc}°" * (self.arc != 180)
        power = math.log10(self.photons)
        photons = "10" + "⁰¹²³⁴⁵⁶"[int(power)] if power.is_integer() else f"{self.photons:g}"
        return f"{self.name}, {self.views} views{arc}, {photons} photons"

    @property
    def angles(self) -> np.ndarray:
        return half_turn(self.views, self.arc)

    @property
    def truth(self) -> np.ndarray:
        return exact(self.name, self.size, self.views, self.arc)[0]

    def sinogram(self, seed: int = 5) -> np.ndarray:
        return phantoms.photon_noise(
            exact(self.name, self.size, self.views, self.arc)[1], self.photons, seed=seed
        )
