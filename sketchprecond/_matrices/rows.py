"""Sums along the rows of arrays of vectors."""

import numpy as np

from .. import _tuning as tuning
from .._kernels.vectors import dots
from .._types import Array

# Longer products would wake the threads of NumPy's BLAS.
_MAX_SERIAL_DOT = 8192


def row_dots(X: Array, Y: Array, run: int = _MAX_SERIAL_DOT) -> Array:
    """Return the product of each row of X with the same row of Y, in float64.

    With `run`, contiguous rows of float64 are summed in runs, and the runs in pairs.
    """
    length = X.shape[1]
    if X.strides[1] != X.itemsize or (length > _MAX_SERIAL_DOT and X.itemsize < 8):
        return np.einsum("kd,kd->k", X, Y, dtype=np.float64)
    if length <= run:
        return np.vecdot(X, Y, dtype=np.float64)
    is_plain = X.flags.c_contiguous and Y.flags.c_contiguous and Y.dtype == np.float64
    is_large = X.size > tuning.SMALL_ENTRIES / 2
    if run == _MAX_SERIAL_DOT and is_plain and is_large and X.shape == Y.shape:
        return dots(X, Y)
    if run == _MAX_SERIAL_DOT and len(X) == 1:
        return np.einsum("kd,kd->k", X, Y)
    runs, tail = divmod(length, run)
    left, right = (V[:, tail:].reshape(len(V), runs, run) for V in (X, Y))
    return np.vecdot(left, right).sum(axis=1) + np.vecdot(X[:, :tail], Y[:, :tail])


def row_norms(X: Array) -> Array:
    """Return the norm of each row."""
    return np.sqrt(row_dots(X, X))


def rough_norm(X: Array) -> float:
    """Return the Frobenius norm of an array near unit size, by sums in its own type."""
    return float(np.einsum("kd,kd->k", X, X).sum(dtype=np.float64)) ** 0.5


def are_zero(X: Array) -> Array:
    """Say for each row whether it is all zeros."""
    return np.logical_not(X.any(axis=1))
