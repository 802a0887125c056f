"""Work on a whole matrix, done block by block wherever the blocks are stored."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from .._kernels import twofold
from .._types import Array
from .base import Matrix

# Longer products would wake the threads of NumPy's BLAS.
_MAX_SERIAL_DOT = 8192


def row_dots(X: Array, Y: Array) -> Array:
    """Return the product of each row of X with the same row of Y, in float64."""
    if X.shape[1] <= _MAX_SERIAL_DOT:
        return np.vecdot(X, Y, dtype=np.float64)
    return np.einsum("kd,kd->k", X, Y, dtype=np.float64)


def row_norms(X: Array) -> Array:
    """Return the norm of each row."""
    return np.sqrt(row_dots(X, X))


class Fit(NamedTuple):
    """How vectors x fit targets b."""

    gradient: Array  # Aᵀ(Ax - b)
    fitted_squares: Array  # ‖Ax‖²
    residual_squares: Array  # ‖Ax - b‖²
    fitted: Array | None = None  # Ax, on request


def _join_fits(first: Fit, second: Fit) -> Fit:
    fitted = None
    if first.fitted is not None and second.fitted is not None:
        fitted = np.hstack([first.fitted, second.fitted])
    return Fit(
        first.gradient + second.gradient,
        first.fitted_squares + second.fitted_squares,
        first.residual_squares + second.residual_squares,
        fitted,
    )


def _fit_block(
    X: Array, keep: bool, block: Matrix, _: int, B: Array | None = None
) -> Fit:
    n = block.shape[0]
    residual = np.zeros((len(X), n), X.dtype) if B is None else B.astype(X.dtype, "C")
    gradient = block.normal(X, np.ones(n, X.dtype), residual)
    fitted = residual if B is None else residual + B
    squares = row_dots(fitted, fitted), row_dots(residual, residual)
    return Fit(gradient, *squares, fitted if keep else None)


def fit(matrix: Matrix, X: Array, B: Array | None = None, *, keep: bool = False) -> Fit:
    """Compare A x with b, or with zero, in one pass where the storage allows."""
    targets = () if B is None else (B,)
    return matrix.map_blocks(partial(_fit_block, X, keep), targets, _join_fits)


def _precise_block(X: Array, block: Matrix, _: int, B: Array) -> Array:
    fitted = block.T.precise_adjoint(twofold.widen(X))
    residual = twofold.add(fitted, twofold.widen(B), -1.0)
    squares = np.column_stack([row_dots(v[0], v[0]) for v in (fitted, residual)])
    return np.concatenate([block.precise_adjoint(residual), twofold.widen(squares)], 2)


def precise_fit(matrix: Matrix, X: Array, B: Array, nus: Array) -> Fit:
    """Do `fit` in twice the precision, with ν²x included in the gradient."""
    sums = matrix.map_blocks(partial(_precise_block, X), (B,), twofold.add)
    nu_x = twofold.scale(twofold.widen(X), nus[:, None])
    gradient = twofold.add(sums[:, :, :-2], nu_x, nus[:, None])
    return Fit(gradient[0], sums[0, :, -2], sums[0, :, -1])


def squared_norms(matrix: Matrix, factor: float = 1.0) -> Array:
    """Return the squared column norms of ``factor * A``."""
    return matrix.squared_norms(np.full(matrix.shape[0], factor))


def _gram_block(block: Matrix, _: int) -> Array:
    return block.gram(np.ones(block.shape[0]))


def gram(matrix: Matrix) -> Array:
    """Return the upper triangle of AᵀA."""
    return matrix.map_blocks(_gram_block)


def stacked_r(upper: Array, lower: Array) -> Array:
    """Return the R factor of one matrix stacked on another."""
    stack = np.empty((len(upper) + len(lower), upper.shape[1]), order="F")
    np.concatenate([upper, lower], out=stack)
    return qr(stack, mode="raw", overwrite_a=True, check_finite=False)[1]


def _root_block(block: Matrix, _: int) -> Array:
    d = block.shape[1]
    root = np.empty((0, d))
    for _rows, tile in block.tiles(min_rows=2 * d):
        root = stacked_r(root, tile)
    return root


def gram_root(matrix: Matrix) -> Array:
    """Return R with RᵀR = AᵀA, by QR, which does not square the condition number."""
    return matrix.map_blocks(_root_block, combine=stacked_r)
