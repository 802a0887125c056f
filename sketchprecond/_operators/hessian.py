"""Operators that apply A itself."""

from typing import Any

import numpy as np

from .._matrices import Normalised
from .._matrices.linear_operator import RowOperator, SymmetricOperator, operator_type
from .._persistence import Persistent
from .._preconditioners.lanczos import hessian_product
from .._types import Array
from .._validation import check_number, snapshot
from .frame import Frame, oriented


class _OfProblem(Persistent, RowOperator):
    """An operator that keeps a reference to A."""

    def __init__(
        self,
        A: Any,
        nu: float,
        *,
        weights: Any = None,
        L: Any = None,
        dual: bool = False,
    ) -> None:
        nu, weights, L = check_number(nu, "nu"), snapshot(weights), snapshot(L)
        self._matrix, regulariser = oriented(A, weights, L, dual)
        self._L, self._penalty = regulariser.R, regulariser.penalty(np.array([nu]), 0)
        scaled = Normalised.of(self._matrix, regulariser.floor(nu))  # raises on NaN
        self._frame = Frame(scaled, nu, bool(dual), regulariser)
        self._nu = float(np.ldexp(nu, self._L.exponent)) if self._L else nu
        self._arguments = {"A": A, "nu": nu, "weights": weights, "L": L, "dual": dual}
        rows, columns = (size // self._matrix.parts for size in self._operator_shape())
        RowOperator.__init__(self, operator_type(self._matrix), (rows, columns))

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
        The n by d matrix, real or complex. It is referred to, and not copied.
    nu : float
        The regularisation ν, finite and not negative.
    weights : array_like of shape (n,), optional
        Row weights w: A stands for diag(√w) A.
    L : array_like, sparse array or operator, optional
        The penalty is ν²‖Lx‖²: d scales that are not negative, or a p by d matrix.
        The dual takes positive scales alone, and then A stands for AL⁻¹.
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
        return hessian_product(self._matrix, self._penalty)(X)


class AugmentedMatrix(_OfProblem):
    """The matrix Ā = [A; νI] as a `LinearOperator`, never formed.

    ĀᵀĀ is the `RidgeHessian`, so least squares with Ā and [b; 0] is the ridge
    problem. Use it with `scipy.sparse.linalg.lsqr` and `lsmr`.

    Parameters
    ----------
    A : array_like, sparse array, operator or Dask array
        The n by d matrix, real or complex. It is referred to, and not copied.
    nu : float
        The regularisation ν, finite and not negative.
    weights : array_like of shape (n,), optional
        Row weights w: A stands for diag(√w) A.
    L : array_like, sparse array or operator, optional
        The penalty is ν²‖Lx‖²: d scales that are not negative, or a p by d matrix.
        The dual takes positive scales alone, and then A stands for AL⁻¹.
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
        return n + (self._L.matrix.shape[0] if self._L else d), d

    def _forward(self, X: Array) -> Array:
        lower = self._L.matrix.apply(X) if self._L else X
        return np.hstack([self._matrix.apply(X), self._nu * lower])

    def _backward(self, Y: Array) -> Array:
        n = self._matrix.shape[0]
        lower = self._L.matrix.apply_adjoint(Y[:, n:]) if self._L else Y[:, n:]
        return self._matrix.apply_adjoint(Y[:, :n]) + self._nu * lower
