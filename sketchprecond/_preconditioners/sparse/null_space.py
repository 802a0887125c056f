"""Handling the null space of a singular sparse H, given a grounded or a shifted factor.

A grounded factor, as in `grounding`, solves Hx = g exactly if g is in the range of H.
But it gathers what rounding has left outside that range on the grounded unknowns, where
it is √d times as long, and CG would stall on that. So `Deflated` treats the null space
separately, by an explicit basis.

A solver factors H + Δ instead, for a tiny shift Δ. `Shifted` then projects out the null
space by iteration, with no basis.
"""

from typing import NamedTuple, TypeGuard

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..._backend.matrices.products import fixed_probes
from ..._backend.vectors import row_dots
from ..._types import Array
from ..factorizations import Factorization, Nested
from ..nodal.cycle import Cycle
from ..sparse_cholesky.supernodal import Supernodal
from .triangular import Elimination

# The most null vectors to deflate in a connected component. Each takes a solve, and
# storage for the component's unknowns. Twelve cover the rigid motions of a solid, even
# a complex one.
_MAX_NULLITY = 12
# `released` undoes at most this many groundings.
_MAX_RELEASED = 32
# A direction is null if all but this share of its energy comes from the grounding.
_NULL_SHARE = 1e-10

# The null part of a vector is found to this share of its length.
_NULL_RTOL = 1e-11
_MAX_ROUNDS, _MAX_STEPS = 40, 40


#: A factor whose pivots can be grounded.
Triangle = Elimination | Supernodal
#: Any factor of the sparse part of H.
Factor = Triangle | Cycle


def has_grounded(factor: Factor) -> TypeGuard[Triangle]:
    """Say whether a factor has grounded any pivot. A `Cycle` needs no deflation."""
    return not isinstance(factor, Cycle) and len(factor.grounded) > 0


def deflated(factor: Triangle, H: sp.csr_array) -> Factorization:
    """Return the pseudo-inverse of H, plus a multiple of each null projector."""
    count, labels = connected_components(H, connection="strong")
    nullities = np.bincount(labels[factor.grounded], minlength=count)
    unknowns = factor.grounded[nullities[labels[factor.grounded]] <= _MAX_NULLITY]
    if not len(unknowns):
        return factor
    N, unknowns, lengths = _null_vectors(factor, labels, unknowns)
    coordinates = factor.coordinates(unknowns)
    # An eigensolver would miss a null vector that M magnifies less than other vectors,
    # and break down on one that it magnifies far more. Two steps of the power method
    # give the largest eigenvalue of the pseudo-inverse in each component.
    pseudo_inverse = Deflated(factor, N, coordinates, lengths, np.zeros(len(unknowns)))
    x = pseudo_inverse.solve(fixed_probes(len(labels), 1))
    x /= np.abs(x).max()
    after, before = (
        np.bincount(labels, y[0] ** 2)[labels[unknowns]]
        for y in (pseudo_inverse.solve(x), x)
    )
    return Deflated(factor, N, coordinates, lengths, np.sqrt(after / before))


def _null_vectors(
    factor: Triangle, labels: Array, unknowns: Array
) -> tuple[sp.csr_array, Array, Array]:
    """Return orthonormal null vectors, the grounded unknown of each, and its length.

    The length is that before it was normalised. One solve gives a vector of each
    connected component, which `labels` names.
    """
    d = len(labels)
    N, sources, lengths = sp.csr_array((0, d)), [], []
    while len(unknowns):
        components, firsts = np.unique(labels[unknowns], return_index=True)
        units = np.zeros((1, d))
        units[0, factor.coordinates(unknowns[firsts])] = 1
        v = factor.root(units)[0]
        for _ in range(2):
            v -= N.T @ (N @ v)
        support = np.flatnonzero(v)
        rows, v = np.searchsorted(components, labels[support]), v[support]
        lengths.append(np.sqrt(np.bincount(rows, v * v)))
        v /= lengths[-1][rows]
        layer = sp.csr_array((v, (rows, support)), (len(components), d))
        N = sp.vstack([N, layer], "csr")
        sources.append(unknowns[firsts])
        unknowns = np.delete(unknowns, firsts)
    return N, np.concatenate(sources), np.concatenate(lengths)


class Deflated(Factorization):
    """M = ΠGΠ + Nᵀ diag(`values`) N, where G inverts a grounded H and Π = I - NᵀN.

    The rows of N are orthonormal null vectors, so ΠGΠ is the pseudo-inverse of H. The
    root of G maps the unit vectors at `coordinates` into the null space, and
    Gram-Schmidt on those images gave N and the `lengths`.
    """

    def __init__(
        self,
        inner: Triangle,
        N: sp.csr_array,
        coordinates: Array,
        lengths: Array,
        values: Array,
    ) -> None:
        self._inner, self._N, self._columns = inner, N, N.T
        self._coordinates, self._roots = coordinates, np.sqrt(values)
        self._lengths = lengths

    def log_determinant(self) -> float:
        # In a basis that begins with N, both roots are block triangular, and they have
        # the same last block.
        growth = float(np.log(self._roots / self._lengths).sum())
        return self._inner.log_determinant() - 2 * growth

    def _null_part(self, X: Array) -> Array:
        return (self._N @ X.T).T

    def _combined(self, weights: Array) -> Array:
        return (self._columns @ weights.T).T

    def root(self, X: Array) -> Array:
        Y = self._inner.root(X)
        wanted = self._roots * X[:, self._coordinates]
        return Y + self._combined(wanted - self._null_part(Y))

    def root_adjoint(self, G: Array) -> Array:
        null_part = self._null_part(G)
        Y = self._inner.root_adjoint(G - self._combined(null_part))
        Y[:, self._coordinates] = self._roots * null_part
        return Y

    def solve(self, G: Array) -> Array:
        null_part = self._null_part(G)
        Y = self._inner.solve(G - self._combined(null_part))
        return Y + self._combined(self._roots**2 * null_part - self._null_part(Y))


def released(factor: Factor, long_rows: Factorization, d: int) -> Factorization:
    """Undo the groundings that are needless because long rows make H regular there.

    `factor` is the grounded factor of the sparse part. `long_rows` factors H in the
    variables that `factor` has whitened.
    """
    if not has_grounded(factor) or (count := len(factor.grounded)) > _MAX_RELEASED:
        return long_rows
    units = np.zeros((count, d))
    units[np.arange(count), factor.coordinates(factor.grounded)] = 1
    W = long_rows.root_adjoint(units)
    shares, rotation = np.linalg.eigh(W @ W.T)
    is_held = (shares > 0) & (shares < 1 - _NULL_SHARE)
    return Nested(long_rows, Downdated(rotation.T[is_held] @ W, shares[is_held]))


class Downdated(Factorization):
    """H = I - WᵀW, for orthogonal rows W whose squared norms, `shares`, are below 1."""

    def __init__(self, W: Array, shares: Array) -> None:
        self._W, self._factors = W, ((1 - shares) ** -0.5 - 1) / shares
        self._shares = shares

    def log_determinant(self) -> float:
        return float(np.log1p(-self._shares).sum())

    def root(self, X: Array) -> Array:
        for w, factor in zip(self._W[:, None], self._factors, strict=True):
            X = X + factor * row_dots(X, w)[:, None] * w
        return X


class Shift(NamedTuple):
    """Δ = diag(`diagonal`) + uuᵀ, which keeps H + Δ clear of its own rounding."""

    diagonal: Array
    u: Array | None

    def apply(self, X: Array) -> Array:
        """Multiply each row by Δ."""
        if self.u is None:
            return self.diagonal * X
        return self.diagonal * X + row_dots(X, self.u[None])[:, None] * self.u


class Shifted(Factorization):
    """A factor of H + Δ, for a tiny Δ and a singular H.

    The map (H + Δ)⁻¹Δ leaves null vectors of H unchanged, and shrinks the rest by a
    factor of about `rate`. Repeating the map therefore isolates the null space.
    """

    nullity = 1  # at least
    keeps_range = False

    def __init__(self, inner: Factorization, shift: Shift, rate: float) -> None:
        self._rate = np.clip(rate, 1e-8, 0.9)
        self._inner, self._shift = inner, shift
        self._typical = np.median(shift.diagonal[shift.diagonal > 0])

    def root(self, X: Array) -> Array:
        return self._inner.root(X)

    def root_adjoint(self, G: Array) -> Array:
        return self._inner.root_adjoint(G)

    def solve(self, G: Array) -> Array:
        return self._inner.solve(G)

    def _held(self, Z: Array) -> Array:
        """Apply (H + Δ)⁻¹Δ."""
        return self.solve(self._shift.apply(Z))

    def _into_null_space(self, X: Array, rounds: int) -> Array:
        """Apply a symmetric map whose range nears the null space with each round."""
        Z = self._typical * self.solve(X)
        for _ in range(rounds):
            Z = self._held(Z)
        return Z

    def without_null_part(self, X: Array, rtol: float = _NULL_RTOL) -> Array:
        rounds = min(int(np.log(rtol) / np.log(self._rate)), _MAX_ROUNDS)
        return self._projected(X, rtol, rounds)

    def _projected(self, given: Array, rtol: float, rounds: int) -> Array:
        """Remove the null part of each row of `given`, to a tolerance of `rtol`.

        CG inverts `_into_null_space` on the null space, which takes one step if Δ is a
        multiple of the identity.
        """
        X = np.array(given, order="C")
        R, enough = self._into_null_space(X, rounds), rtol**2 * row_dots(X, X)
        search, squares = R.copy(), row_dots(R, R)
        for _ in range(_MAX_STEPS):
            if not (is_open := squares > enough).any():
                break
            # If `rate` is an underestimate, R still has a part in the range, and CG
            # would remove the slowest modes of X too.
            held = self._held(R)
            is_leak = is_open & (row_dots(held, held) < 0.25 * squares)
            if is_leak.any() and rounds < _MAX_ROUNDS:
                return self._projected(given, rtol, min(2 * rounds + 1, _MAX_ROUNDS))
            enough, is_open = np.where(is_leak, np.inf, enough), is_open & ~is_leak
            image = self._into_null_space(search, rounds)
            step_sizes = _ratios(squares, row_dots(search, image), is_open)
            X, R, before = X - step_sizes * search, R - step_sizes * image, squares
            squares = row_dots(R, R)
            search = R + _ratios(squares, before, is_open) * search
        return X

    def visible_part(self, G: Array) -> Array:
        return 2 * (G - self._shift.apply(self.solve(G)))  # the range may lose a half

    def in_range(self, G: Array) -> Array:
        return self.without_null_part(self.without_null_part(G, 1e-13), 1e-15)


def _ratios(top: Array, bottom: Array, is_open: Array) -> Array:
    ratios = np.divide(top, bottom, np.zeros(len(top)), where=is_open & (bottom > 0))
    return ratios[:, None]
