"""A change of variables that turns a general penalty into the plain one.

LᵀL may be singular, so it is shifted: LᵀL + Δ = WᵀW. Then
RᵀR + ν²(LᵀL + Δ) = Wᵀ((RW⁻¹)ᵀRW⁻¹ + ν²I)W, which is factored as for L = I.
"""

import numpy as np
import scipy.sparse as sp

from .._guarantees import NORM_MARGIN, SHIFT_BY_DATA, SHIFT_BY_PENALTY
from .._matrices import Matrix
from .._matrices.products import gram
from .._matrices.sparse import Sparse
from .._matrices.views import Scaled
from .._systems import Penalty
from .._types import Array
from .cholesky import Pattern
from .factorizations import Factorization, amplification


def _sparse_gram(L: Matrix) -> sp.csr_array:
    if isinstance(L, Scaled):  # by a power of two
        return L._rows[0] ** 2 * _sparse_gram(L._base)
    if L.is_sparse and L.is_local:
        rows = L if isinstance(L, Sparse) else L.block(slice(None))
        assert isinstance(rows, Sparse)
        entries = rows._array.astype(np.float64, copy=False)
        return sp.csr_array(entries.T @ entries)
    upper = gram(L)
    return sp.csr_array(upper + np.triu(upper, 1).T)


class Whitening:
    """W, as a sparse Cholesky factor, for a matrix with these squared column norms."""

    def __init__(self, penalty: Penalty, squares: Array) -> None:
        assert penalty.L is not None
        K = _sparse_gram(penalty.L.matrix)
        by_data = SHIFT_BY_DATA * np.where(squares > 0, squares, squares.max() or 1.0)
        self._alpha, diagonal = penalty.alpha, K.diagonal()
        # A column whose own penalty is all that it has needs no help from the data.
        is_alone = (np.diff(K.indptr) == 1) & (diagonal > 0)
        self._shift = np.maximum(
            ~is_alone * by_data / self._alpha, SHIFT_BY_PENALTY * diagonal
        )
        pattern = Pattern.of(K, penalty.L.matrix.parts)
        assert pattern is not None
        while not (
            factor := pattern.factor(K + sp.diags_array(self._shift, format="csr"))
        ):
            self._shift *= 100  # rounding has made a pivot negative
        #: W⁻ᵀ is its `root_adjoint`, and W⁻¹ its `root`.
        self.factor = factor

    def share_of_shift(self, factorization: Factorization) -> float:
        """Bound the share of any vᵀH_S v that is due to the shift, by its trace."""
        return (
            NORM_MARGIN
            * amplification(factorization, np.sqrt(self._alpha * self._shift))
        ) ** 2


class Whitened(Factorization):
    """A factorization in the whitened variables, applied in the original ones."""

    def __init__(self, inner: Factorization, whitening: Whitening) -> None:
        self._inner, self._whitening = inner, whitening
        share = whitening.share_of_shift(self)
        # Where the shift holds up a direction, it says nothing about H there.
        self.slack = inner.slack / (1 - share) if share < 0.9 else np.inf

    def log_determinant(self) -> float:
        return self._inner.log_determinant() + self._whitening.factor.log_determinant()

    def root(self, X: Array) -> Array:
        return self._whitening.factor.root(self._inner.root(X))

    def root_adjoint(self, G: Array) -> Array:
        return self._inner.root_adjoint(self._whitening.factor.root_adjoint(G))

    def solve(self, G: Array) -> Array:
        return self._whitening.factor.root(
            self._inner.solve(self._whitening.factor.root_adjoint(G))
        )
