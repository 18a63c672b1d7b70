"""Slices on threads. The projectors and NumPy release the interpreter's lock."""

import itertools
import queue
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any, Self


class Workers:
    """A thread pool that takes the lowest row first, so that slices finish about in order.

    Its solves end at their next step when it is left, so Ctrl-C and errors act at once.
    """

    def __init__(self, threads: int) -> None:
        self._pool, self._left = ThreadPoolExecutor(threads), threading.Event()
        self._waiting: queue.PriorityQueue = queue.PriorityQueue()
        self._tickets = itertools.count()

    def for_each(self, task: Callable[[int], Any], rows: Iterable[int]) -> list[Any]:
        """Waits for the results, so it must not be called from a task."""
        results = []
        for row in rows:
            results.append(result := Future[Any]())
            self._waiting.put((row, next(self._tickets), task, result))
            self._pool.submit(self._run_lowest)
        return [result.result() for result in results]

    def _run_lowest(self) -> None:
        row, _, task, result = self._waiting.get()
        try:
            self.watch()
            result.set_result(task(row))
        except BaseException as error:
            result.set_exception(error)

    def watch(self) -> None:
        if self._left.is_set():
            raise CancelledError

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._left.set()
        self._pool.shutdown()
        while not self._waiting.empty():  # asked for while the pool was closing
            self._run_lowest()
