"""The dual form: solve (AAᵀ + ν²I) z = b, and take x = Aᵀz.

x is updated beside z, because recomputing it would lose ε/ν². With the dual
gradient s = Ax + ν²z - b, the primal gradient is Aᵀs + ν²(x - Aᵀz), so the
error is at most min(‖s‖, ‖Aᵀs‖/ν) + ν‖x - Aᵀz‖. The decrement does not bound it.
"""

import numpy as np

from .._guarantees import lined_up
from .._matrices.products import are_zero, precise_product, row_dots, row_norms
from .._types import Array
from .base import (
    Arithmetic,
    Evidence,
    Gauge,
    Iterate,
    System,
    least_size,
    measured_noise,
)
from .penalty import Penalty
from .problem import Batch


class Dual(System):
    """Iterates on z. Its F is Aᵀ."""

    is_dual = True

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch, batch.problem.scaled.T)

    def at_zero(self, columns: Array, arithmetic: Arithmetic) -> Iterate:
        iterate = self.blank(columns)
        iterate.gradient -= self.batch.rows(columns)
        return iterate

    def _damping(self, penalty: Penalty) -> Array:
        """Return about how much of ‖s‖ can be error: little, if ν exceeds ‖A‖."""
        return np.fmin(1.0, self.scaled.frobenius_norm / penalty.nus)

    def running_bound(
        self, iterate: Iterate, penalty: Penalty, decrements: Array, gauge: Gauge
    ) -> Array:
        s = iterate.gradient
        if gauge.null_space is not None:  # no x can fit that part of b
            s = s - (s @ gauge.null_space.T) @ gauge.null_space
        bound = row_norms(s) * self._damping(penalty)
        if np.any(bound > 0.01 * iterate.least_size):  # or else that is within 1%
            B = self.batch.rows(iterate.columns)
            z = iterate.point
            fitted = penalty.add_product(-z, np.add(iterate.gradient, B, order="C"))
            squares = row_dots(fitted, fitted) + penalty.alphas * row_dots(z, fitted)
            least = least_size(bound, np.sqrt(squares), row_dots(B, fitted), 0.0)
            iterate.least_size = np.fmax(iterate.least_size, least)
        return bound

    def _drift(self, iterate: Iterate, rtol: float, precisely: bool) -> Array:
        """Bound ν‖x - Aᵀz‖, after mending an x that rough steps led astray."""
        z, x, nus = iterate.point, iterate.x, self.penalty(iterate).nus
        image, noise = self._image(z, precisely)
        is_astray = row_norms(x - image) > 0.2 * rtol * row_norms(x) + 100 * noise
        x[is_astray] = image[is_astray]
        x[:] = self.batch.rounded(x, iterate.columns)
        return nus * (row_norms(x - image) + noise)

    def _image(self, Z: Array, precisely: bool) -> tuple[Array, Array]:
        """Return Aᵀz, and a bound on its rounding error."""
        noise = np.sqrt(np.einsum("kn,kn,n->k", Z, Z, self.scaled.squared_norms))
        if precisely:
            return precise_product(self.matrix, Z)[0], self.matrix.epsilon * noise
        repeats = lined_up(self.matrix.additions(len(Z)))
        return self.matrix.apply(Z), self.matrix.epsilon * (1 + repeats) * noise

    def examine(
        self, iterate: Iterate, gauge: Gauge, rtol: float, *, precisely: bool = False
    ) -> Evidence:
        z, x, A = iterate.point, iterate.x, self.matrix.T
        B, penalty = self.batch.rows(iterate.columns), self.penalty(iterate)
        drift, noise = np.zeros((2, len(z)))
        fitted = np.zeros(B.shape)
        if z.any():
            drift = self._drift(iterate, rtol, precisely)
            fitted = precise_product(A, x)[0] if precisely else A.apply(x)
            if not precisely:
                noise = self._lined_up_in_fit(iterate)
            elif not A.has_entries:
                noise = measured_noise(
                    lambda c: row_norms(precise_product(A, c * x)[0] / c - fitted)
                )
        s = iterate.gradient = np.subtract(fitted, B, order="C")
        residual_norm = row_norms(s)
        penalty.add_product(z, s)
        size = np.sqrt(row_dots(fitted, fitted) + penalty.squares(x))
        overlap = row_dots(B, fitted)
        noise += 2 * A.epsilon * (self.spread(iterate) + row_norms(B))
        noise = noise * self._damping(penalty) + drift

        bound, is_stationary = row_norms(s), np.zeros(len(z), bool)
        if not np.all(bound + noise < 0.9 * rtol * size):
            image, rounding = self._image(s, precisely)
            is_stationary = are_zero(image)
            if not z.any():
                iterate.least_size = self._size_by_gradient(iterate.columns, image)
            least = np.maximum(penalty.nus, gauge.least_singular_value)
            bound = np.fmin(bound, (row_norms(image) + 2 * rounding) / least)
        return Evidence(
            iterate, bound, noise, 0 * size, size, overlap, residual_norm, is_stationary
        )
