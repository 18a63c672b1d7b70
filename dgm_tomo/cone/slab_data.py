"""A slab's rows with their gaps filled, gathered one at a time."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ..ct import spectrum
from ..ct.mass_limit import mass_of
from ..ct.slice_data import repaired
from ..ct.weighting import NoiseModel
from ..solver.arrays import Array
from .room import Room

Reading = tuple[np.ndarray, np.ndarray | None, int]  # a row's values, its weights, and its gaps


@dataclass(frozen=True, eq=False)
class SlabData:
    values: Array
    amplitudes: Array | None  # square roots of the ray weights
    measured: Array | None  # 0 where a ray is left out
    changes: np.ndarray  # the power of each row's difference from the next
    mass: float  # Σy of the measured rays
    count: int  # of those
    gaps: list[int]  # in each row


def gathered(
    rows: Iterable[Reading], shape: tuple[int, ...], room: Room, noise: NoiseModel | None, heaviest: float
) -> SlabData:
    """`heaviest` is the weight, of the user's, that counts fully."""
    values, amplitudes, measured = room.zeros(shape), _Ones(room, shape), _Ones(room, shape)
    changes, gaps, mass, count, before = [], [], 0.0, 0, None
    for k, (sinogram, weights, own_gaps) in enumerate(_dead_rows_bridged(rows)):
        sinogram, left_out = repaired(sinogram, weights)
        values[k] = room.near(sinogram)
        weights = weights / heaviest if weights is not None else noise.weights(sinogram) if noise else None
        kept = 1 if left_out is None else ~left_out
        if left_out is not None:
            measured.put(k, ~left_out)
        if left_out is not None or weights is not None:
            amplitudes.put(k, np.sqrt(np.minimum(1 if weights is None else weights, 1) * kept))
        mass += mass_of(sinogram if left_out is None else sinogram * kept)
        count += sinogram.size if left_out is None else int(np.count_nonzero(kept))
        if before is not None:
            changes.append(spectrum.power(sinogram - before))
        before = sinogram
        gaps.append(own_gaps)
    return SlabData(values, amplitudes.array, measured.array, np.array(changes), mass, count, gaps)


def _dead_rows_bridged(rows: Iterable[Reading]) -> Iterator[Reading]:
    """Near the source's level no other row sees a dead one's slice, which would stay empty."""
    before, here = None, None
    for after in itertools.chain(rows, [None]):
        if here and before and after and np.isnan(here[0]).all():
            yield (before[0] + after[0]) / 2, *here[1:]
        elif here:
            yield here
        before, here = here, after


class _Ones:
    """An array that takes no room until some row is other than 1."""

    def __init__(self, room: Room, shape: tuple[int, ...]) -> None:
        self._room, self._shape = room, shape
        self.array: Array | None = None

    def put(self, row: int, values: np.ndarray) -> None:
        if self.array is None:
            self.array = self._room.zeros(self._shape)
            self.array += 1
        self.array[row] = self._room.near(values)
