"""Eight float32 values at once, for compiled loops that Numba would leave scalar.

LLVM turns them into whichever vector instructions the processor has. Nothing checks the bounds.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

LANES = 8
_VECTOR, _INDEX = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)
_FAST = ("fast",)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_lanes = _Lanes()
_in_line: Callable[[Any], Any] = intrinsic  # compiled callers leave out the first argument


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


@_in_line
def load(_: Any, array: Any, index: Any) -> tuple:
    """`index` counts the values of a contiguous array."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=4, typ=_VECTOR)

    return _lanes(array, types.intp), code


@_in_line
def store(_: Any, array: Any, index: Any, values: Any) -> tuple:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=4)

    return types.none(array, types.intp, _lanes), code


@_in_line
def all_of(_: Any, value: Any) -> tuple:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), arguments[0], _INDEX(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))

    return _lanes(types.float32), code


@_in_line
def counting(_: Any) -> tuple:
    """0 to 7."""
    return _lanes(), lambda *_: _VECTOR([float(k) for k in range(LANES)])


def _of_two(operation: Callable[[Any, Any, Any], Any]) -> Any:
    def typed(_: Any, a: Any, b: Any) -> tuple:
        return _lanes(_lanes, _lanes), lambda _, builder, __, arguments: operation(builder, *arguments)

    return intrinsic(typed)


def _chooser(comparison: str) -> Any:
    return _of_two(lambda code, a, b: code.select(code.fcmp_ordered(comparison, a, b), a, b))


plus = _of_two(lambda code, a, b: code.fadd(a, b, flags=_FAST))
minus = _of_two(lambda code, a, b: code.fsub(a, b, flags=_FAST))
times = _of_two(lambda code, a, b: code.fmul(a, b, flags=_FAST))
least, most = _chooser("<"), _chooser(">")
