"""Rows as the solver takes them, each read and mended once however many neighbours need it."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any

import numpy as np

from ..cone.problem import SolverRow
from ..correct.rows import Row, Rows
from ..model.data import ProblemData, prepare_data
from ..model.scan import Scan
from ..threads import once
from .conversion import Conversion
from .source import Source


def with_halo(rows: range, halo: int, count: int) -> range:
    """The rows with `halo` more on each side, within a detector of `count` rows."""
    return range(max(rows.start - halo, 0), min(rows.stop + halo, count))


class PreparedRows:
    """A cache of a source's rows: as stored, and after each stage of their mending.

    Stage 0 is all that can be done to a row alone. Each fault that needs neighbouring rows adds a stage. It
    is safe to share between threads.
    """

    def __init__(self, source: Source, conversion: Conversion, keeps_counts: bool = False) -> None:
        self._source, self._conversion, self._keeps_counts = source, conversion, keeps_counts
        self._stored: dict[int, np.ndarray] = {}
        self._stages: list[dict[Hashable, Future]] = [
            {} for _ in range(len(conversion.resampling_faults) + 1)
        ]

    def needed_for(self, rows: range) -> range:
        """The rows that must be read to mend these."""
        return with_halo(rows, self._conversion.halo, self._source.shape[0])

    def read(self, rows: Iterable[int]) -> None:
        """Read those rows from the source, unless they are held.

        A row must be read before it is asked for.
        """
        if missing := sorted(set(rows) - self._stored.keys()):
            self._stored.update(zip(missing, self._source.read(missing), strict=True))

    def release(self, row: int) -> None:
        """Forget a row, at every stage."""
        for held in self._stored, *self._stages:
            held.pop(row, None)  # type: ignore[attr-defined]

    def before_resampling(self, row: int) -> Row:
        """A row as line integrals, before the corrections that need its neighbours."""
        return self._at_stage(0, row)

    def row(self, row: int) -> Row:
        """A row with every fault mended."""
        return self._at_stage(len(self._stages) - 1, row)

    def _at_stage(self, stage: int, row: int) -> Row:
        """A row after that stage, which is computed once however many threads ask."""
        source = self._source

        def make(row: int) -> Row:
            if not stage:
                row_alone = self._conversion.before_resampling(source, row, self._stored[row])
                return row_alone if self._keeps_counts else dataclasses.replace(row_alone, counts=None)
            earlier: Callable[[int], Row] = functools.partial(self._at_stage, stage - 1)
            fault = self._conversion.resampling_faults[stage - 1]
            return fault.mend_row(Rows(earlier, source.shape[0], source.geometry), row)

        return once(self._stages[stage], make, row)[0]

    def stream(
        self, rows: range, rows_per_read: int, map_: Callable[..., Iterable[Any]]
    ) -> Iterator[SolverRow]:
        """Read, mend and yield the rows in order, holding only those that are still needed."""
        for start in range(0, len(rows), rows_per_read):
            part = rows[start : start + rows_per_read]
            self.read(needed := self.needed_for(part))
            list(
                map_(self.before_resampling, needed)
            )  # first, or the threads would wait for the same neighbours
            yield from map_(self._solver_row, part)
            for row in range(needed.start, part.stop - self._conversion.halo):
                self.release(row)

    def _solver_row(self, index: int) -> SolverRow:
        """A row's line integrals, its ray weights (the user's times the corrections'), and its gap count."""
        row, weights = self.row(index), self._source.weights_of(range(index, index + 1))
        ray_weights = (
            row.ray_weights
            if weights is None
            else weights[0] * (1 if row.ray_weights is None else row.ray_weights)
        )
        return row.values, ray_weights, 0 if row.gaps is None else int(np.count_nonzero(row.gaps))

    def slices(self, scan: Scan, rows: range) -> list[ProblemData]:
        """Read those rows, and give each as a slice of its own."""
        self.read(self.needed_for(rows))
        return [self.slice_data(scan, range(row, row + 1)) for row in rows]

    def slice_data(self, scan: Scan, rows: range) -> ProblemData:
        """The solver's data for one row, or for all those of a cone."""
        values, all_weights, gaps = zip(*map(self._solver_row, rows), strict=True)
        if len(scan.image_shape) == 2:
            return prepare_data(scan, rows.start, values[0], all_weights[0], gaps[0])
        weights = None
        if any(ray_weights is not None for ray_weights in all_weights):
            weights = np.stack(
                [
                    np.ones_like(values[0]) if ray_weights is None else ray_weights
                    for ray_weights in all_weights
                ]
            )
        return prepare_data(scan, rows.start, np.stack(values), weights, sum(gaps))
