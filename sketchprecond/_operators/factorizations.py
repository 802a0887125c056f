"""Ways to apply the inverse of H = FᵀF + ν²I, and a P with PPᵀ = H⁻¹.

As everywhere, vectors are rows.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from .._kernels.blas import back_substitute
from .._matrices import Dense
from .._types import Array


class Factorization(ABC):
    """A factored H."""

    #: Rounding may have made the factored matrix this many times larger than H.
    slack = 1.5
    #: Orthonormal rows that span the directions left out of a singular H.
    null_space: Array | None = None

    @abstractmethod
    def root(self, X: Array) -> Array:
        """Return P x."""

    def root_adjoint(self, G: Array) -> Array:
        """Return Pᵀg. This default is for a symmetric P."""
        return self.root(G)

    def solve(self, G: Array) -> Array:
        """Return H⁻¹g."""
        return self.root(self.root_adjoint(G))


class Scaling(Factorization):
    """A diagonal H."""

    def __init__(self, diagonal: Array) -> None:
        self._factors = np.where(diagonal > 0, diagonal, 1.0) ** -0.5

    def root(self, X: Array) -> Array:
        return X * self._factors


class Triangular(Factorization):
    """H = RᵀR."""

    def __init__(self, R: Array) -> None:
        self._R = np.asfortranarray(R)

    def root(self, X: Array) -> Array:
        return back_substitute(self._R, X)

    def root_adjoint(self, G: Array) -> Array:
        return back_substitute(self._R, G, transposed=True)


class Woodbury(Factorization):
    """H⁻¹ = (I - Fᵀ(RᵀR)⁻¹F) / ν², for a wide F with FFᵀ + ν²I = RᵀR."""

    def __init__(self, F: Array, R: Array, nu: float) -> None:
        self._F, self._R, self._nu = Dense(F), R, nu

    @cached_property
    def _shifted(self) -> Array:
        return self._R + self._nu * np.eye(len(self._R), dtype=self._R.dtype, order="F")

    def _correct(self, G: Array, first: Array, second: Array) -> Array:
        """Return g - Fᵀ second⁻¹ first⁻ᵀ F g."""
        inner = self._F.apply(G.astype(self._R.dtype, copy=False))
        inner = back_substitute(second, back_substitute(first, inner, transposed=True))
        return G - self._F.apply_adjoint(inner)

    def solve(self, G: Array) -> Array:
        return self._correct(G, self._R, self._R) / self._nu**2

    def root(self, X: Array) -> Array:
        return self._correct(X, self._shifted, self._R) / self._nu

    def root_adjoint(self, G: Array) -> Array:
        return self._correct(G, self._R, self._shifted) / self._nu


class Spectral(Factorization):
    """H = WᵀW + ν²I, where the rows of W are orthogonal with norms √squares.

    `nu` may be a column, with one value for each vector. Solving as P(Pg) keeps
    the cancellation at ε‖W‖/ν, where Woodbury's formula squares it.
    """

    def __init__(self, W: Array, squares: Array, nu: Array | float) -> None:
        self._W, self._squares, self._nu = W, squares, nu

    def at(self, nu: Array | float) -> "Spectral":
        """Return the factorization for another ν, at no cost."""
        return Spectral(self._W, self._squares, nu)

    def root(self, X: Array) -> Array:
        W, norms = Dense(self._W), np.sqrt(self._squares + self._nu**2)
        shares = W.apply(X) / (norms * (norms + self._nu))
        return (X - W.apply_adjoint(shares)) / self._nu


class Truncated(Factorization):
    """The pseudo-inverse of a singular H, from the rows of Pᵀ that are not zero."""

    def __init__(self, rows: Array, null_space: Array, dropped: Array) -> None:
        self._rows, self.null_space = rows, null_space
        #: The null space as first found, before it was cleaned of rounding errors.
        self.dropped = dropped

    def root(self, X: Array) -> Array:
        return X[:, : len(self._rows)] @ self._rows

    def root_adjoint(self, G: Array) -> Array:
        return np.pad(G @ self._rows.T, ((0, 0), (0, len(self.dropped))))


def fixed_probes(length: int) -> Array:
    """Return a few standard normal vectors, for estimates that need no user's seed."""
    return np.random.default_rng(0).standard_normal((4, length))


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
