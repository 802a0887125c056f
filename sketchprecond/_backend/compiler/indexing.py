"""A compiler pass that emits less LLVM code for reading or writing an array's entry.

For each access, Numba copies the array's whole descriptor to the stack and reads its
fields back. LLVM removes all of that, but only after Python has spent long writing it.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering


class _DirectLower(Lower):
    """Numba's translation to LLVM, with a shortcut for ``a[i]`` and ``a[i, j]``."""

    def _entry_address(self, array: Any, index: Any) -> Any:
        """Return the address of a number in a C-ordered array, or else None.

        `array` and `index` are variables. As in NumPy, a negative index counts from
        the end.
        """
        context, builder = self.context, self.builder
        array_type, index_type = self.typeof(array.name), self.typeof(index.name)
        is_tuple = isinstance(index_type, types.BaseTuple)
        axes = list(index_type) if is_tuple else [index_type]
        if context.enable_boundscheck or not (
            isinstance(array_type, types.Array)
            and isinstance(array_type.dtype, types.Number)
            and (array_type.layout, array_type.ndim) == ("C", len(axes))
            and array_type.aligned
            and all(isinstance(axis, types.Integer) for axis in axes)
        ):
            return None
        model = context.data_model_manager[array_type]
        descriptor, value = self.loadvar(array.name), self.loadvar(index.name)
        shape = cgutils.unpack_tuple(builder, model.get(builder, descriptor, "shape"))
        places = cgutils.unpack_tuple(builder, value) if is_tuple else [value]
        offset = None
        for axis, given, length in zip(axes, places, shape, strict=True):
            place = context.cast(builder, given, axis, types.intp)
            if axis.signed:
                is_negative = builder.icmp_signed("<", place, place.type(0))
                place = builder.select(is_negative, builder.add(place, length), place)
            if offset is not None:
                place = builder.add(builder.mul(offset, length), place)
            offset = place
        return builder.gep(model.get(builder, descriptor, "data"), [offset])

    def lower_getitem(
        self, result_type: Any, expression: Any, array: Any, index: Any, signature: Any
    ) -> Any:
        if (address := self._entry_address(array, index)) is None:
            return super().lower_getitem(
                result_type, expression, array, index, signature
            )
        entry, dtype = self.builder.load(address), self.typeof(array.name).dtype
        return self.context.cast(self.builder, entry, dtype, result_type)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if (address := self._entry_address(array, index)) is None:
            return super().lower_setitem(array, index, value, signature)
        given, dtype = self.typeof(value.name), self.typeof(array.name).dtype
        entry = self.context.cast(self.builder, self.loadvar(value.name), given, dtype)
        return self.builder.store(entry, address)


@register_pass(mutates_CFG=True, analysis_only=False)
class DirectLowering(NativeLowering):
    """The pass that translates a typed function to LLVM, by `_DirectLower`."""

    _name = f"{__name__}.direct_lowering"
    lowering_class = _DirectLower
