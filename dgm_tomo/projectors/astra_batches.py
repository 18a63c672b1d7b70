"""Parallel-beam slices sent to the GPU in batches, while each keeps its own iteration and stop."""

import threading
from concurrent.futures import Future

import numpy as np

from ..solver.arrays import Array, like, namespace, norm
from . import devices
from .astra_bridge import AstraProjector, astra_projector
from .base import Projector
from .geometry import Setup

BATCH = 8  # slices in flight on one GPU


class BatchedParallel(Projector):
    """Whichever thread gets the GPU projects all the slices then waiting, as one 3D stack."""

    def __init__(self, setup: Setup, gpu: int) -> None:
        super().__init__("astra-cuda", setup.image_shape, setup.data_shape, setup.geometry.voxel_size)
        self._setup, self._gpu = setup, gpu
        self._stacks: dict[int, AstraProjector] = {}
        self._waiting: dict[str, list[tuple[Array, Future]]] = {"_forward": [], "_adjoint": []}
        self._turn = threading.Lock()
        self._require_agreement_with_2d()

    def _require_agreement_with_2d(self) -> None:
        """ASTRA's 2D and 3D conventions differ, and a mirrored image would pass unnoticed."""
        ramp = np.linspace(0, 1, self._setup.size, dtype=np.float32)
        probe = np.outer(ramp**2, ramp) * np.outer(np.hanning(len(ramp)), np.hanning(len(ramp)))
        probe = probe.astype(np.float32)
        expected = astra_projector(self._setup, self._gpu).forward(probe)
        if norm(self.forward(probe) - expected) > 0.1 * norm(expected):
            raise RuntimeError(
                "ASTRA's 3D and 2D GPU projectors disagree: use backend fourier, and report it"
            )

    def _stays_on_device(self, array: Array) -> bool:
        return devices.is_on_gpu(array)

    def _forward(self, image: Array) -> Array:
        return self._join_batch("_forward", image)

    def _adjoint(self, sinogram: Array) -> Array:
        return self._join_batch("_adjoint", sinogram)

    def _join_batch(self, direction: str, array: Array) -> Array:
        waiting, result = self._waiting[direction], Future[Array]()
        waiting.append((array, result))
        with self._turn:
            if not result.done():
                self._project(direction, [waiting.pop() for _ in range(len(waiting))])
        return result.result()

    def _project(self, direction: str, batch: list[tuple[Array, Future]]) -> None:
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
