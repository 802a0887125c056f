"""What is asked of the map from b to the fit Ax."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from .._systems import Problem
from .._types import Array


class Smoother(ABC):
    """The hat matrix A H⁻¹Aᵀ, plus uuᵀ for the unit vector u of an intercept.

    A, and the targets in the rows of B, are weighted and orthogonal to that u. Values
    of ν, and solutions, are in the user's units.
    """

    is_exact = True

    def __init__(self, problem: Problem, intercept: Array | None) -> None:
        self.problem, self._matrix = problem, problem.scaled.matrix
        self._intercept = np.zeros(problem.shape[0]) if intercept is None else intercept

    @abstractmethod
    def dimensions(self, nus: Array) -> Array:
        """Return tr(A H⁻¹Aᵀ) for each ν."""

    @abstractmethod
    def complements(self, nus: Array) -> Array:
        """Return 1 - h for the leverages h, with a row for each ν."""

    @abstractmethod
    def residuals(self, B: Array, nus: Array) -> Iterator[Array]:
        """Yield b - Ax for each row b, for one ν after another."""

    @abstractmethod
    def solutions(self, B: Array, nus: Array) -> Iterator[Array]:
        """Yield x in the same way."""

    def _to_user(self, X: Array) -> Array:
        units = self.problem.roughness.units
        return np.ldexp(X, -self.problem.scaled.exponent) * (
            1 if units is None else units
        )
