"""The dual form: solve (AAᵀ + ν²I) z = b, and take x = Aᵀz.

x is updated beside z, because recomputing it would lose ε/ν². With the dual
gradient s = Ax + ν²z - b, the primal gradient is Aᵀs + ν²(x - Aᵀz), so the
error is at most min(‖s‖, ‖Aᵀs‖/ν) + ν‖x - Aᵀz‖. The decrement does not bound it.
"""

from typing import Any

import numpy as np

from .._matrices.products import row_dots, row_norms
from .._types import Array
from .forms import Certificate, Form
from .preconditioners import Preconditioner
from .problem import Batch


class Dual(Form):
    """Iterates on z. Its `matrix` is Aᵀ."""

    is_dual = True

    def __init__(self, batch: Batch, dtype: np.dtype[Any], rtol: float) -> None:
        super().__init__(batch, batch.problem.dual, dtype, rtol)
        self.x = np.zeros((len(self.nus), self.matrix.shape[0]))

    def advance(self, columns: Array, moves: Array) -> None:
        super().advance(columns, moves)
        self.x[columns] += moves[:, 2 * self.length :]

    def _damping(self, columns: Array) -> Array:
        """Return about how much of ‖s‖ can be error: little, if ν exceeds ‖A‖."""
        return np.fmin(1.0, self.scaled.frobenius_norm / self.nus[columns])

    def _size_and_overlap(self, columns: Array, fitted: Array) -> tuple[Array, Array]:
        x = self.x[columns]
        size = np.hypot(row_norms(fitted), self.nus[columns] * row_norms(x))
        return size, row_dots(self.batch.B[columns], fitted)

    def _running_terms(
        self, columns: Array, decrements: Array, rung: Preconditioner
    ) -> tuple[Array, Array, Array]:
        s, z = self.gradient[columns], self.point[columns]
        fitted = s + self.batch.B[columns] - self.nus[columns, None] ** 2 * z
        if rung.null_space is not None:  # no x can fit that part of b
            s = s - (s @ rung.null_space.T) @ rung.null_space
        bound = row_norms(s) * self._damping(columns)
        return bound, *self._size_and_overlap(columns, fitted)

    def start(
        self, columns: Array, X: Array | None, rung: Preconditioner
    ) -> Certificate:
        # The z that matches a good x, (b - Ax) / ν², is a very bad start.
        self.point[columns] = self.x[columns] = 0
        return self.confirm(columns, rung)

    def _drift(self, columns: Array) -> Array:
        """Bound ν‖x - Aᵀz‖, after mending an x that float32 steps led astray."""
        z, x, nus = self.point[columns], self.x[columns], self.nus[columns]
        image = self.matrix.apply(z)
        noise = self.matrix.epsilon * np.sqrt((z * z) @ self.scaled.squared_norms)
        if self.dtype == np.float32:
            allowed = 0.2 * self.rtol * row_norms(x) + 100 * noise
            is_astray = row_norms(x - image) > allowed
            x[is_astray] = image[is_astray]
        self.x[columns] = x = self.batch.rounded(x, columns)
        return nus * (row_norms(x - image) + noise)

    def confirm(self, columns: Array, rung: Preconditioner) -> Certificate:
        z, nus, B = self.point[columns], self.nus[columns], self.batch.B[columns]
        epsilon = self.matrix.epsilon
        drift, fitted = np.zeros(len(z)), np.zeros(B.shape)
        if z.any():
            drift = self._drift(columns)
            fitted = self.matrix.apply_adjoint(self.x[columns])
        s = self.gradient[columns] = fitted - B + nus[:, None] ** 2 * z
        size, overlap = self._size_and_overlap(columns, fitted)
        terms = np.abs(self.x[columns]) @ np.sqrt(
            self.batch.problem.primal.squared_norms
        )
        lined_up = self.matrix.T.additions(len(z)) / 8 * terms
        summands = self._spread(columns) + row_norms(B) + lined_up
        noise = 2 * epsilon * summands * self._damping(columns) + drift

        bound, image = row_norms(s), np.ones((len(z), 1))
        if not np.all(bound + noise < 0.9 * self.rtol * size):
            image = self.matrix.apply(s)
            if not z.any():
                self._note_first_gradient(columns, image)
            rounding = 2 * epsilon * np.sqrt((s * s) @ self.scaled.squared_norms)
            least = np.maximum(nus, rung.least_singular_value)
            bound = np.fmin(bound, (row_norms(image) + rounding) / least)
        return self._certificate(
            columns,
            bound=bound,
            noise=noise,
            size=size,
            overlap=overlap,
            gradient=image,
            residual_norm=row_norms(fitted - B),
        )
