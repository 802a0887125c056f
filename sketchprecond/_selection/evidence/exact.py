"""The likelihood from one Gram matrix, in variables that make each penalty diagonal."""

import numpy as np
from scipy.linalg import eigh, get_lapack_funcs

from ..._guarantees import EPS
from ..._kernels.blas import matmul, upper_cholesky
from ..._matrices import Dense, Normalised, Scaled
from ..._matrices.products import gram, row_dots
from ..._preconditioners.factorizations import Triangular
from ..._types import Array
from .base import DRAWS, Likelihood, State
from .groups import FREE, Groups

# Beyond this equilibrated condition number of H, its traces would be inaccurate.
_MAX_CONDITION = 1e11
# A projection may leave out this much of an effective dimension.
_NEGLIGIBLE = 0.01


class ExactLikelihood(Likelihood):
    """Each ν takes a Cholesky factor and its inverse, and one pass over A."""

    def __init__(
        self, scaled: Normalised, B: Array, groups: Groups, count: float
    ) -> None:
        super().__init__(scaled, B, groups, count)
        upper, values = (
            gram(scaled.matrix).astype(np.float64),
            np.zeros(len(groups.labels)),
        )
        self._turns = []
        for k, spectrum in enumerate(groups.spectra):
            assert spectrum is not None
            values[groups.labels == k] = spectrum[0]
            if spectrum[1] is not None:
                self._turns.append((np.flatnonzero(groups.labels == k), spectrum[1].T))
        G = self._turned(self._turned(np.triu(upper) + np.triu(upper, 1).T).T)
        self._kept = kept = _without_repeats(G, values == 0)
        self.freedom += len(G) - len(kept)
        G = G if len(kept) == len(G) else G[np.ix_(kept, kept)]
        self._G = np.asfortranarray(np.triu(G))
        self._squares, self._labels = values[kept] ** 2, groups.labels[kept]
        self._moments = self._turned(scaled.matrix.apply_adjoint(B))[:, kept]

    def _turned(self, X: Array, *, back: bool = False) -> Array:
        for columns, V in self._turns:
            X[:, columns] = matmul(X[:, columns], V.T if back else V)
        return X

    def _in_x(self, U: Array) -> Array:
        X = np.zeros((len(U), len(self.groups.labels)))
        X[:, self._kept] = U
        return self._turned(X, back=True)

    def _factor(self, nus: Array) -> tuple[Array, Array]:
        """Return the factor of H, and the penalty's diagonal."""
        penalty, jitter = np.append(nus, 0)[self._labels] ** 2 * self._squares, 0.0
        while True:
            H = self._G.copy(order="F")
            H[np.diag_indices(len(H))] += penalty + jitter * self._G.diagonal()
            if (R := upper_cholesky(H)) is not None:
                return R, penalty
            jitter = max(10 * jitter, 10 * EPS)

    def _inverse(self, R: Array) -> Array:
        return get_lapack_funcs("trtri", (R,))(R)[0]

    def at(self, nus: Array) -> State:
        R, penalty = self._factor(nus)
        factor, groups, A = Triangular(R), self.groups, self.scaled.matrix
        U = factor.solve(self._moments)
        residuals = A.apply(self._in_x(U)) - self.B
        # Near an exact fit, the rounding of the Gram matrix would pass for noise.
        if np.any(row_dots(residuals, residuals) < 1e-8 * row_dots(self.B, self.B)):
            slopes = self._turned(A.apply_adjoint(residuals))[:, self._kept]
            U = U - factor.solve(slopes + penalty * U)
            residuals = A.apply(self._in_x(U)) - self.B
        inverse = self._inverse(R)
        diagonal = np.einsum("ij,ij->i", inverse, inverse)
        shares = np.where(self._squares > 0, 1 - penalty * diagonal, 0)
        members = self._labels == np.arange(groups.count)[:, None]
        images = [matmul(members * penalty * u, inverse) for u in U]
        penalties = groups.totals(penalty * U**2, self._labels)
        return State(
            nus,
            self._variances(row_dots(residuals, residuals), penalties),
            penalties,
            groups.totals(shares, self._labels),
            np.array([image @ image.T for image in images]),
            np.max(diagonal * self._G.diagonal(), initial=0) < _MAX_CONDITION,
        )

    def log_volume(self, nus: Array) -> float:
        logs = np.log(self._factor(nus)[0].diagonal())
        return float(2 * logs.sum() - 2 * self.groups.ranks @ np.log(nus))

    def covariance_root(self, nus: Array, rng: np.random.Generator) -> Array | None:
        return self._in_x(self._inverse(self._factor(nus)[0]).T)


def _without_repeats(G: Array, is_free: Array) -> Array:
    """Return the columns to keep. Free ones that others span would make H singular."""
    free = np.flatnonzero(is_free & (G.diagonal() > 0))
    if len(free):
        scales = G.diagonal()[free] ** -0.5
        block = G[np.ix_(free, free)] * scales * scales[:, None]
        _, pivots, rank, _ = get_lapack_funcs("pstrf", (block,))(block, 1e-12)
        free = free[pivots[:rank] - 1]
    return np.union1d(np.flatnonzero(~is_free), free)


class ProjectedLikelihood(ExactLikelihood):
    """That of A with each group cut down to its row space, or to that of a sketch.

    It is for L = I, where the likelihood depends on a group through A_kA_kᵀ alone.
    """

    def __init__(
        self,
        scaled: Normalised,
        B: Array,
        groups: Groups,
        count: float,
        bases: list[Array] | None,
    ) -> None:
        (n, d), labels = scaled.matrix.shape, groups.labels
        free = np.flatnonzero(labels == FREE)
        units = 1.0 * (free[:, None] == np.arange(d))
        parts, self._whole = [scaled.matrix.apply(units)], groups
        self._basis = None if bases is None else np.vstack([units, *bases])
        for k in range(groups.count):
            if bases is None:
                masked = Scaled(scaled.matrix, np.ones(n), 1.0 * (labels == k))
                parts.append(row_space(gram(masked.T), n * EPS))
            else:
                parts.append(scaled.matrix.apply(bases[k]))
        columns = np.vstack(parts)
        cut = np.arange(FREE, groups.count).repeat(list(map(len, parts)))
        small = Normalised(
            Dense(columns.T), scaled.exponent, row_dots(columns, columns)
        )
        super().__init__(small, B, Groups.checked(cut, None, len(cut)), count)
        whole = groups.totals(scaled.squared_norms)
        self._lost = (
            0 * whole
            if bases is None
            else whole - self.groups.totals(small.squared_norms)
        )
        self.is_exact = bases is None

    def holds_at(self, nus: Array) -> bool:
        return bool(np.all(self._lost <= _NEGLIGIBLE * nus**2))

    def covariance_root(self, nus: Array, rng: np.random.Generator) -> Array | None:
        if self._basis is None or (inside := super().covariance_root(nus, rng)) is None:
            return None
        # Outside the basis there is the prior alone.
        draws = rng.standard_normal((DRAWS, self._basis.shape[1])) / DRAWS**0.5
        draws -= matmul(matmul(draws, self._basis.T), self._basis)
        draws /= np.append(nus, np.inf)[self._whole.labels]
        return np.vstack([matmul(inside, self._basis), draws])


def row_space(upper: Array, tolerance: float) -> Array:
    """Return a root of a Gram matrix at its numerical rank, with at least one row."""
    squares, vectors = eigh(upper, lower=False, driver="evd", check_finite=False)
    rank = max(int(np.sum(squares > tolerance * squares[-1])), 1)
    return (vectors[:, -rank:] * np.sqrt(squares[-rank:].clip(0))).T
