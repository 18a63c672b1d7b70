"""Eight float32 values at once, for compiled loops that Numba would leave scalar.

LLVM turns them into whichever vector instructions the processor has. Four complex numbers fill one such
vector, so a 4 × 4 patch of complex cells takes four. These functions run only inside compiled code, and
nothing checks the bounds.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

LANES = 8  # float32 values in a vector
TAPS = 4  # the side of a patch, in cells
_VECTOR, _INDEX = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)
_FAST, _CONTRACT = ("fast",), ("contract",)  # LLVM's fast-math flags: all, or only fused multiply-add


class _Lanes(types.Type):
    """Numba's type for a vector of eight values."""

    def __init__(self) -> None:
        super().__init__("lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_lanes = _Lanes()
_in_line: Callable[[Any], Any] = intrinsic  # compiled callers leave out the first argument


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    """A pointer to the vector that begins at `index` in an array."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


@_in_line
def load(_: Any, array: Any, index: Any) -> tuple:
    """The eight values from `index` on, which counts the values of a contiguous array."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=4, typ=_VECTOR)

    return _lanes(array, types.intp), code


@_in_line
def store(_: Any, array: Any, index: Any, values: Any) -> tuple:
    """Write eight values from `index` on."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=4)

    return types.none(array, types.intp, _lanes), code


@_in_line
def all_of(_: Any, value: Any) -> tuple:
    """Eight copies of a value."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), arguments[0], _INDEX(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))

    return _lanes(types.float32), code


@_in_line
def counting(_: Any) -> tuple:
    """The values 0 to 7."""
    return _lanes(), lambda *_: _VECTOR([float(k) for k in range(LANES)])


def _of_two(operation: Callable[[Any, Any, Any], Any]) -> Any:
    """An intrinsic that applies an LLVM operation to two vectors."""

    def typed(_: Any, a: Any, b: Any) -> tuple:
        return _lanes(_lanes, _lanes), lambda _, builder, __, arguments: operation(builder, *arguments)

    return intrinsic(typed)


def _chooser(comparison: str) -> Any:
    """An intrinsic that takes, lane by lane, the first value if the comparison holds and else the second."""
    return _of_two(lambda code, a, b: code.select(code.fcmp_ordered(comparison, a, b), a, b))


plus = _of_two(lambda code, a, b: code.fadd(a, b, flags=_FAST))
minus = _of_two(lambda code, a, b: code.fsub(a, b, flags=_FAST))
times = _of_two(lambda code, a, b: code.fmul(a, b, flags=_FAST))
least, most = _chooser("<"), _chooser(">")


# Patches of a complex grid, for gridding.


def _pick(builder: Any, vector: Any, lanes: list[int]) -> Any:
    """A vector of those lanes of another."""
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
        rows.append(_address(context, builder, signature.args[0], cells, start))
        weight = builder.load(builder.gep(taps, [builder.add(down, down.type(2 * i))]))
        weights.append(_pick(builder, _packed(builder, [weight]), [0] * LANES))
    return rows, weights, builder.load(_address(context, builder, signature.args[3], table, along), align=4)


def _packed(builder: Any, values: list) -> Any:
    """A vector of those scalars."""
    vector = ir.Constant(ir.VectorType(ir.FloatType(), len(values)), ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


@_in_line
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
            halves = (_pick(builder, total, list(range(start, start + half))) for start in (0, half))
            total = builder.fadd(*halves)
        parts = [builder.extract_element(total, ir.IntType(32)(lane)) for lane in (0, 1)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(types.float32, 2)(
        cells, types.intp, types.intp, table, types.intp, types.intp
    ), generate


@_in_line
def add_weighted(
    _: Any, cells: Any, corner: Any, width: Any, table: Any, down: Any, along: Any, real: Any, imaginary: Any
) -> Any:
    """The transpose of `weighted_sum`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows, weights, across = _patch(context, builder, signature, arguments)
        spread = builder.fmul(_pick(builder, _packed(builder, arguments[6:]), [0, 1] * TAPS), across)
        for row, weight in zip(rows, weights, strict=True):
            term = builder.fmul(spread, weight, flags=_CONTRACT)
            builder.store(builder.fadd(builder.load(row, align=4), term, flags=_CONTRACT), row, align=4)
        return context.get_dummy_value()

    index, value = types.intp, types.float32
    return types.void(cells, index, index, table, index, index, value, value), generate
