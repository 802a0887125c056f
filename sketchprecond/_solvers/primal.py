"""The primal form: minimise ½‖Ax - b‖² + ½ν²‖x‖² over x."""

import math
from typing import Any

import numpy as np

from .._matrices import EPS
from .._matrices.products import fit, precise_fit, row_dots, row_norms
from .._operators.factorizations import fixed_probes
from .._types import Array
from .forms import Certificate, Form
from .preconditioners import Preconditioner
from .problem import Batch

# For a matrix this small, twice the precision costs next to nothing.
_CHEAP_ENTRIES = 100_000


class Primal(Form):
    """Iterates on x itself."""

    is_dual = False

    def __init__(self, batch: Batch, dtype: np.dtype[Any], rtol: float) -> None:
        super().__init__(batch, batch.problem.primal, dtype, rtol)
        self._squared_size = np.zeros(len(self.nus))

    def advance(self, columns: Array, moves: Array) -> None:
        midpoints = 2 * self.x[columns] + moves[:, : self.length]
        self._squared_size[columns] += row_dots(
            midpoints, self.gradient_change(columns, moves)
        )
        super().advance(columns, moves)

    def _running_terms(
        self, columns: Array, decrements: Array, rung: Preconditioner
    ) -> tuple[Array, Array, Array]:
        gradient, squared_size = self.gradient[columns], self._squared_size[columns]
        bound = _error_bound(gradient, self.nus[columns], rung, decrements)
        overlap = squared_size - row_dots(self.x[columns], gradient)
        return bound, np.sqrt(squared_size), overlap

    def start(
        self, columns: Array, X: Array | None, rung: Preconditioner
    ) -> Certificate:
        self.x[columns] = self._squared_size[columns] = 0
        # Steps cannot remove what a start has in the null space.
        if X is None or rung.null_space is not None or not X.any():
            return self._start_from_zero(columns, rung)
        is_plausible = np.abs(X).max(axis=1) < 1e100
        self.x[columns[is_plausible]] = X[is_plausible]
        certificate = self.confirm(columns, rung)
        if certificate.beats_zero.all():
            return certificate
        self.x[columns[~certificate.beats_zero]] = 0
        return self.confirm(columns, rung)

    def _start_from_zero(self, columns: Array, rung: Preconditioner) -> Certificate:
        """Compute the gradient. The relative error of zero is 1, unless x* is zero."""
        x, B = self.x[columns], self.batch.B[columns]
        # All ν of one target have the same gradient.
        is_new = np.diff(self.batch.targets[columns], prepend=-1) != 0
        gradient = -self.matrix.apply_adjoint(B[is_new])[np.cumsum(is_new) - 1]
        if not gradient.any(axis=1).all():
            return self.confirm(columns, rung)
        self.gradient[columns] = gradient
        self._note_first_gradient(columns, gradient)
        ones = np.ones(len(columns))
        return Certificate(
            x, np.inf * ones, ones, 0 * ones, ones < 0, row_norms(B), 0 * ones
        )

    def _noise(
        self,
        columns: Array,
        rung: Preconditioner,
        residual_norm: Array,
        negligible: Array,
    ) -> tuple[Array, Array]:
        """Return the error that rounding can hide, and what long sums can add to it."""
        nus, epsilon = self.nus[columns], self.matrix.epsilon
        # Each of L roundings errs by at most ε/2 times a sum of, on average, L/2 terms.
        down, across = (
            m.additions(len(columns)) / 4 for m in (self.matrix.T, self.matrix)
        )
        # Entry j of Aᵀr errs by about ε‖aⱼ‖‖r‖, in a random direction.
        amplified = self.scaled.frobenius_norm / nus
        if not np.all(epsilon * (1 + down) * amplified * residual_norm <= negligible):
            errors = fixed_probes(self.length) * np.sqrt(self.scaled.squared_norms)
            distinct, copies = np.unique(nus, return_inverse=True)
            tiled = np.tile(errors, (len(distinct), 1))
            bounds = _error_bound(tiled, distinct.repeat(len(errors)), rung)
            by_nu = row_norms(bounds.reshape(len(distinct), -1)) / len(errors) ** 0.5
            amplified = by_nu[copies]
        terms = np.abs(self.x[columns]) @ np.sqrt(self.scaled.squared_norms)
        return (
            epsilon * ((1 + amplified) * residual_norm + self._spread(columns)),
            epsilon * (down * amplified * residual_norm + across * terms),
        )

    def _round(self, columns: Array) -> Array:
        """Round x as returning it will, or else bound the error that this will add.

        An early x can be huge along a direction that A all but ignores. Rounding
        it to float32 would undo more than the next round of steps repairs.
        """
        x, nus = self.x[columns], self.nus[columns, None]
        rounded = self.batch.rounded(x, columns)
        if (rounded == x).all():
            return np.zeros(len(x))
        norms = np.sqrt(self.scaled.squared_norms + nus**2)
        slip = row_dots(np.abs(rounded - x), norms)
        size = np.sqrt(self._squared_size[columns])
        is_kept = (size > 0) & (slip > 30 * self.rtol * size) & (slip > 1e-12 * size)
        is_kept &= self.matrix.has_entries  # an operator's norms are only estimates
        self.x[columns] = np.where(is_kept[:, None], x, rounded)
        return np.where(is_kept, slip, 0.0)

    def confirm(self, columns: Array, rung: Preconditioner) -> Certificate:
        slip = self._round(columns)
        x = self.x[columns]
        nus, B = self.nus[columns], self.batch.B[columns]
        gradient, fitted_squares, residual_squares, _ = fit(self.matrix, x, B)
        gradient += nus[:, None] ** 2 * x
        penalty = nus**2 * row_dots(x, x)
        bound = _error_bound(gradient, nus, rung)
        target = self.rtol * np.sqrt(fitted_squares + penalty)
        least, lined_up = self._noise(
            columns, rung, np.sqrt(residual_squares), 0.01 * target
        )
        noise = least + lined_up

        # Refinement converges to its own rounding error, which this gradient
        # would confirm. Where that could matter, look more closely.
        matters = (noise > 0.1 * target) & (noise > 0.01 * bound)
        if self.polishes(rung) and math.prod(self.matrix.shape) <= _CHEAP_ENTRIES:
            matters |= x.any(axis=1)
        if matters.any():
            precise = precise_fit(self.matrix, x[matters], B[matters], nus[matters])
            gradient[matters] = precise.gradient
            fitted_squares[matters] = precise.fitted_squares
            residual_squares[matters] = precise.residual_squares
            bound[matters] = _error_bound(precise.gradient, nus[matters], rung)
            noise[matters] *= EPS * self.matrix.shape[0]
            if not self.matrix.has_entries:  # it rounds as it likes, so measure that
                again = (
                    precise_fit(
                        self.matrix, c * x[matters], c * B[matters], nus[matters]
                    ).gradient
                    / c
                    for c in (0.7, 0.9, 1.1)
                )
                changes = [
                    _error_bound(g - precise.gradient, nus[matters], rung)
                    for g in again
                ]
                noise[matters] = least[matters] + 4 * np.max(changes, axis=0)
            if self.batch.problem.weights is not None:  # √w and √w·b were rounded
                noise[matters] += EPS * row_norms(B[matters])

        squared_size = fitted_squares + penalty
        self.gradient[columns], self._squared_size[columns] = gradient, squared_size
        return self._certificate(
            columns,
            bound=bound,
            noise=noise + slip,
            size=np.sqrt(squared_size),
            overlap=squared_size - row_dots(x, gradient),
            gradient=gradient,
            residual_norm=np.sqrt(residual_squares),
        )


def _error_bound(
    G: Array, nus: Array, rung: Preconditioner, decrements: Array | None = None
) -> Array:
    """Bound √(gᵀH⁻¹g): by ν always, and by the decrement if the rung allows."""
    bound = np.where(nus > 0, row_norms(G) / nus, np.inf)
    if np.isinf(rung.distortion):
        return bound
    if decrements is None:
        decrements = 0.5 * row_dots(G, rung.solve(G, nus))
    return np.fmin(bound, np.sqrt(2 * rung.distortion * np.abs(decrements)))
