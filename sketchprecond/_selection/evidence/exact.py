"""The likelihood from one Gram matrix, in variables that make each penalty diagonal."""

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh, get_lapack_funcs

from ..._guarantees import EPS
from ..._kernels.blas import matmul, upper_cholesky
from ..._matrices import Dense, Normalised, Scaled
from ..._matrices.products import gram
from ..._matrices.rows import row_dots
from ..._preconditioners.factorizations import Triangular
from ..._types import Array
from .base import Likelihood, Observations, State
from .groups import FREE, Groups

# Beyond this equilibrated condition number of H, its traces would be inaccurate.
_MAX_CONDITION = 1e11
# A projection may leave out this much of an effective dimension.
_NEGLIGIBLE = 0.01
# A scan goes in these steps of log ν, from so far below the least column's balance to
# so far above the largest one's.
_SCAN_STEP, _SCAN_BELOW, _SCAN_ABOVE = 0.7, 9.0, 5.0
# Of several groups, those are scanned that are idle, or small, or whose columns differ
# by this factor.
_SCAN_SPREAD, _SMALL_ORDER = 10.0, 300


class ExactLikelihood(Likelihood):
    """Each ν takes a Cholesky factor and its inverse, and one pass over A."""

    def __init__(self, data: Observations) -> None:
        super().__init__(data)
        scaled, B, groups = data.scaled, data.B, data.groups
        self.gram = upper = gram(scaled.matrix).astype(np.float64, copy=False)
        values, self._turns = np.zeros(len(groups.labels)), []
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

    def log_volume(self, nus: Array, atol: float) -> tuple[float, float]:
        return self._terms(nus)[1], 0.0

    def _terms(self, nus: Array) -> tuple[float, float]:
        """Return the part of -2 log p that rises with each ν, and that which falls."""
        factor, squares = Triangular(self._factor(nus)[0]), row_dots(self.B, self.B)
        left = np.maximum(squares - factor.inverse_form(self._moments), 1e-13 * squares)
        volume = factor.log_determinant() - 2 * self.groups.ranks @ np.log(nus)
        return self.freedom * float(np.log(left + 1e-300).mean()), float(volume)

    def rival_starts(self, state: State, k: int, is_idle: bool) -> list[float]:
        """Scan one ν, but skip the stretches whose ends show that they must lose."""
        logs = np.log(self._balances(k))
        is_even = logs[-1] - logs[0] < np.log(_SCAN_SPREAD)
        is_dear = self.groups.count > 1 and len(self._G) > _SMALL_ORDER
        if is_even and is_dear and not is_idle:
            return []
        here = np.log(state.nus[k])
        ends = np.array([logs[0] - _SCAN_BELOW, logs[-1] + _SCAN_ABOVE]) - here
        first, last = (int(end) for end in np.round(ends / _SCAN_STEP))
        terms: dict[int, tuple[float, float]] = {}

        def at(i: int) -> tuple[float, float]:
            if i not in terms:
                is_moved = np.arange(len(state.nus)) == k
                terms[i] = self._terms(state.nus * np.exp(i * _SCAN_STEP * is_moved))
            return terms[i]

        best, open_points = sum(at(0)), set()
        stretches = [(first, min(last, 0)), (max(first, 0), last)]
        while stretches:
            low, high = stretches.pop()
            if low < high and at(low)[0] + at(high)[1] < best:
                if high == low + 1:
                    open_points |= {low, high}
                else:
                    stretches += [(low, middle := (low + high) // 2), (middle, high)]
        values = {i: sum(pair) for i, pair in terms.items()}
        peaks = [
            i
            for i in sorted(open_points - {0}, key=values.__getitem__)
            if values[i] < min(values.get(j, np.inf) for j in (i - 1, i + 1)) - 1e-6
        ]
        return [float(np.exp(here + i * _SCAN_STEP)) for i in peaks]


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
    """The likelihood with each group cut down to its row space, or a sketch's.

    It is for L = I, where the likelihood depends on a group through A_kA_kᵀ alone.
    """

    def __init__(self, data: Observations, bases: list[Array] | None) -> None:
        scaled, groups = data.scaled, data.groups
        (n, d), labels = scaled.matrix.shape, groups.labels
        free = np.flatnonzero(labels == FREE)
        units = 1.0 * (free[:, None] == np.arange(d))
        parts = [scaled.matrix.apply(units)]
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
        super().__init__(
            replace(data, scaled=small, groups=Groups.checked(cut, None, len(cut)))
        )
        whole = groups.totals(scaled.squared_norms)
        self._lost = (
            0 * whole
            if bases is None
            else whole - self.groups.totals(small.squared_norms)
        )
        self.is_exact = bases is None

    def holds_at(self, nus: Array) -> bool:
        return bool(np.all(self._lost <= _NEGLIGIBLE * nus**2))


def row_space(upper: Array, tolerance: float) -> Array:
    """Return a root of a Gram matrix at its numerical rank, with at least one row."""
    squares, vectors = eigh(upper, lower=False, driver="evd", check_finite=False)
    rank = max(int(np.sum(squares > tolerance * squares[-1])), 1)
    return (vectors[:, -rank:] * np.sqrt(squares[-rank:].clip(0))).T
