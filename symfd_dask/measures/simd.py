"""Explicit float32 vectors for numba.

LLVM's auto-vectoriser gives up on in-place butterflies and register-blocked products, so these
intrinsics state the vectors outright. They name no instruction set: LLVM maps them to AVX, NEON
or whatever the machine has. Offsets count elements of a contiguous array and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
BLOCK = 2 * LANES  # pixels that the measures handle at once: a row of a strip
BYTES = 32

_INT32 = ir.IntType(32)
_PACKING_ORDERS = np.argsort(~np.arange(2**LANES)[:, None] >> np.arange(LANES) & 1, kind="stable").astype(np.int32)


class Vector(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.llvm = ir.VectorType(ir.FloatType(), lanes)
        super().__init__(f"float32x{lanes}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any, target: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), target.as_pointer())


def shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT32, len(lanes)), lanes))


def _loader(vector: Vector) -> Any:
    @intrinsic
    def load(_: Any, array: Any, offset: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
            return builder.load(address(context, builder, array, args[0], args[1], vector.llvm), align=4)

        return vector(array, types.intp), generate

    return load


def broadcast(builder: Any, vector: ir.VectorType, value: Any) -> Any:
    single = builder.insert_element(ir.Constant(vector, ir.Undefined), value, _INT32(0))
    return shuffle(builder, single, single, [0] * vector.count)


def _repeater(vector: Vector) -> Any:
    @intrinsic
    def repeat(_: Any, value: Any) -> Any:
        return vector(types.float32), lambda _, builder, __, args: broadcast(builder, vector.llvm, args[0])

    return repeat


load, load_block = _loader(Vector(LANES)), _loader(Vector(BLOCK))
repeat, repeat_block = _repeater(Vector(LANES)), _repeater(Vector(BLOCK))


@intrinsic
def element(_: Any, array: Any, offset: Any) -> Any:
    """One element, without the wrap-around of negative indices that slows ordinary indexing."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        target = context.get_data_type(array.dtype)
        return builder.load(address(context, builder, array, args[0], args[1], target))

    return array.dtype(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[2], address(context, builder, array, args[0], args[1], vector.llvm), align=4)

    return types.none(array, types.intp, vector), generate


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        pointer = address(context, builder, array, args[0], args[1], ir.IntType(8))
        signature = ir.FunctionType(ir.VoidType(), [pointer.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        builder.call(function, [pointer, _INT32(0), _INT32(2), _INT32(1)])

    return types.none(array, types.intp), generate


@intrinsic
def alternate(_: Any, first: Any, second: Any) -> Any:
    """Of two blocks in a row, the even lanes and the odd ones."""
    both = types.UniTuple(first, 2)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        parts = [shuffle(builder, args[0], args[1], [*range(start, 2 * BLOCK, 2)]) for start in (0, 1)]
        return context.make_tuple(builder, both, parts)

    return both(first, second), generate


def _unary(name: str) -> Any:
    @intrinsic
    def apply(_: Any, vector: Any) -> Any:
        def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
            signature = ir.FunctionType(vector.llvm, [vector.llvm])
            full_name = f"llvm.{name}.v{vector.lanes}f32"
            return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), args)

        return vector(vector), generate

    return apply


absolute, square_root = _unary("fabs"), _unary("sqrt")


@intrinsic
def where_greater(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, `then if left > right else otherwise`."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", args[0], args[1]), args[2], args[3])

    return then(left, right, then, otherwise), generate


@intrinsic
def lanes_greater(_: Any, left: Any, right: Any) -> Any:
    """A bit for each lane in which `left > right`."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", *args), ir.IntType(left.lanes))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(left, right), generate


@intrinsic
def bytes_unlike(_: Any, array: Any, offset: Any, one: Any, other: Any) -> Any:
    """A bit for each of BYTES bytes that has neither value."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.IntType(8), BYTES)
        values = builder.load(address(context, builder, array, args[0], args[1], vector), align=1)
        first, second = (
            builder.icmp_signed("!=", values, broadcast(builder, vector, value)) for value in args[2:]
        )
        return builder.zext(builder.bitcast(builder.and_(first, second), ir.IntType(BYTES)), ir.IntType(64))

    return types.int64(array, types.intp, array.dtype, array.dtype), generate


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, args: builder.cttz(args[0], ir.IntType(1)(1))


@intrinsic
def count_bits(_: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, args: builder.ctpop(args[0])


@intrinsic
def packed(_: Any, vector: Any, bits: Any) -> Any:
    """Of LANES values, those whose bits are set, moved to the front. LLVM would not find AVX2's instruction."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        lanes = ir.VectorType(_INT32, LANES)
        orders = context.insert_const_bytes(builder.module, _PACKING_ORDERS.tobytes())
        order = builder.load(builder.gep(builder.bitcast(orders, lanes.as_pointer()), [args[1]]), align=1)
        if "+avx2" in context.codegen().magic_tuple()[2].split(","):
            signature = ir.FunctionType(vector.llvm, [vector.llvm, lanes])
            permute = cgutils.get_or_insert_function(builder.module, signature, "llvm.x86.avx2.permps")
            return builder.call(permute, [args[0], order])
        result = args[0]
        for lane in map(_INT32, range(LANES)):
            value = builder.extract_element(args[0], builder.extract_element(order, lane))
            result = builder.insert_element(result, value, lane)
        return result

    return vector(vector, types.int64), generate


@intrinsic
def put(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """The counterpart of `element`."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[2], address(context, builder, array, args[0], args[1], args[2].type))

    return types.none(array, types.intp, array.dtype), generate


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        values, lanes = args[0], vector.lanes
        while lanes := lanes // 2:
            halves = (shuffle(builder, values, values, [*range(at, at + lanes)]) for at in (0, lanes))
            values = builder.fadd(*halves)
        return builder.extract_element(values, _INT32(0))

    return types.float32(vector), generate


def _define_operator(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    """Let `vector OP vector` and `vector OP scalar` compile; products may fuse with sums."""
    type_callable(operation)(lambda _: lambda left, right: left if isinstance(left, Vector) else None)

    @lower_builtin(operation, Vector, Vector)
    @lower_builtin(operation, Vector, types.Number)
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (left, right), other = signature.args, args[1]
        if not isinstance(right, Vector):
            other = broadcast(builder, left.llvm, context.cast(builder, other, right, types.float32))
        return getattr(builder, instruction)(args[0], other, flags=("contract",))


for _operation, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _define_operator(_operation, _instruction)
