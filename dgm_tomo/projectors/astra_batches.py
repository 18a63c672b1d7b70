"""Parallel-beam slices sent to the GPU in batches, while each keeps its own iteration and stop."""

import threading
import time
from concurrent.futures import Future

from ..geometry.beams import Geometry
from ..geometry.setup import Setup
from ..solver.arrays import Array, like, namespace
from . import devices
from .astra_bridge import AstraProjector, astra_projector
from .base import Projector

BATCH = 8  # slices in flight on one GPU
_LONGEST_WAIT = 0.02  # seconds, for the other threads' slices
_IDLE_SECONDS = 1.0  # a thread that has been away so long is no longer waited for


class BatchedParallel(Projector):
    """A parallel-beam projector that many threads share on one GPU.

    Whichever thread gets the GPU waits briefly for the others, and projects their slices as one stack.
    """

    def __init__(self, setup: Setup, gpu: int) -> None:
        super().__init__("astra-cuda", setup.image_shape, setup.data_shape, setup.geometry.voxel_size)
        self._setup, self._gpu = setup, gpu
        self._stacks: dict[int, AstraProjector] = {}
        self._waiting: dict[str, list[tuple[Array, Future]]] = {"_forward": [], "_adjoint": []}
        self._turn, self._arrival, self._served = (
            threading.Lock(),
            threading.Condition(),
            threading.Condition(),
        )
        self._last_seen: dict[int, float] = {}  # by thread
        self.batches = 0

    @staticmethod
    def suits(geometry: Geometry) -> bool:
        """Whether a geometry's slices can be stacked, and there is CuPy to stack them on the GPU."""
        is_plain = geometry.is_circular and geometry.rays_are_parallel and not geometry.is_3d
        return is_plain and bool(devices.cupy())

    def _stays_on_device(self, array: Array) -> bool:
        return devices.is_on_gpu(array)

    def _forward(self, image: Array) -> Array:
        return self._join_batch("_forward", image)

    def _adjoint(self, sinogram: Array) -> Array:
        return self._join_batch("_adjoint", sinogram)

    def _join_batch(self, direction: str, array: Array) -> Array:
        """Queue an array and return its projection, running the batch if no other thread does."""
        result = Future[Array]()
        with self._arrival:
            self._waiting[direction].append((array, result))
            self._last_seen[threading.get_ident()] = time.monotonic()
            self._arrival.notify()
        while not result.done():
            # A thread whose slice was projected by another must be free to come back with its next.
            if self._turn.acquire(blocking=False):
                try:
                    if not result.done():
                        self._project(*self._next_batch())
                finally:
                    with self._served:
                        self._turn.release()
                        self._served.notify_all()
            else:
                with self._served:
                    self._served.wait_for(lambda: result.done() or not self._turn.locked())
        return result.result()

    def _next_batch(self) -> tuple[str, list[tuple[Array, Future]]]:
        """Wait briefly for the other threads, and take the queue of the direction that more wait for.

        The others' turn comes next, so all fall into step.
        """
        with self._arrival:
            if not self._arrival.wait_for(self._are_all_here, _LONGEST_WAIT):
                now = time.monotonic()
                self._last_seen = {
                    key: seen for key, seen in self._last_seen.items() if now - seen < _IDLE_SECONDS
                }
            direction = max(self._waiting, key=lambda way: len(self._waiting[way]))
            batch, self._waiting[direction] = self._waiting[direction], []
            return direction, batch

    def _are_all_here(self) -> bool:
        return sum(map(len, self._waiting.values())) >= min(len(self._last_seen), BATCH)

    def _project(self, direction: str, batch: list[tuple[Array, Future]]) -> None:
        """Project a batch as one stack, and hand each thread its result or the error."""
        self.batches += 1
        try:
            if len(batch) not in self._stacks:
                self._stacks[len(batch)] = astra_projector(self._setup, self._gpu, stacked=len(batch))
            first = batch[0][0]
            stack = namespace(first).stack([like(array, first) for array, _ in batch])
            projected = getattr(self._stacks[len(batch)], direction)(stack)
        except BaseException as error:  # every waiting thread must hear of it
            for _, result in batch:
                result.set_exception(error)
        else:
            for k, (_, result) in enumerate(batch):
                result.set_result(projected[k, ...])
