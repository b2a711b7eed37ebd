"""Explicit vectors for numba.

The loops here are a few dozen numbers long, too short for LLVM's own vectoriser to pay off. A `Vector` is an LLVM
vector value, which LLVM maps to whatever registers the processor has. Arithmetic is lane by lane, and a scalar operand
is cast to the lanes' type, so one kernel serves float32 and float64. Nothing checks bounds: callers pad their arrays.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, SupportsIndex, TypeAlias, cast

from llvmlite import ir
from numba import config, extending, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.codegen import get_host_cpu_features
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.extending import models, overload, register_model

LANES = 8
# How many vectors of columns a product takes at once. AVX-512's registers hold four times as much as AVX2's or NEON's.
STRIPS = 2 if "+avx512f" in (cast(Any, config).CPU_FEATURES or get_host_cpu_features()) else 1
Lanes: TypeAlias = Any  # a vector inside a kernel, where numba and not Python knows its type
Intrinsic = tuple[Signature, Callable[..., ir.Value]] | None  # None refuses the arguments' types
Values = Sequence[ir.Value]
_INT = ir.IntType(32)
# An intrinsic is given a typing context and its arguments' types, and is then called with the arguments alone.
intrinsic: Callable[[Callable[..., Intrinsic]], Callable[..., Lanes]] = extending.intrinsic


class Vector(types.Type):
    def __init__(self, dtype: types.Type, lanes: int = LANES) -> None:
        self.dtype = cast(types.Float, dtype)  # or an Integer, which has a bitwidth too
        self.lanes = lanes
        super().__init__(name=f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.lanes))


def _shuffle(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, order: list[int]) -> ir.Value:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(order)), order))


def _as_vector(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, kind: types.Type, vector: Vector
) -> ir.Value:
    if isinstance(kind, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), None)
    first = builder.insert_element(empty, context.cast(builder, value, kind, vector.dtype), _INT(0))
    return _shuffle(builder, first, first, [0] * vector.lanes)


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values, vector: Vector
) -> ir.Value:
    array, index = signature.args[:2]
    view = context.make_array(array)(context, builder, arguments[0])
    if isinstance(index, types.BaseTuple):
        pairs = zip(cgutils.unpack_tuple(builder, arguments[1]), list(signature.args[1]), strict=True)
        indices = [context.cast(builder, value, kind, types.intp) for value, kind in pairs]
        pointer = cgutils.get_item_pointer(context, builder, array, view, indices)
    else:
        pointer = builder.gep(view.data, [arguments[1]], inbounds=True)
    return builder.bitcast(pointer, context.get_value_type(vector).as_pointer())


def _transpose(builder: ir.IRBuilder, rows: Values) -> list[ir.Value]:
    """Transpose each square that these vectors hold side by side. Their number is a power of two."""
    values = list(rows)
    lanes = values[0].type.count
    for span in (1, 2, 4)[: len(values).bit_length() - 1]:  # swap the off-diagonal blocks of this size
        upper = [lanes + lane - span if lane & span else lane for lane in range(lanes)]
        orders = [[lane + shift for lane in upper] for shift in (0, span)]
        for i in (i for i in range(len(values)) if not i & span):
            values[i], values[i + span] = [_shuffle(builder, values[i], values[i + span], each) for each in orders]
    return values


def _halves(builder: ir.IRBuilder, value: ir.Value) -> list[ir.Value]:
    half = value.type.count // 2
    return [_shuffle(builder, value, value, list(range(start, start + half))) for start in (0, half)]


def _call_llvm(
    builder: ir.IRBuilder, name: str, vector: Vector, result: ir.Type, arguments: Values, **flags: object
) -> ir.Value:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    full_name = f"llvm.{name}.v{vector.lanes}f{vector.dtype.bitwidth}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), arguments, **flags)


def _keep_loop_rolled(builder: ir.IRBuilder) -> None:
    """Stop LLVM from unrolling the loop around this point, unless it knows the loop's length.

    It would add a second loop for the odd turns, which costs a short loop more than unrolling saves. It may not do
    that around a "convergent" call, and this one compiles to nothing.
    """
    nothing = cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.VoidType(), []), "llvm.sideeffect")
    builder.call(nothing, [], attrs=("convergent",))


def _loader(lanes: int) -> Callable[..., Lanes]:
    @intrinsic
    def load(_: object, array: types.Array, index: types.Type) -> Intrinsic:
        vector = Vector(array.dtype, lanes)

        def code(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
            _keep_loop_rolled(builder)
            return builder.load(_address(context, builder, signature, arguments, vector), align=4)

        return (vector(array, index), code) if array.layout == "C" else None

    return load


# These read along the last axis of a C-ordered array. The index is a tuple, or one integer that counts all the entries.
load = _loader(LANES)
load_four = _loader(4)
load_sixteen = _loader(16)


@intrinsic
def store(_: object, array: types.Array, index: types.Type, value: Vector) -> Intrinsic:
    def code(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments, value), align=4)

    return (types.none(array, index, value), code) if array.layout == "C" and array.dtype == value.dtype else None


@intrinsic
def zeros(_: object, like: types.Array) -> Intrinsic:
    """A vector of zeros with the dtype of the array `like`."""
    vector = Vector(like.dtype)
    return vector(like), lambda context, *_: ir.Constant(context.get_value_type(vector), None)


@intrinsic
def count_to_16(_: object) -> Intrinsic:
    vector = Vector(types.uint64, 16)
    return vector(), lambda context, *_: ir.Constant(context.get_value_type(vector), list(range(16)))


@intrinsic
def total(_: object, value: Vector) -> Intrinsic:
    """The sum of the lanes."""

    def code(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        scalar = arguments[0].type.element
        operands = [scalar(-0.0), arguments[0]]
        return _call_llvm(builder, "vector.reduce.fadd", value, scalar, operands, fastmath=("reassoc",))

    return value.dtype(value), code


@intrinsic
def swap_pairs(_: object, value: Vector) -> Intrinsic:
    """(a, b, c, d, ...) becomes (b, a, d, c, ...)."""
    order = [lane ^ 1 for lane in range(value.lanes)]
    return value(value), lambda _, builder, __, arguments: _shuffle(builder, arguments[0], arguments[0], order)


@intrinsic
def lane(_: object, value: Vector, index: types.Integer) -> Intrinsic:
    """One entry of a vector."""
    return value.dtype(value, index), lambda _, builder, __, arguments: builder.extract_element(*arguments)


@intrinsic
def transposed(_: object, rows: types.UniTuple) -> Intrinsic:
    """The columns of a tuple of vectors. Four rows give `LANES` vectors of four lanes."""
    result = types.UniTuple(Vector(cast(Vector, rows.dtype).dtype, rows.count), LANES)

    def code(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        columns = _transpose(builder, cgutils.unpack_tuple(builder, arguments[0]))
        if len(columns) < LANES:
            left, right = zip(*(_halves(builder, column) for column in columns), strict=True)
            columns = [*left, *right]
        return context.make_tuple(builder, result, columns)

    return result(rows), code


@intrinsic
def totals(_: object, rows: types.UniTuple) -> Intrinsic:
    """The `total` of each of four vectors, as a vector of four lanes."""

    def code(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        folded = [builder.fadd(*_halves(builder, row)) for row in cgutils.unpack_tuple(builder, arguments[0])]
        a, b, c, d = _transpose(builder, folded)
        return builder.fadd(builder.fadd(a, b), builder.fadd(c, d))

    return Vector(cast(Vector, rows.dtype).dtype, 4)(rows), code


@intrinsic
def product_tiles(
    _: object, left: types.Array, right: types.Array, corner: types.Type, height: types.IntegerLiteral
) -> Intrinsic:
    """`STRIPS` tiles of `left @ right` side by side, from the corner (i, j). Each is a tuple of `height` vectors.

    `height` is a constant, so that every sum stays in a register. `left` may be transposed. A tile that would lie
    beyond the last column repeats the one before it.
    """
    if not isinstance(height, types.IntegerLiteral) or right.layout != "C":
        return None
    vector = Vector(right.dtype)
    tile = types.UniTuple(vector, height.literal_value)
    result = types.UniTuple(tile, STRIPS)

    def code(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        left_view = context.make_array(left)(context, builder, arguments[0])
        right_view = context.make_array(right)(context, builder, arguments[1])
        i, j = cgutils.unpack_tuple(builder, arguments[2])
        count, width = cgutils.unpack_tuple(builder, right_view.shape)
        columns = [j]
        for _ in range(1, STRIPS):
            beside = builder.add(columns[-1], j.type(LANES))
            columns.append(builder.select(builder.icmp_signed("<", beside, width), beside, columns[-1]))
        kind = context.get_value_type(vector)
        sums = [[cgutils.alloca_once_value(builder, kind(None)) for _ in tile] for _ in columns]
        with cgutils.for_range(builder, count) as loop:
            _keep_loop_rolled(builder)
            places = [cgutils.get_item_pointer(context, builder, right, right_view, [loop.index, c]) for c in columns]
            entries = [builder.load(builder.bitcast(place, kind.as_pointer()), align=4) for place in places]
            for row, partials in enumerate(zip(*sums, strict=True)):
                index = [builder.add(i, i.type(row)), loop.index]
                weight = builder.load(cgutils.get_item_pointer(context, builder, left, left_view, index))
                weights = _as_vector(context, builder, weight, left.dtype, vector)
                for partial, entry in zip(partials, entries, strict=True):
                    term = builder.fmul(weights, entry, flags=("contract",))
                    builder.store(builder.fadd(builder.load(partial), term, flags=("contract",)), partial)
        tiles = [context.make_tuple(builder, tile, list(map(builder.load, strip))) for strip in sums]
        return context.make_tuple(builder, result, tiles)

    return result(left, right, types.UniTuple(types.intp, 2), height), code


@intrinsic
def convert(_: object, value: Vector, to: types.NumberClass) -> Intrinsic:
    """The same numbers as another type, given as a NumPy scalar type or an array's dtype. Integers count as signed."""
    vector = Vector(to.dtype, value.lanes)
    narrower = vector.dtype.bitwidth < value.dtype.bitwidth
    if isinstance(value.dtype, types.Float):
        instruction = "fptrunc" if narrower else "fpext"
    else:
        instruction = "sitofp" if isinstance(vector.dtype, types.Float) else "trunc"

    def code(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        return getattr(builder, instruction)(arguments[0], context.get_value_type(vector))

    return vector(value, to), code


@intrinsic
def reinterpret(_: object, value: Vector, to: types.NumberClass) -> Intrinsic:
    """The same bits as another type of the same width."""
    vector = Vector(to.dtype, value.lanes)

    def code(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        return builder.bitcast(arguments[0], context.get_value_type(vector))

    return vector(value, to), code


def _lanewise(name: str) -> Callable[..., Lanes]:
    @intrinsic
    def apply(_: object, value: Vector) -> Intrinsic:
        return value(value), lambda _, builder, __, args: _call_llvm(builder, name, value, args[0].type, list(args))

    return apply


sqrt = _lanewise("sqrt")
rint = _lanewise("rint")


def _define(operators: list[Callable[..., object]], on_floats: str | None, on_integers: str | None) -> None:
    @intrinsic
    def apply(_: object, left: types.Type, right: types.Type) -> Intrinsic:
        vector = left if isinstance(left, Vector) else cast(Vector, right)

        def code(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
            a, b = (_as_vector(context, builder, *pair, vector) for pair in zip(arguments, signature.args, strict=True))
            if isinstance(vector.dtype, types.Float):
                return getattr(builder, str(on_floats))(a, b, flags=("contract",))
            return getattr(builder, str(on_integers))(a, b)

        return vector(left, right), code

    def choose(left, right):  # type: ignore[no-untyped-def]  # numba wants the lambda's exact signature
        if isinstance(left, Vector) or isinstance(right, Vector):
            return lambda left, right: apply(left, right)
        return None

    for python_operator in operators:
        overload(python_operator, jit_options={"forceinline": True})(choose)


_define([operator.add, operator.iadd], "fadd", "add")
_define([operator.sub, operator.isub], "fsub", "sub")
_define([operator.mul, operator.imul], "fmul", "mul")
_define([operator.truediv], "fdiv", None)
_define([operator.xor], None, "xor")
_define([operator.and_], None, "and_")
_define([operator.rshift], None, "lshr")


@overload(operator.neg, jit_options={"forceinline": True})
def _negate(value):  # type: ignore[no-untyped-def]
    return (lambda value: 0.0 - value) if isinstance(value, Vector) else None


def entry(table: object, row: int, column: SupportsIndex) -> Lanes:
    """Read a coefficient in a kernel. It is one number, or one for each lane if the table has a third axis."""
    raise NotImplementedError


@overload(entry, jit_options={"forceinline": True})
def _entry(table, row, column):  # type: ignore[no-untyped-def]
    if table.ndim == 2:
        return lambda table, row, column: table[row, column]
    return lambda table, row, column: load(table, (row, column, 0))
