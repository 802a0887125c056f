"""Checks and conversions of the user's arguments, with their error messages.

Types and shapes come first, then sparse arrays, then tables and dense arrays, and then
numbers and options. A function `check_*` generally returns its argument in a standard
form, while `require_*` only raises. `name` is what a message calls the argument.
"""

import cmath
import copy
import inspect
import math
import numbers
import sys
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ._backend.jit import frozen
from ._backend.loops.sparse import CORRUPT, DUPLICATES, inspect_indices
from ._backend.tensors import declared_dtype, on_numpy
from ._backend.threads import in_parallel
from ._random import private_rng
from ._types import Array

# `warn` skips the stack frames of these packages: ours, and those that wrap our calls.
_LIBRARIES = "sketchprecond", "sklearn", "joblib", "scipy", "functools", "contextlib"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the user's code, outside the `_LIBRARIES`."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return float32 for float32, and float64 for every other real type."""
    is_single = dtype.kind == "f" and dtype.itemsize == 4
    return np.dtype(np.float32 if is_single else np.float64)


def is_complex(value: Any) -> bool:
    """Say whether an array or an operator declares a complex type."""
    try:
        return declared_dtype(value).kind == "c"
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
    """Return `shape` as two integers. Reject one that is not 2-D or is empty."""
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


def is_sparse(value: Any) -> bool:
    """Say whether `value` is a sparse array of SciPy or of pydata's `sparse`."""
    pydata = getattr(sys.modules.get("sparse"), "SparseArray", ())
    return sp.issparse(value) or isinstance(value, pydata)


def check_sparse(A: Any, name: str, may_be_complex: bool = False) -> Any:
    """Return a CSR or CSC array of floats, with valid indices and no duplicates.

    It shares the buffers of A where possible. It is always a new object, so that
    SciPy's methods cannot sort the user's array in place.
    """
    shape = check_shape(A.shape, name)
    if not (may_be_complex and is_complex(A)):
        require_real(A.dtype, name)
    try:
        return _compressed(A if sp.issparse(A) else _from_pydata(A), shape)
    except (ValueError, IndexError, OverflowError) as error:
        raise ValueError(f"{name} is a corrupt sparse matrix: {error}.") from error


def densify(value: Any, name: str) -> Any:
    """Return a sparse vector or matrix as an ndarray."""
    if 0 in value.shape:
        return np.empty(value.shape)
    if value.ndim == 1:
        row = _as_row(value, name)
        return check_sparse(row, name, may_be_complex=True).toarray()[0]
    return check_sparse(value, name, may_be_complex=True).toarray()


def _as_row(vector: Any, name: str) -> Any:
    """Return a 1-D sparse array as a matrix of one row. No index is followed."""
    if not sp.issparse(vector):
        return vector.reshape((1, -1))
    row = sp.csr_array((1, vector.shape[0]), dtype=_inexact(vector))
    if vector.format == "csr":
        row.data, row.indices, row.indptr = vector.data, vector.indices, vector.indptr
    else:
        entries = vector.tocoo(copy=False)
        row.data, row.indices = entries.data, entries.coords[0]
        row.indptr = np.array([0, len(row.data)])
    return row


def _from_pydata(A: Any) -> Any:
    """Convert an array of the pydata package `sparse` to one of SciPy."""
    if hasattr(A, "indptr"):
        _check_compressed_indices(
            A.indptr, A.indices, A.shape[1 - A.compressed_axes[0]]
        )
        _require(len(A.data) == len(A.indices), "its arrays differ in length")
    A = A.asformat("coo")
    entries = sp.coo_array((A.data, tuple(A.coords)), shape=A.shape)  # checks indices
    if A.fill_value == 0:
        return entries
    dense = np.full(A.shape, A.fill_value, _inexact(A))
    dense[entries.coords] = entries.data
    return sp.csr_array(dense)


def _inexact(A: Any) -> np.dtype[Any]:
    """Return the real or complex floating-point type that A's entries convert to."""
    real = float_type(np.empty(0, A.dtype).real.dtype)
    return np.result_type(real, 1j) if is_complex(A) else real


def _require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def _check_compressed_indices(indptr: Any, indices: Any, width: int) -> bool:
    """Reject CSR or CSC indices that are out of range; say whether any repeats."""

    def inspect(part: slice) -> int:
        lines = frozen(indptr[part.start : part.stop + 1])
        return inspect_indices(lines, frozen(indices), width)

    work = len(indices)
    verdict = max(in_parallel(inspect, len(indptr) - 1, work, max_parts=work // width))
    _require(verdict != CORRUPT, "its indices are out of range")
    return verdict == DUPLICATES


def _compressed(A: Any, shape: tuple[int, int]) -> Any:
    """Do `check_sparse` for a SciPy sparse array. Raise if the array is corrupt."""
    dtype = _inexact(A)
    if A.format not in ("csr", "csc"):
        A = _to_csr(A, dtype)
    lines, width = shape if A.format == "csr" else shape[::-1]
    _require(
        A.indptr.dtype.kind in "iu" and A.indices.dtype.kind in "iu",
        "its indices are not integers",
    )
    index_type = np.int32 if A.indptr.dtype == A.indices.dtype == np.int32 else np.int64
    indptr = frozen(np.ascontiguousarray(A.indptr, index_type))
    indices = frozen(np.ascontiguousarray(A.indices, index_type))
    _require(
        indptr.shape == (lines + 1,)
        and A.data.shape == indices.shape == (A.data.size,),
        "its arrays have the wrong lengths",
    )
    _require(indptr[0] == 0, "its first row or column does not start at 0")
    has_duplicates = _check_compressed_indices(indptr, indices, width)

    container = sp.csr_array if A.format == "csr" else sp.csc_array
    parts = np.ascontiguousarray(A.data, dtype), indices, indptr
    array = container(parts, shape=shape, copy=has_duplicates)
    if has_duplicates:
        array.sum_duplicates()
    return array


def _to_csr(A: Any, dtype: np.dtype[Any]) -> Any:
    """Convert a sparse array of any other format to CSR, checking it on the way."""
    # SciPy's constructors check what its conversions take on trust.
    if A.format == "bsr":
        A = sp.bsr_array((A.data, A.indices, A.indptr), shape=A.shape, copy=True)
        _require(not np.mod(A.shape, A.blocksize).any(), "its blocks do not fit")
        _check_compressed_indices(A.indptr, A.indices, A.shape[1] // A.blocksize[1])
    elif A.format == "dia":
        A = sp.dia_array((A.data, A.offsets), shape=A.shape)
        inside = (-A.shape[0] < A.offsets) & (A.offsets < A.shape[1])
        A = sp.dia_array((A.data[inside], A.offsets[inside]), shape=A.shape)
    elif A.format == "lil":
        lengths = list(map(len, A.rows))
        is_whole = len(lengths) == A.shape[0] and lengths == list(map(len, A.data))
        _require(is_whole, "its rows and data differ in length")
        return A.tocsr()
    entries = A.tocoo(copy=False)
    # Convert to floats first, or a sum of integer duplicates could overflow.
    parts = entries.data.astype(dtype, copy=False), (entries.row, entries.col)
    return sp.coo_array(parts, shape=A.shape).tocsr()


def _from_objects(array: Array, name: str) -> Array:
    """Convert an array of Python objects to float64 or complex128."""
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
    is_single = all(float_type(_value_dtype(t)) == np.float32 for t in dtypes)
    if not all(isinstance(t, np.dtype) for t in dtypes) and np.any(
        table.isna().to_numpy(dtype=bool)
    ):
        raise ValueError(f"{name} contains missing values (NaN or NA).")
    return table.to_numpy(dtype=np.float32 if is_single else np.float64)


def _value_dtype(dtype: Any) -> Any:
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
    """Reject columns of a polars table, such as dates, that are not really numbers.

    NumPy would silently convert them to integers. Also warn of pandas categories that
    will be taken as numbers.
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
    """Compute a Dask array, make a sparse array dense, and pass anything else on.

    Masked entries are rejected, since a later conversion would drop the mask.
    """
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
    """Return an ndarray of real or complex numbers, with no needless copy."""
    if type(value) is np.ndarray and value.dtype == np.float64:  # in each step of `cg`
        return value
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


def is_list_of_matrices(value: Any) -> bool:
    """Say whether `value` lists operators or 2-D arrays, and not numbers or rows."""
    return isinstance(value, list | tuple) and any(
        len(getattr(item, "shape", ())) > 1 for item in value
    )


def snapshot(value: Any) -> Any:
    """Return a deep copy of an argument, so that later changes to it do no harm.

    Operators and Dask arrays are returned as they are, also inside a list.
    """
    if is_list_of_matrices(value):
        return list(map(snapshot, value))
    is_lazy = hasattr(value, "matvec") or is_dask_array(value)
    return value if is_lazy else copy.deepcopy(value)


def flattened(value: Any, dims: tuple[int, ...] | None, name: str) -> tuple[Any, bool]:
    """Return an argument with the axes `dims` merged, and whether it had those axes.

    `dims` is the shape of an operator's input or output, if it declares one. One more
    axis may follow, for several targets. An array that already passes for a vector, or
    for columns, is left as it is.
    """
    if value is None or dims is None:
        return value, False
    array, size = numeric_array(value, name), math.prod(dims)
    if array.ndim == 0 or (array.ndim <= 2 and len(array) == size):
        return array, False
    if dims not in (array.shape, array.shape[:-1]):
        raise ValueError(
            f"{name} must have the operator's shape {dims}, or ({size},), not "
            f"{array.shape}."
        )
    return array.reshape(size, *array.shape[len(dims) :]), True


def check_vectors(
    value: Any, length: int, name: str, may_be_complex: bool = False
) -> Array:
    """Return finite vectors of shape (length,) or (length, k)."""
    array = (numeric_array if may_be_complex else real_array)(value, name)
    if array.ndim not in (1, 2) or len(array) != length:
        raise ValueError(
            f"{name} must have shape ({length},) or ({length}, k), not {array.shape}."
        )
    if not array.size:
        raise ValueError(f"{name} is empty: it has shape {array.shape}.")
    require_finite(array, name)
    return array


def check_non_negative(value: Any, name: str) -> Array:
    """Return a new float64 array of finite numbers, none of them negative."""
    array = real_array(value, name).astype(np.float64)
    require_finite(array, name)
    if (array < 0).any():
        raise ValueError(f"{name} must not be negative, but holds {array.min()}.")
    return array


def check_grid(values: Any, name: str, *, may_be_number: bool = False) -> Array:
    """Return the non-negative values of a path or a search, as a 1-D array.

    A single number is accepted only if `may_be_number`.
    """
    grid = check_non_negative(values, name)
    grid = np.atleast_1d(grid) if may_be_number else grid
    if grid.ndim != 1 or not grid.size:
        raise ValueError(
            f"{name} must be 1-D and not empty, not of shape {grid.shape}."
        )
    return grid


def check_number(value: Any, name: str) -> float:
    """Return one finite number that is not negative."""
    if type(value) is float and 0 <= value < np.inf:
        return value
    array = check_non_negative(value, name)
    if array.ndim:
        raise ValueError(f"{name} must be a single number, not of shape {array.shape}.")
    return float(array)


def check_positive(value: Any, name: str) -> float:
    """Return one finite number above zero."""
    if (number := check_number(value, name)) == 0:
        raise ValueError(f"{name} must be positive, not 0.")
    return number


def check_weights(weights: Any, n: int, name: str = "weights") -> Array:
    """Return n finite, non-negative weights as a new float64 array."""
    array = check_non_negative(weights, name)
    if array.shape != (n,):
        raise ValueError(f"{name} must have shape ({n},), not {array.shape}.")
    return array


def check_count(value: Any, name: str, minimum: int = 1) -> int:
    """Return an integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)


def check_callback(callback: Any) -> None:
    """Reject a callback that cannot be called."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}.")


def check_flag(value: Any, name: str) -> bool:
    """Return a Python or NumPy boolean as a `bool`, and reject anything else."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_option(value: Any, options: Collection[str], name: str) -> str:
    """Return `value` if it is one of the strings in `options`, and otherwise raise."""
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {listed}, not {value!r}.")
    return value


def check_rng(rng: Any) -> np.random.Generator:
    """Return a generator that is seeded from `rng`, but has a different stream.

    The user may have drawn A with the same seed, and our vectors must be independent of
    A.
    """
    return np.random.default_rng() if rng is None else private_rng(check_seed(rng))


def check_seed(rng: Any) -> int:
    """Draw an integer seed from anything that `numpy.random.default_rng` takes."""
    try:
        return int(np.random.default_rng(rng).integers(1 << 63))
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng is not a seed or a generator: {error}") from error


def as_operator(value: Any, name: str) -> LinearOperator:
    """Return a matrix or an operator as a `LinearOperator`; it needs no adjoint."""
    if is_sparse(value):
        value = check_sparse(value, name, may_be_complex=True)
    elif isinstance(value, list | tuple | np.ndarray):
        value = numeric_array(value, name)
    elif hasattr(value, "matvec"):
        value = on_numpy(value, name)
    try:
        return aslinearoperator(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a matrix or a linear operator, not {type(value).__name__}."
        ) from error


def check_sizes(
    sketch_size: Any, max_sketch_size: Any
) -> tuple[int | None, int | None]:
    """Return `sketch_size` and `max_sketch_size`, each a positive integer or None."""
    first = cap = None
    if sketch_size is not None:
        first = check_count(sketch_size, "sketch_size")
    if max_sketch_size is not None:
        cap = check_count(max_sketch_size, "max_sketch_size")
    if first is not None and cap is not None and first > cap:
        raise ValueError(
            f"sketch_size ({first}) must not exceed max_sketch_size ({cap})."
        )
    return first, cap
