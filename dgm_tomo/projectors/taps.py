"""A 4 × 4 patch of complex cells, read or added to in vector instructions.

Four complex numbers fill one vector of eight floats. The compiler does not see that by itself, so these
two functions spell it out in LLVM's portable vector type. They run only inside compiled code.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

TAPS = 4
_LANES = 2 * TAPS
_inlined: Any = intrinsic  # callers leave out the first argument, which a type checker cannot know
_FAST = ("contract",)


def _vector_at(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), ir.VectorType(ir.FloatType(), _LANES).as_pointer())


def _pick(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(
        vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    )


def _patch(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[list, list, Any]:
    """The address and the weight of each row of the patch, and the weights along a row."""
    cells, corner, width, table, down, along = arguments[:6]
    rows, weights = [], []
    taps = context.make_array(signature.args[3])(context, builder, table).data
    for i in range(TAPS):
        start = builder.add(corner, builder.mul(width, width.type(i)))
        rows.append(_vector_at(context, builder, signature.args[0], cells, start))
        weight = builder.load(builder.gep(taps, [builder.add(down, down.type(2 * i))]))
        weights.append(_pick(builder, _packed(builder, [weight]), [0] * _LANES))
    return rows, weights, builder.load(_vector_at(context, builder, signature.args[3], table, along), align=4)


def _packed(builder: Any, values: list) -> Any:
    vector = ir.Constant(ir.VectorType(ir.FloatType(), len(values)), ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


@_inlined
def weighted_sum(_: Any, cells: Any, corner: Any, width: Any, table: Any, down: Any, along: Any) -> Any:
    """Σ table[down + 2i] · table[along + 2j] · cell(i, j), as its real and imaginary part.

    `cells` is a flat float32 view with `width` floats to a row. `table` is flat and holds each tap twice.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows, weights, across = _patch(context, builder, signature, arguments)
        total, *terms = (
            builder.fmul(builder.load(row, align=4), weight, flags=_FAST)
            for row, weight in zip(rows, weights, strict=True)
        )
        for term in terms:
            total = builder.fadd(total, term, flags=_FAST)
        total = builder.fmul(total, across)
        for half in 4, 2:
            halves = (_pick(builder, total, list(range(start, start + half))) for start in (0, half))
            total = builder.fadd(*halves)
        parts = [builder.extract_element(total, ir.IntType(32)(lane)) for lane in (0, 1)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(types.float32, 2)(
        cells, types.intp, types.intp, table, types.intp, types.intp
    ), generate


@_inlined
def add_weighted(
    _: Any, cells: Any, corner: Any, width: Any, table: Any, down: Any, along: Any, real: Any, imaginary: Any
) -> Any:
    """The transpose of `weighted_sum`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows, weights, across = _patch(context, builder, signature, arguments)
        spread = builder.fmul(_pick(builder, _packed(builder, arguments[6:]), [0, 1] * TAPS), across)
        for row, weight in zip(rows, weights, strict=True):
            term = builder.fmul(spread, weight, flags=_FAST)
            builder.store(builder.fadd(builder.load(row, align=4), term, flags=_FAST), row, align=4)
        return context.get_dummy_value()

    index, value = types.intp, types.float32
    return types.void(cells, index, index, table, index, index, value, value), generate
