"""Solves with a dense upper triangular R, which is given as L = Rᵀ in C order.

Four of its rows serve all vectors while they are in cache.
"""

import numpy as np

from .._types import Array
from .dense import clipped
from .jit import kernel
from .simd import EIGHT, LANES, broadcast, lane_sum, load, store


@kernel
def dense_forward_substitute(L: Array, X: Array) -> None:
    """Replace each row x by L⁻¹x."""
    d, zero = len(L), broadcast(0, load(np.zeros(LANES, X.dtype), 0, EIGHT))
    for top in range(0, d, 4):
        i0, i1, i2, i3 = clipped(L, (top, top + 1, top + 2, top + 3))
        body = top - top % LANES
        for c in range(len(X)):
            s0 = s1 = s2 = s3 = zero
            for j in range(0, body, LANES):
                x = load(X, c * d + j, EIGHT)
                s0 = s0 + load(L, i0 * d + j, EIGHT) * x
                s1 = s1 + load(L, i1 * d + j, EIGHT) * x
                s2 = s2 + load(L, i2 * d + j, EIGHT) * x
                s3 = s3 + load(L, i3 * d + j, EIGHT) * x
            sums = lane_sum(s0), lane_sum(s1), lane_sum(s2), lane_sum(s3)
            for i in range(top, i3 + 1):
                total = X[c, i] - sums[i - top]
                for j in range(body, i):
                    total -= L[i, j] * X[c, j]
                X[c, i] = total / L[i, i]


@kernel
def dense_back_substitute(L: Array, X: Array) -> None:
    """Replace each row x by L⁻ᵀx."""
    d, like = len(L), load(np.zeros(LANES, X.dtype), 0, EIGHT)
    for stop in range(d, 0, -4):
        top = max(stop - 4, 0)
        body, at = top - top % LANES, top * d
        for c in range(len(X)):
            for i in range(stop - 1, top - 1, -1):
                X[c, i] /= L[i, i]
                for j in range(body, i):
                    X[c, j] -= L[i, j] * X[c, i]
            if not body:
                continue
            f0, f1 = broadcast(X[c, top], like), broadcast(X[c, top + 1], like)
            f2, f3 = broadcast(X[c, top + 2], like), broadcast(X[c, top + 3], like)
            for j in range(0, body, LANES):
                share = load(L, at + j, EIGHT) * f0 + load(L, at + d + j, EIGHT) * f1
                share = share + load(L, at + 2 * d + j, EIGHT) * f2
                share = share + load(L, at + 3 * d + j, EIGHT) * f3
                store(X, c * d + j, load(X, c * d + j, EIGHT) - share)
