"""The state of the iteration, in the primal and in the dual, and its stopping test.

Both forms minimise a quadratic whose Hessian is FᵀF + ν²I: over x with F = A, or
over z with F = Aᵀ. A *move* is a row [v, FᵀFv], followed in the dual by Fv, the
change in x. Moves are linear in v, so step rules combine them at no cost.

Errors are in the norm ‖Āx‖, which the code calls the *size* of x.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._matrices import Normalised
from .._matrices.products import fit, row_dots, row_norms
from .._types import Array
from .preconditioners import Preconditioner
from .problem import Batch

# Squares of smaller numbers underflow, so no error is known to be below this.
UNDERFLOW = 1e-150


class Certificate(NamedTuple):
    """What a recomputed gradient proves, for each column."""

    x: Array
    bound: Array  # on the error
    estimate: Array  # the bound, relative to the size of x*
    floor: Array  # the relative error that rounding leaves
    beats_zero: Array  # whether f(x) < f(0)
    residual_norm: Array
    size: Array


class Form(ABC):
    """The iterates and gradients of a batch. `columns` is an array of their indices."""

    is_dual: ClassVar[bool]

    def __init__(
        self, batch: Batch, scaled: Normalised, dtype: np.dtype[Any], rtol: float
    ) -> None:
        self.batch, self.nus, self.dtype, self.rtol = batch, batch.nus, dtype, rtol
        self.scaled, self.matrix = scaled, scaled.matrix
        k, self.length = len(batch.nus), self.matrix.shape[1]
        self.point = np.zeros((k, self.length))
        self.gradient = np.zeros((k, self.length))
        self.x = self.point
        self._least_size = np.zeros(k)

    def polishes(self, rung: Preconditioner) -> bool:
        """Say whether to refine beyond rtol, as long as that gains digits.

        Users of least squares read single coefficients, of which rtol says little,
        and after an exact factorization the extra steps are cheap.
        """
        return rung.kind == "exact" and not self.nus.any()

    def moves(self, V: Array) -> tuple[Array, Array]:
        """Return the moves along the rows of V, and each ‖Fv‖², from one product."""
        rounded = V.astype(self.dtype)
        product = fit(self.matrix, rounded, keep=self.is_dual)
        if self.dtype == np.float32 and not np.isfinite(product.gradient).all():
            # Rows are weighted after they are multiplied, which can overflow.
            self.dtype = np.dtype(np.float64)
            return self.moves(V)
        parts = [rounded, product.gradient]
        if product.fitted is not None:
            parts.append(product.fitted)
        return np.concatenate(parts, axis=1, dtype=np.float64), product.fitted_squares

    def gradient_change(self, columns: Array, moves: Array) -> Array:
        """Return Hv for each move."""
        d = self.length
        return moves[:, d : 2 * d] + self.nus[columns, None] ** 2 * moves[:, :d]

    def advance(self, columns: Array, moves: Array) -> None:
        """Make a step."""
        self.point[columns] += moves[:, : self.length]
        self.gradient[columns] += self.gradient_change(columns, moves)

    def running_estimate(
        self, columns: Array, decrements: Array, rung: Preconditioner
    ) -> Array:
        """Bound the relative error by the updated gradient, which drifts."""
        bound, size, overlap = self._running_terms(columns, decrements, rung)
        least = np.fmax(
            _least_size(bound, size, overlap, 0.0), self._least_size[columns]
        )
        return np.where(bound == 0, 0.0, np.where(least > 0, bound / least, np.inf))

    @abstractmethod
    def _running_terms(
        self, columns: Array, decrements: Array, rung: Preconditioner
    ) -> tuple[Array, Array, Array]:
        """Return the error bound, the size of x, and bᵀAx."""

    @abstractmethod
    def start(
        self, columns: Array, X: Array | None, rung: Preconditioner
    ) -> Certificate:
        """Start again: from X where that is of use, and otherwise from zero."""

    @abstractmethod
    def confirm(self, columns: Array, rung: Preconditioner) -> Certificate:
        """Recompute the gradient from A and b, and certify x by it."""

    def _certificate(
        self,
        columns: Array,
        *,
        bound: Array,
        noise: Array,
        size: Array,
        overlap: Array,
        gradient: Array,
        residual_norm: Array,
    ) -> Certificate:
        """Draw the conclusions. `gradient` is the primal one, needed where x = 0."""
        x, problem = self.x[columns], self.batch.problem
        bound = bound + noise + UNDERFLOW
        least = _least_size(bound, size, overlap, noise)
        estimate = np.where(least > 0, bound / least, np.inf)
        beats_zero = overlap - noise * size > 0.5 * size**2
        is_zero = ~x.any(axis=1)
        estimate = np.where(beats_zero | is_zero, np.fmin(estimate, 1.0), estimate)
        if (is_solved := is_zero & ~gradient.any(axis=1)).any():
            estimate[is_solved & ~self.batch.has_underflown(columns)] = 0

        spacing = np.finfo(problem.dtype).eps / 4 * self._spread(columns)
        return Certificate(
            x,
            bound,
            estimate,
            (noise + spacing) / size,
            beats_zero,
            residual_norm,
            size,
        )

    def _note_first_gradient(self, columns: Array, gradient: Array) -> None:
        """Bound the size of x* by Aᵀb, so that running estimates are finite at once."""
        largest = np.hypot(self.scaled.frobenius_norm, self.nus[columns])
        self._least_size[columns] = row_norms(gradient) / largest

    def _spread(self, columns: Array) -> Array:
        """Return ‖(‖āⱼ‖xⱼ)ⱼ‖: rounding x or Ax errs by ε times this."""
        x = self.x[columns]
        squares = self.batch.problem.primal.squared_norms + self.nus[columns, None] ** 2
        return np.sqrt(row_dots(x * x, squares))


def _least_size(
    bound: Array, size: Array, overlap: Array, noise: Array | float
) -> Array:
    """Bound the size of x* from below. As bᵀAx = xᵀHx*, Cauchy-Schwarz applies."""
    return np.fmax(size - bound, overlap / (size + UNDERFLOW) - noise)
