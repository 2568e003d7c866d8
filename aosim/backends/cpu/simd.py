"""Eight float32 lanes as one Numba value.

The compiler will not keep a tile of sums in registers by itself, and that is most of a matrix
product's speed. LLVM maps these vectors to whatever the processor has. Offsets count elements
in memory from an array's start, whatever its strides, and are not checked.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from aosim.backends.cpu.compile import helper

LANES = 8

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INDICES = ir.VectorType(ir.IntType(32), LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float32x8")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]], inbounds=True)


def _fill_lanes(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INDICES([0] * LANES))


def _call_llvm(builder: Any, name: str, arguments: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(arguments))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, arguments)


def _is_float32(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """The eight values from `offset` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=4)

    return (_vector(array, types.intp), generate) if _is_float32(array) else None


@intrinsic
def broadcast(_: Any, array: Any, offset: Any) -> Any:
    """The one value at `offset`, in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _fill_lanes(builder, builder.load(_address(context, builder, signature, arguments)))

    return (_vector(array, types.intp), generate) if _is_float32(array) else None


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write eight values from `offset` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, _VECTOR.as_pointer()), align=4)

    return (types.void(array, types.intp, _vector), generate) if _is_float32(array) else None


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """A number in every lane."""
    return _vector(types.float32), lambda _c, builder, _s, args: _fill_lanes(builder, args[0])


@intrinsic
def fma(_: Any, first: Any, second: Any, addend: Any) -> Any:
    """The fused multiply-add first * second + addend."""
    signature = _vector(_vector, _vector, _vector)
    return signature, lambda _c, builder, _s, args: _call_llvm(builder, "fmuladd", args)


@intrinsic
def nearest_integer(_: Any, value: Any) -> Any:
    """Each lane rounded."""
    return _vector(_vector), lambda _c, builder, _s, args: _call_llvm(builder, "rint", args)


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
        signature = _vector(_vector, _vector)
        return signature, lambda _c, builder, _s, args: getattr(builder, instruction)(*args)

    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba matches the lambda's signature
        return (lambda left, right: apply(left, right)) if left == right == _vector else None

    overload(python_operator)(choose)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
