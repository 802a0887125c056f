"""Smoothers for every ν, from one eigendecomposition."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import svd

from .. import _tuning as tuning
from .._guarantees import EPS
from .._kernels.blas import matmul, upper_cholesky, upper_gram
from .._kernels.threads import slices
from .._matrices import Matrix
from .._matrices.memory import total_memory
from .._matrices.products import gram, gram_root, side_by_side, stacked_r
from .._preconditioners import Origin, Root
from .._preconditioners.factorizations import Triangular
from .._preconditioners.symmetric import eigenpairs, resolves
from .._systems import Penalty, Problem
from .._types import Array
from .base import Smoother

# Below this, 1 - h would magnify the errors of float32 too much.
_LEAST_SINGLE_COMPLEMENT = 0.1


def is_wide(problem: Problem) -> bool:
    """Say whether AAᵀ is the matrix to decompose."""
    n, d = problem.shape
    return n <= d + 1 and problem.roughness.general is None


def exact_smoother(problem: Problem, nus: Array, intercept: Array | None) -> Smoother:
    """Decompose the smaller Gram matrix, for ν within the range of these."""
    return (WideSmoother if is_wide(problem) else TallSmoother)(problem, nus, intercept)


def exact_fits(problem: Problem) -> bool:
    """Say whether the decomposition fits in memory."""
    (n, d), has_entries = problem.shape, problem.scaled.matrix.has_entries
    entries = 4 * (n if is_wide(problem) else d) ** 2 + (0 if has_entries else n * d)
    return 8.0 * entries < 0.75 * total_memory()


def exact_cost(problem: Problem, with_leverages: bool = False) -> float:
    """Return the cost of the decomposition."""
    (n, d), matrix = problem.shape, problem.scaled.matrix
    if is_wide(problem):
        return matrix.T.costs.gram + tuning.EIGENVECTORS * n**3
    leverages = with_leverages * d * matrix.costs.vector
    return matrix.costs.gram + tuning.EIGENVECTORS * d**3 + leverages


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
    """Goes by a V that makes both AᵀA and the penalty diagonal."""

    #: The type of the products with A that give leverages and residuals.
    _dtype: type = np.float64

    def __init__(self, problem: Problem, nus: Array, intercept: Array | None) -> None:
        super().__init__(problem, intercept)
        if problem.roughness.general is None:
            self._squares, self._V = _spectrum(self._matrix, problem.penalty(nus))
            self._roughness = np.ones(len(self._squares))
            if self._matrix.dtype == np.float32 and self._suits_single(nus):
                self._dtype = np.float32
            return
        # Whitened by H at a middle ν, the two share their eigenvectors.
        middle = problem.penalty(np.sqrt([nus.min() * nus.max()]))
        R = Root(gram_root(self._matrix), Origin("exact"), problem.scaled.rank_rule)
        root = R.by_qr(middle).root(np.eye(problem.shape[1]))
        fitted = matmul(root, R.array.T)
        vectors, values, _ = svd(fitted, check_finite=False)
        self._squares = np.pad(values, (0, len(root) - len(values))) ** 2
        self._V = matmul(root.T, vectors)
        self._roughness = middle.squares(np.ascontiguousarray(self._V.T)) / middle.alpha

    def _suits_single(self, nus: Array) -> bool:
        """Say whether float32 holds those products to about four digits or more."""
        scaled = self.problem.scaled
        is_plain = scaled.exponent == 0 and self._matrix.epsilon < 4 * EPS
        squares = self._squares.astype(np.float32)
        return is_plain and resolves(squares, self.problem.penalty(nus))

    def _inverses(self, nus: Array) -> Array:
        totals = self._squares + np.outer(
            self.problem.penalty(nus).alphas, self._roughness
        )
        return np.divide(1, totals, out=np.zeros_like(totals), where=totals > 0)

    def dimensions(self, nus: Array) -> Array:
        return self._inverses(nus) @ self._squares

    def complements(self, nus: Array) -> Array:
        for dtype in dict.fromkeys([self._dtype, np.float64]):
            task = partial(_leverages, self._V.astype(dtype), self._inverses(nus))
            leverages = self._matrix.map_blocks(task, combine=side_by_side)
            complements = 1 - leverages - self._intercept**2
            if complements.min() > _LEAST_SINGLE_COMPLEMENT:
                break
        self._dtype = dtype
        return complements

    def _scaled_solutions(self, B: Array, nus: Array) -> Iterator[Array]:
        rotated = matmul(self._matrix.apply_adjoint(B), self._V)
        return (
            matmul(rotated * inverses, self._V.T) for inverses in self._inverses(nus)
        )

    def solutions(self, B: Array, nus: Array) -> Iterator[Array]:
        return map(self._to_user, self._scaled_solutions(B, nus))

    def residuals(self, B: Array, nus: Array) -> Iterator[Array]:
        solutions = self._scaled_solutions(B, nus)
        # With few targets, several ν share a pass.
        for part in slices(len(nus), 32 // len(B)):
            X = np.vstack([next(solutions) for _ in range(part.start, part.stop)])
            if 1e-15 < np.abs(X).max() < 1e15:
                X = X.astype(self._dtype, copy=False)
            for fitted in np.split(self._matrix.apply(X), part.stop - part.start):
                yield B - fitted


def _leverages(V: Array, inverses: Array, block: Matrix, _: int) -> Array:
    n, d = block.shape
    parts = slices(n, max(1024, (1 << 21) // d) if block.has_entries else n)
    tiles = (block.block(rows) if block.has_entries else block for rows in parts)
    return np.hstack(
        [matmul(inverses, np.square(tile.apply(V.T), dtype=float)) for tile in tiles]
    )


class WideSmoother(Smoother):
    """Goes by AAᵀ = UΛUᵀ. With G = (AAᵀ + ν²I)⁻¹, the residual is ν²Gb."""

    def __init__(self, problem: Problem, nus: Array, intercept: Array | None) -> None:
        super().__init__(problem, intercept)
        self._squares, self._U = _spectrum(
            self._matrix.T, problem.penalty(nus), intercept
        )

    def _dampings(self, nus: Array) -> Array:
        alphas = self.problem.penalty(nus).diagonal()
        return alphas / (self._squares + alphas)

    def dimensions(self, nus: Array) -> Array:
        return np.sum(
            self._squares / (self._squares + self.problem.penalty(nus).diagonal()),
            axis=1,
        )

    def complements(self, nus: Array) -> Array:
        return matmul(self._dampings(nus), np.square(self._U).T)

    def residuals(self, B: Array, nus: Array) -> Iterator[Array]:
        rotated = matmul(B, self._U)
        return (
            matmul(rotated * dampings, self._U.T) for dampings in self._dampings(nus)
        )

    def solutions(self, B: Array, nus: Array) -> Iterator[Array]:
        pairs = zip(
            self.residuals(B, nus), self.problem.penalty(nus).alphas, strict=True
        )
        return (
            self._to_user(self._matrix.apply_adjoint(R / alpha)) for R, alpha in pairs
        )

    def rotated(self, B: Array, dtype: Any) -> Array:
        """Return the targets as `left_out` takes them, to be multiplied in `dtype`."""
        return matmul(B.astype(dtype, copy=False), self._U.astype(dtype, copy=False))

    def left_out(self, rotated: Array, rows: Array, nus: Array) -> Iterator[Array]:
        """Yield, for each ν, the residuals on some rows of a fit to all the others.

        For a set I they are (G_II)⁻¹(Gb)_I.
        """
        U = self._U[rows]
        for dampings in self._dampings(nus):
            root = (U * np.sqrt(dampings)).T
            R = upper_cholesky(upper_gram(root))
            factor = Triangular(stacked_r(root, root[:0]) if R is None else R)
            yield matmul(rotated, factor.solve((U * dampings).T).astype(rotated.dtype))
