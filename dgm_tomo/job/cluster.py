"""A run's tasks on a Dask cluster. Its workers read and write the files themselves."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

from ..errors import InputError, Notice
from ..geometry.beams import Geometry
from ..model.scan import Scan
from ..options import Options
from ..projectors.astra_bridge import has_gpu
from ..projectors.gpu_check import check_gpus
from ..run.execution import run_task
from ..run.memory import Capacity
from ..run.schedule import Task
from ..survey.source import Source
from .workspace import DiskSink

_CONNECT_SECONDS = 10
_scans: dict[tuple, Scan] = {}  # a worker's projectors and norms, kept from slab to slab of one run


@contextlib.contextmanager
def connect(scheduler: str | None, client: Any) -> Iterator[Any]:
    """Yield the caller's client, a new one for `scheduler`, or None."""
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


def workers_have_gpus(client: Any, options: Options) -> bool | None:
    """Whether the workers are to use GPUs. None if that is left to each, as none has started yet."""
    if (backend := options.backend) != "astra-cuda" and (backend != "auto" or options.proved):
        return False
    found = client.run(has_gpu)
    if backend == "astra-cuda" and not all(found.values()):
        lacking = next(worker for worker, has_one in found.items() if not has_one)
        raise InputError(
            f"ASTRA finds no CUDA GPU on the worker {lacking}: give it one, or use --backend auto"
        )
    return True if backend == "astra-cuda" else all(found.values()) if found else None


def check_their_gpus(client: Any, geometry: Geometry) -> list[Notice]:
    """A warning if any worker's GPU projects otherwise than the CPU."""
    found = client.run(functools.partial(check_gpus, geometry))
    return next(filter(None, found.values()), [])


def threads_and_memory(client: Any) -> tuple[int, float]:
    """The number of tasks that the cluster runs at once, and the bytes that each can count on."""
    workers = client.scheduler_info()["workers"].values()
    # Dask begins to spill at 60 % of a worker's limit.
    shares = [0.6 * w["memory_limit"] / w["nthreads"] for w in workers if w["memory_limit"]]
    return max(sum(client.nthreads().values()), 1), min(shares, default=math.inf)


def run_on_cluster(
    tasks: list[Task], source: Source, sink: DiskSink, client: Any, advance: Callable[[int], object]
) -> None:
    """Run the tasks, and tell `advance` how many slices each gave. Dask retries a dead worker's."""
    from distributed import as_completed

    # Dask would take the dataclasses apart, were they arguments of their own.
    jobs = (
        functools.partial(_run_on_worker, task, source.trimmed_to(task.rows(source)), sink) for task in tasks
    )
    futures = {client.submit(job, pure=False): task for job, task in zip(jobs, tasks, strict=True)}
    try:
        for future in as_completed(futures, loop=client.loop):  # it polls, so Ctrl-C acts on Windows too
            future.result()
            advance(len(futures[future].slices))
    finally:
        client.cancel(list(futures))


def _run_on_worker(task: Task, source: Source, sink: DiskSink) -> None:
    """Solve one task on a worker, and write its slices."""
    if not sink.folder.is_dir():
        raise InputError(f"a worker cannot see {sink.folder}: put input and output on storage that all share")
    scan = _scans.get(key := (sink.folder, sink.frame))
    if scan is None:
        _scans.clear()
        scan = _scans.setdefault(key, task.scan(source))
    capacity = Capacity(
        threads=scan.cores if task.slabs else scan.slices_at_once,
        blocks=1 if task.slabs else 2,
        rows_per_read=sum(len(block.rows) for block in task.blocks),
    )
    run_task(task, source, scan, sink.keep, capacity)
