"""A positive semi-definite H, as the Gram matrix of an F that nobody has."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._kernels.blas import upper_triangle
from .._types import Array
from .base import Matrix
from .costs import Costs
from .rows import row_dots


class UnknownRoot(Matrix):
    """A square F with FᵀF = H. It has no rows to sketch, and does what H alone can."""

    has_rows = False

    def __init__(self, H: Matrix, diagonal: Array) -> None:
        self.hessian, self._diagonal = H, diagonal
        self.shape, self.dtype, self.epsilon = H.shape, H.dtype, H.epsilon
        self.has_entries, self.is_sparse = H.has_entries, H.is_sparse
        self.is_local, self.is_complex = H.is_local, H.is_complex
        self.is_complex_linear, self.grids = H.is_complex_linear, H.grids

    @property
    def T(self) -> Matrix:
        return self  # F may be taken to be symmetric

    @cached_property
    def costs(self) -> Costs:
        costs = self.hessian.costs
        forming = costs.read * (1 if self.has_entries else self.shape[0])
        return replace(
            costs, normal=costs.read, vector=costs.vector / 2, gram=forming, pairs=0
        )

    def apply(self, X: Array) -> Array:
        raise NotImplementedError("Only the Gram matrix is known.")

    def toarray(self, dtype: Any = np.float64) -> Array:
        raise NotImplementedError("Only the Gram matrix is known.")

    def additions(self, vectors: int) -> float:
        return self.hessian.additions(vectors)

    def squared_norms(self, left: Array) -> Array:
        return self._diagonal * left[0] ** 2

    def gram_product(self, X: Array) -> tuple[Array, Array]:
        return (product := self.hessian.apply(X)), row_dots(X, product)

    def gram(self, left: Array, dtype: Any = np.float64) -> Array:
        # A read-only array is a view of the user's own, which may change.
        entries = self.hessian.toarray(dtype)
        entries = entries.T if entries.flags.f_contiguous else entries
        return upper_triangle(np.require(entries, requirements=["C", "W"]))
