"""Run slabs on this machine's threads, or on a Dask cluster."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

from ..ct.scan import Scan
from ..ct.workers import Workers
from ..errors import InputError
from .slabs import Slab, run_slab

SLABS_IN_FLIGHT = 2  # one is read while the other is solved
_CONNECT_SECONDS = 10
_scans: dict[Path, Scan] = {}  # a worker's projectors and norms, kept from slab to slab of one run


def run_here(slabs: list[Slab], scan: Scan, threads: int, advance: Callable[[int], object]) -> None:
    readers = ThreadPoolExecutor(SLABS_IN_FLIGHT)
    try:
        with Workers(threads) as workers:
            try:
                for task in as_completed(
                    [readers.submit(run_slab, slab, scan, workers, advance) for slab in slabs]
                ):
                    task.result()
            finally:
                readers.shutdown(wait=False, cancel_futures=True)
    finally:
        readers.shutdown()


@contextlib.contextmanager
def connected(scheduler: str | None, client: Any) -> Iterator[Any]:
    """The caller's client, a new one for `scheduler`, or None."""
    if scheduler is None:
        yield client
        return
    if client is not None:
        raise InputError("give a scheduler's address or a client, not both")
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs the cluster extra: pip install 'dgm-tomo[cluster]'") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler} ({error}): check --scheduler") from None
    with client:
        yield client


def run_on_cluster(slabs: list[Slab], client: Any, advance: Callable[[int], object]) -> None:
    """Dask hands the slab of a worker that dies to another."""
    from distributed import as_completed

    tasks = {client.submit(_run_on_worker, slab, pure=False): slab for slab in slabs}
    try:
        for task in as_completed(tasks, loop=client.loop):
            task.result()
            advance(len(tasks[task].slices))
    finally:
        client.cancel(list(tasks))


def _run_on_worker(slab: Slab) -> None:
    if not slab.folder.is_dir():
        raise InputError(f"a worker cannot see {slab.folder}: put input and output on storage that all share")
    scan = _scans.get(slab.folder)
    if scan is None:
        _scans.clear()
        scan = _scans.setdefault(slab.folder, slab.new_scan())
    with Workers(scan.slices_at_once) as workers:
        run_slab(slab, scan, workers, lambda count: None)
