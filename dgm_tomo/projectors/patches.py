"""Patches of 4 × 4 cells on a complex grid, for gridding. A row of a patch is one vector of eight floats.

These functions run only inside compiled code, and nothing checks the bounds.
"""

from typing import Any

from llvmlite import ir
from numba import types

from ..kernels.lanes import LANES, address, copies, in_line, pick

TAPS = 4  # the side of a patch, in cells
_CONTRACT = ("contract",)  # LLVM may fuse a product with a sum


def _patch(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[list, list, Any]:
    """The address and the weight of each row of the patch, and the weights along a row."""
    cells, corner, width, table, down, along = arguments[:6]
    rows, weights = [], []
    taps = context.make_array(signature.args[3])(context, builder, table).data
    for i in range(TAPS):
        start = builder.add(corner, builder.mul(width, width.type(i)))
        rows.append(address(context, builder, signature.args[0], cells, start))
        weight = builder.load(builder.gep(taps, [builder.add(down, down.type(2 * i))]))
        weights.append(copies(builder, weight, LANES))
    return rows, weights, builder.load(address(context, builder, signature.args[3], table, along), align=4)


def _packed(builder: Any, values: list) -> Any:
    """A vector of those scalars."""
    vector = ir.Constant(ir.VectorType(ir.FloatType(), len(values)), ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


@in_line
def weighted_sum(_: Any, cells: Any, corner: Any, width: Any, table: Any, down: Any, along: Any) -> Any:
    """Σ table[down + 2i] · table[along + 2j] · cell(i, j), as its real and imaginary part.

    `cells` is a flat float32 view with `width` floats to a row. `table` is flat and holds each tap twice.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows, weights, across = _patch(context, builder, signature, arguments)
        total, *terms = (
            builder.fmul(builder.load(row, align=4), weight, flags=_CONTRACT)
            for row, weight in zip(rows, weights, strict=True)
        )
        for term in terms:
            total = builder.fadd(total, term, flags=_CONTRACT)
        total = builder.fmul(total, across)
        for half in 4, 2:
            halves = (pick(builder, total, list(range(start, start + half))) for start in (0, half))
            total = builder.fadd(*halves)
        parts = [builder.extract_element(total, ir.IntType(32)(lane)) for lane in (0, 1)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(types.float32, 2)(
        cells, types.intp, types.intp, table, types.intp, types.intp
    ), generate


@in_line
def add_weighted(
    _: Any, cells: Any, corner: Any, width: Any, table: Any, down: Any, along: Any, real: Any, imaginary: Any
) -> Any:
    """The transpose of `weighted_sum`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows, weights, across = _patch(context, builder, signature, arguments)
        spread = builder.fmul(pick(builder, _packed(builder, arguments[6:]), [0, 1] * TAPS), across)
        for row, weight in zip(rows, weights, strict=True):
            term = builder.fmul(spread, weight, flags=_CONTRACT)
            builder.store(builder.fadd(builder.load(row, align=4), term, flags=_CONTRACT), row, align=4)
        return context.get_dummy_value()

    index, value = types.intp, types.float32
    return types.void(cells, index, index, table, index, index, value, value), generate
