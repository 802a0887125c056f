"""Removing column means, for an unpenalised intercept."""

import numpy as np

from .._types import Array
from .base import Matrix
from .views import Centred

# The largest mean, in standard deviations, that the correction of rank one takes.
# A sparse Gram matrix loses its square.
_MAX_MEAN, _MAX_SPARSE_MEAN = 100.0, 10.0


def _column_means(matrix: Matrix, weights: Array) -> Array:
    """Return the weighted mean of each column."""
    return matrix.apply_adjoint((weights / weights.sum())[None])[0]


def centre(matrix: Matrix, weights: Array) -> tuple[Matrix, Array, Array | None]:
    """Return the matrix less its weighted column means, and those means.

    Also return its weighted squared column norms, if they came for free.

    A correction of rank one costs nothing but cancels where a mean dwarfs the
    spread. Such means are first taken off entry by entry, which is exact. A
    sparse column with such a mean is all but full, so it does not grow.
    """
    means = _column_means(matrix, weights)
    size = np.abs(means).max() or 1.0
    with np.errstate(all="ignore"):
        mean_squares = matrix.squared_norms(np.sqrt(weights / weights.sum()) / size)
        # Zero for a column of zeros; NaN is reported by the solver.
        mean_shares = np.nan_to_num((means / size) ** 2 / mean_squares)
    largest = _MAX_SPARSE_MEAN if matrix.is_sparse else _MAX_MEAN
    is_large = mean_shares > 1 - largest**-2
    shift = np.where(is_large, means, 0.0)
    if is_large.any():
        # The second pass finds a constant column's value to the last bit.
        shift += is_large * _column_means(matrix.shifted(shift[None]), weights)
        matrix = matrix.shifted(shift[None])
        means = _column_means(matrix, weights)
    centred = Centred(matrix, np.ones(len(weights)), means)
    centred.epsilon *= (1 - np.max(mean_shares, where=~is_large, initial=0)) ** -0.5
    with np.errstate(all="ignore"):
        squares = mean_squares * (1 - mean_shares) * (weights.sum() * size**2)
    return centred, shift + means, None if is_large.any() else squares
