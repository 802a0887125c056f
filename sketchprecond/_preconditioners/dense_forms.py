"""Dense arrays that stand for the Gram matrix G, and can be factored for any ν.

A `Root` is an array R with RᵀR ≈ G, such as the sketch SA. A `Gram` is G itself. Each
chooses the cheapest `Factorization` that is stable at the given ν. The file also has
the effective dimension of a spectrum, and the `Whitening` of a general penalty.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigvalsh, qr, svd, svdvals

from .._backend.blas import matmul, upper_gram
from .._backend.matrices.base import Matrix
from .._backend.matrices.dense import Dense
from .._backend.matrices.normalised import RankRule, dominant_columns
from .._backend.matrices.products import gram, squared_norms, stacked_r
from .._backend.memory import require_memory, total_memory
from .._backend.vectors import rough_norm
from .._guarantees import (
    EPS,
    GRAM_LIMIT,
    NORM_MARGIN,
    QR_LIMIT,
    SHIFT_BY_DATA,
    SHIFT_BY_PENALTY,
    SVD_LIMIT,
)
from .._plan.tuning import MAX_SEPARATE_NUS, ROUGH_LIMIT, SERIAL_FACTOR
from .._problem.penalty import Penalty
from .._types import Array
from .factorizations import (
    Factorization,
    Nested,
    Separate,
    Spectral,
    Subspace,
    Triangular,
    Woodbury,
    amplification,
    cholesky,
    eigenpairs,
    resolves,
    sound_cholesky,
    sound_spectrum,
)
from .rank import Split, Unresolved, factor_stiff, factor_unregularised
from .sparse_cholesky.supernodal import Pattern


def plain_dimension(eigenvalues: Array, shift: Array | float) -> Array:
    """Return the effective dimension d(λ) = Σ σ²/(σ² + λ) for each λ in `shift`.

    The σ² are the `eigenvalues` of a Gram matrix.
    """
    positive = eigenvalues[eigenvalues > 0]
    return np.sum(positive / (positive + np.expand_dims(shift, -1)), axis=-1)


def sketched_dimension(eigenvalues: Array, m: int, alpha: float) -> float:
    """Estimate the effective dimension d(ν²) of A from a sketch of m rows.

    `eigenvalues` are those of the sketch's Gram matrix, and `alpha` is ν². Sketching
    acts like extra regularisation: the sketch's own dimension d at μ is that of A at λ
    = μ / (1 - d/m). If no μ gives λ = ν², return m, which is then a lower bound.
    """

    def excess(share: float) -> float:
        return float(plain_dimension(eigenvalues, alpha * (1 - share))) / m - share

    if excess(0.0) <= 0:
        return 0.0
    from scipy.optimize import brentq  # slow to import, and no solve needs it

    almost_all = 1 - 1e-9
    if excess(almost_all) >= 0:
        return float(m)
    return m * float(brentq(excess, 0.0, almost_all, xtol=1e-14))


@dataclass(frozen=True, eq=False)
class DenseForm(ABC):
    """An array that stands for the Gram matrix G, exactly or approximately."""

    #: Names the subclass in pickles.
    name: ClassVar[str]

    array: Array
    rank_rule: RankRule
    #: Whether the array gives G exactly. Its factor must then be accurate enough to
    #: certify.
    is_exact: bool = False

    @abstractmethod
    def _factor(self, penalty: Penalty) -> Factorization | None:
        """Factor for one ν, or return None if rounding would spoil the factor."""

    @abstractmethod
    def _factor_all(self, penalty: Penalty) -> Factorization | None:
        """Factor for many ν at once, or return None if rounding would spoil that."""

    @abstractmethod
    def sure_factor(self, penalty: Penalty) -> tuple["DenseForm", Factorization]:
        """Factor in float64, by a method that cannot fail.

        Return the form that was factored, which may be a new one, and its factor.
        """

    @abstractmethod
    def eigenvalues(self, penalty: Penalty) -> Array:
        """Return the eigenvalues relative to LᵀL, accurate to far below ν²."""

    def factor(self, penalty: Penalty) -> Factorization | None:
        """Factor for some distinct ν, or return None if rounding would spoil that."""
        if len(penalty) == 1:
            return self._factor(penalty)
        if len(penalty) > MAX_SEPARATE_NUS:
            return self._factor_all(penalty)
        each = {nu: self._factor(penalty[[i]]) for i, nu in enumerate(penalty.nus)}
        found = {nu: one for nu, one in each.items() if one is not None}
        return Separate(found) if len(found) == len(each) else None

    def rescaled(self, scales: Array) -> Self | None:
        """Return the form for F with its columns times `scales`, if that is safe."""
        if (scales == 1).all():
            return self
        array = self._rescaled(scales).astype(self.array.dtype, copy=False)
        return replace(self, array=array)

    def _rescaled(self, scales: Array) -> Array:
        return self.array * scales


def _sparse_gram(L: Matrix) -> sp.csr_array:
    if L.is_sparse and L.is_local:
        entries = L.sparse_entries().scaled_rows()
        return sp.csr_array(entries.T @ entries)
    upper = gram(L)
    return sp.csr_array(upper + np.triu(upper, 1).T)


class Whitening:
    """A change of variables that turns a general penalty ν²LᵀL into ν²I.

    LᵀL may be singular, so a small diagonal Δ is added, and the sum is factored: LᵀL +
    Δ = WᵀW. Then RᵀR + ν²(LᵀL + Δ) = Wᵀ((RW⁻¹)ᵀRW⁻¹ + ν²I)W, whose middle is factored
    as for L = I. `squares` are the squared column norms of R.
    """

    def __init__(self, penalty: Penalty, squares: Array) -> None:
        assert penalty.L is not None
        K = _sparse_gram(penalty.L.matrix)
        by_data = SHIFT_BY_DATA * np.where(squares > 0, squares, squares.max() or 1.0)
        diagonal = K.diagonal()
        # An unknown that is penalised, and coupled to no other, needs no shift on the
        # scale of the data.
        is_alone = (np.diff(K.indptr) == 1) & (diagonal > 0)
        shift = np.maximum(
            ~is_alone * by_data / penalty.alpha, SHIFT_BY_PENALTY * diagonal
        )
        pattern = Pattern.of(K, penalty.L.matrix.parts)
        assert pattern is not None
        while not (factor := pattern.factor(K + sp.diags_array(shift, format="csr"))):
            shift *= 100  # rounding has made a pivot negative
        #: The factor of LᵀL + Δ. Its `root` applies W⁻¹, and its `root_adjoint` W⁻ᵀ.
        self.factor = factor
        #: The root of ν²Δ.
        self.root_of_shift = np.sqrt(penalty.alpha * shift)


class Whitened(Nested):
    """A factorization in the whitened variables, applied in the original ones."""

    def __init__(self, inner: Factorization, whitening: Whitening) -> None:
        super().__init__(whitening.factor, inner)
        # This trace bounds the share of any vᵀH_S v that is due to the shift.
        share = (NORM_MARGIN * amplification(self, whitening.root_of_shift)) ** 2
        # In a direction that the shift dominates, H_S says nothing about H.
        self.slack = inner.slack / (1 - share) if share < 0.9 else np.inf


class Root(DenseForm):
    """An m by d array R with RᵀR ≈ G: a sketch SF, or the triangle of a QR of F."""

    name = "root"

    def _small_gram(self) -> Array:
        """Return the upper triangle of RRᵀ or RᵀR, whichever is smaller."""
        m, d = self.array.shape
        tall = self.array.T if m < d else self.array
        if min(m, d) > SERIAL_FACTOR:
            return upper_gram(tall)
        return gram(Dense(tall), tall.dtype)

    def _widened(self) -> "Root":
        return replace(self, array=self.array.astype(np.float64, copy=False))

    @cached_property
    def _norm(self) -> float:
        return rough_norm(self.array)

    def _suits_gram(self, nu: float) -> bool:
        """Say whether RRᵀ keeps enough digits to precondition, if not to certify."""
        # The norm of a sketch is only about that of A.
        return nu > min(GRAM_LIMIT[self.array.dtype], ROUGH_LIMIT / 1.5) * self._norm

    def sure_factor(self, penalty: Penalty) -> tuple[DenseForm, Factorization]:
        factorization = self._widened().factor(penalty)
        assert factorization is not None
        return self, factorization

    def _factor(self, penalty: Penalty) -> Factorization:
        """Factor for one ν, by the cheapest method that is stable there.

        That is Cholesky of RᵀR for a tall R, and the Woodbury solve for a wide one. As
        ν nears the rounding errors, an SVD and then a QR factorization take over.
        """
        R, nu = self.array, penalty.nu
        m, d = R.shape
        require_memory(
            R.nbytes + R.itemsize * min(m, d) ** 2,
            f"Factoring a sketch of shape {R.shape}",
        )
        if m >= d:
            if triangular := sound_cholesky(
                self._small_gram(), penalty, self.rank_rule
            ):
                return triangular
        elif penalty.L is not None:
            whitened, whitening = self._whitened(penalty)
            # Woodbury's formula would square the huge singular values of the shift.
            # Only the root by singular vectors is unique, and so complex-linear.
            is_complex = penalty.L.matrix.is_complex
            factor = whitened.by_singular_vectors if is_complex else whitened._by_span
            factorization = Whitened(factor(Penalty(penalty.nus)), whitening)
            # An exact factor must certify. If this one does not, use QR if that fits.
            if np.isfinite(factorization.slack) or not (
                self.is_exact and 32.0 * d * d < total_memory()
            ):
                return factorization
        elif (
            self._suits_gram(nu)
            and (inner := cholesky(self._small_gram(), penalty)) is not None
        ):
            # The paper's case: with m < d, only an m by m matrix is factored.
            woodbury = Woodbury(Dense(R), inner, penalty)
            if nu <= GRAM_LIMIT[R.dtype] * self._norm:
                woodbury.slack = np.inf
            return woodbury
        if R.dtype != np.float64:
            return self._widened()._factor(penalty)
        if m < d and penalty.floor > SVD_LIMIT * self._norm:
            return self.by_singular_vectors(penalty)
        if m < d and penalty.floor and self.is_exact:
            is_large = dominant_columns(squared_norms(Dense(R)), nu)
            if 2 * (m + is_large.sum()) < d:
                return self._by_split(is_large, penalty)
        return self.by_qr(penalty)

    def _factor_all(self, penalty: Penalty) -> Spectral:
        root = self._widened()
        R = root.array
        if len(R) >= R.shape[1]:
            return sound_spectrum(
                root._small_gram(), penalty
            ) or root.by_singular_vectors(penalty)
        squares, vectors = eigenpairs(root._small_gram())
        if resolves(squares, penalty):
            return Spectral(matmul(vectors.T, R), squares, penalty)
        return root.by_singular_vectors(penalty)

    def by_singular_vectors(self, penalty: Penalty) -> Spectral:
        """Factor by the SVD, for the plain penalty."""
        _, values, vectors = svd(self.array, full_matrices=False, check_finite=False)
        return Spectral(values[:, None] * vectors, values**2, penalty)

    def _by_span(self, penalty: Penalty) -> Subspace:
        """Factor a wide R by two QR factorizations, for one plain penalty."""
        Q, T = qr(self.array.T, mode="economic", check_finite=False)
        inner = Triangular(stacked_r(T.T, penalty.root(len(T))))
        return Subspace(Q.T, inner, penalty.nu)

    def _by_split(self, is_large: Array, penalty: Penalty) -> Split:
        """Factor a wide R as stably as `by_qr`, with no d by d array.

        `is_large` marks the columns that dwarf ν. See `Split`.
        """

        def factor(reduced: Array, rule: RankRule) -> Factorization:
            return Root(reduced, rule).by_qr(penalty)

        return Split.of(self.array, is_large, self.rank_rule, penalty.nu, factor)

    def by_qr(self, penalty: Penalty) -> Factorization:
        """Factor by QR, the most stable way, at the numerical rank."""
        (m, d), rule, nu = self.array.shape, self.rank_rule, penalty.nu
        require_memory(
            8.0 * (m + 3 * d) * d, f"At so small a nu, a sketch of shape {(m, d)}"
        )
        R = stacked_r(self.array, penalty.root(d) if nu else np.empty((0, d)))
        # With a positive diagonal R is unique, and so complex-linear if H is.
        R *= np.where(R.diagonal() < 0, -1, 1)[:, None]
        if not penalty.floor:
            found = factor_unregularised(R, rule)
            squares = np.sum(self.array**2, axis=0)
            if found.nullity and np.any((squares > 0) & (penalty.diagonal() > squares)):
                return factor_stiff(self.array, penalty.root(d), rule) or found
            return found
        triangular, norms = Triangular(R), np.linalg.norm(R, axis=0)
        if EPS * amplification(triangular, norms) > QR_LIMIT:
            return Unresolved(R, rule, nu)
        return triangular

    def _whitened(self, penalty: Penalty) -> tuple["Root", Whitening]:
        whitening = Whitening(penalty, squared_norms(Dense(self.array)))
        whitened = whitening.factor.root_adjoint(self.array)
        return replace(self, array=whitened), whitening

    def eigenvalues(self, penalty: Penalty) -> Array:
        if penalty.L is not None:
            # A Gram matrix would square the huge singular values of the shift.
            return self._whitened(penalty)[0]._squared_singular_values()
        if self._suits_gram(penalty.nu):
            squares = eigvalsh(self._small_gram(), lower=False, check_finite=False)
            return squares.clip(0).astype(np.float64)
        return self._squared_singular_values()

    def _squared_singular_values(self) -> Array:
        R = self._widened().array  # LAPACK is faster on the tall side
        return svdvals(R.T if len(R) < R.shape[1] else R, check_finite=False) ** 2


class Gram(DenseForm):
    """The upper triangle of G itself."""

    name = "gram"

    def _factor(self, penalty: Penalty) -> Factorization | None:
        return sound_cholesky(self.array.copy(order="F"), penalty, self.rank_rule)

    def _factor_all(self, penalty: Penalty) -> Factorization | None:
        return sound_spectrum(self.array, penalty)

    def eigenvalues(self, penalty: Penalty) -> Array:
        if penalty.L is not None:
            return self._as_root().eigenvalues(penalty)
        return (
            eigvalsh(self.array, lower=False, check_finite=False)
            .clip(0)
            .astype(np.float64)
        )

    def sure_factor(self, penalty: Penalty) -> tuple[DenseForm, Factorization]:
        double = replace(self, array=self.array.astype(np.float64, copy=False))
        if factorization := double.factor(penalty):
            return double, factorization
        return self._as_root().sure_factor(penalty)

    def rescaled(self, scales: Array) -> Self | None:
        # Scaling must not bring up a column whose products have underflowed.
        dtype = self.array.dtype
        least = float(np.finfo(dtype).tiny) ** 0.5
        is_safe = dtype == np.float64 or self.array.diagonal().min() > least
        return super().rescaled(scales) if is_safe else None

    def _rescaled(self, scales: Array) -> Array:
        scaled = np.multiply(self.array, scales, order="F")
        scaled *= scales[:, None]
        return scaled

    def _as_root(self) -> Root:
        """Return a root, no more accurate than the Gram matrix that it comes from."""
        squares, vectors = eigenpairs(self.array.astype(np.float64, copy=False))
        squares[squares < len(squares) * EPS * squares[-1]] = 0
        return Root(
            np.sqrt(squares)[:, None] * vectors.T, self.rank_rule, self.is_exact
        )
