"""Eight or sixteen float32 lanes as one Numba value.

The compiler will not keep a tile of sums in registers by itself, and that is most of a matrix
product's speed. LLVM maps these vectors to whatever the processor has, so a wide one is one
register with AVX-512 and two with AVX2. Offsets count elements in memory from an array's start,
whatever its strides, and are not checked.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, models, overload, register_model

from aosim.backends.cpu.compile import helper

LANES = 8
WIDE = 16
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
#: Whether the processor has AVX-512, whose registers hold four times as much as AVX2's.
HAS_MANY_REGISTERS = "+avx512f" in _FEATURES

_INDICES = ir.VectorType(ir.IntType(32), LANES)


class _VectorType(types.Type):
    def __init__(self, lanes: int) -> None:
        self.in_llvm = ir.VectorType(ir.FloatType(), lanes)
        super().__init__(name=f"float32x{lanes}")


_vector = _VectorType(LANES)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.in_llvm)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]], inbounds=True)


def _fill_lanes(builder: Any, vector: Any, scalar: Any) -> Any:
    first = builder.insert_element(vector(ir.Undefined), scalar, ir.IntType(32)(0))
    order = ir.VectorType(ir.IntType(32), vector.count)([0] * vector.count)
    return builder.shuffle_vector(first, first, order)


def _call_llvm(builder: Any, name: str, arguments: Any) -> Any:
    vector = arguments[0].type
    kind = ir.FunctionType(vector, [vector] * len(arguments))
    name = f"llvm.{name}.v{vector.count}f32"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _is_float32(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32


def makers(lanes: int) -> tuple[Any, Any, Any]:
    """The functions `load`, `broadcast` and `splat`, for vectors of so many `lanes`."""
    kind = _VectorType(lanes)
    vector = kind.in_llvm

    @intrinsic
    def load(_: Any, array: Any, offset: Any) -> Any:
        """The values from `offset` on."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            address = _address(context, builder, signature, arguments)
            return builder.load(builder.bitcast(address, vector.as_pointer()), align=4)

        return (kind(array, types.intp), generate) if _is_float32(array) else None

    @intrinsic
    def broadcast(_: Any, array: Any, offset: Any) -> Any:
        """The one value at `offset`, in every lane."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            value = builder.load(_address(context, builder, signature, arguments))
            return _fill_lanes(builder, vector, value)

        return (kind(array, types.intp), generate) if _is_float32(array) else None

    @intrinsic
    def splat(_: Any, value: Any) -> Any:
        """A number in every lane."""
        return kind(types.float32), lambda _c, builder, _s, x: _fill_lanes(builder, vector, x[0])

    return load, broadcast, splat


load, broadcast, splat = makers(LANES)
load_wide, broadcast_wide, splat_wide = makers(WIDE)


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write a vector's values from `offset` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, value.in_llvm.as_pointer()), align=4)

    return (types.void(array, types.intp, value), generate) if _is_float32(array) else None


@intrinsic
def like(_: Any, vector: Any, value: Any) -> Any:
    """A number in every lane of a vector that is as wide as the given one."""
    signature = vector(vector, types.float32)
    return signature, lambda _c, builder, _s, x: _fill_lanes(builder, vector.in_llvm, x[1])


@intrinsic
def fma(_: Any, first: Any, second: Any, addend: Any) -> Any:
    """The fused multiply-add first * second + addend."""
    signature = first(first, first, first)
    return signature, lambda _c, builder, _s, args: _call_llvm(builder, "fmuladd", args)


@intrinsic
def add_pair_products(_: Any, sums: Any, entries: Any, offset: Any, pairs: Any, pair: Any) -> Any:
    """Add two products of whole numbers to each lane of `sums`, whose bits are those of int32.

    Each lane takes the next two int8 `entries` from `offset` on, and all take one pair of int16.
    """
    lanes = sums.in_llvm.count

    def whole(bits: int, count: int) -> Any:
        return ir.VectorType(ir.IntType(bits), count)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def read(array: Any, memory: Any, at: Any, kind: Any) -> Any:
            address = builder.gep(context.make_array(array)(context, builder, memory).data, [at])
            return builder.load(builder.bitcast(address, kind.as_pointer()), align=1)

        narrow = read(entries, arguments[1], arguments[2], whole(8, 2 * lanes))
        both = read(pairs, arguments[3], arguments[4], ir.IntType(32))
        repeated = builder.bitcast(
            _fill_lanes(builder, whole(32, lanes), both), whole(16, 2 * lanes)
        )
        # LLVM knows this pattern, and makes it one instruction where there is one.
        products = builder.mul(*(builder.sext(x, whole(32, 2 * lanes)) for x in (narrow, repeated)))
        orders = (whole(32, lanes)(list(range(x, 2 * lanes, 2))) for x in (0, 1))
        added = builder.add(*(builder.shuffle_vector(products, products, x) for x in orders))
        total = builder.add(builder.bitcast(arguments[0], whole(32, lanes)), added)
        return builder.bitcast(total, sums.in_llvm)

    is_known = entries.dtype == types.int8 and pairs.dtype == types.int16
    return (sums(sums, entries, types.intp, pairs, types.intp), generate) if is_known else None


@intrinsic
def nearest_integer(_: Any, value: Any) -> Any:
    """Each lane rounded."""
    return value(value), lambda _c, builder, _s, args: _call_llvm(builder, "rint", args)


@intrinsic
def reverse(_: Any, value: Any) -> Any:
    """The lanes in the opposite order."""
    order = _INDICES(list(range(LANES))[::-1])
    return _vector(_vector), lambda _c, builder, _s, args: builder.shuffle_vector(*args * 2, order)


@intrinsic
def negated(_: Any, value: Any) -> Any:
    """Each lane with the other sign, which a fused multiply-add takes for nothing."""
    return _vector(_vector), lambda _c, builder, _s, args: builder.fneg(args[0])


@intrinsic
def _transposed(_: Any, rows: Any) -> Any:
    """The columns of a tuple of eight vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = cgutils.unpack_tuple(builder, arguments[0])
        for step in 1, 2, 4:  # each exchanges one bit between a row's number and a lane's
            low = [lane + (LANES - step) * bool(lane & step) for lane in range(LANES)]
            orders = _INDICES(low), _INDICES([lane + step for lane in low])
            values = [
                builder.shuffle_vector(
                    values[row & ~step], values[row | step], orders[bool(row & step)]
                )
                for row in range(LANES)
            ]
        return context.make_tuple(builder, signature.return_type, values)

    return rows(rows), generate


@intrinsic
def not_unrolled(_: Any) -> Any:
    """No instruction, but LLVM then leaves its loop as it is, and so spills no sums to memory."""
    nothing = ir.FunctionType(ir.VoidType(), [])

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.asm(nothing, "", "", [], side_effect=True)

    return types.void(), generate


@helper
def transpose_tile(source: Any, at: int, pitch: int, target: Any, to: int, spacing: int) -> None:
    """Copy 8 rows of 8 values, `pitch` apart from `at` on, into as many columns `spacing` apart."""
    rows = load(source, at), load(source, at + pitch)
    more = load(source, at + 2 * pitch), load(source, at + 3 * pitch), load(source, at + 4 * pitch)
    last = load(source, at + 5 * pitch), load(source, at + 6 * pitch), load(source, at + 7 * pitch)
    for index, column in enumerate(_transposed(rows + more + last)):
        store(target, to + index * spacing, column)


def _define_operator(python_operator: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        signature = left(left, left)
        return signature, lambda _c, builder, _s, args: getattr(builder, instruction)(*args)

    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba matches the lambda's signature
        are_vectors = left == right and isinstance(left, _VectorType)
        return (lambda left, right: apply(left, right)) if are_vectors else None

    overload(python_operator)(choose)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
