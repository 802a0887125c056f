"""From any container of numbers to an ndarray."""

import copy
import sys
from typing import Any

import numpy as np

from .._types import Array
from .properties import float_type, is_complex, require_real, require_unmasked
from .sparse import densify, is_sparse
from .warning import warn


def _from_objects(array: Array, name: str) -> Array:
    kinds = set(map(type, array.flat))
    if any(issubclass(kind, str | bytes) for kind in kinds):
        raise TypeError(f"{name} must be numeric, but holds text.")
    has_complex = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
    if any(kind.__name__ in ("NoneType", "NAType", "MaskedConstant") for kind in kinds):
        raise ValueError(f"{name} contains missing values.")
    try:
        return array.astype(complex if has_complex else float)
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


def is_dask_array(value: Any) -> bool:
    """Say whether `value` is a Dask array, without importing Dask."""
    return isinstance(value, getattr(sys.modules.get("dask.array"), "Array", ()))


def _warn_of_categories(table: Any, name: str) -> None:
    labels = [
        label
        for label, dtype in table.dtypes.items()
        if dtype.name == "category" and dtype.categories.dtype.kind in "iuf"
    ]
    if labels:
        warn(
            f"The categorical columns {labels} of {name} are taken as numbers. For an "
            "effect of each level, encode them first, as pandas.get_dummies does.",
        )


def require_numeric_columns(value: Any, name: str) -> None:
    """Reject dates and the like in a polars table, which would convert to counts.

    Warn of pandas categories that convert to numbers.
    """
    if is_pandas(value) and value.ndim == 2:
        _warn_of_categories(value, name)
    polars = sys.modules.get("polars")
    if polars is None or not isinstance(value, polars.DataFrame | polars.Series):
        return
    for dtype in value.dtypes if isinstance(value, polars.DataFrame) else [value.dtype]:
        while isinstance(dtype, polars.Array):
            dtype = dtype.inner
        if not (dtype.is_numeric() or dtype in (polars.Boolean, polars.Object)):
            raise TypeError(f"{name} must be numeric, but holds dtype {dtype}.")


def in_memory(value: Any, name: str) -> Any:
    """Compute a Dask array and fill a sparse one. Reject masks, lest they be lost."""
    if is_dask_array(value):
        declared, value = value.shape, value.compute()
        if not np.isnan(declared).any() and np.shape(value) != declared:
            raise ValueError(
                f"{name} declares shape {declared}, but has shape {np.shape(value)}."
            )
    require_unmasked(value, name)
    return densify(value, name) if is_sparse(value) else value


def real_array(value: Any, name: str) -> Array:
    """Return an ndarray of booleans, integers or floats, with no needless copy."""
    array = numeric_array(value, name)
    require_real(array.dtype, name)
    return array


def numeric_array(value: Any, name: str) -> Array:
    """Do `real_array`, but let complex numbers through."""
    value = in_memory(value, name)
    require_numeric_columns(value, name)
    if is_pandas(value):
        value = _from_pandas(value, name)
    try:
        array = np.asarray(value)
    except ValueError as error:
        if isinstance(value, list | tuple):
            raise ValueError(f"{name} has rows of unequal length.") from error
        raise
    if array.dtype == object:
        array = _from_objects(array, name)
    if not is_complex(array):
        require_real(array.dtype, name)
    return array


def snapshot(value: Any) -> Any:
    """Return a copy of an argument that is kept, unless it has no entries to copy."""
    is_lazy = hasattr(value, "matvec") or is_dask_array(value)
    return value if is_lazy else copy.deepcopy(value)
