"""Eight values at once, for compiled loops that Numba would leave scalar.

`load` gives eight float32 or complex64 values, as its array holds. They take +, − and × with each other and
with numbers, and real ones also /. LLVM turns that into whichever vector instructions the processor has.

An index counts values from the array's first, whatever its shape, and nothing checks the bounds. Numba does
not see a change to this file: delete the `__pycache__` folders after one.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_jitable, register_model, type_callable

from ..machine import CACHE_LINE

LANES = 8
_FLAGS = "contract", "nsz"  # LLVM may fuse a product with a sum, but infinities hold
in_line: Callable[[Any], Any] = intrinsic  # compiled callers leave out the first argument


class _Lanes(types.Type):
    """Numba's type for eight values. A complex one is its real part, followed by its imaginary part."""

    def __init__(self, dtype: Any, floats: int) -> None:
        super().__init__(f"lanes({dtype})")
        self.floats = floats

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.FloatType(), self.floats)


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


_REAL, _COMPLEX = _Lanes(types.float32, LANES), _Lanes(types.complex64, 2 * LANES)
_OF_DTYPE = {types.float32: _REAL, types.complex64: _COMPLEX}
_FLOATS = range(2 * LANES)


@register_jitable
def aligned(count: int, dtype: Any) -> np.ndarray:
    """An empty flat array that begins at a cache line. A vector that lies across two is slow to store."""
    room = np.empty(count + CACHE_LINE, dtype)
    return room[(CACHE_LINE - np.int64(room.ctypes.data) % CACHE_LINE) // room.itemsize :][:count]


def address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    """LLVM's pointer to the eight values that begin at `index` in an array of that `kind`."""
    return builder.bitcast(
        _pointer(context, builder, kind, array, index), _OF_DTYPE[kind.dtype].vector.as_pointer()
    )


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def pick(builder: Any, vector: Any, places: list[int], second: Any = None) -> Any:
    """LLVM's vector of the floats at those places. A `second` vector's follow the first's."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), places)
    return builder.shuffle_vector(vector, vector if second is None else second, mask)


def copies(builder: Any, value: Any, count: int) -> Any:
    """LLVM's vector of so many copies of a float."""
    first = builder.insert_element(_REAL.vector(None), value, ir.IntType(32)(0))
    return pick(builder, first, [0] * count)


@in_line
def load(_: Any, array: Any, index: Any) -> tuple:
    """The eight values from `index` on."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(address(context, builder, array, *arguments), align=4)

    return _OF_DTYPE[array.dtype](array, types.intp), code


@in_line
def store(_: Any, array: Any, index: Any, values: Any) -> tuple:
    """Write eight values from `index` on, or one real number eight times."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = _spread(context, builder, arguments[2], values, _OF_DTYPE[array.dtype])
        builder.store(vector, address(context, builder, array, *arguments[:2]), align=4)

    return types.none(array, types.intp, values), code


@in_line
def load_one(_: Any, array: Any, index: Any) -> tuple:
    """As `load`, for one real value: the same code can then finish a row that is no multiple of eight."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, array, *arguments))

    return types.float32(array, types.intp), code


@in_line
def store_one(_: Any, array: Any, index: Any, value: Any) -> tuple:
    """As `store`, for one real value."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, array, *arguments[:2]))

    return types.none(array, types.intp, types.float32), code


@in_line
def transpose(_: Any, source: Any, index: Any, stride: Any, out: Any, at: Any, out_stride: Any) -> tuple:
    """Write a square of 8 × 8 values transposed. Each has the index of its corner, and its rows' stride."""
    floats = _OF_DTYPE[source.dtype].floats // LANES

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def rows_of(kind: Any, array: Any, first: Any, step: Any) -> list:
            starts = (builder.add(first, builder.mul(step, step.type(k))) for k in range(LANES))
            return [address(context, builder, kind, array, start) for start in starts]

        rows = [builder.load(row, align=4) for row in rows_of(source, *arguments[:3])]
        for bit in 1, 2, 4:  # exchange that bit of each value's row with that of its column
            for low in (k for k in range(LANES) if not k & bit):
                halves = ([k ^ bit | LANES if k & bit else k for k in range(LANES)],)
                halves += ([k | LANES if k & bit else k | bit for k in range(LANES)],)  # type: ignore[assignment]
                places = ([floats * k + part for k in half for part in range(floats)] for half in halves)
                rows[low], rows[low + bit] = [
                    pick(builder, rows[low], own, rows[low + bit]) for own in places
                ]
        for row, place in zip(rows, rows_of(out, *arguments[3:]), strict=True):
            builder.store(row, place, align=4)

    return types.none(source, types.intp, types.intp, out, types.intp, types.intp), code


@in_line
def counting(_: Any) -> tuple:
    """The values 0 to 7."""
    return _REAL(), lambda *_: _REAL.vector([float(k) for k in range(LANES)])


@in_line
def all_of(_: Any, value: Any) -> tuple:
    """Eight copies of a real number."""
    return _REAL(types.float32), lambda _, builder, __, arguments: copies(builder, arguments[0], LANES)


@in_line
def square_root(_: Any, values: Any) -> tuple:
    """The roots of eight real values, or of one."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(arguments[0].type, [arguments[0].type])
        name = "llvm.sqrt.v8f32" if values == _REAL else "llvm.sqrt.f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return (_REAL(_REAL) if values == _REAL else types.float32(types.float32)), code


@in_line
def conjugate(_: Any, values: Any) -> tuple:
    """The conjugates of eight complex values."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _alternate(builder, arguments[0], builder.fneg(arguments[0]))

    return _COMPLEX(_COMPLEX), code


@in_line
def times_i(_: Any, values: Any) -> tuple:
    """Eight complex values times i."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        swapped = pick(builder, arguments[0], [k ^ 1 for k in _FLOATS])
        return builder.fmul(swapped, _COMPLEX.vector([-1.0, 1.0] * LANES), flags=_FLAGS)

    return _COMPLEX(_COMPLEX), code


# Arithmetic.


def _alternate(builder: Any, real: Any, imaginary: Any) -> Any:
    """The real parts of one complex vector with the imaginary parts of another."""
    return pick(builder, real, [k + 2 * LANES * (k % 2) for k in _FLOATS], imaginary)


def _spread(context: Any, builder: Any, value: Any, kind: Any, result: Any) -> Any:
    """A number or a vector as wide as the `result`. A real value goes to both parts of a complex one."""
    if isinstance(kind, _Lanes):
        return value if kind == result else pick(builder, value, [k // 2 for k in _FLOATS])
    single = context.cast(builder, value, kind, types.float32)
    return copies(builder, single, result.floats) if isinstance(result, _Lanes) else single


def _all_spread(context: Any, builder: Any, signature: Any, arguments: Any) -> list:
    pairs = zip(arguments, signature.args, strict=True)
    return [_spread(context, builder, value, kind, signature.return_type) for value, kind in pairs]


def _result_of(*kinds: Any) -> _Lanes | None:
    """The type of a sum or a product, or None if neither part is a vector."""
    return max((kind for kind in kinds if isinstance(kind, _Lanes)), key=lambda own: own.floats, default=None)


def _define(functions: tuple, operation: Callable[[Any, Any, Any], Any]) -> None:
    """Let those Python functions stand for an LLVM operation on two vectors, or on a vector and a number."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return operation(builder, *_all_spread(context, builder, signature, arguments))

    for function in functions:
        type_callable(function)(lambda _: lambda a, b: _result_of(a, b))
        lower_builtin(function, _Lanes, _Lanes)(code)
        for number in types.Integer, types.Float:
            lower_builtin(function, _Lanes, number)(lower_builtin(function, number, _Lanes)(code))


_define((operator.add, operator.iadd), lambda code, a, b: code.fadd(a, b, flags=_FLAGS))
_define((operator.sub, operator.isub), lambda code, a, b: code.fsub(a, b, flags=_FLAGS))
_define((operator.mul, operator.imul), lambda code, a, b: code.fmul(a, b, flags=_FLAGS))
_define((operator.truediv,), lambda code, a, b: code.fdiv(a, b, flags=_FLAGS))


def _chooser(comparison: str) -> Any:
    """A function that takes, lane by lane, its first value if the comparison holds, and else the second."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = _all_spread(context, builder, signature, arguments)
        return builder.select(builder.fcmp_ordered(comparison, a, b), a, b)

    def typed(_: Any, a: Any, b: Any) -> tuple:
        return (_result_of(a, b) or types.float32)(a, b), code

    return in_line(typed)


least, most = _chooser("<"), _chooser(">")


@in_line
def product(_: Any, values: Any, factor: Any) -> tuple:
    """Eight complex values times a complex number, or times eight. The sign × is for real factors."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        z, w = arguments
        if factor == _COMPLEX:
            real, imaginary = (pick(builder, w, [k & ~1 | part for k in _FLOATS]) for part in (0, 1))
        else:
            real, imaginary = (copies(builder, builder.extract_value(w, part), 2 * LANES) for part in (0, 1))
        across = builder.fmul(pick(builder, z, [k ^ 1 for k in _FLOATS]), imaginary)
        along = builder.fmul(z, real, flags=_FLAGS)
        difference, total = (own(along, across, flags=_FLAGS) for own in (builder.fsub, builder.fadd))
        return _alternate(builder, difference, total)

    return _COMPLEX(_COMPLEX, _COMPLEX if factor == _COMPLEX else types.complex64), code


@in_line
def prefetch(_: Any, array: Any, index: Any) -> tuple:
    """Begin to bring a value into the cache. Any index is safe."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = builder.bitcast(address(context, builder, array, *arguments), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [place.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(
            function, [place, *map(cgutils.int32_t, (0, 2, 1))]
        )  # to read, into the second cache, data

    return types.none(array, types.intp), code
