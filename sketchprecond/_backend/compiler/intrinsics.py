"""A compiler pass that replaces calls of some common functions by intrinsics.

Numba implements `min`, `max`, `np.empty`, `np.zeros`, `np.ones` and `np.full` in
Python, and compiles them afresh for each combination of types and options. An intrinsic
only emits a few instructions in place. The kernels stay plain Python, so they also run
with the JIT disabled.
"""

import operator
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils, ir
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.ir_utils import build_definitions, get_definition, guard
from numba.extending import intrinsic

# The alignment of a new array in bytes, as in Numba.
_ALIGNMENT = 32


def _extremum(is_better: Any) -> Any:
    """Return an intrinsic that takes the second of two numbers if it `is_better`."""

    @intrinsic
    def extremum(typing: Any, first: Any, second: Any) -> Any:
        common = typing.unify_types(first, second)

        def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
            compare = context.get_function(is_better, types.boolean(common, common))
            return builder.select(compare(builder, args[::-1]), args[1], args[0])

        return common(common, common), generate

    return extremum


def _allocate(context: Any, builder: Any, array_type: Any, shape: list[Any]) -> Any:
    """Emit code that makes an array in C order, or raises `MemoryError`."""
    array = context.make_array(array_type)(context, builder)
    itemsize = context.get_abi_sizeof(context.get_data_type(array_type.dtype))
    strides = [context.get_constant(types.intp, itemsize)]
    for length in reversed(shape):
        strides.insert(0, builder.mul(strides[0], length))
    memory = context.nrt.meminfo_alloc_aligned(builder, strides[0], _ALIGNMENT)
    data = builder.bitcast(context.nrt.meminfo_data(builder, memory), array.data.type)
    context.populate_array(
        array,
        data=data,
        shape=shape,
        strides=strides[1:],
        itemsize=strides[-1],
        meminfo=memory,
    )
    return array


def _new_array(shape: Any, dtype: Any, fill: Any = None) -> Any:
    """Return the signature and the code of an intrinsic that allocates an array.

    Its arguments are the shape, a value of the type `fill` if there is one, and dtype.
    """
    is_tuple = isinstance(shape, types.BaseTuple)
    array_type = types.Array(dtype.dtype, len(shape) if is_tuple else 1, "C")

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        lengths = cgutils.unpack_tuple(builder, args[0]) if is_tuple else [args[0]]
        array = _allocate(context, builder, array_type, lengths)
        if fill is not None:
            value = context.cast(builder, args[1], fill, array_type.dtype)
            with cgutils.for_range(builder, array.nitems) as loop:
                place = builder.gep(array.data, [loop.index])
                context.pack_value(builder, array_type.dtype, value, place)
        return array._getvalue()

    sizes = types.UniTuple(types.intp, len(shape)) if is_tuple else types.intp
    return array_type(sizes, *([] if fill is None else [fill]), dtype), generate


@intrinsic
def _empty(_: Any, shape: Any, dtype: Any) -> Any:
    return _new_array(shape, dtype)


@intrinsic
def _full(_: Any, shape: Any, fill: Any, dtype: Any) -> Any:
    return _new_array(shape, dtype, fill)


_LESSER, _GREATER = _extremum(operator.lt), _extremum(operator.gt)


def _substitute(function: Any, args: list[Any]) -> tuple[Any, list[Any]] | None:
    """Return the intrinsic that does this call and its arguments, if there is one."""
    if function in (min, max) and len(args) == 2:
        return _LESSER if function is min else _GREATER, args
    if function in (np.empty, np.zeros, np.ones):
        shape, dtype = (*args, np.float64)[:2]
        if function is np.empty:
            return _empty, [shape, dtype]
        return _full, [shape, int(function is np.ones), dtype]
    return (_full, args) if function is np.full and len(args) == 3 else None


def _called_function(code: Any, variable: Any) -> Any:
    """Return the global, or the attribute of NumPy, that a variable holds, or None."""
    source = guard(get_definition, code, variable)
    if isinstance(source, ir.Expr) and source.op == "getattr":
        is_numpy = _called_function(code, source.value) is np
        return getattr(np, source.attr) if is_numpy else None
    return source.value if isinstance(source, ir.Global) else None


@register_pass(mutates_CFG=False, analysis_only=False)
class SubstituteIntrinsics(FunctionPass):
    """The compiler pass that applies `_substitute` to each call."""

    _name = f"{__name__}.substitute_intrinsics"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        """Change the calls in place."""
        code = state.func_ir
        for block in code.blocks.values():
            for call in list(block.find_exprs("call")):
                found = _substitute(_called_function(code, call.func), call.args)
                if found and not call.kws and not call.vararg:
                    call.func = _as_variable(block, found[0])
                    call.args = [_as_variable(block, value) for value in found[1]]
        code._definitions = build_definitions(code.blocks)
        return True


def _as_variable(block: Any, value: Any) -> Any:
    """Return `value` as a variable. A constant is defined at the top of the block."""
    if isinstance(value, ir.Var):
        return value
    variable = block.scope.redefine("$constant", block.loc)
    constant = ir.Global("constant", value, block.loc)
    block.prepend(ir.Assign(constant, variable, block.loc))
    return variable
