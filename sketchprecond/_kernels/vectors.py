"""Arithmetic on the rows of float64 arrays, in place and with no threads to wake."""

import numpy as np

from .._types import Array
from .jit import kernel


@kernel
def combine(Y: Array, a: Array, X: Array, b: Array) -> None:
    """Replace each row y by a·y + b·x, with an a and a b for each row."""
    for c in range(len(Y)):
        y, x, keep, add = Y[c], X[c], a[c], b[c]
        for j in range(len(y)):
            y[j] = keep * y[j] + add * x[j]


def add_multiples(Y: Array, X: Array, b: Array) -> None:
    """Add b·x to each row y."""
    combine(Y, np.ones(len(Y)), np.ascontiguousarray(X, np.float64), b)
