"""Arithmetic on the rows of float64 arrays, in place and with no threads to wake."""

import numpy as np

from .._types import Array
from .jit import kernel


@kernel
def turn(Y: Array, momenta: Array, X: Array) -> None:
    """Replace each search direction y by its momentum times y, less x."""
    for c in range(len(Y)):
        y, x, momentum = Y[c], X[c], momenta[c]
        for j in range(len(y)):
            y[j] = momentum * y[j] - x[j]


@kernel
def _add_multiples(Y: Array, X: Array, factors: Array) -> None:
    for c in range(len(Y)):
        y, x, factor = Y[c], X[c], factors[c]
        for j in range(len(y)):
            y[j] += factor * x[j]


def add_multiples(Y: Array, X: Array, factors: Array) -> None:
    """Add a multiple of x to each row y."""
    _add_multiples(Y, np.ascontiguousarray(X, np.float64), factors)


@kernel
def dots(X: Array, Y: Array) -> Array:
    """Return the product of each row x with the same row y."""
    out = np.empty(len(X))
    for c in range(len(X)):
        x, y, total = X[c], Y[c], 0.0
        for j in range(len(x)):
            total += x[j] * y[j]
        out[c] = total
    return out


@kernel
def follow(
    X: Array, P: Array, G: Array, seeds: Array, rows: Array, coefficients: Array
) -> None:
    """Make a step of CG for each x, whose gradient is a multiple of a seed's.

    `rows` says which seed. The coefficients are the step's length, that multiple,
    and the momentum. P holds the search directions, and G gets the gradients.
    """
    for c in range(len(X)):
        x, p, g, seed = X[c], P[c], G[c], seeds[rows[c]]
        length, multiple, momentum = coefficients[c]
        for j in range(len(x)):
            x[j] += length * p[j]
            g[j] = multiple * seed[j]
            p[j] = momentum * p[j] - g[j]
