"""A change of variables that turns a general penalty into the plain one.

LᵀL may be singular, so it is shifted: LᵀL + Δ = WᵀW. Then
RᵀR + ν²(LᵀL + Δ) = Wᵀ((RW⁻¹)ᵀRW⁻¹ + ν²I)W, which is factored as for L = I.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .._guarantees import NORM_MARGIN, SHIFT_BY_DATA, SHIFT_BY_PENALTY
from .._kernels import triangular
from .._matrices import Matrix
from .._matrices.products import gram
from .._matrices.sparse import Sparse, compressed
from .._matrices.views import Scaled
from .._systems import Penalty
from .._types import Array
from .factorizations import Factorization, amplification


def _sparse_gram(L: Matrix) -> sp.csc_array:
    if isinstance(L, Scaled):  # by a power of two
        return L._rows[0] ** 2 * _sparse_gram(L._base)
    if L.is_sparse and L.is_local:
        rows = L if isinstance(L, Sparse) else L.block(slice(None))
        assert isinstance(rows, Sparse)
        entries = rows._array.astype(np.float64, copy=False)
        return sp.csc_array(entries.T @ entries)
    upper = gram(L)
    return sp.csc_array(upper + np.triu(upper, 1).T)


def _lu(K: sp.csc_array, is_ordered: bool = False) -> Any:
    """Factor a positive definite matrix as LDLᵀ, with U = DLᵀ."""
    ordering = "NATURAL" if is_ordered else "MMD_AT_PLUS_A"
    return splu(
        sp.csc_array(K), ordering, diag_pivot_thresh=0, options={"SymmetricMode": True}
    )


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
        shifted = sp.csc_array(K + sp.diags_array(self._shift))
        order: Array = np.arange(len(diagonal))
        if penalty.L.matrix.is_complex:  # W is complex-linear if pairs stay together
            pairs = abs(shifted[::2, ::2]) + abs(shifted[::2, 1::2])
            pairs += sp.diags_array(pairs.sum(axis=1))
            order = (2 * np.argsort(_lu(pairs).perm_c)[:, None] + [0, 1]).ravel()
        lu = _lu(shifted[order][:, order], is_ordered=penalty.L.matrix.is_complex)
        W = sp.csr_array(sp.diags_array(np.abs(lu.U.diagonal()) ** -0.5) @ lu.U)
        W.sort_indices()
        self.log_determinant = 2 * float(np.log(np.abs(W.diagonal())).sum())
        self._W, self._places = compressed(W), lu.perm_c[np.argsort(order)]

    def whiten(self, G: Array) -> Array:
        """Return W⁻ᵀg for each row g."""
        out = np.empty(G.shape)
        out[:, self._places] = G
        triangular.forward_substitute(self._W, out)
        return out

    def restore(self, U: Array) -> Array:
        """Return W⁻¹u for each row u."""
        out = np.array(U, np.float64, order="C")
        triangular.back_substitute(self._W, out)
        return out[:, self._places]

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
        return self._inner.log_determinant() + self._whitening.log_determinant

    def root(self, X: Array) -> Array:
        return self._whitening.restore(self._inner.root(X))

    def root_adjoint(self, G: Array) -> Array:
        return self._inner.root_adjoint(self._whitening.whiten(G))

    def solve(self, G: Array) -> Array:
        return self._whitening.restore(self._inner.solve(self._whitening.whiten(G)))
