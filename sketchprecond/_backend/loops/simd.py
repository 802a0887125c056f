"""Explicit SIMD vectors, for loops that LLVM does not vectorise well by itself.

LLVM maps the vectors to whatever registers the processor has. They support ``+``, ``-``
and ``*``. A `Width`, the number of lanes, is given as a tuple of that length, which
makes it a compile-time constant of the kernel. A position is an offset into the flat
data of a contiguous array, and is not checked.

Each function under `instruction` is a Numba intrinsic. Kernels call it without its
first parameter, and the decorator's argument is the same operation in NumPy.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core.cgutils import (
    alloca_once,
    get_or_insert_function,
    pack_array,
    unpack_tuple,
)
from numba.extending import lower_builtin, models, register_model, type_callable

from ..._types import Array
from ..jit import instruction

Width = tuple[int, ...]

LANES = 8
EIGHT: Width = (0,) * LANES
_FUSE = ("contract",)
_INDEX = ir.IntType(32)


def register_lanes() -> int:
    """Return the float64 lanes of a SIMD register: 8 with AVX-512, and otherwise 4."""
    try:
        return 8 if binding.get_host_cpu_features().get("avx512f") else 4
    except RuntimeError:  # LLVM cannot tell on every system
        return 4


class _Vector(types.Type):
    """The Numba type of a SIMD vector."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(name=f"Vector({dtype}, {lanes})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    """The representation of a `_Vector` in LLVM, as an array of native vectors.

    LLVM would take apart a single vector of an odd size, such as 12 lanes.
    """

    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        lanes = math.gcd(vector.lanes, LANES * 64 // vector.dtype.bitwidth)
        parts = ir.ArrayType(ir.VectorType(element, lanes), vector.lanes // lanes)
        super().__init__(manager, vector, parts)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.gep(array.data, [args[1]])


def _part_addresses(builder: Any, address: Any, parts: Any) -> list[Any]:
    first = builder.bitcast(address, parts.element.as_pointer())
    return [builder.gep(first, [_INDEX(index)]) for index in range(parts.count)]


def _shuffle(builder: Any, part: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(part, part, ir.VectorType(_INDEX, len(lanes))(lanes))


def _repeated(builder: Any, entry: Any, part_type: Any) -> Any:
    first = builder.insert_element(part_type(None), entry, _INDEX(0))
    return _shuffle(builder, first, [0] * part_type.count)


def _view(array: Array, position: int, count: int, stride: int = 1) -> Array:
    return array.reshape(-1)[int(position) :: stride][:count]


@instruction(lambda array, position, width: _view(array, position, len(width)).copy())
def load(_: Any, array: Any, position: Any, width: Any) -> Any:
    """Return the vector of `width` consecutive entries of `array` from `position`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = context.get_value_type(signature.return_type)
        start = _address(context, builder, signature, args)
        addresses = _part_addresses(builder, start, parts)
        return pack_array(builder, [builder.load(at, align=1) for at in addresses])

    return _Vector(array.dtype, len(width))(array, types.intp, width), generate


@instruction(lambda array, at, vector: np.copyto(_view(array, at, len(vector)), vector))
def store(_: Any, array: Any, position: Any, vector: Any) -> Any:
    """Write `vector` to consecutive entries of `array` from `position`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        start = _address(context, builder, signature, args)
        addresses = _part_addresses(builder, start, args[2].type)
        for part, at in zip(unpack_tuple(builder, args[2]), addresses, strict=True):
            builder.store(part, at, align=1)

    return types.void(array, types.intp, _Vector(array.dtype, vector.lanes)), generate


@instruction(lambda width: np.empty(len(width), np.float32))
def registers(_: Any, width: Any) -> Any:
    """Return scratch space for `width` float32s, which LLVM may hold in registers."""
    array = types.Array(types.float32, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view = context.make_array(array)(context, builder)
        view.data = alloca_once(builder, ir.FloatType(), len(width))
        return view._getvalue()

    return array(width), generate


@instruction(lambda array: (0,) * (8 * register_lanes() // array.itemsize))
def register_width(_: Any, array: Any) -> Any:
    """Return the `Width` of one register, for entries of the type of `array`."""
    width = types.UniTuple(types.intp, 64 * register_lanes() // array.dtype.bitwidth)
    return width(array), lambda context, *_: context.get_constant_null(width)


@instruction(lambda array, position: None)
def prefetch(_: Any, array: Any, position: Any) -> Any:
    """Start to bring an entry into the cache. A position past the end is harmless."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args)
        address = builder.bitcast(address, ir.IntType(8).as_pointer())
        declared = ir.FunctionType(ir.VoidType(), [address.type, *[_INDEX] * 3])
        hint = get_or_insert_function(builder.module, declared, "llvm.prefetch.p0")
        # The arguments mean: for reading, into the L2 cache, as data.
        builder.call(hint, [address, _INDEX(0), _INDEX(2), _INDEX(1)])

    return types.void(array, types.intp), generate


@instruction(lambda a, at, step, like: _view(a, at, LANES, step).astype(like.dtype))
def load_strided(_: Any, array: Any, position: Any, stride: Any, like: Any) -> Any:
    """Read eight entries `stride` apart, in the type of the array `like`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        part = context.get_value_type(signature.return_type).element(None)
        for lane in range(LANES):
            entry = context.cast(
                builder, builder.load(address), array.dtype, like.dtype
            )
            part = builder.insert_element(part, entry, _INDEX(lane))
            address = builder.gep(address, [args[2]])
        return pack_array(builder, [part])

    return _Vector(like.dtype, LANES)(array, types.intp, types.intp, like), generate


@instruction(lambda number, like: np.full_like(like, number))
def broadcast(_: Any, number: Any, like: Any) -> Any:
    """Repeat a number to make a vector of the same type as `like`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = args[1].type
        entry = context.cast(builder, args[0], number, like.dtype)
        part = _repeated(builder, entry, parts.element)
        return pack_array(builder, [part] * parts.count)

    return like(number, like), generate


@instruction(lambda a, at, width, like: _view(a, at, len(width)).astype(like.dtype))
def load_as(_: Any, array: Any, position: Any, width: Any, like: Any) -> Any:
    """Do `load`, and convert the entries to the float type of the array `like`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = context.get_value_type(signature.return_type)
        stored = ir.VectorType(context.get_value_type(array.dtype), parts.element.count)
        start = _address(context, builder, signature, args)
        addresses = _part_addresses(builder, start, ir.ArrayType(stored, parts.count))
        convert = builder.fpext if array.dtype == types.float32 else builder.fptrunc
        if isinstance(array.dtype, types.Integer):
            convert = builder.sitofp
        loaded = (builder.load(at, align=1) for at in addresses)
        return pack_array(builder, [convert(part, parts.element) for part in loaded])

    return _Vector(like.dtype, len(width))(array, types.intp, width, like), generate


@instruction(
    lambda a, at, v, like: np.outer(_view(a, at, len(like) // len(v)), v).ravel()
)
def outer(_: Any, array: Any, position: Any, line: Any, like: Any) -> Any:
    """Return the multiples of the vector `line` by entries of `array`, joined in a row.

    `line` has 64 bytes. The factors are consecutive entries from `position`, as many as
    it takes to fill a vector of the same type as `like`.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = _address(context, builder, signature, args)
        (part,), products = unpack_tuple(builder, args[2]), []
        for index in range(args[3].type.count):
            entry = builder.load(builder.gep(start, [_INDEX(index)]))
            factor = _repeated(builder, entry, part.type)
            products.append(builder.fmul(factor, part, flags=_FUSE))
        return pack_array(builder, products)

    return like(array, types.intp, line, like), generate


@instruction(np.sum)
def lane_sum(_: Any, vector: Any) -> Any:
    """Return the sum of the lanes of a vector that fits one register."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (part,) = unpack_tuple(builder, args[0])
        while (half := part.type.count // 2) > 0:
            halves = (
                _shuffle(builder, part, list(range(at, at + half))) for at in (0, half)
            )
            part = builder.fadd(*halves)
        return builder.extract_element(part, _INDEX(0))

    return vector.dtype(vector), generate


def _lane_butterfly(distance: int) -> Any:
    """Return an intrinsic for one stage of the Hadamard transform within eight lanes.

    It replaces each pair of lanes (a, b) that lie `distance` apart by (a + b, a - b).
    """
    signs = [-1.0 if lane & distance else 1.0 for lane in range(LANES)]
    partners = [lane ^ distance for lane in range(LANES)]

    @instruction(
        lambda vector: vector * np.array(signs, vector.dtype) + vector[partners]
    )
    def butterfly(_: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            (part,) = unpack_tuple(builder, args[0])
            signed = builder.fmul(part, part.type(signs), flags=_FUSE)
            swapped = _shuffle(builder, part, partners)
            return pack_array(builder, [builder.fadd(signed, swapped, flags=_FUSE)])

        return vector(vector), generate

    return butterfly


butterfly_1, butterfly_2, butterfly_4 = map(_lane_butterfly, (1, 2, 4))


def _define_operator(python_operator: Any, opcode: str) -> None:
    """Make a Python operator act lane by lane on vectors, by an LLVM `opcode`."""

    def result_type(left: Any, right: Any) -> Any:
        return left if isinstance(left, _Vector) and left == right else None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(*(unpack_tuple(builder, arg) for arg in args), strict=True)
        emit = getattr(builder, opcode)
        return pack_array(builder, [emit(*pair, flags=_FUSE) for pair in pairs])

    type_callable(python_operator)(lambda _: result_type)
    lower_builtin(python_operator, _Vector, _Vector)(generate)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
