"""SciPy sparse arrays."""

from collections.abc import Iterator
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array

from .._kernels import sparse, sparse_block, sparse_sign, twofold
from .._kernels.blas import upper_triangle
from .._kernels.jit import frozen
from .._kernels.threads import in_parallel, slices
from .._types import Array
from .base import ALL, TILE_ENTRIES, Rows
from .costs import Costs, sparse_costs
from .entries import SparseEntries
from .stored import Stored


def compressed(array: Any, lines: slice | None = None) -> sparse.Compressed:
    """Return rows of a CSR array, or columns of a CSC one, in the kernels' form."""
    indptr = array.indptr[lines.start : lines.stop + 1] if lines else array.indptr
    return frozen(indptr), frozen(array.indices), frozen(array.data)


class Sparse(Stored):
    """A CSR or CSC array of floats, with valid indices and no duplicates."""

    _kernels, _block_kernels = sparse, sparse_block
    _effort = 4
    is_sparse = True

    def __init__(self, array: Any) -> None:
        self._array = array
        self.shape = array.shape
        self.dtype = array.dtype
        self._entries = array.nnz
        self._by_rows = self.is_read_once = array.format == "csr"

    def fingerprint(self) -> bytes:
        return self._array.data[:: 1 + self._entries // 512].tobytes()

    def additions(self, vectors: int) -> float:
        return self._longest_row

    @cached_property
    def _row_lengths(self) -> Array:
        if self._by_rows:
            return np.diff(self._array.indptr)
        return sparse.count_indices(frozen(self._array.indices), self.shape[0])

    @cached_property
    def _longest_row(self) -> int:
        return int(self._row_lengths.max())

    @cached_property
    def T(self) -> "Sparse":
        return Sparse(self._array.T)

    @cached_property
    def costs(self) -> Costs:
        d, array = self.shape[1], self._array
        storage = array.data.nbytes + array.indices.nbytes
        return sparse_costs(self._row_lengths, d, array.nnz, storage)

    def _pieces(self, rows: slice) -> Iterator[tuple[sparse.Compressed, int]]:
        yield compressed(self._array, rows), rows.start

    def block(self, rows: Rows, columns: slice = ALL) -> "Sparse":
        return Sparse(self._array[rows, columns])

    def sparse_entries(self) -> SparseEntries:
        return SparseEntries.of(self._array)

    def toarray(self, dtype: Any = np.float64) -> Array:
        return self._array.toarray().astype(dtype, copy=False)

    def apply(self, X: Array) -> Array:
        if self.costs.suits_block(len(X)):
            return self._apply_in_panels(X)
        return super().apply(X)

    def normal(self, X: Array, left: Array, Y: Array) -> Array:
        if self._by_rows and self.costs.suits_block(len(X)):
            return self._normal_in_panels(X, left, Y)
        return super().normal(X, left, Y)

    def there_and_back(self, X: Array) -> tuple[Array, Array]:
        if not self._by_rows or self.costs.suits_block(len(X)):
            return super().there_and_back(X)
        X = frozen(np.ascontiguousarray(X))
        Y = np.empty((len(X), self.shape[0]), X.dtype)
        return Y, self._sum(sparse.add_there_and_back, X.shape, X, Y)

    def shifted(self, shift: Array) -> "Sparse":
        if shift.shape[0] > 1:
            return self.T.shifted(shift.T).T
        filled = csc_array(np.ones((self.shape[0], 1))) @ csr_array(shift)
        return Sparse((self._array - filled).asformat(self._array.format))

    def premultiply(self, S: csc_array) -> Array:
        m, d = S.shape[0], self.shape[1]
        out = np.zeros((m, d) if self._by_rows else (d, m), S.dtype)
        mixer = S.tocsr() if self._by_rows else S

        def run(part: slice) -> None:
            if self._by_rows:
                operands = compressed(mixer, part), compressed(self._array)
                sparse_sign.add_sparse_rows(*operands, out[part])
            else:
                operands = compressed(mixer), compressed(self._array, part)
                sparse_sign.add_sparse_columns(*operands, out[part])

        in_parallel(run, len(out), self._entries)
        return out if self._by_rows else out.T

    def gram(self, left: Array, dtype: Any = np.float64) -> Array:
        n, d = self.shape
        if self._by_rows:
            half = self._sum(sparse.add_half_gram, (d, d), frozen(left))
            return upper_triangle(np.add(half, half.T, order="C"))
        gram = np.zeros((d, d), order="F")
        height = n if self._entries < TILE_ENTRIES else n // 4 + 1
        for rows in slices(n, height):
            gram += Sparse(self._array[rows].tocsr()).gram(left[rows])
        return gram

    def precise_adjoint(self, Y: Array) -> Array:
        Y, shape = frozen(np.ascontiguousarray(Y)), (2, Y.shape[1], self.shape[1])

        def scatter(rows: slice) -> Array:
            out = np.zeros(shape)
            twofold.add_sparse_adjoint(
                compressed(self._array, rows), rows.start, Y, out
            )
            return out

        def gather(rows: slice) -> None:
            twofold.sparse_multiply(compressed(self._array, rows), rows.start, Y, out)

        lines, work = self._stored_shape[0], 4 * self._entries
        if self._by_rows:
            parts = in_parallel(scatter, lines, work, self._entries // (8 * shape[2]))
            return reduce(twofold.add, parts)
        out = np.empty(shape)
        in_parallel(gather, lines, work)
        return out
