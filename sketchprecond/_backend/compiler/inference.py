"""A compiler pass that infers types without asking the same question twice.

Numba tries every definition of an operator at each place where it is used, and again in
each round of inference. A kernel has hundreds of such places, but few distinct types.
"""

from typing import Any

from numba.core.compiler_machinery import register_pass
from numba.core.typed_passes import NopythonTypeInference


class _RememberingContext:
    """Numba's typing context, with a memory of the calls that it has resolved."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self._signatures: dict[Any, Any] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, args: Any, keywords: Any) -> Any:
        """Return the signature of a call, or None if there is none."""
        key = function, tuple(args), tuple(dict(keywords).items())
        if self._signatures.get(key) is None:
            resolve = self._context.resolve_function_type
            self._signatures[key] = resolve(function, args, keywords)
        return self._signatures[key]


@register_pass(mutates_CFG=True, analysis_only=False)
class RememberingInference(NopythonTypeInference):
    """Numba's type inference, in a `_RememberingContext` for this one function."""

    _name = f"{__name__}.remembering_inference"

    def run_pass(self, state: Any) -> Any:
        """Infer the type of each variable."""
        context = state.typingctx
        state.typingctx = _RememberingContext(context)
        try:
            return super().run_pass(state)
        finally:
            state.typingctx = context
