"""The compiler of all kernels, which also reports when it is at work."""

import gc
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typed_passes import (
    NativeLowering,
    NopythonRewrites,
    NopythonTypeInference,
)
from numba.core.untyped_passes import InlineClosureLikes, IRProcessing

from .indexing import DirectLowering
from .inference import RememberingInference
from .intrinsics import SubstituteIntrinsics

_LOGGER = logging.getLogger("sketchprecond")

#: Functions that are called with a kernel's name when any thread starts to compile it,
#: and with None when that is done.
observers: list[Callable[[str | None], None]] = []

# These passes serve closures and array expressions, which kernels do not need.
_UNUSED_PASSES = InlineClosureLikes, NopythonRewrites
_REPLACED_PASSES = {
    NopythonTypeInference: RememberingInference,
    NativeLowering: DirectLowering,
}


@contextmanager
def _announced(kernel: Any) -> Iterator[None]:
    """Tell the logger and the `observers` that a kernel is being compiled."""
    name = f"{kernel.__module__.rpartition('.')[2]}.{kernel.__name__}"
    _LOGGER.info("Compiling the kernel %s for its first use.", name)
    try:
        for observe in observers.copy():
            observe(name)
        yield
    finally:
        for observe in observers.copy():
            observe(None)


@contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """Pause the collector, which would scan the compiler's objects again and again."""
    was_enabled = gc.isenabled()
    try:
        gc.disable()
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Library(JITCodeLibrary):
    """A kernel's LLVM code, in which the wrapper for Python is left unoptimised.

    The wrapper only unpacks arguments, but it is often longer than the kernel.
    """

    def add_ir_module(self, module: Any) -> None:
        if module.name == "wrapper":
            for function in module.functions:
                if not function.is_declaration:
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        super().add_ir_module(module)


class Pipeline(Compiler):
    """Numba's compiler, with shortcuts that leave the compiled loops as fast."""

    def define_pipelines(self) -> list[Any]:
        """Return Numba's own passes, less the unused ones and with ours."""
        (manager,) = super().define_pipelines()
        manager.add_pass_after(SubstituteIntrinsics, IRProcessing)
        manager.passes = [
            (_REPLACED_PASSES.get(step, step), description)
            for step, description in manager.passes
            if step not in _UNUSED_PASSES
        ]
        manager.finalize()
        return [manager]

    def compile_extra(self, function: Any) -> Any:
        """Compile a function that neither memory nor the disk cache holds."""
        state = self.state
        if state.flags.no_cpython_wrapper:  # a helper, within the kernel that calls it
            return super().compile_extra(function)
        state.library = _Library(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        with _announced(function), _garbage_collection_paused():
            return super().compile_extra(function)
