"""Preconditioners as the solver uses them: for a set of ν, with an error bound."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from .._matrices import RankRule
from .._operators.approximations import Approximation, Diagonal
from .._operators.custom_sketch import as_operator
from .._operators.factorizations import Factorization, Scaling, Spectral, amplification
from .._types import Array
from .._validation import real_array

#: Up to this many ν are factored one by one; more share an eigendecomposition.
MAX_SEPARATE_NUS = 3


class Preconditioner(ABC):
    """An approximate inverse of H, for each ν of a group."""

    kind: str
    #: Rows of the sketch; 0 if it is no sketch.
    size = 0
    #: A bound γ on the eigenvalues of H⁻¹H_S, so that gᵀH⁻¹g ≤ γ gᵀH_S⁻¹g.
    distortion = np.inf
    #: The norm of the errors of a sketch that was rounded to float32.
    rounding = 0.0
    null_space: Array | None = None
    #: At ν = 0, a lower bound on the singular values that count.
    least_singular_value = 0.0

    @abstractmethod
    def solve(self, G: Array, nus: Array) -> Array:
        """Return H_S⁻¹g in float64 for each row g, at its own ν."""


class Foreign(Preconditioner):
    """Any operator of the user's, for a matrix that we scaled by 2**-exponent."""

    kind = "user"

    def __init__(self, M: Any, exponent: int) -> None:
        self._operator, self._exponent = as_operator(M, "M"), exponent

    def solve(self, G: Array, nus: Array) -> Array:
        images = [self._operator.matvec(g) for g in np.ldexp(G, self._exponent)]
        return np.ldexp(real_array(images, "M").astype(np.float64), self._exponent)


class Factored(Preconditioner):
    """One of our approximations, with its factorizations."""

    def __init__(
        self,
        kind: str,
        approximation: Approximation,
        factors: dict[float, Factorization] | Spectral,
        size: int = 0,
        sketch_distortion: float = np.inf,
    ) -> None:
        self.kind, self.approximation, self.size = kind, approximation, size
        self.factors, self.sketch_distortion = factors, sketch_distortion
        each = [factors] if isinstance(factors, Spectral) else list(factors.values())
        self.distortion = sketch_distortion * max(
            (one.slack for one in each), default=1
        )
        self.null_space = each[0].null_space if each else None

    def at(self, nu: float) -> Factorization | None:
        """Return the factorization for one ν, if there is one at hand."""
        return None if isinstance(self.factors, Spectral) else self.factors.get(nu)

    @cached_property
    def least_singular_value(self) -> float:  # type: ignore[override]
        factorization = self.at(0.0)
        if factorization is None or np.isinf(self.distortion):
            return 0.0
        ones = np.ones(self.approximation.array.shape[-1])
        # The 4 covers the error of the estimate.
        return 1 / (
            4 * self.distortion**0.5 * amplification(factorization, ones) + 1e-300
        )

    def solve(self, G: Array, nus: Array) -> Array:
        if isinstance(self.approximation, Diagonal):
            return Scaling(self.approximation.array + nus[:, None] ** 2).solve(G)
        if isinstance(self.factors, Spectral):
            return self.factors.at(nus[:, None]).solve(G)
        if len(self.factors) == 1 and self.approximation.array.dtype == np.float64:
            return self.factors[nus[0]].solve(G)
        # A float32 factor would round a tiny gradient to zero.
        exponents = np.frexp(np.abs(G).max(axis=1, keepdims=True))[1]
        out = np.ldexp(G, -exponents)
        for nu, factorization in self.factors.items():
            if (rows := nus == nu).any():
                out[rows] = factorization.solve(out[rows])
        return np.ldexp(out, exponents)


def factor_for(
    approximation: Approximation, nus: Array, rule: RankRule
) -> dict[float, Factorization] | Spectral | None:
    """Factor for distinct, increasing `nus`; return None if that is unsound."""
    if isinstance(approximation, Diagonal):
        return {}
    if len(nus) > MAX_SEPARATE_NUS:
        return approximation.spectrum(float(nus[0]))
    factors = {}
    for nu in nus.tolist():
        factorization = approximation.factor(nu, rule)
        if factorization is None:
            return None
        factors[nu] = factorization
    return factors
