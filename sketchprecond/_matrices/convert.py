"""From whatever the user passed to an adapter."""

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._kernels import sparse as kernels
from .._kernels.jit import frozen
from .._kernels.threads import in_parallel
from .._types import Array
from .._validation import check_shape, float_type, is_pandas, real_array, require_real
from .base import Matrix
from .dense import Dense
from .matrix_free import MatrixFree
from .sparse import Sparse
from .views import Scaled

# An array that the kernels cannot read is converted once if it has at most this
# many entries, and otherwise piece by piece on every pass.
_MAX_CONVERTED_ENTRIES = 1 << 26


def is_dask_array(value: Any) -> bool:
    """Say whether `value` is a Dask array, without importing Dask."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(value, module.Array)


def with_known_shape(array: Any) -> Any:
    """Return a Dask array whose chunk sizes are known. The user's is not changed."""
    return array.copy().compute_chunk_sizes() if np.isnan(array.shape).any() else array


def as_matrix(A: Any, name: str = "A") -> Matrix:
    """Return the adapter for `A`. Its entries are not yet known to be finite."""
    if isinstance(A, Matrix):
        return A
    if is_dask_array(A):
        from .distributed import from_dask

        return from_dask(with_known_shape(A), name, as_matrix)
    if sp.issparse(A):
        return _from_sparse(A, name)
    if is_pandas(A):
        if A.ndim == 2 and 2 * sum(map(_is_sparse_column, A.dtypes)) > A.shape[1]:
            return _from_sparse(_frame_to_csc(A, name), name)
    elif hasattr(A, "matvec") and hasattr(A, "shape"):
        if not hasattr(A, "rmatvec"):
            raise TypeError(
                f"{name} has no rmatvec: an operator needs its adjoint too."
            )
        return MatrixFree(A, name)

    array = real_array(A, name)
    check_shape(array.shape, name)
    if array.size <= _MAX_CONVERTED_ENTRIES and not isinstance(A, np.memmap):
        array = array.astype(float_type(array.dtype), copy=False)
    return Dense(array)


def times(A: Any, W: Array, name: str) -> Any:
    """Return ``A @ W`` for an array, lazily if it is a Dask array."""
    if not is_dask_array(A):
        return np.asarray(A @ W)
    from .distributed import lazy_product

    product = lazy_product(as_matrix(A, name), W.reshape(len(W), -1), name)
    return product[:, 0] if W.ndim == 1 else product


def weighted(matrix: Matrix, weights: Array | None) -> Matrix:
    """Return diag(√weights) A."""
    if weights is None:
        return matrix
    return Scaled(matrix, np.sqrt(weights), np.ones(matrix.shape[1]))


def _is_sparse_column(dtype: Any) -> bool:
    fill = getattr(dtype, "fill_value", None)
    return isinstance(fill, int | float | np.number | np.bool_) and bool(fill == 0)


def _frame_to_csc(frame: Any, name: str) -> Any:
    rows, values = [], []
    for _, column in frame.items():
        if _is_sparse_column(column.dtype):
            rows.append(column.array.sp_index.to_int_index().indices)
            values.append(real_array(column.array.sp_values, name))
        else:
            rows.append(np.arange(len(column)))
            values.append(real_array(column, name))
    dtype = np.result_type(*{float_type(part.dtype) for part in values})
    indptr = np.cumsum([0, *map(len, rows)])
    data = np.concatenate(values, dtype=dtype, casting="unsafe")
    return sp.csc_array((data, np.concatenate(rows), indptr), shape=frame.shape)


def _from_sparse(A: Any, name: str) -> Sparse:
    """Build a new array around A's buffers: SciPy's methods may sort them in place."""
    shape = check_shape(A.shape, name)
    require_real(A.dtype, name)
    dtype = float_type(A.dtype)
    corrupt = ValueError(
        f"{name} is a corrupt sparse matrix: its indices are out of range."
    )
    if A.format not in ("csr", "csc"):
        try:
            A = _to_csr(A, dtype)
        except (ValueError, IndexError) as error:
            raise corrupt from error

    lines, width = shape if A.format == "csr" else shape[::-1]
    if A.indptr.dtype.kind not in "iu" or A.indices.dtype.kind not in "iu":
        raise corrupt
    index_type = np.int32 if A.indptr.dtype == A.indices.dtype == np.int32 else np.int64
    indptr = frozen(np.ascontiguousarray(A.indptr, index_type))
    indices = frozen(np.ascontiguousarray(A.indices, index_type))
    if len(indptr) != lines + 1 or indptr[0] != 0 or len(A.data) != len(indices):
        raise corrupt

    def inspect(part: slice) -> int:
        return kernels.inspect(indptr[part.start : part.stop + 1], indices, width)

    verdict = max(
        in_parallel(inspect, lines, len(indices), max_parts=len(indices) // width)
    )
    if verdict == kernels.CORRUPT:
        raise corrupt

    container = sp.csr_array if A.format == "csr" else sp.csc_array
    parts = np.ascontiguousarray(A.data, dtype), indices, indptr
    array = container(parts, shape=shape, copy=verdict == kernels.DUPLICATES)
    if verdict == kernels.DUPLICATES:
        array.sum_duplicates()
    return Sparse(array)


def _to_csr(A: Any, dtype: np.dtype[Any]) -> Any:
    if A.format == "bsr":
        A = A.copy()
        A.check_format(full_check=True)
    elif A.format == "lil":
        if list(map(len, A.rows)) != list(map(len, A.data)):
            raise ValueError("rows and data differ in length")
        return A.tocsr()
    entries = A.tocoo(copy=False)
    # The constructor checks the indices. Floats come first, or duplicates could wrap.
    parts = entries.data.astype(dtype, copy=False), (entries.row, entries.col)
    return sp.coo_array(parts, shape=A.shape).tocsr()
