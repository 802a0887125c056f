"""Types, shapes and entries that no array may have."""

import cmath
from typing import Any

import numpy as np

from .._types import Array


def float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return float32 for float32, and float64 for every other real type."""
    is_single = dtype.kind == "f" and dtype.itemsize == 4
    return np.dtype(np.float32 if is_single else np.float64)


def is_complex(value: Any) -> bool:
    """Say whether an array or an operator declares a complex type."""
    try:
        return np.dtype(getattr(value, "dtype", None)).kind == "c"
    except TypeError:  # the type of another library
        return False


def require_real(dtype: np.dtype[Any], name: str) -> None:
    """Reject types other than booleans, integers and floats."""
    if dtype.kind == "c":
        raise TypeError(f"{name} is complex; only real data is supported here.")
    if dtype.kind not in "biuf":
        found = "text" if dtype.kind in "SUT" else f"dtype {dtype}"
        raise TypeError(f"{name} must be numeric, but holds {found}.")


def require_finite(array: Array, name: str) -> None:
    """Reject NaN and infinity, with no temporary of the array's size."""
    for part in (array.real, array.imag) if is_complex(array) else (array,):
        if part.size and not all(map(cmath.isfinite, (part.min(), part.max()))):
            raise ValueError(f"{name} contains NaN or infinity.")


def check_shape(shape: tuple[int, ...], name: str) -> tuple[int, int]:
    """Return the shape of a matrix that is not empty."""
    if len(shape) != 2:
        raise ValueError(f"{name} must be 2-D, but has shape {shape}.")
    if 0 in shape:
        raise ValueError(f"{name} is empty: it has shape {shape}.")
    return int(shape[0]), int(shape[1])


def require_unmasked(value: Any, name: str) -> None:
    """Reject masked entries, also inside lists, whose masks NumPy would drop."""
    if isinstance(value, list | tuple):
        containers = list, tuple, np.ma.MaskedArray
        if any(issubclass(kind, containers) for kind in set(map(type, value))):
            for item in value:
                require_unmasked(item, name)
    elif isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} contains masked values; fill or drop them first.")
