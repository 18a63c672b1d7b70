"""Slices on threads. The projectors and NumPy release the interpreter's lock."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..projectors import devices
from .problems import SliceData
from .results import SliceResult
from .scan import Scan
from .slice_run import SliceRun


@dataclass(frozen=True, eq=False)
class Outcome:
    image: np.ndarray
    residual: np.ndarray
    result: SliceResult
    gaps: int
    warnings: list[str]


def solve_slice(
    scan: Scan,
    index: int,
    sinogram: np.ndarray,
    weights: np.ndarray | None = None,
    watch: Callable[[], None] = lambda: None,
) -> Outcome:
    """`sinogram` is float32 with NaN for gaps; in cone beam it has all rows."""
    gpu = scan.gpu_for(index)
    with devices.using(gpu):
        data = SliceData(scan, sinogram, weights, gpu)
        run = SliceRun(data, watch)
        run.advance()
        return Outcome(run.image, run.residual, run.result, data.gaps, run.warnings())


class Workers:
    """A thread pool whose solves end at their next step when it is left, so Ctrl-C and errors act at once."""

    def __init__(self, threads: int) -> None:
        self._pool, self._left = ThreadPoolExecutor(threads), threading.Event()

    def submit(self, task: Callable[..., object], *arguments: object) -> Future:
        return self._pool.submit(task, *arguments)

    def watch(self) -> None:
        if self._left.is_set():
            raise CancelledError

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._left.set()
        self._pool.shutdown(cancel_futures=True)
