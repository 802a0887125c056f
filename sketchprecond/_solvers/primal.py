"""The primal form: minimise ½‖Ax - b‖² + ½ν²‖x‖² over x."""

import math
from typing import Any

import numpy as np

from .._kernels.jit import Array
from .._matrices import EPS
from .._matrices.products import Fit, fit, precise_fit, row_dots, row_norms
from .._operators.factorizations import fixed_probes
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
        self._noise: tuple[Preconditioner, Array] | None = None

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
        return (
            bound,
            np.sqrt(squared_size),
            squared_size - row_dots(self.x[columns], gradient),
        )

    def start(
        self, columns: Array, X: Array | None, rung: Preconditioner
    ) -> Certificate:
        self.x[columns] = self._squared_size[columns] = 0
        # Steps cannot remove what a start has in the null space.
        if X is None or rung.null_space is not None or not X.any():
            return self.confirm(columns, rung)
        is_plausible = np.abs(X).max(axis=1) < 1e100
        self.x[columns[is_plausible]] = X[is_plausible]
        certificate = self.confirm(columns, rung)
        if certificate.beats_zero.all():
            return certificate
        self.x[columns[~certificate.beats_zero]] = 0
        return self.confirm(columns, rung)

    def _fit(self, columns: Array) -> Fit:
        x, B = self.x[columns], self.batch.B
        if len(x) == 1 or x.any():
            return fit(self.matrix, x, B[columns])
        # At zero, all ν of one target have the same gradient.
        targets = self.batch.targets[columns]
        _, firsts, copies = np.unique(targets, return_index=True, return_inverse=True)
        gradient, fitted, residual, _ = fit(self.matrix, x[firsts], B[columns[firsts]])
        return Fit(gradient[copies], fitted[copies], residual[copies])

    def _noise_per_residual(self, rung: Preconditioner) -> Array:
        """Return the error that rounding Aᵀr can hide, for a residual of norm 1."""
        if self._noise is None or self._noise[0] is not rung:
            errors = fixed_probes(self.length) * np.sqrt(self.scaled.squared_norms)
            nus, copies = np.unique(self.nus, return_inverse=True)
            bounds = _error_bound(
                np.tile(errors, (len(nus), 1)), nus.repeat(len(errors)), rung
            )
            typical = row_norms(bounds.reshape(len(nus), -1)) / len(errors) ** 0.5
            self._noise = rung, self.matrix.epsilon * typical[copies]
        return self._noise[1]

    def _round(self, columns: Array) -> Array:
        """Round x as returning it will, or else bound the error that this will add.

        An early x can be huge along a direction that A all but ignores. Rounding
        it to float32 would undo more than the next round of steps repairs.
        """
        x, nus = self.x[columns], self.nus[columns, None]
        rounded = self.batch.rounded(x, columns)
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
        nus, B = self.nus[columns], self.batch.B
        gradient, fitted_squares, residual_squares, _ = self._fit(columns)
        gradient += nus[:, None] ** 2 * x
        penalty = nus**2 * row_dots(x, x)
        bound = _error_bound(gradient, nus, rung)
        noise = self._noise_per_residual(rung)[columns] * np.sqrt(residual_squares)
        noise += self.matrix.epsilon * (
            self._spread(columns) + np.sqrt(residual_squares)
        )

        # Refinement converges to its own rounding error, which this gradient
        # would confirm. Where that could matter, look more closely.
        matters = (noise > 0.1 * self.rtol * np.sqrt(fitted_squares + penalty)) & (
            noise > 0.01 * bound
        )
        if self.polishes(rung) and math.prod(self.matrix.shape) <= _CHEAP_ENTRIES:
            matters |= x.any(axis=1)
        if self.matrix.has_entries and matters.any():
            precise = precise_fit(
                self.matrix, x[matters], B[columns[matters]], nus[matters]
            )
            gradient[matters], fitted_squares[matters], residual_squares[matters], _ = (
                precise
            )
            bound[matters] = _error_bound(precise.gradient, nus[matters], rung)
            noise[matters] *= EPS * self.matrix.shape[0] ** 0.5
            if self.batch.problem.weights is not None:  # √w and √w·b were rounded
                noise[matters] += EPS * row_norms(B[columns[matters]])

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
