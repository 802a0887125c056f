"""Factorizations of H = FᵀF + ν²I, which apply H⁻¹ and a root P with PPᵀ = H⁻¹.

Here H is whatever matrix is factored. For the paper's H_S, F is the sketch SA. A sketch
with fewer rows than columns gets the `Woodbury` solve, and a taller one gets a
`Triangular` Cholesky factor. `dense_forms.Root` makes that choice, and falls back on a
more stable class if ν is tiny.

The functions at the end compute Cholesky factors and eigenvalues, and check that
rounding has not spoiled them. As everywhere, vectors are rows.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.linalg import eigh

from .._backend.blas import back_substitute, upper_cholesky
from .._backend.matrices.base import Matrix
from .._backend.matrices.dense import Dense
from .._backend.matrices.normalised import RankRule
from .._backend.matrices.products import fixed_probes
from .._backend.threads import with_serial_blas
from .._backend.vectors import row_dots
from .._guarantees import FACTOR_SLACK, GRAM_LIMIT
from .._plan.tuning import SERIAL_FACTOR
from .._problem.penalty import Penalty
from .._types import Array

# LAPACK factors a matrix of this size on one thread anyway.
_UNTHREADED = 48
# Beyond this order, the workspace of the faster syevd overflows a 32-bit integer.
_MAX_DIVIDED = 32766


class Factorization:
    """A factored H. A subclass defines `root`, or at least `solve`."""

    #: Rounding may have made the factored matrix this many times larger than H.
    slack = FACTOR_SLACK
    #: The dimension of the null space, which is left out of a singular H.
    nullity = 0
    #: Whether solves stay in the range of H. If not, they add null vectors to x, and
    #: the solver must remove those.
    keeps_range = True
    #: How many more columns than rows the root P has.
    extra_columns = 0

    def without_null_part(self, X: Array) -> Array:
        """Remove from each row its part in the null space of H."""
        return X

    def in_range(self, G: Array) -> Array:
        """Do `without_null_part` to full precision, as a solve magnifies the rest."""
        return self.without_null_part(G)

    def visible_part(self, G: Array) -> Array:
        """Remove most of each row's null-space part, if a solve would magnify it."""
        return G

    def at(self, penalty: Penalty) -> "Factorization":
        """Return the factorization to use for rows with the ν of this penalty.

        Each of those ν must be one that was factored for.
        """
        return self

    def log_determinant(self) -> float:
        """Return log det H. The factorization must be for a single ν."""
        raise NotImplementedError

    def root(self, X: Array) -> Array:
        """Return P x."""
        raise NotImplementedError

    def root_adjoint(self, G: Array) -> Array:
        """Return Pᵀg. This default is for a symmetric P."""
        return self.root(G)

    def solve(self, G: Array) -> Array:
        """Return H⁻¹g."""
        return self.root(self.root_adjoint(G))

    def inverse_form(self, G: Array) -> Array:
        """Return gᵀH⁻¹g."""
        return row_dots(G, self.solve(G))


class Separate(Factorization):
    """One factorization for each of a few ν. `nus` gives the ν of each row to solve."""

    def __init__(
        self, each: dict[float, Factorization], nus: Array | None = None
    ) -> None:
        self._each, self._nus = each, nus
        self.slack = max((one.slack for one in each.values()), default=1.0)

    def at(self, penalty: Penalty) -> Factorization:
        if len(penalty) == 1:
            return self._each[penalty.nu].at(penalty)
        return Separate(self._each, penalty.nus)

    def solve(self, G: Array) -> Array:
        out = np.empty(G.shape)
        for nu, factorization in self._each.items():
            if np.any(rows := self._nus == nu):
                out[rows] = factorization.solve(G[rows])
        return out


class Scaling(Factorization):
    """A diagonal H: the penalty's diagonal plus `squares`, the diagonal of FᵀF."""

    def __init__(self, squares: Array, penalty: Penalty) -> None:
        self._squares, self._penalty = squares, penalty

    def at(self, penalty: Penalty) -> "Scaling":
        is_same = len(self._penalty) == 1 and penalty.only_nu == self._penalty.nu
        return self if is_same else Scaling(self._squares, penalty)

    @cached_property
    def _inverse(self) -> Array:
        diagonal = self._squares + self._penalty.diagonal()
        return 1 / np.where(diagonal > 0, diagonal, 1.0)

    def log_determinant(self) -> float:
        return -float(np.log(self._inverse).sum())

    @cached_property
    def _root(self) -> Array:
        return np.sqrt(self._inverse)

    def root(self, X: Array) -> Array:
        return X * self._root

    def solve(self, G: Array) -> Array:
        return G * self._inverse


class FixedScaling(Scaling):
    """The diagonal H = diag(`squares`), with no penalty added at any ν."""

    def __init__(self, squares: Array) -> None:
        super().__init__(squares, Penalty.of(0))

    def at(self, penalty: Penalty) -> Scaling:
        return self


class Triangular(Factorization):
    """H = RᵀR for an upper triangular R, from a Cholesky or a QR factorization."""

    def __init__(self, R: Array) -> None:
        self._R = np.asfortranarray(R)

    def log_determinant(self) -> float:
        return 2 * float(np.log(np.abs(self._R.diagonal()), dtype=float).sum())

    def root(self, X: Array) -> Array:
        return back_substitute(self._R, X)

    def root_adjoint(self, G: Array) -> Array:
        return back_substitute(self._R, G, transposed=True)

    def inverse_form(self, G: Array) -> Array:
        half = np.ascontiguousarray(self.root_adjoint(G), np.float64)
        return row_dots(half, half)


class Woodbury(Factorization):
    """The Woodbury solve with H = FᵀF + ν²I, for an m by d matrix F with m < d.

    With the sketch SA as F, this is how the paper applies H_S⁻¹:

        H⁻¹g = (g - Fᵀw) / ν²,  where  (FFᵀ + ν²I) w = Fg.

    Only the m by m matrix FFᵀ + ν²I = RᵀR is factored, and the caller passes its
    Cholesky factor R. That takes O(m²d) operations once, and each solve takes O(md).
    See Hager, "Updating the Inverse of a Matrix", 1989.
    """

    def __init__(self, F: Matrix, R: Array, penalty: Penalty) -> None:
        self._F, self._R, self._nu, self._alpha = F, R, penalty.nu, penalty.alpha

    def solve(self, G: Array) -> Array:
        W = self._small_solve(G, self._R, self._R)
        return (G - self._F.apply_adjoint(W)) / self._alpha

    def _small_solve(self, G: Array, first: Array, second: Array) -> Array:
        """Solve the m by m system (firstᵀ second) w = Fg, for two upper triangles."""
        images = self._F.apply(G.astype(self._R.dtype, copy=False))
        return back_substitute(second, back_substitute(first, images, transposed=True))

    def inverse_form(self, G: Array) -> Array:
        # gᵀH⁻¹g is the minimum of ‖g - Fᵀw‖²/ν² + ‖w‖² over w. In that form nothing
        # cancels, and an error in w enters only squared.
        W = self._small_solve(G, self._R, self._R)
        residuals = G - self._F.apply_adjoint(W)
        return row_dots(residuals, residuals) / self._alpha + row_dots(W, W)

    @cached_property
    def _shifted(self) -> Array:
        """R + νI, which gives the root P = (I - FᵀR⁻¹(R + νI)⁻ᵀF) / ν."""
        return self._R + self._nu * np.eye(len(self._R), dtype=self._R.dtype, order="F")

    def root(self, X: Array) -> Array:
        W = self._small_solve(X, self._shifted, self._R)
        return (X - self._F.apply_adjoint(W)) / self._nu

    def root_adjoint(self, G: Array) -> Array:
        W = self._small_solve(G, self._R, self._shifted)
        return (G - self._F.apply_adjoint(W)) / self._nu

    def log_determinant(self) -> float:
        m, d = self._F.shape
        return Triangular(self._R).log_determinant() + (d - m) * np.log(self._alpha)


class Spectral(Factorization):
    """H = WᵀW + ν²I, where the rows of W are orthogonal with squared norms `squares`.

    One decomposition serves every ν. A solve applies the symmetric root P twice, so its
    cancellation error is about ε‖W‖/ν. Woodbury's formula would square ‖W‖/ν.
    """

    def __init__(self, W: Array, squares: Array, penalty: Penalty) -> None:
        self._W, self._squares, self._penalty = W, squares, penalty

    def log_determinant(self) -> float:
        squares = np.pad(self._squares, (0, self._W.shape[1] - len(self._squares)))
        return float(np.log(squares + self._penalty.alpha).sum())

    def at(self, penalty: Penalty) -> "Spectral":
        return Spectral(self._W, self._squares, penalty)

    def root(self, X: Array) -> Array:
        W, nus = Dense(self._W), self._penalty.nus[:, None]
        norms = np.sqrt(self._squares + self._penalty.alphas[:, None])
        return (X - W.apply_adjoint(W.apply(X) / (norms * (norms + nus)))) / nus


class Subspace(Factorization):
    """H equals `inner` on the span of the orthonormal rows Q, and ν²I outside it.

    This is as stable as `Spectral` and needs no SVD, but serves only one ν.
    """

    def __init__(self, Q: Array, inner: Triangular, nu: float) -> None:
        self._Q, self._inner, self._nu = Dense(Q), inner, nu

    def log_determinant(self) -> float:
        m, d = self._Q.shape
        return self._inner.log_determinant() + 2 * (d - m) * np.log(self._nu)

    def _applied(self, within: Callable[[Array], Array], X: Array) -> Array:
        inside = self._Q.apply(X)
        change = within(inside) - inside / self._nu
        return X / self._nu + self._Q.apply_adjoint(change)

    def root(self, X: Array) -> Array:
        return self._applied(self._inner.root, X)

    def root_adjoint(self, G: Array) -> Array:
        return self._applied(self._inner.root_adjoint, G)


class Nested(Factorization):
    """Two factorizations in turn, with the root P = P_outer P_inner.

    `inner` factors P_outerᵀ H P_outer, which is H as preconditioned by `outer`.
    """

    def __init__(self, outer: Factorization, inner: Factorization) -> None:
        self._outer, self._inner = outer, inner
        self.extra_columns = outer.extra_columns + inner.extra_columns

    def log_determinant(self) -> float:
        return self._outer.log_determinant() + self._inner.log_determinant()

    def root(self, X: Array) -> Array:
        return self._outer.root(self._inner.root(X))

    def root_adjoint(self, G: Array) -> Array:
        return self._inner.root_adjoint(self._outer.root_adjoint(G))

    def solve(self, G: Array) -> Array:
        return self._outer.root(self._inner.solve(self._outer.root_adjoint(G)))


class Truncated(Factorization):
    """The pseudo-inverse of a singular H. `rows` are the nonzero rows of Pᵀ.

    `basis` has orthonormal rows. They span the null space of H, or with `spans_range`
    its range.
    """

    def __init__(
        self, rows: Array, basis: Array, dropped: Array, *, spans_range: bool = False
    ) -> None:
        self.rows, self.basis, self._spans_range = rows, basis, spans_range
        self.nullity = rows.shape[1] - len(rows)
        #: Null vectors as first found, before they were cleaned of rounding errors.
        self.dropped = dropped

    def log_determinant(self) -> float:
        return -np.inf if self.nullity else -2 * float(np.linalg.slogdet(self.rows)[1])

    def without_null_part(self, X: Array) -> Array:
        inside = (X @ self.basis.T) @ self.basis
        return inside if self._spans_range else X - inside

    def root(self, X: Array) -> Array:
        return X[:, : len(self.rows)] @ self.rows

    def root_adjoint(self, G: Array) -> Array:
        return np.pad(G @ self.rows.T, ((0, 0), (0, self.nullity)))


def amplification(factorization: Factorization, scales: Array) -> float:
    """Estimate the Frobenius norm of diag(scales) P.

    With column norms as scales, it is the condition number that matters for
    rounding: that of the matrix with equilibrated columns.
    """
    probes = fixed_probes(len(scales))
    with np.errstate(all="ignore"):
        images = factorization.root_adjoint(probes * scales).astype(np.float64)
        size = np.sqrt(np.sum(images**2) / len(probes))
    return float(size) if np.isfinite(size) else np.inf


def eigenpairs(upper: Array, *, is_gram: bool = True) -> tuple[Array, Array]:
    """Return the eigenvalues, in increasing order, and the eigenvectors as columns."""
    driver = "evd" if len(upper) <= _MAX_DIVIDED else "evr"
    squares, vectors = eigh(upper, lower=False, driver=driver, check_finite=False)
    return squares.clip(0) if is_gram else squares, vectors


def resolves(squares: Array, penalty: Penalty) -> bool:
    """Say whether the eigenvalues `squares` of a Gram matrix are accurate enough.

    Their rounding errors must be small beside the least eigenvalue of H.
    """
    limit = GRAM_LIMIT[squares.dtype] ** 2 * squares.sum()
    return bool(squares[0] + penalty.alpha >= limit)


def sound_spectrum(upper: Array, penalty: Penalty) -> Spectral | None:
    """Factor a Gram matrix by its eigenvectors, for all ν of the penalty at once.

    Return None if the least ν is too small for the rounding errors.
    """
    squares, vectors = eigenpairs(upper)
    if not resolves(squares, penalty):
        return None
    return Spectral(np.sqrt(squares)[:, None] * vectors.T, squares, penalty)


def cholesky(upper: Array, penalty: Penalty) -> Array | None:
    """Return the Cholesky factor of an upper triangle plus the penalty.

    `upper` is overwritten. Return None if the sum is not positive definite.
    """
    penalty.add_to(upper)
    factor = partial(upper_cholesky, upper)
    needs_holding = _UNTHREADED < len(upper) <= SERIAL_FACTOR
    return with_serial_blas(factor) if needs_holding else factor()


def sound_cholesky(upper: Array, penalty: Penalty, rule: RankRule) -> Triangular | None:
    """Do `cholesky`, but return None if rounding may have spoiled the factor.

    The test is on the condition number with equilibrated columns.
    """
    norms, limit = np.sqrt(upper.diagonal()), GRAM_LIMIT[upper.dtype]
    R = cholesky(upper, penalty)
    if R is None:
        return None
    if penalty.L is not None:  # its entries are rounded like the others
        norms = np.sqrt(norms**2 + penalty.diagonal()[0])
    if penalty.nu == 0:  # Cholesky would also fit the errors that the entries came with
        norms = np.maximum(norms, 10 * rule.errors / limit)
    is_sound = penalty.floor > limit * np.linalg.norm(norms)
    if is_sound or limit * amplification(Triangular(R), norms) < 1:
        return Triangular(R)
    return None
