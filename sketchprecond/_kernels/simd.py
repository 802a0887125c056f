"""Explicit vectors of eight numbers, for loops that LLVM does not vectorise.

LLVM maps them to whatever registers the processor has. They support ``+``,
``-`` and ``*``. Positions are flat offsets into contiguous arrays, unchecked.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
_INDEX = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Vector({dtype})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.gep(array.data, [args[1]])


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, LANES), lanes)
    return builder.shuffle_vector(vector, vector, mask)


@intrinsic
def load(_: Any, array: Any, position: Any) -> Any:
    """Read eight neighbouring entries."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = context.get_value_type(signature.return_type).as_pointer()
        address = _address(context, builder, signature, args)
        return builder.load(builder.bitcast(address, pointer), align=1)

    return _Vector(array.dtype)(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, position: Any, vector: Any) -> Any:
    """Write eight neighbouring entries."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args)
        pointer = builder.bitcast(address, args[2].type.as_pointer())
        builder.store(args[2], pointer, align=1)

    return types.void(array, types.intp, _Vector(array.dtype)), generate


@intrinsic
def load_strided(_: Any, array: Any, position: Any, stride: Any, like: Any) -> Any:
    """Read eight entries `stride` apart, in the type of the array `like`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        vector = ir.Constant(context.get_value_type(signature.return_type), None)
        for lane in range(LANES):
            entry = builder.load(address)
            entry = context.cast(builder, entry, array.dtype, like.dtype)
            vector = builder.insert_element(vector, entry, _INDEX(lane))
            address = builder.gep(address, [args[2]])
        return vector

    return _Vector(like.dtype)(array, types.intp, types.intp, like), generate


@intrinsic
def broadcast(_: Any, number: Any) -> Any:
    """Repeat a number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        empty = ir.Constant(context.get_value_type(signature.return_type), None)
        first = builder.insert_element(empty, args[0], _INDEX(0))
        return _shuffle(builder, first, [0] * LANES)

    return _Vector(number)(number), generate


def _lane_butterfly(distance: int) -> Any:
    @intrinsic
    def butterfly(_: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            signs = [-1.0 if lane & distance else 1.0 for lane in range(LANES)]
            partners = [lane ^ distance for lane in range(LANES)]
            flags = ("contract",)
            signed = builder.fmul(args[0], args[0].type(signs), flags=flags)
            swapped = _shuffle(builder, args[0], partners)
            return builder.fadd(signed, swapped, flags=flags)

        return vector(vector), generate

    return butterfly


# Each replaces the lanes (a, b) that lie 1, 2 or 4 apart by (a + b, a - b).
butterfly_1, butterfly_2, butterfly_4 = map(_lane_butterfly, (1, 2, 4))


def _define_operator(python_operator: Any, instruction: str) -> None:
    @intrinsic
    def lanewise(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=("contract",))

        return left(left, right), generate

    @overload(python_operator)
    def select(left, right):  # type: ignore[no-untyped-def]  # must match the lambda
        if isinstance(left, _Vector) and left == right:
            return lambda left, right: lanewise(left, right)
        return None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
