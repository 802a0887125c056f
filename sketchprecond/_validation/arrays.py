"""From any container of numbers to an ndarray."""

import cmath
from typing import Any

import numpy as np

from .._types import Array


def float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return float32 for float32, and float64 for every other real type."""
    is_single = dtype.kind == "f" and dtype.itemsize == 4
    return np.dtype(np.float32 if is_single else np.float64)


def require_real(dtype: np.dtype[Any], name: str) -> None:
    """Reject types other than booleans, integers and floats."""
    if dtype.kind == "c":
        raise TypeError(f"{name} is complex; only real data is supported.")
    if dtype.kind not in "biuf":
        found = "text" if dtype.kind in "SUT" else f"dtype {dtype}"
        raise TypeError(f"{name} must be numeric, but holds {found}.")


def require_finite(array: Array, name: str) -> None:
    """Reject NaN and infinity, with no temporary of the array's size."""
    if array.size and not all(map(cmath.isfinite, (array.min(), array.max()))):
        raise ValueError(f"{name} contains NaN or infinity.")


def check_shape(shape: tuple[int, ...], name: str) -> tuple[int, int]:
    """Return the shape of a matrix that is not empty."""
    if len(shape) != 2:
        raise ValueError(f"{name} must be 2-D, but has shape {shape}.")
    if 0 in shape:
        raise ValueError(f"{name} is empty: it has shape {shape}.")
    return int(shape[0]), int(shape[1])


def _from_objects(array: Array, name: str) -> Array:
    kinds = set(map(type, array.flat))
    if any(issubclass(kind, str | bytes) for kind in kinds):
        raise TypeError(f"{name} must be numeric, but holds text.")
    if any(issubclass(kind, complex | np.complexfloating) for kind in kinds):
        require_real(np.dtype(complex), name)
    if any(kind.__name__ in ("NoneType", "NAType", "MaskedConstant") for kind in kinds):
        raise ValueError(f"{name} contains missing values.")
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(f"{name} must be numeric: {error}.") from error


def _from_pandas(table: Any, name: str) -> Array:
    dtypes = list(table.dtypes) if table.ndim == 2 else [table.dtype]
    if any(dtype.kind not in "biuf" for dtype in dtypes):
        return table.to_numpy(dtype=object)
    is_single = all(float_type(_plain(t)) == np.float32 for t in dtypes)
    if not all(isinstance(t, np.dtype) for t in dtypes) and np.any(
        table.isna().to_numpy(dtype=bool)
    ):
        raise ValueError(f"{name} contains missing values (NaN or NA).")
    return table.to_numpy(dtype=np.float32 if is_single else np.float64)


def _plain(dtype: Any) -> Any:
    """Return the type of the values in a sparse or nullable pandas column."""
    return getattr(dtype, "subtype", getattr(dtype, "numpy_dtype", dtype))


def is_pandas(value: Any) -> bool:
    """Say whether `value` is a pandas data frame or series, without importing it."""
    return hasattr(value, "iloc") and hasattr(value, "to_numpy")


def real_array(value: Any, name: str) -> Array:
    """Return an ndarray of booleans, integers or floats, with no needless copy."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} contains masked values; fill or drop them first.")
    if is_pandas(value):
        value = _from_pandas(value, name)
    elif hasattr(value, "tocsr"):
        value = value.toarray()
    try:
        array = np.asarray(value)
    except ValueError as error:
        if isinstance(value, list | tuple):
            raise ValueError(f"{name} has rows of unequal length.") from error
        raise
    if array.dtype == object:
        array = _from_objects(array, name)
    require_real(array.dtype, name)
    return array
