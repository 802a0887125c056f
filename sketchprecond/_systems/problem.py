"""The user's data, checked and scaled.

The solver sees *columns*: pairs of a target and a ν. Several targets, a path,
and a path for several targets are all just lists of columns.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._guarantees import UNDERFLOW
from .._kernels.jit import frozen
from .._matrices import Matrix, Normalised, as_matrix
from .._matrices.convert import weighted
from .._matrices.normalised import scale_nu
from .._matrices.products import row_dots
from .._types import Array
from .._validation import check_vectors, check_weights, float_type
from .penalty import Penalty

# Numbers below 2 to this power can be multiplied by any √w.
_HEADROOM = 500
# Targets whose mean squares are within this factor of 1 are used in place.
_HARMLESS = 2.0**24


@dataclass(frozen=True, eq=False)
class Problem:
    """A checked matrix, which other problems may share, and its targets."""

    scaled: Normalised  # of diag(√weights) A
    b: Array  # of shape (n,) or (n, k)
    weights: Array | None
    dtype: np.dtype[Any]  # in which the user gets the solutions

    @classmethod
    def checked(
        cls, A: Any, b: Any, weights: Any, check: Callable[[Matrix, int], Normalised]
    ) -> Self:
        """Check the user's arguments. `check` takes the matrix and the target count."""
        matrix = as_matrix(A)
        b = check_vectors(b, matrix.shape[0], "b")
        if weights is not None:
            weights = check_weights(weights, len(b))
        scaled = check(weighted(matrix, weights), b.size // len(b))
        return cls(
            scaled, b, weights, np.result_type(matrix.dtype, float_type(b.dtype))
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of A."""
        return self.scaled.matrix.shape

    @cached_property
    def targets(self) -> Array:
        """The columns of b, as the rows of a view."""
        return self.b.reshape(len(self.b), -1).T

    def penalty(self, nus: Array) -> Penalty:
        """Return the penalty for the user's values of ν."""
        return Penalty(scale_nu(nus, self.scaled.exponent))

    def batch(self, targets: Array, nus: Array) -> "Batch":
        """Return columns that are solved together."""
        is_run = np.all(np.diff(targets) == 1)
        B = self.targets[slice(targets[0], targets[-1] + 1) if is_run else targets]
        B, exponents = B.astype(np.float64, copy=False), np.zeros(len(B), int)
        if self.weights is not None:
            B = np.where(self.weights > 0, B, 0.0)
            B, exponents = _normalised(B, _HEADROOM)
            B = B * np.sqrt(self.weights)
        B, more = _normalised(B)
        return Batch(self, targets, frozen(B), exponents + more, self.penalty(nus))


def _normalised(B: Array, exponent: int = 0) -> tuple[Array, Array]:
    """Bring each row near 2**exponent, unless all are near 1; return what came off."""
    with np.errstate(all="ignore"):
        squares = row_dots(B, B) / B.shape[1]
    if np.all((squares > 1 / _HARMLESS) & (squares < _HARMLESS)):
        return B, np.zeros(len(B), int)
    exponents = np.frexp(np.maximum(B.max(axis=1), -B.min(axis=1)))[1] - exponent
    return np.ldexp(B, -exponents[:, None]), exponents


def _times_power_of_two(X: Array, exponents: Array) -> Array:
    return np.ldexp(X, exponents) if exponents.any() else X


@dataclass(frozen=True, eq=False)
class Batch:
    """Columns in the solver's units, where A and each target are near unit size."""

    problem: Problem
    targets: Array  # the index in b of each column
    B: Array
    exponents: Array  # the user's weighted target is B * 2**exponents
    penalty: Penalty

    def __len__(self) -> int:
        return len(self.targets)

    def rows(self, columns: Array) -> Array:
        """Return the targets of some columns, with no copy if that is all of them."""
        return (
            self.B if np.array_equal(columns, np.arange(len(self))) else self.B[columns]
        )

    def has_underflown(self, columns: Array) -> Array:
        """Say whether scaling left some entry of a target too small to count."""
        counts = self.problem.targets[self.targets[columns]] != 0
        if self.problem.weights is not None:
            counts &= self.problem.weights > 0
        return np.any(counts & (np.abs(self.B[columns]) < UNDERFLOW), axis=1)

    def _x_exponents(self, columns: Array | slice) -> Array:
        return self.exponents[columns, None] - self.problem.scaled.exponent

    def to_user(self, X: Array, columns: Array | slice = slice(None)) -> Array:
        """Return solutions in the user's units and type."""
        return _times_power_of_two(X, self._x_exponents(columns)).astype(
            self.problem.dtype
        )

    def from_user(self, X: Array, columns: Array | slice = slice(None)) -> Array:
        """Undo `to_user`."""
        return _times_power_of_two(
            X.astype(np.float64, "C"), -self._x_exponents(columns)
        )

    def rounded(self, X: Array, columns: Array) -> Array:
        """Round solutions as returning them will, so that this gets certified too."""
        return self.from_user(self.to_user(X, columns), columns)
