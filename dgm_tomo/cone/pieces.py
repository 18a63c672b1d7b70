"""A slab's storage, and its projector and penalty applied to as much of it at a time as fits."""

import pickle
import tempfile
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO

import numpy as np

from ..geometry.reach import Reach
from ..geometry.setup import Setup
from ..penalties.description import Description
from ..projectors import backends, devices
from ..projectors.base import Projector
from ..solver.arrays import Array, empty, namespace
from ..solver.paged import Paged
from ..solver.penalties import Penalty, fresh_primal
from ..threads import cached
from .slabs import LEAST_PIECE, PRIMAL_IMAGES, Slab, crossing_reach, overlap, split_evenly, within

_PADDING_VALUES = 32  # that the CPU's projector adds to each pillar of voxels and each detector column


@dataclass(frozen=True)
class Storage:
    """Where a slab's arrays are kept: in files in `folder`, or else on `gpu`, or else in memory."""

    folder: Path | None
    gpu: int | None

    def zeros(self, shape: tuple[int, ...]) -> Array:
        return Paged(shape, self.folder) if self.folder else devices.zeros(shape, self.gpu)

    def upload(self, values: np.ndarray) -> Array:
        """`values` as float32 on the device where parts of the arrays are worked on: the host, if paged."""
        values = np.asarray(values, np.float32)
        return values if self.folder else devices.upload(values, self.gpu)


@dataclass(frozen=True, eq=False)
class PiecewiseProjector:
    """The projector from the slices that `slab` crosses to its rows, applied a piece at a time.

    `watch` is called before each piece.
    """

    setup: Setup  # of the whole scan, in the slab's views
    slab: Slab
    storage: Storage
    backend: str
    threads: int
    gpu: int | None
    watch: Callable[[], None]
    _kept: dict[tuple, Projector] = field(default_factory=dict, init=False)  # ASTRA's are slow to make

    @property
    def image_shape(self) -> tuple[int, ...]:
        return len(self.slab.crossed), self.setup.size, self.setup.size

    @property
    def data_shape(self) -> tuple[int, ...]:
        return len(self.slab.rows), *self.setup.data_shape[1:]

    def for_views(self, views: np.ndarray) -> "PiecewiseProjector":
        """The projector on to only those views."""
        return replace(self, setup=self.setup.for_views(views))

    @cached
    def _reach(self) -> Reach:
        return crossing_reach(self.setup)

    def forward(self, image: Array) -> Array:
        slab, data = self.slab, self.storage.zeros(self.data_shape)
        for views in self._view_batches(len(slab.rows)):
            total = data[:, views]
            for slices, rows in self._pieces(slab.rows):
                piece = image[within(slices, slab.crossed), ...]
                total[within(rows, slab.rows)] += self._projector(rows, slices, views).forward(piece)
            if slab.paged:
                data[:, views] = total
        return data

    def adjoint(self, data: Array) -> Array:
        return self._back_project(data, self.slab.rows)

    def adjoint_with_extended_rows(self, data: Array) -> Array:
        """The back projection with the end rows repeated, so that every view reaches every voxel."""
        return self._back_project(data, self._reach.rows_of(self.slab.crossed))

    def _back_project(self, data: Array, among: range) -> Array:
        """The back projection of the rows `among`. Those beyond the slab's repeat its first or last row."""
        slab, image = self.slab, self.storage.zeros(self.image_shape)
        for slices, rows in self._pieces(among):
            total = image[within(slices, slab.crossed), ...]
            indices = np.clip(np.array(rows) - slab.rows.start, 0, len(slab.rows) - 1)
            for views in self._view_batches(len(rows)):
                piece = data[indices[0] : indices[-1] + 1, views]
                if len(piece) < len(rows):
                    piece = piece[namespace(piece).asarray(indices - indices[0])]
                total += self._projector(rows, slices, views).adjoint(piece)
            if slab.paged:
                image[within(slices, slab.crossed)] = total
        return image

    def _pieces(self, among: range) -> Iterator[tuple[range, range]]:
        """Yield runs of slices that fit in 3/4 of `piece_bytes`, and the rows `among` that each casts on."""
        copies = 2 if self.slab.paged else 1
        most = (0.75 * self.slab.piece_bytes / (4 * self.setup.size**2) - _PADDING_VALUES) / copies
        for slices in split_evenly(self.slab.crossed, max(int(most), LEAST_PIECE)):
            if rows := overlap(self._reach.rows_of(slices), among):
                yield slices, rows

    def _view_batches(self, row_count: int) -> list[slice]:
        """The views in batches that fit, for so many rows, in the other quarter of `piece_bytes`."""
        _, view_count, columns = self.data_shape
        most = 0.25 * self.slab.piece_bytes / (4 * columns * (3 * row_count + _PADDING_VALUES))
        return [
            within(part, range(view_count)) for part in split_evenly(range(view_count), max(int(most), 1))
        ]

    def _projector(self, rows: range, slices: range, views: slice) -> Projector:
        self.watch()
        if found := self._kept.get(key := (rows, slices, views.start, views.stop)):
            return found
        made = backends.build(self.setup.part(rows, slices, views), self.backend, self.threads, self.gpu or 0)
        return made if self.gpu is None else self._kept.setdefault(key, made)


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
            self._overlapping_primal()
            if self.description.halo or self.description.state_images
            else self._pointwise_primal
        )

    def _pointwise_primal(self, xi: Array) -> Array:
        """The primal map of a penalty that treats each voxel alone, a page at a time."""
        x = empty(xi.shape, xi)
        for page in xi.pages():
            x[page] = self.penalty.primal(xi[page])
        return x

    def _overlapping_primal(self) -> Callable[[Array], Array]:
        """A primal map that works on overlapping pieces, and keeps their state in a file between steps."""
        waiting: list[IO[bytes]] = []
        halo, images = self.description.halo or 0, PRIMAL_IMAGES + self.description.state_images

        def primal(xi: Array) -> Array:
            x, everything = empty(xi.shape, xi), range(len(xi))
            most = self.piece_bytes / (images * 4 * xi.shape[1] * xi.shape[2]) - 2 * halo
            before, after = waiting.pop() if waiting else None, tempfile.TemporaryFile(dir=self.folder)  # noqa: SIM115
            for part in split_evenly(everything, max(int(most), LEAST_PIECE)):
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
