"""Sparse arrays. Neither our kernels nor SciPy's check an index, so we do, first."""

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._kernels import sparse as kernels
from .._kernels.jit import frozen
from .._kernels.threads import in_parallel
from .properties import check_shape, float_type, is_complex, require_real


def is_sparse(value: Any) -> bool:
    """Say whether `value` is a sparse array of SciPy or of pydata's `sparse`."""
    pydata = getattr(sys.modules.get("sparse"), "SparseArray", ())
    return sp.issparse(value) or isinstance(value, pydata)


def check_sparse(A: Any, name: str, may_be_complex: bool = False) -> Any:
    """Return a CSR or CSC array of floats, with valid indices and no duplicates.

    It is a new object around A's buffers, since SciPy's methods may sort in place.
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
        return check_sparse(_as_row(value, name), name, True).toarray()[0]
    return check_sparse(value, name, True).toarray()


def _as_row(vector: Any, name: str) -> Any:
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
    if hasattr(A, "indptr"):
        _require_sound_lines(A.indptr, A.indices, A.shape[1 - A.compressed_axes[0]])
        _require(len(A.data) == len(A.indices), "its arrays differ in length")
    A = A.asformat("coo")
    entries = sp.coo_array((A.data, tuple(A.coords)), shape=A.shape)  # checks indices
    if A.fill_value == 0:
        return entries
    dense = np.full(A.shape, A.fill_value, _inexact(A))
    dense[entries.coords] = entries.data
    return sp.csr_array(dense)


def _inexact(A: Any) -> np.dtype[Any]:
    real = float_type(np.empty(0, A.dtype).real.dtype)
    return np.result_type(real, 1j) if is_complex(A) else real


def _require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def _require_sound_lines(indptr: Any, indices: Any, width: int) -> bool:
    """Check compressed rows or columns; return whether any has duplicates."""

    def inspect(part: slice) -> int:
        lines = frozen(indptr[part.start : part.stop + 1])
        return kernels.inspect(lines, frozen(indices), width)

    work = len(indices)
    verdict = max(in_parallel(inspect, len(indptr) - 1, work, max_parts=work // width))
    _require(verdict != kernels.CORRUPT, "its indices are out of range")
    return verdict == kernels.DUPLICATES


def _compressed(A: Any, shape: tuple[int, int]) -> Any:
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
    has_duplicates = _require_sound_lines(indptr, indices, width)

    container = sp.csr_array if A.format == "csr" else sp.csc_array
    parts = np.ascontiguousarray(A.data, dtype), indices, indptr
    array = container(parts, shape=shape, copy=has_duplicates)
    if has_duplicates:
        array.sum_duplicates()
    return array


def _to_csr(A: Any, dtype: np.dtype[Any]) -> Any:
    # SciPy's constructors check what its conversions take on trust.
    if A.format == "bsr":
        A = sp.bsr_array((A.data, A.indices, A.indptr), shape=A.shape, copy=True)
        _require(not np.mod(A.shape, A.blocksize).any(), "its blocks do not fit")
        _require_sound_lines(A.indptr, A.indices, A.shape[1] // A.blocksize[1])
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
    # Floats come first, or duplicates could wrap.
    parts = entries.data.astype(dtype, copy=False), (entries.row, entries.col)
    return sp.coo_array(parts, shape=A.shape).tocsr()
