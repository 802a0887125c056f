"""Stand-ins for AᵀA, each of which picks a sound factorization for a given ν."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import eigh, eigvalsh, get_lapack_funcs, svd, svdvals

from .._kernels.blas import matmul, upper_gram
from .._matrices import EPS, Dense, Matrix, Normalised, RankRule
from .._matrices.memory import require_memory
from .._matrices.products import gram, gram_root, squared_norms, stacked_r
from .._types import Array
from .factorizations import (
    Factorization,
    Scaling,
    Spectral,
    Triangular,
    Woodbury,
    amplification,
)
from .rank import factor_unregularised

#: A Gram matrix can be factored while ν, or the least singular value, is at least
#: this share of the Frobenius norm. Beyond it Cholesky succeeds and is wrong.
GRAM_LIMIT = {np.dtype(np.float64): 1.5e-6, np.dtype(np.float32): 1.5e-3}
# The same for a singular value decomposition.
_SVD_LIMIT = 1e-13


def is_benign(scaled: Normalised, nu: float) -> bool:
    """Say whether products of A with itself keep the digits that ν needs."""
    return nu > GRAM_LIMIT[np.dtype(np.float64)] * scaled.frobenius_norm


def is_singular(scaled: Normalised, nu: Any) -> Any:
    """Say whether ν, or each of an array, is too small to help: only m ≥ d will do."""
    return nu <= _SVD_LIMIT * scaled.frobenius_norm


class Approximation(ABC):
    """A positive semi-definite d by d matrix, held as one array."""

    name: ClassVar[str]

    def __init__(self, array: Array) -> None:
        self.array = array

    @abstractmethod
    def factor(self, nu: float, rule: RankRule) -> Factorization | None:
        """Factor the matrix plus ν²I, or return None if that cannot be done soundly.

        At ν = 0, `rule` decides the numerical rank.
        """

    @abstractmethod
    def eigenvalues(self, nu: float) -> Array:
        """Return the eigenvalues, if possible with errors that are small beside ν²."""

    def spectrum(self, nu: float) -> Spectral | None:
        """Return a factorization for every ν from `nu` up, if there is a sound one."""
        return None


class Diagonal(Approximation):
    """The diagonal of AᵀA."""

    name = "diagonal"

    def factor(self, nu: float, rule: RankRule) -> Factorization:
        return Scaling(self.array + nu**2)

    def eigenvalues(self, nu: float) -> Array:
        return self.array


class Gram(Approximation):
    """The upper triangle of AᵀA itself."""

    name = "gram"

    def factor(self, nu: float, rule: RankRule) -> Factorization | None:
        return _sound_cholesky(self.array.copy(order="F"), nu, rule)

    def eigenvalues(self, nu: float) -> Array:
        return eigvalsh(self.array, lower=False, check_finite=False).clip(0)

    def spectrum(self, nu: float) -> Spectral | None:
        squares, vectors = _eigenpairs(self.array)
        if not _resolves(squares, nu):
            return None
        return Spectral(np.sqrt(squares)[:, None] * vectors.T, squares, nu)

    def as_root(self) -> "Root":
        """Return a root, no more accurate than the Gram matrix that it comes from."""
        squares, vectors = _eigenpairs(self.array)
        squares[squares < len(squares) * EPS * squares[-1]] = 0
        return Root(np.sqrt(squares)[:, None] * vectors.T)


class Root(Approximation):
    """FᵀF, where F is a sketch SA or the R factor of A."""

    name = "root"

    def _small_gram(self) -> Array:
        """Return the upper triangle of FFᵀ or FᵀF, whichever is smaller."""
        m, d = self.array.shape
        return upper_gram(self.array.T if m < d else self.array)

    def widened(self) -> "Root":
        """Return the same matrix in float64."""
        return Root(self.array.astype(np.float64, copy=False))

    def norm(self) -> float:
        """Return the Frobenius norm of F."""
        return float(np.sqrt(squared_norms(Dense(self.array)).sum()))

    def factor(self, nu: float, rule: RankRule) -> Factorization:
        F = self.array
        m, d = F.shape
        require_memory(
            F.nbytes + F.itemsize * min(m, d) ** 2,
            f"Factoring a sketch of shape {F.shape}",
        )
        if m >= d:
            if cholesky := _sound_cholesky(self._small_gram(), nu, rule):
                return cholesky
        elif nu > GRAM_LIMIT[F.dtype] * self.norm():
            R = _cholesky(self._small_gram(), nu)
            if R is not None:
                return Woodbury(F, R, nu)
        if F.dtype != np.float64:
            return self.widened().factor(nu, rule)
        if m < d and nu > _SVD_LIMIT * self.norm():
            return self._singular_vectors(nu)
        return self._qr(nu, rule)

    def _singular_vectors(self, nu: float) -> Spectral:
        _, values, vectors = svd(self.array, full_matrices=False, check_finite=False)
        return Spectral(values[:, None] * vectors, values**2, nu)

    def _qr(self, nu: float, rule: RankRule) -> Factorization:
        m, d = self.array.shape
        require_memory(
            8.0 * (m + 3 * d) * d, f"At so small a nu, a sketch of shape {(m, d)}"
        )
        if nu == 0:
            return factor_unregularised(stacked_r(self.array, np.empty((0, d))), rule)
        R = stacked_r(self.array, nu * np.eye(d))
        triangular, norms = Triangular(R), np.linalg.norm(R, axis=0)
        if EPS * amplification(triangular, norms) > 0.02:
            # Rounding errors, not ν, hold up the weakest directions.
            triangular.slack = (
                4 * (1 + rule.tolerance * np.linalg.norm(norms) / nu) ** 2
            )
        return triangular

    def eigenvalues(self, nu: float) -> Array:
        if nu > GRAM_LIMIT[self.array.dtype] * self.norm():
            return Gram(self._small_gram()).eigenvalues(nu).astype(np.float64)
        return svdvals(self.widened().array, check_finite=False) ** 2

    def spectrum(self, nu: float) -> Spectral:
        root = self.widened()
        F = root.array
        if len(F) >= F.shape[1]:
            return Gram(root._small_gram()).spectrum(nu) or root._singular_vectors(nu)
        squares, vectors = _eigenpairs(root._small_gram())
        if _resolves(squares, nu):
            return Spectral(matmul(vectors.T, F), squares, nu)
        return root._singular_vectors(nu)


def exact(matrix: Matrix, *, stable: bool = False) -> Approximation:
    """Return AᵀA: as a Gram matrix, which is faster, or else by QR."""
    n, d = matrix.shape
    require_memory(16.0 * min(n, d) * d, f"The exact Hessian of size {d}")
    return Root(gram_root(matrix)) if stable or n < d else Gram(gram(matrix))


def _eigenpairs(upper: Array) -> tuple[Array, Array]:
    squares, vectors = eigh(upper, lower=False, driver="evd", check_finite=False)
    return squares.clip(0), vectors


def _resolves(squares: Array, nu: float) -> bool:
    return bool(squares[0] + nu**2 >= GRAM_LIMIT[squares.dtype] ** 2 * squares.sum())


def _cholesky(upper: Array, nu: float) -> Array | None:
    """Overwrite a Gram matrix with the Cholesky factor of itself plus ν²I."""
    upper[np.diag_indices(len(upper))] += nu**2
    potrf: Any = get_lapack_funcs("potrf", (upper,))
    R, failed = potrf(upper, overwrite_a=True, clean=False)
    return None if failed else R


def _sound_cholesky(upper: Array, nu: float, rule: RankRule) -> Triangular | None:
    norms, limit = np.sqrt(upper.diagonal()), GRAM_LIMIT[upper.dtype]
    R = _cholesky(upper, nu)
    if R is None:
        return None
    if nu == 0:  # Cholesky would also fit the errors that the entries came with
        norms = np.maximum(norms, 10 * rule.errors / limit)
    is_sound = nu > limit * np.linalg.norm(norms)
    if is_sound or limit * amplification(Triangular(R), norms) < 1:
        return Triangular(R)
    return None
