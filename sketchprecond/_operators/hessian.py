"""Operators that apply A itself."""

from typing import Any

import numpy as np

from .._matrices import Matrix, Normalised, as_matrix
from .._matrices.convert import weighted
from .._matrices.linear_operator import RowOperator, SymmetricOperator
from .._matrices.products import fit
from .._persistence import Persistent
from .._systems import Penalty
from .._types import Array
from .._validation import check_flag, check_number, check_weights


def oriented(A: Any, weights: Any, dual: bool) -> Matrix:
    """Return the weighted A, or its transpose: the matrix whose rows get sketched."""
    matrix = as_matrix(A)
    if weights is not None:
        matrix = weighted(matrix, check_weights(weights, matrix.shape[0]))
    return matrix.T if check_flag(dual, "dual") else matrix


class _OfProblem(Persistent, RowOperator):
    """An operator that keeps a reference to A."""

    def __init__(
        self, A: Any, nu: float, *, weights: Any = None, dual: bool = False
    ) -> None:
        self._nu = check_number(nu, "nu")
        self._matrix = oriented(A, weights, dual)
        Normalised.of(self._matrix)  # raises on NaN
        self._arguments = {"A": A, "nu": self._nu, "weights": weights, "dual": dual}
        RowOperator.__init__(self, self._matrix.dtype, self._operator_shape())

    def _operator_shape(self) -> tuple[int, int]:
        raise NotImplementedError

    def _state(self) -> dict[str, Any]:
        return self._arguments

    def _restore(self, state: dict[str, Any]) -> None:
        _OfProblem.__init__(self, **state)


class RidgeHessian(_OfProblem, SymmetricOperator):
    """The Hessian H = AᵀA + ν²I as a `LinearOperator`, never formed.

    A product reads a C-ordered or CSR matrix once, not twice.

    Parameters
    ----------
    A : array_like, sparse array, operator or Dask array
        The n by d matrix. The operator refers to it and does not copy it.
    nu : float
        The regularisation ν, finite and not negative.
    weights : array_like of shape (n,), optional
        Row weights w: A stands for diag(√w) A.
    dual : bool, optional
        Represent the n by n matrix AAᵀ + ν²I instead.

    See Also
    --------
    SketchedHessianInverse : A preconditioner for this operator.

    Examples
    --------
    >>> from sketchprecond import RidgeHessian
    >>> RidgeHessian([[1, 0], [0, 2], [0, 0]], nu=1) @ [1, 1]
    array([2., 5.])
    """

    def _operator_shape(self) -> tuple[int, int]:
        d = self._matrix.shape[1]
        return d, d

    def _forward(self, X: Array) -> Array:
        return Penalty.of(self._nu).add_product(
            X, np.ascontiguousarray(fit(self._matrix, X).gradient)
        )


class AugmentedMatrix(_OfProblem):
    """The matrix Ā = [A; νI] as a `LinearOperator`, never formed.

    ĀᵀĀ is the `RidgeHessian`, so least squares with Ā and [b; 0] is the ridge
    problem. Use it with `scipy.sparse.linalg.lsqr` and `lsmr`.

    Parameters
    ----------
    A : array_like, sparse array, operator or Dask array
        The n by d matrix. The operator refers to it and does not copy it.
    nu : float
        The regularisation ν, finite and not negative.
    weights : array_like of shape (n,), optional
        Row weights w: A stands for diag(√w) A.
    dual : bool, optional
        Represent [Aᵀ; νI] instead.

    Examples
    --------
    >>> from sketchprecond import AugmentedMatrix
    >>> AugmentedMatrix([[1, 2]], nu=3) @ [1, 1]
    array([3., 3., 3.])
    """

    def _operator_shape(self) -> tuple[int, int]:
        n, d = self._matrix.shape
        return n + d, d

    def _forward(self, X: Array) -> Array:
        return np.hstack([self._matrix.apply(X), self._nu * X])

    def _backward(self, Y: Array) -> Array:
        n = self._matrix.shape[0]
        return self._matrix.apply_adjoint(Y[:, :n]) + self._nu * Y[:, n:]
