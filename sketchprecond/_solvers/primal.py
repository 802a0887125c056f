"""The primal form: minimise ½‖Ax - b‖² + ½ν²‖x‖² over x."""

from typing import Any

import numpy as np

from .._kernels.jit import Array
from .._matrices import EPS
from .._matrices.products import Fit, fit, precise_fit, row_dots, row_norms
from .forms import Certificate, Form
from .preconditioners import Preconditioner
from .problem import Batch

_NOISE_PROBES = 4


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
        return (
            bound,
            np.sqrt(squared_size),
            squared_size - row_dots(self.x[columns], gradient),
        )

    def start(
        self, columns: Array, X: Array | None, rung: Preconditioner
    ) -> Certificate:
        self.x[columns] = 0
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
        if x.any():
            return fit(self.matrix, x, B[columns])
        # At zero, all ν of one target have the same gradient.
        targets = self.batch.targets[columns]
        _, firsts, copies = np.unique(targets, return_index=True, return_inverse=True)
        gradient, fitted, residual, _ = fit(self.matrix, x[firsts], B[columns[firsts]])
        return Fit(gradient[copies], fitted[copies], residual[copies])

    def _noise_per_residual(self, nus: Array, rung: Preconditioner) -> Array:
        """Return the error that rounding Aᵀr can hide, for a residual of norm 1."""
        distinct, copies = np.unique(nus, return_inverse=True)
        probes = np.random.default_rng(0).standard_normal((_NOISE_PROBES, self.length))
        errors = np.tile(
            probes * np.sqrt(self.scaled.squared_norms), (len(distinct), 1)
        )
        bounds = _error_bound(errors, np.repeat(distinct, _NOISE_PROBES), rung)
        typical = np.sqrt(np.mean(bounds.reshape(-1, _NOISE_PROBES) ** 2, axis=1))
        return self.matrix.epsilon * typical[copies]

    def confirm(self, columns: Array, rung: Preconditioner) -> Certificate:
        x = self.x[columns] = self.batch.rounded(self.x[columns], columns)
        nus, B = self.nus[columns], self.batch.B
        gradient, fitted_squares, residual_squares, _ = self._fit(columns)
        gradient += nus[:, None] ** 2 * x
        penalty = nus**2 * row_dots(x, x)
        bound = _error_bound(gradient, nus, rung)
        noise = self._noise_per_residual(nus, rung) * np.sqrt(residual_squares)
        noise += self.matrix.epsilon * (
            self._spread(columns) + np.sqrt(residual_squares)
        )

        # Refinement converges to its own rounding error, which this gradient
        # would confirm. Where that could matter, look more closely.
        matters = (noise > 0.1 * self.rtol * np.sqrt(fitted_squares + penalty)) & (
            noise > 0.01 * bound
        )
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
            noise=noise,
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
