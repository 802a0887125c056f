"""Removing column means, for an unpenalised intercept."""

import numpy as np

from .._kernels.jit import Array
from .base import Matrix
from .views import Centred


def column_means(matrix: Matrix, weights: Array) -> Array:
    """Return the weighted mean of each column."""
    return matrix.apply_adjoint((weights / weights.sum())[None])[0]


def centre(matrix: Matrix, weights: Array) -> tuple[Matrix, Array]:
    """Return the matrix less its weighted column means, and those means.

    A correction of rank one costs nothing but cancels where a mean dwarfs the
    spread. Such means are first taken off entry by entry, which is exact. A
    sparse column with such a mean is all but full, so it does not grow.
    """
    means = column_means(matrix, weights)
    size = np.abs(means).max() or 1.0
    with np.errstate(all="ignore"):
        mean_squares = matrix.squared_norms(np.sqrt(weights / weights.sum()) / size)
    is_large = (means / size) ** 2 > (1 - Centred.MAX_MEAN**-2) * mean_squares
    shift = np.where(is_large, means, 0.0)
    if is_large.any():
        # The second pass finds a constant column's value to the last bit.
        shift += is_large * column_means(matrix.shifted(shift[None]), weights)
        matrix = matrix.shifted(shift[None])
        means = column_means(matrix, weights)
    return Centred(matrix, np.ones(len(weights)), means), shift + means
