"""Removing column means, for an unpenalised intercept."""

import numpy as np

from .._types import Array
from .base import Matrix
from .products import precise_product
from .views import Centred

# The largest mean, in standard deviations, that the correction of rank one takes.
# A sparse Gram matrix loses its square.
_MAX_MEAN, _MAX_SPARSE_MEAN = 100.0, 10.0


def _column_means(matrix: Matrix, weights: Array) -> Array:
    """Return the weighted mean of each column."""
    shares = (weights / weights.sum())[None]
    if matrix.is_sparse:
        # Its sums are long and their roundings line up. Then the means of a one-hot
        # code would not add up to 1, and centring would raise its rank.
        return precise_product(matrix.T, shares)[0, 0]
    return matrix.apply_adjoint(shares)[0]


def _moments(matrix: Matrix, weights: Array) -> tuple[Array, Array, Array]:
    """Return the means, the share of each mean square that they make up, and that."""
    means = _column_means(matrix, weights)
    size = np.abs(means).max() or 1.0
    with np.errstate(all="ignore"):
        squares = matrix.squared_norms(np.sqrt(weights / weights.sum()) / size)
        # Zero for a column of zeros; NaN is reported by the solver.
        return means, np.nan_to_num((means / size) ** 2 / squares), squares * size**2


def _without(
    matrix: Matrix, weights: Array, means: Array, shares: Array
) -> tuple[Matrix, Array]:
    largest = _MAX_SPARSE_MEAN if matrix.is_sparse else _MAX_MEAN
    is_large = shares > 1 - largest**-2
    shift = np.where(is_large, means, 0.0)
    if not (is_large.any() and (roughly := matrix.shifted(shift[None]))):
        return matrix, np.zeros(len(means))
    # The second pass finds a constant column's value to the last bit.
    shift += is_large * _column_means(roughly, weights)
    return matrix.shifted(shift[None]) or roughly, shift


def without_large_means(matrix: Matrix, weights: Array) -> tuple[Matrix, Array]:
    """Take off the means that dwarf their column's spread; also return what came off.

    It is done entry by entry, which is exact. A sparse column with such a mean is all
    but full, so it does not grow.
    """
    return _without(matrix, weights, *_moments(matrix, weights)[:2])


def centre(matrix: Matrix, weights: Array) -> tuple[Matrix, Array, Array | None]:
    """Return the matrix less its weighted column means, and those means.

    Also return its weighted squared column norms, if they came for free.

    A correction of rank one costs nothing but cancels where a mean is large, so it
    comes after `without_large_means`.
    """
    means, shares, mean_squares = _moments(matrix, weights)
    matrix, shift = _without(matrix, weights, means, shares)
    if shift.any():
        means = _column_means(matrix, weights)
    centred = Centred(matrix, np.ones(len(weights)), means)
    spread = 1 - np.max(shares, where=shift == 0, initial=0)
    centred.epsilon *= max(spread, matrix.epsilon) ** -0.5
    with np.errstate(all="ignore"):
        squares = mean_squares * (1 - shares).clip(0) * weights.sum()
    return centred, shift + means, None if shift.any() else squares
