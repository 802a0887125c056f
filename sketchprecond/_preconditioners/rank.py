"""Least squares with dependent columns."""

import numpy as np
from scipy.linalg import qr, solve_triangular, svd

from .._matrices import Normalised, RankRule
from .._types import Array
from .factorizations import Factorization, Triangular, Truncated, amplification


def factor_unregularised(R: Array, rule: RankRule) -> Factorization:
    """Factor RᵀR at its numerical rank, judged with equilibrated columns."""
    d, tolerance = R.shape[1], rule.tolerance
    norms = rule.scales(np.linalg.norm(R, axis=0))
    norms[norms == 0] = 1
    is_invertible = len(R) == d and R.diagonal().all()
    if is_invertible and amplification(Triangular(R), norms) * d**0.5 * tolerance < 0.1:
        return Triangular(R)

    _, values, vectors = svd(R / norms, check_finite=False)
    error = tolerance * max(values[0], 1.0)
    rank = int(np.sum(values > error))
    if rank == d:
        return Triangular(R)
    if rank == 0:
        return Truncated(np.empty((0, d)), np.eye(d), np.eye(d))

    rows = vectors[:rank] / values[:rank, None]
    uncertainty = np.minimum(error * np.linalg.norm(rows, axis=0), 1e-3)
    null_space = _orthonormalise(_sparsify(vectors[rank:], uncertainty) / norms)
    rows /= norms
    # Solutions must be shortest in the user's units, not in equilibrated ones.
    rows -= (rows @ null_space.T) @ null_space
    # R Pᵀ is orthonormal but for errors in the null space; take those out.
    correction = qr(R @ rows.T, mode="raw", check_finite=False)[1]
    rows = solve_triangular(correction, rows, trans="T", check_finite=False)
    return Truncated(rows, null_space, vectors[rank:] / norms)


def _sparsify(basis: Array, uncertainty: Array) -> Array:
    """Return an echelon basis with its zeros restored.

    Unscaling would blow up a rounding error on a tiny, unrelated column.
    """
    _, triangle, order = qr(basis, mode="raw", pivoting=True, check_finite=False)
    echelon = np.empty_like(basis)
    echelon[:, order] = solve_triangular(triangle[:, : len(basis)], triangle)
    echelon[np.abs(echelon) < uncertainty] = 0
    return echelon


def _orthonormalise(rows: Array) -> Array:
    """Run Gram-Schmidt twice. Unlike plain Householder QR, it keeps zeros."""
    k = len(rows)
    for _ in range(2):
        # Householder QR under a block of zeros is modified Gram-Schmidt.
        stack = np.vstack([np.zeros((k, k)), rows.T])
        rows = qr(stack, mode="economic", check_finite=False)[0][k:].T
    return rows


def keeps_rank(factorization: Factorization, scaled: Normalised) -> bool:
    """Say whether A annihilates every direction that its sketch dropped."""
    if not isinstance(factorization, Truncated):
        return True
    dropped, matrix, rule = factorization.dropped, scaled.matrix, scaled.rank_rule
    lengths = np.linalg.norm(dropped * rule.scales(scaled.norms), axis=1)
    weights = np.random.default_rng(0).standard_normal((2, len(dropped)))
    probes = weights / np.where(lengths > 0, lengths, 1.0) @ dropped
    allowed = 8 * matrix.shape[1] ** 0.5 * rule.tolerance
    return bool(
        np.linalg.norm(matrix.apply(probes)) <= allowed * np.linalg.norm(weights)
    )
