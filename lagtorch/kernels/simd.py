"""Explicit vectors for numba.

The loops here are a few dozen numbers long, too short for LLVM's own vectoriser to pay off. A `Vector` is an LLVM
vector value, which LLVM maps to whatever registers the processor has. Arithmetic is lane by lane, and a scalar operand
is cast to the lanes' type, so one kernel serves float32 and float64. Nothing checks bounds: callers pad their arrays.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, cast

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.extending import models, overload, register_model

LANES = 8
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


def _concatenate(builder: ir.IRBuilder, parts: Values) -> ir.Value:
    while len(parts) > 1:
        order = list(range(2 * parts[0].type.count))
        parts = [_shuffle(builder, parts[k], parts[k + 1], order) for k in range(0, len(parts), 2)]
    return parts[0]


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
    if isinstance(index, types.BaseTuple):
        pairs = zip(cgutils.unpack_tuple(builder, arguments[1]), list(signature.args[1]), strict=True)
    else:
        pairs = zip([arguments[1]], [index], strict=True)
    indices = [context.cast(builder, value, kind, types.intp) for value, kind in pairs]
    view = context.make_array(array)(context, builder, arguments[0])
    pointer = cgutils.get_item_pointer(context, builder, array, view, indices)
    return builder.bitcast(pointer, context.get_value_type(vector).as_pointer())


def _call_llvm(
    builder: ir.IRBuilder, name: str, vector: Vector, result: ir.Type, arguments: Values, **flags: object
) -> ir.Value:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    full_name = f"llvm.{name}.v{vector.lanes}f{vector.dtype.bitwidth}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), arguments, **flags)


@intrinsic
def load(_: object, array: types.Array, index: types.Type) -> Intrinsic:
    """`LANES` entries of a C-ordered array, from `index` (an integer or a tuple) along the last axis."""
    vector = Vector(array.dtype)

    def code(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        return builder.load(_address(context, builder, signature, arguments, vector), align=4)

    return (vector(array, index), code) if array.layout == "C" else None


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
def load_two_columns(_: object, matrix: types.Array, index: types.Type) -> Intrinsic:
    """For an `index` of (i, j): columns j and j + 1 of a C-ordered matrix, in the `LANES` rows from i."""
    vector = Vector(matrix.dtype)
    result = types.UniTuple(vector, 2)

    def code(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        pairs = []
        for row in range(LANES):
            first = builder.extract_value(arguments[1], 0)
            moved = builder.insert_value(arguments[1], builder.add(first, first.type(row)), 0)
            address = _address(context, builder, signature, (arguments[0], moved), Vector(matrix.dtype, 2))
            pairs.append(builder.load(address, align=4))
        even = _concatenate(builder, pairs[0::2])
        odd = _concatenate(builder, pairs[1::2])
        orders = ([lane // 2 * 2 + lane % 2 * LANES + column for lane in range(LANES)] for column in range(2))
        return context.make_tuple(builder, result, [_shuffle(builder, even, odd, order) for order in orders])

    return (result(matrix, index), code) if matrix.layout == "C" else None


@intrinsic
def transposed(_: object, rows: types.UniTuple) -> Intrinsic:
    """A tuple of `LANES` vectors, read as a square, transposed."""

    def code(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        values = list(cgutils.unpack_tuple(builder, arguments[0]))
        for span in (1, 2, 4):  # swap the off-diagonal blocks of this size
            upper = [LANES + lane - span if lane & span else lane for lane in range(LANES)]
            orders = [[lane + shift for lane in upper] for shift in (0, span)]
            for i in (i for i in range(LANES) if not i & span):
                values[i], values[i + span] = [_shuffle(builder, values[i], values[i + span], each) for each in orders]
        return context.make_tuple(builder, rows, values)

    return rows(rows), code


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
