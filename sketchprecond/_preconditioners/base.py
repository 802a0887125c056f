"""The one type of preconditioner."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from .._guarantees import NORM_MARGIN, Distortion
from .._matrices import RankRule
from .._matrices.products import row_dots, row_norms
from .._systems import Penalty
from .._tuning import MAX_SEPARATE_NUS
from .._types import Array
from .dimension import plain_dimension, sketched_dimension
from .factorizations import Factorization, Separate, amplification


@dataclass(frozen=True)
class Origin:
    """Where a preconditioner comes from."""

    label: str  # for `RidgeResult.preconditioner_kind` alone
    sketch_size: int | None = None
    is_exact: bool = False
    #: The user's M, which the result hands back.
    given: Any = None


@dataclass(frozen=True, eq=False)
class Preconditioner(ABC):
    """A stand-in for FᵀF, held as one array. `factored` makes it ready to solve."""

    #: Names the subclass in pickles.
    form: ClassVar[str]

    array: Array
    origin: Origin
    rank_rule: RankRule
    distortion: Distortion = field(default_factory=Distortion)
    #: The distinct ν that it is factored for.
    penalty: Penalty = field(default_factory=lambda: Penalty(np.empty(0)))
    factorization: Factorization = field(default_factory=lambda: Separate({}))
    #: Another one that bounds errors in its place.
    witness: "Preconditioner | None" = None

    @abstractmethod
    def _factor(self, penalty: Penalty) -> Factorization | None:
        """Factor for one ν, or return None if that cannot be done soundly."""

    def _factor_all(self, penalty: Penalty) -> Factorization | None:
        """Factor for many ν at once, or return None if that cannot be done soundly."""
        return self._factor(penalty)

    def eigenvalues(self, penalty: Penalty) -> Array:
        """Return those of the stand-in over the penalty, with errors far below ν²."""
        raise NotImplementedError

    def factored(self, penalty: Penalty) -> Self | None:
        """Return a copy that serves these ν, or None if it cannot do so soundly."""
        penalty = penalty.distinct()
        if type(penalty) is type(self.penalty) and np.array_equal(
            penalty.nus, self.penalty.nus
        ):
            return self
        factorization: Factorization | None
        if 1 < len(penalty) <= MAX_SEPARATE_NUS:
            each = {nu: self._factor(penalty[[i]]) for i, nu in enumerate(penalty.nus)}
            found = {nu: one for nu, one in each.items() if one is not None}
            factorization = Separate(found) if len(found) == len(each) else None
        else:
            factorization = (self._factor if len(penalty) == 1 else self._factor_all)(
                penalty
            )
        if factorization is None:
            return None
        return replace(self, penalty=penalty, factorization=factorization)

    def in_units(self, units: Array) -> Self:
        """Return the stand-in, not yet factored, for the columns over `units`."""
        return type(self)(self._rescaled(1 / units), self.origin, self.rank_rule)

    def _rescaled(self, scales: Array) -> Array:
        return self.array * scales

    def surely_factored(self, penalty: Penalty) -> "Preconditioner":
        """Factor in float64, as well as can be done without A."""
        factored = self.factored(penalty)
        assert factored is not None
        return factored

    def solve(self, G: Array, penalty: Penalty) -> Array:
        """Return H_S⁻¹g in float64 for each row g, at its own ν."""
        factorization = self.factorization.at(penalty)
        if self.array.dtype == np.float64:
            return np.ascontiguousarray(factorization.solve(G))
        # A float32 factor would round a tiny gradient to zero.
        scales = np.ldexp(1.0, np.frexp(np.abs(G).max(axis=1, keepdims=True))[1])
        return np.multiply(factorization.solve(G / scales), scales, order="C")

    @cached_property
    def certifies(self) -> bool:
        """Whether the decrement bounds the error."""
        stretch = self.distortion.at(self.penalty.floor)
        return bool(np.isfinite(stretch * self.factorization.slack))

    @property
    def drawn_rows(self) -> int:
        """The rows of sketch that we drew for it, which a stronger one must exceed."""
        return (
            (self.origin.sketch_size or 0)
            if np.isfinite(self.distortion.stretch)
            else 0
        )

    def error_bound(
        self, G: Array, penalty: Penalty, decrements: Array | None = None
    ) -> Array:
        """Bound √(gᵀH⁻¹g): by the penalty, and if possible by ½gᵀH_S⁻¹g."""
        if self.witness is not None:
            return self.witness.error_bound(G, penalty)
        bound = np.where(penalty.floors > 0, row_norms(G) / penalty.floors, np.inf)
        if not self.certifies:
            return bound
        if decrements is None:
            decrements = 0.5 * row_dots(G, self.solve(G, penalty))
        gamma = self.distortion.at(penalty.floors) * self.factorization.slack
        return np.fmin(bound, np.sqrt(2 * gamma * np.abs(decrements)))

    def without_null_part(self, X: Array) -> Array:
        """Take off each row what lies in the null space, as far as that is known."""
        return self.factorization.without_null_part(X)

    @property
    def is_singular(self) -> bool:
        """Whether H has a null space, from which no step removes a part of x."""
        return self.factorization.nullity > 0 or self.distortion.hides_null_space

    @cached_property
    def least_singular_value(self) -> float:
        """At ν = 0, a lower bound on the singular values that count."""
        if self.penalty.floor > 0 or not self.certifies:
            return 0.0
        gamma = self.distortion.stretch * self.factorization.slack
        inverse = amplification(self.factorization, np.ones(self.array.shape[-1]))
        return 1 / (NORM_MARGIN * gamma**0.5 * inverse + 1e-300)

    def effective_dimension(self) -> float:
        """Estimate tr(F H⁻¹Fᵀ) at the smallest ν."""
        penalty = self.penalty
        if penalty.nu == 0:
            return float(self.array.shape[-1] - self.factorization.nullity)
        eigenvalues = self.eigenvalues(penalty)
        if size := self.origin.sketch_size:
            rows = max(size, len(self.array))  # calibration may have dropped some
            return sketched_dimension(eigenvalues, rows, penalty.alpha)
        return float(plain_dimension(eigenvalues, penalty.alpha))
