"""Pickles that outlive the layout of the private modules.

A pickle holds a public class, a format number and a dict of plain values and
arrays. To change a dict, raise the number and convert old dicts on loading.
"""

import copyreg
from typing import Any, TypeVar

_FORMAT = 1

C = TypeVar("C", bound=type)


def public(cls: C) -> C:
    """Make pickles and reprs name the class by its public path."""
    cls.__module__ = cls.__module__.split("._")[0]
    return cls


def stamp(state: dict[str, Any]) -> dict[str, Any]:
    """Add the format number to a state."""
    return {"format": _FORMAT, **state}


def unstamp(state: dict[str, Any]) -> dict[str, Any]:
    """Check the format number of a state, and take it off."""
    if state["format"] > _FORMAT:
        raise ValueError(
            f"This pickle has format {state['format']}, and this version of "
            f"sketchprecond reads formats up to {_FORMAT}. Upgrade sketchprecond."
        )
    return {key: value for key, value in state.items() if key != "format"}


class Persistent:
    """Pickles an object as the result of `_state`, and loads it by `_restore`."""

    def _state(self) -> dict[str, Any]:
        raise NotImplementedError

    def _restore(self, state: dict[str, Any]) -> None:
        raise NotImplementedError

    def __reduce__(self) -> tuple[Any, ...]:
        return copyreg.__newobj__, (type(self),), stamp(self._state())  # type: ignore[attr-defined]

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._restore(unstamp(state))
