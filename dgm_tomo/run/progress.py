"""A run's progress: counted from any thread, and shown as a bar or told to the user's function."""

import contextlib
import logging
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from ..errors import InputError

Progress = Callable[[int, int], object]  # takes the finished slices and their total


@contextlib.contextmanager
def progress_for(wanted: bool | Progress | None) -> Iterator[Progress]:
    """The user's function, or for True a bar. That waits for a report, so an early error stands alone."""
    if callable(wanted):
        yield wanted
        return
    if wanted not in (None, True, False):
        raise InputError(
            f"progress must be True, or a function of (slices done, slices in all); got {wanted!r}"
        )
    bar: Any = None

    def show(done: int, total: int) -> None:
        nonlocal bar
        bar = _new_bar(done, total) if bar is None else bar
        bar.update(done - bar.n)
        if done == total:
            bar.close()

    try:
        yield show if wanted else lambda *_: None
    finally:
        if bar is not None:
            bar.close()


def _new_bar(done: int, total: int) -> Any:
    from tqdm import TqdmWarning

    with warnings.catch_warnings(
        action="ignore", category=TqdmWarning
    ):  # a notebook without widgets gets text
        from tqdm.auto import tqdm
    # A log file gets a line now and then rather than ten a second.
    interval = 0.1 if sys.stderr.isatty() or "ipykernel" in sys.modules else 30
    return tqdm(total=total, initial=done, unit="slice", mininterval=interval, maxinterval=60)


def counter(done: int, total: int, progress: Progress) -> Callable[[int], None]:
    """A function that any thread may call with a number of new slices, and that tells `progress` the sum."""
    lock = threading.Lock()

    def advance(count: int) -> None:
        nonlocal done
        with lock:
            done += count
            progress(done, total)

    advance(0)
    return advance


@contextlib.contextmanager
def logging_unless(quiet: bool) -> Iterator[None]:
    """If `quiet`, the package logs only warnings meanwhile."""
    log = logging.getLogger("dgm_tomo")
    level = log.level
    log.setLevel(logging.WARNING if quiet else level)
    try:
        yield
    finally:
        log.setLevel(level)
