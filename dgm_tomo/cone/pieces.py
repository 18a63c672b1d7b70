"""A slab's storage, and its projector and penalty applied to as much of it at a time as fits."""

import pickle
import tempfile
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from ..geometry.setup import Setup
from ..penalties.description import Description
from ..projectors import backends, devices
from ..projectors.base import Projector
from ..solver.arrays import Array, empty, namespace
from ..solver.paged import Paged
from ..solver.penalties import Penalty, fresh_primal
from .slabs import LEAST_PIECE, PRIMAL_IMAGES, Slab, crossing_reach, in_parts, overlap, within

_PADDING = 32  # values that the CPU's projector adds to each pillar and column


@dataclass(frozen=True)
class Storage:
    """In files in `folder`, or else on `gpu`, or else in memory."""

    folder: Path | None
    gpu: int | None

    def zeros(self, shape: tuple[int, ...]) -> Array:
        return Paged(shape, self.folder) if self.folder else self.near(np.zeros(shape, np.float32))

    def near(self, values: np.ndarray) -> Array:
        """In the form that a part of an array has once it is taken out."""
        values = np.asarray(values, np.float32)
        return values if self.folder else devices.upload(values, self.gpu)


@dataclass(frozen=True, eq=False)
class PiecewiseProjector:
    """From the slices that `slab` crosses to its rows. `watch` is called before each piece."""

    setup: Setup  # of the whole cone
    slab: Slab
    storage: Storage
    backend: str
    threads: int
    gpu: int | None
    watch: Callable[[], None]

    @property
    def image_shape(self) -> tuple[int, ...]:
        return len(self.slab.crossed), self.setup.size, self.setup.size

    @property
    def data_shape(self) -> tuple[int, ...]:
        return len(self.slab.rows), *self.setup.data_shape[1:]

    def forward(self, image: Array) -> Array:
        slab, data = self.slab, self.storage.zeros(self.data_shape)
        for views in self._views(len(slab.rows)):
            total = data[:, views]
            for slices, rows in self._casts(slab.rows):
                piece = image[within(slices, slab.crossed), ...]
                total[within(rows, slab.rows)] += self._projector(rows, slices, views).forward(piece)
            if slab.paged:
                data[:, views] = total
        return data

    def adjoint(self, data: Array) -> Array:
        return self._back_projected(data, self.slab.rows)

    def adjoint_of_long(self, data: Array) -> Array:
        """With the first and last rows repeated, so that every view reaches every voxel."""
        return self._back_projected(data, crossing_reach(self.setup).rows_of(self.slab.crossed))

    def _back_projected(self, data: Array, among: range) -> Array:
        slab, image = self.slab, self.storage.zeros(self.image_shape)
        for slices, rows in self._casts(among):
            total = image[within(slices, slab.crossed), ...]
            indices = np.clip(np.array(rows) - slab.rows.start, 0, len(slab.rows) - 1)
            for views in self._views(len(rows)):
                piece = data[indices[0] : indices[-1] + 1, views]
                if len(piece) < len(rows):
                    piece = piece[namespace(piece).asarray(indices - indices[0])]
                total += self._projector(rows, slices, views).adjoint(piece)
            if slab.paged:
                image[within(slices, slab.crossed)] = total
        return image

    def _casts(self, among: range) -> Iterator[tuple[range, range]]:
        """Pieces of the volume, and the rows that each casts on."""
        copies = 2 if self.slab.paged else 1
        most = (0.75 * self.slab.piece_bytes / (4 * self.setup.size**2) - _PADDING) / copies
        for slices in in_parts(self.slab.crossed, max(int(most), LEAST_PIECE)):
            if rows := overlap(crossing_reach(self.setup).rows_of(slices), among):
                yield slices, rows

    def _views(self, rows: int) -> list[slice]:
        _, views, columns = self.data_shape
        most = 0.25 * self.slab.piece_bytes / (4 * columns * (3 * rows + _PADDING))
        return [within(part, range(views)) for part in in_parts(range(views), max(int(most), 1))]

    def _projector(self, rows: range, slices: range, views: slice) -> Projector:
        self.watch()
        return backends.build(self.setup.part(rows, slices, views), self.backend, self.threads, self.gpu or 0)


@dataclass(frozen=True, eq=False)
class PagedPenalty:
    """A penalty for arrays on disk. Its pieces overlap by its halo, and their warm starts wait in files."""

    penalty: Penalty
    description: Description
    piece_bytes: float
    folder: Path

    def primal(self, xi: Array) -> Array:
        return self._warm_started()(xi)

    def _warm_started(self) -> Callable[[Array], Array]:
        return (
            self._overlapping() if self.description.halo or self.description.state_images else self._pointwise
        )

    def _pointwise(self, xi: Array) -> Array:
        x = empty(xi.shape, xi)
        for page in xi.pages():
            x[page] = self.penalty.primal(xi[page])
        return x

    def _overlapping(self) -> Callable[[Array], Array]:
        waiting: list[IO[bytes]] = []
        halo, images = self.description.halo or 0, PRIMAL_IMAGES + self.description.state_images

        def primal(xi: Array) -> Array:
            x, everything = empty(xi.shape, xi), range(len(xi))
            most = self.piece_bytes / (images * 4 * xi.shape[1] * xi.shape[2]) - 2 * halo
            before, after = waiting.pop() if waiting else None, tempfile.TemporaryFile(dir=self.folder)  # noqa: SIM115
            for part in in_parts(everything, max(int(most), LEAST_PIECE)):
                wide = overlap(range(part.start - halo, part.stop + halo), everything)
                own = pickle.load(before) if before else fresh_primal(self.penalty)
                x[within(part, everything)] = own(xi[within(wide, everything)])[within(part, wide)]
                pickle.dump(own, after, protocol=5)
                del own
            if before:
                before.close()
            after.seek(0)
            waiting.append(after)
            weakref.finalize(self, after.close)
            return x

        return primal
