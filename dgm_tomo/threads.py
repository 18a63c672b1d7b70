"""Running slices on threads. The projectors and NumPy release the interpreter's lock."""

import contextlib
import functools
import itertools
import math
import queue
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any, Self, TypeVar

from .solver.arrays import Array, ForEach, empty

POLL_SECONDS = 0.2  # on Windows, Ctrl-C cannot end a wait that has no timeout
_LEAST_SHARED_VALUES = 2**16  # in a sinogram. With fewer, threads mostly wait for the interpreter's lock
_Value = TypeVar("_Value")


class Executor:
    """A thread pool that takes the lowest row first, so that slices finish about in order.

    When its `with` block is left, its solves end at their next step, so Ctrl-C and errors act at once.
    """

    def __init__(self, threads: int) -> None:
        self._pool, self._closed = ThreadPoolExecutor(threads), threading.Event()
        self._waiting: queue.PriorityQueue = queue.PriorityQueue()
        self._tickets = itertools.count()
        self._threads = threads

    def for_each(self, task: Callable[[int], Any], rows: Iterable[int]) -> list[Any]:
        """The results of `task` for each row, in order. It waits for them, so a task must not call it."""
        results = []
        for row in rows:
            results.append(result := Future[Any]())
            self._start(row, task, result)
        for result in results:
            while not wait([result], POLL_SECONDS).done:
                pass
            result.result()
        return [result.result() for result in results]

    def share_out(self, task: Callable[[int], object], count: int) -> None:
        """Run `task` for 0 to count − 1 on the caller's thread, helped by any that are idle."""
        turns, helpers = itertools.count(), [Future[Any]() for _ in range(min(count, self._threads) - 1)]
        held = [task]  # a helper that never starts must not keep the task's arrays alive

        def take_turns(_: float) -> None:
            while (k := next(turns)) < count and held:
                held[0](k)

        try:
            with contextlib.suppress(RuntimeError):  # the pool is closing
                for helper in helpers:
                    self._start(math.inf, take_turns, helper)
            take_turns(0)
        finally:
            started = [helper for helper in helpers if not helper.cancel()]
            wait(started)
            held.clear()
        for helper in started:
            helper.result()

    def _start(self, row: float, task: Callable[[Any], Any], result: Future) -> None:
        self._waiting.put((row, next(self._tickets), task, result))
        self._pool.submit(self._run_lowest)

    def _run_lowest(self) -> None:
        """Run the waiting task with the lowest row, unless it was cancelled."""
        row, _, task, result = self._waiting.get()
        if not result.set_running_or_notify_cancel():
            return
        try:
            self.watch()
            result.set_result(task(row))
        except BaseException as error:
            result.set_exception(error)

    def watch(self) -> None:
        """Raise `CancelledError` if the executor is closing. Long tasks call this at every step."""
        if self._closed.is_set():
            raise CancelledError

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        self._pool.shutdown()
        while not self._waiting.empty():  # asked for while the pool was closing
            self._run_lowest()


def threads_for(values: int, cores: int) -> int:
    """The threads that pay for work on sinograms of so many values."""
    return cores if values >= _LEAST_SHARED_VALUES else 1


def in_parallel(function: Callable[..., _Value], *arguments: Iterable[Any], threads: int) -> list[_Value]:
    """Like `map`, on threads of its own, so that any task may call it."""
    calls = list(zip(*arguments, strict=True))
    if min(threads, len(calls)) < 2:
        return list(itertools.starmap(function, calls))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(lambda own: function(*own), calls))


_blas_lock, _blas_limits = threading.Lock(), list[Any]()


@contextlib.contextmanager
def blas_on_one_thread() -> Iterator[None]:
    """Keep NumPy's matrix products to the calling thread. Ours are small, and BLAS's idle threads spin.

    The setting is the whole process's, so it is restored only by the last of the runs that overlap.
    """
    with _blas_lock:
        _blas_limits.append(_blas().limit(limits=1))
    try:
        yield
    finally:
        with _blas_lock:
            _blas_limits.pop().restore_original_limits()


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def once(table: dict[Hashable, Future], compute: Callable[[Any], Any], *keys: Hashable) -> list[Any]:
    """`compute(key)` for each key, cached in `table`. The first thread to ask computes; others wait."""
    for key in keys:
        mine = Future[Any]()
        if table.setdefault(key, mine) is mine:
            try:
                mine.set_result(compute(key))
            except BaseException as error:
                mine.set_exception(error)
    return [table[key].result() for key in keys]


class cached(functools.cached_property[_Value]):
    """A cached property without a lock. Python 3.11's has one for all objects, so threads would queue."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else vars(instance).setdefault(self.attrname, self.func(instance))


def by_rows(
    function: Callable[[int], Array], shape: tuple[int, ...], like: Array, run_tasks: ForEach
) -> Array:
    """An array of `shape`, of the same kind as `like`, whose row k is `function(k)`."""
    result = empty(shape, like)

    def fill(row: int) -> None:
        result[row, ...] = function(row)

    run_tasks(fill, shape[0])
    return result
