"""The map from b to the fit Ax for every ν, from one eigendecomposition."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve, svd

from .. import _tuning as tuning
from .._kernels.blas import matmul
from .._kernels.threads import slices
from .._matrices import Matrix, Normalised
from .._matrices.memory import total_memory
from .._matrices.products import gram, gram_root, side_by_side
from .._preconditioners.symmetric import eigenpairs, resolves
from .._systems import Penalty
from .._types import Array


class Smoother(ABC):
    """The hat matrix A H⁻¹Aᵀ, plus uuᵀ for the unit vector u of an intercept.

    A, and the targets in the rows of B, must be orthogonal to that u.
    """

    @staticmethod
    def of(
        scaled: Normalised, penalty: Penalty, intercept: Array | None = None
    ) -> "Smoother":
        """Decompose the smaller Gram matrix."""
        n, d = scaled.matrix.shape
        return (WideSmoother if n <= d + 1 else TallSmoother)(
            scaled, penalty, intercept
        )

    @staticmethod
    def fits(matrix: Matrix) -> bool:
        """Say whether the decomposition fits in memory."""
        n, d = matrix.shape
        entries = 4 * min(n, d) ** 2 + (0 if matrix.has_entries else n * d)
        return 8.0 * entries < 0.75 * total_memory()

    @staticmethod
    def cost(matrix: Matrix) -> float:
        """Return the cost of the decomposition, and of the leverages."""
        n, d = matrix.shape
        costs = (matrix if n > d else matrix.T).costs
        leverages = d * costs.vector if n > d else 0.0
        return costs.gram + tuning.EIGENVECTORS * min(n, d) ** 3 + leverages

    @abstractmethod
    def complements(self) -> Array:
        """Return 1 - h for the leverages h, with a row for each ν."""

    @abstractmethod
    def residuals(self, B: Array) -> Iterator[Array]:
        """Yield b - Ax for each row b, for one ν after another."""

    @abstractmethod
    def solutions(self, B: Array) -> Iterator[Array]:
        """Yield x in the same way."""


def _spectrum(
    matrix: Matrix, penalty: Penalty, known: Array | None = None
) -> tuple[Array, Array]:
    """Return the eigenvalues of AᵀA and its eigenvectors, but a `known` null vector."""
    upper, keep = gram(matrix), slice(None if known is None else -1)
    lift = np.zeros(len(upper))
    if known is not None:  # lifted above the others, it comes out exactly
        lift = np.sqrt(2 * np.trace(upper) or 1.0) * known
        upper += np.outer(lift, lift)
    squares, vectors = eigenpairs(upper)
    if not resolves(squares, penalty):
        root = np.vstack([gram_root(matrix), lift])
        _, values, rows = svd(root, check_finite=False)
        squares = np.pad(values, (0, len(rows) - len(values)))[::-1] ** 2
        vectors = rows[::-1].T
    return squares[keep], np.asfortranarray(vectors[:, keep])


class TallSmoother(Smoother):
    """Goes by AᵀA = VΛVᵀ."""

    def __init__(
        self, scaled: Normalised, penalty: Penalty, intercept: Array | None
    ) -> None:
        self._matrix, self._intercept = scaled.matrix, intercept
        self.squares, self._V = _spectrum(self._matrix, penalty)
        self._inverses = 1 / (self.squares + penalty.diagonal())

    def complements(self) -> Array:
        task = partial(_leverages, self._V, self._inverses)
        leverages = self._matrix.map_blocks(task, combine=side_by_side)
        return 1 - leverages - (0 if self._intercept is None else self._intercept**2)

    def solutions(self, B: Array) -> Iterator[Array]:
        rotated = matmul(self._matrix.apply_adjoint(B), self._V)
        return (matmul(rotated * inverses, self._V.T) for inverses in self._inverses)

    def residuals(self, B: Array) -> Iterator[Array]:
        solutions = self.solutions(B)
        # With few targets, several ν share a pass.
        for part in slices(len(self._inverses), 32 // len(B)):
            X = np.vstack([next(solutions) for _ in range(part.start, part.stop)])
            for fitted in np.split(self._matrix.apply(X), part.stop - part.start):
                yield np.subtract(B, fitted, out=fitted)


def _leverages(V: Array, inverses: Array, block: Matrix, _: int) -> Array:
    n, d = block.shape
    parts = slices(n, max(1024, (1 << 21) // d) if block.has_entries else n)
    tiles = (block.block(rows) if block.has_entries else block for rows in parts)
    return np.hstack([matmul(inverses, np.square(tile.apply(V.T))) for tile in tiles])


class WideSmoother(Smoother):
    """Goes by AAᵀ = UΛUᵀ. With G = (AAᵀ + ν²I)⁻¹, the residual is ν²Gb."""

    def __init__(
        self, scaled: Normalised, penalty: Penalty, intercept: Array | None
    ) -> None:
        self._matrix, self._alphas = scaled.matrix, penalty.alphas
        self.squares, self._U = _spectrum(self._matrix.T, penalty, intercept)
        self._dampings = penalty.diagonal() / (self.squares + penalty.diagonal())

    def complements(self) -> Array:
        return matmul(self._dampings, np.square(self._U).T)

    def residuals(self, B: Array) -> Iterator[Array]:
        rotated = matmul(B, self._U)
        return (matmul(rotated * dampings, self._U.T) for dampings in self._dampings)

    def solutions(self, B: Array) -> Iterator[Array]:
        for alpha, residuals in zip(self._alphas, self.residuals(B), strict=True):
            yield self._matrix.apply_adjoint(residuals / alpha)

    def rotated(self, B: Array, dtype: Any) -> Array:
        """Return the targets as `left_out` takes them, to be multiplied in `dtype`."""
        return matmul(B.astype(dtype, copy=False), self._U.astype(dtype, copy=False))

    def left_out(self, rotated: Array, rows: Array) -> Iterator[Array]:
        """Yield, for each ν, the residuals on some rows of a fit to all the others.

        For a set I they are (G_II)⁻¹(Gb)_I.
        """
        U = self._U[rows]
        for dampings in self._dampings:
            damped = U * dampings
            factor = cho_factor(matmul(damped, U.T), check_finite=False)
            inverse = cho_solve(factor, damped, check_finite=False)
            yield matmul(rotated, inverse.T.astype(rotated.dtype))
