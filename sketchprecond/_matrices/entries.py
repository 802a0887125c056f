"""The stored entries behind a sparse matrix and its views."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._types import Array


class SparseEntries(NamedTuple):
    """diag(rows) `array` diag(columns), less the outer product of `shift`."""

    array: sp.csr_array
    rows: Array
    columns: Array
    shift: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, array: Any) -> "SparseEntries":
        """Return the entries of a dense or sparse array."""
        n, d = array.shape
        return cls(sp.csr_array(array), np.ones(n), np.ones(d))

    def scaled(self, rows: Array, columns: Array) -> "SparseEntries":
        """Return the entries of diag(rows) A diag(columns)."""
        shift = self.shift and (rows * self.shift[0], columns * self.shift[1])
        return SparseEntries(
            self.array, rows * self.rows, columns * self.columns, shift
        )

    def scaled_rows(self, rows: Any = slice(None)) -> sp.csr_array:
        """Return a copy of some rows, or of all, in float64 and with no shift."""
        part = (self.array if isinstance(rows, slice) else self.array[rows]).astype(
            np.float64
        )
        if (self.rows != 1).any() or (self.columns != 1).any():
            part.data *= self.rows[rows].repeat(np.diff(part.indptr))
            part.data *= self.columns[part.indices]
        return part

    @property
    def mean(self) -> Array | None:
        """If the shift centres the columns, the m by whose mmᵀ it lowers the Gram."""
        if self.shift is None:
            return None
        left, right = self.shift
        squares = float(np.sum(left * left))
        sums = self.columns * (self.array.T @ (self.rows * left))
        is_mean = np.abs(sums - squares * right).max() <= 1e-6 * np.abs(sums).max()
        return squares**0.5 * right if is_mean else None
