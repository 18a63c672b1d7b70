"""A slice's projector and constraint, applied to each row of a stack."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..projectors.base import Projector
from ..solver.arrays import Array, empty
from ..solver.penalties import Penalty, fresh_primal

Each = Callable[[Callable[[int], object], int], None]  # runs a task for 0 to count − 1, perhaps on threads


def in_turn(task: Callable[[int], object], count: int) -> None:
    for k in range(count):
        task(k)


def by_rows(function: Callable[[int], Array], shape: tuple[int, ...], like: Array, each: Each) -> Array:
    result = empty(shape, like)

    def fill(row: int) -> None:
        result[row, ...] = function(row)

    each(fill, shape[0])
    return result


class RowwiseProjector(Projector):
    def __init__(self, one: Projector, rows: int, each: Each) -> None:
        super().__init__(one.backend, (rows, *one.image_shape), (rows, *one.data_shape), voxel_size=1)
        self._one, self._each = one, each

    def _stays_on_device(self, array: Array) -> bool:
        return True

    def _forward(self, image: Array) -> Array:
        return by_rows(lambda row: self._one.forward(image[row, ...]), self.data_shape, image, self._each)

    def _adjoint(self, views: Array) -> Array:
        return by_rows(lambda row: self._one.adjoint(views[row, ...]), self.image_shape, views, self._each)


@dataclass(frozen=True, eq=False)
class RowwisePenalty:
    """The sum of one penalty for each row."""

    penalties: Sequence[Penalty]
    each: Each

    def primal(self, xi: Array) -> Array:
        return self._warm_started()(xi)

    def _warm_started(self) -> Callable[[Array], Array]:
        primals = list(map(fresh_primal, self.penalties))
        return lambda xi: by_rows(lambda row: primals[row](xi[row, ...]), xi.shape, xi, self.each)
