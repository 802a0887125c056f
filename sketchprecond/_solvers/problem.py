"""The user's data, checked and scaled.

The solver sees *columns*: pairs of a target and a ν. Several targets, a path,
and a path for several targets are all just lists of columns.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._matrices import Normalised, as_matrix
from .._matrices.convert import weighted
from .._matrices.normalised import scale_nu
from .._types import Array
from .._validation import check_vectors, check_weights, float_type


class Problem:
    """A, b and the weights. `smallest_nu` only informs the scaling.

    Solutions are returned in `dtype`. `means` are those taken off the columns of A.
    """

    def __init__(
        self,
        A: Any,
        b: Any,
        weights: Any,
        smallest_nu: float,
        name: str = "A",
        dtype: Any = None,
        means: Array | None = None,
    ) -> None:
        matrix = as_matrix(A, name)
        self.shape = n, _ = matrix.shape
        b = check_vectors(b, n, "b")
        self.is_vector = b.ndim == 1
        self.b = b.reshape(n, -1)
        self.weights = None if weights is None else check_weights(weights, n)
        self.dtype = dtype or np.result_type(matrix.dtype, float_type(b.dtype))
        self.primal = Normalised.of(weighted(matrix, self.weights), smallest_nu, name)
        if means is not None:
            self.primal = self.primal.after_centring(means, self.weights)

    @cached_property
    def dual(self) -> Normalised:
        """The transpose of `primal`."""
        return self.primal.transposed()

    def targets(self, indices: Array) -> Array:
        """Return some columns of b, as new float64 rows."""
        return np.ascontiguousarray(self.b.T[indices], np.float64)

    def batch(self, targets: Array, nus: Array) -> "Batch":
        """Return columns that are solved together."""
        B = self.targets(targets)
        exponents = np.zeros(len(B), int)
        if self.weights is not None:
            B[:, self.weights == 0] = 0
            # As large as can be multiplied by any √w, so that no entry underflows.
            exponents += _normalise_rows(B, 500)
            B *= np.sqrt(self.weights)
        exponents += _normalise_rows(B)
        return Batch(self, targets, B, exponents, scale_nu(nus, self.primal.exponent))


def _normalise_rows(B: Array, exponent: int = 0) -> Array:
    exponents = np.frexp(np.maximum(B.max(axis=1), -B.min(axis=1)))[1] - exponent
    np.ldexp(B, -exponents[:, None], out=B)
    return exponents


@dataclass(frozen=True)
class Batch:
    """Columns in the solver's units, where A and each target are near unit size."""

    problem: Problem
    targets: Array  # the index in b of each column
    B: Array
    exponents: Array  # the user's weighted target is B * 2**exponents
    nus: Array

    def has_underflown(self, columns: Array) -> Array:
        """Say whether scaling left some entry of a target too small to count."""
        problem = self.problem
        counts = problem.targets(self.targets[columns]) != 0
        if problem.weights is not None:
            counts &= problem.weights > 0
        return np.any(counts & (np.abs(self.B[columns]) < 1e-150), axis=1)

    def _x_exponents(self, columns: Array | slice) -> Array:
        return self.exponents[columns, None] - self.problem.primal.exponent

    def to_user(self, X: Array, columns: Array | slice = slice(None)) -> Array:
        """Return solutions in the user's units and type."""
        return np.ldexp(X, self._x_exponents(columns)).astype(self.problem.dtype)

    def from_user(self, X: Array, columns: Array | slice = slice(None)) -> Array:
        """Undo `to_user`."""
        return np.ldexp(X.astype(np.float64), -self._x_exponents(columns))

    def rounded(self, X: Array, columns: Array) -> Array:
        """Round solutions as returning them will, so that this gets certified too."""
        return self.from_user(self.to_user(X, columns), columns)
