"""SciPy's `LinearOperator`, in terms of this package's convention for vectors."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._types import Array
from .._validation import float_type, in_memory, is_complex, numeric_array
from .base import Matrix


class RowOperator(LinearOperator):
    """An operator whose subclasses map vectors given as float64 rows.

    If its type is complex, real and imaginary parts take turns in those rows.
    """

    def __init__(self, dtype: Any, shape: tuple[int, int]) -> None:
        super().__init__(np.dtype(dtype), shape)

    def _forward(self, X: Array) -> Array:
        raise NotImplementedError

    def _backward(self, Y: Array) -> Array:
        raise NotImplementedError

    def _on_columns(self, function: Callable[[Array], Array], operand: Any) -> Array:
        columns = numeric_array(operand, "The operand")
        rows = np.moveaxis(columns, -2, -1)  # SciPy may add leading batch axes
        dtype = np.result_type(self.dtype, float_type(columns.real.dtype))
        flat = rows.reshape(-1, rows.shape[-1])
        if is_complex(self):
            pairs = function(np.ascontiguousarray(flat, complex).view(float))
            result = (
                np.ascontiguousarray(pairs, float)
                .view(complex)
                .astype(dtype, copy=False)
            )
        else:
            result = function(np.ascontiguousarray(flat.real, float)).astype(
                dtype, copy=False
            )
            if is_complex(flat):
                result = result + 1j * function(
                    np.ascontiguousarray(flat.imag, float)
                ).astype(dtype)
        return np.moveaxis(result.reshape(*rows.shape[:-1], result.shape[1]), -1, -2)

    def dot(self, x: Any) -> Any:
        # SciPy would drop a mask, or trust the indices of a sparse array.
        return super().dot(in_memory(x, "The operand"))

    def matmat(self, X: Any) -> Any:
        return super().matmat(in_memory(X, "The operand"))

    def rmatmat(self, X: Any) -> Any:
        return super().rmatmat(in_memory(X, "The operand"))

    def _matmat(self, X: Any) -> Array:
        return self._on_columns(self._forward, X)

    def _rmatmat(self, X: Any) -> Array:
        return self._on_columns(self._backward, X)

    def _matvec(self, x: Any) -> Array:
        return self._matmat(_as_column(x, self.shape[1]))[..., 0]

    def _rmatvec(self, x: Any) -> Array:
        return self._rmatmat(_as_column(x, self.shape[0]))[..., 0]


class MatrixOperator(RowOperator):
    """A `Matrix`, for SciPy's algebra of operators."""

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(np.float64, matrix.shape)
        self._matrix = matrix

    def _forward(self, X: Array) -> Array:
        return self._matrix.apply(X)

    def _backward(self, Y: Array) -> Array:
        return self._matrix.apply_adjoint(Y)


def _as_column(x: Any, length: int) -> Array:
    x = numeric_array(x, "The operand")
    return x if x.shape == (length, 1) else x[..., None]


class SymmetricOperator(RowOperator):
    """An operator that is its own adjoint."""

    def _backward(self, Y: Array) -> Array:
        return self._forward(Y)

    def _adjoint(self) -> LinearOperator:
        return self

    def _transpose(self) -> LinearOperator:
        return super()._transpose() if is_complex(self) else self


def operator_type(matrix: Matrix) -> np.dtype[Any]:
    """Return the type of the user's own matrix."""
    return np.result_type(matrix.dtype, 1j) if matrix.is_complex else matrix.dtype
