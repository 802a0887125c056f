"""Products of contiguous arrays with few columns, on our own threads."""

from typing import Any

import numpy as np

from .._kernels import gram, strips
from .._kernels.blas import upper_triangle
from .._kernels.jit import frozen
from .._kernels.simd import register_lanes
from .._kernels.threads import in_parallel, thread_count
from .._types import Array


def narrow_gram(array: Array, u: Array, v: Array, left: Array, dtype: Any) -> Array:
    """Return the upper triangle for diag(left)(A - u vᵀ), in Fortran order."""
    (n, d), by_rows = array.shape, array.flags.c_contiguous
    # Sums of four rows by three registers leave room for the operands, even in AVX2.
    w = 3 * register_lanes() * 8 // np.dtype(dtype).itemsize
    count, stored = -(-d // w), frozen(array if by_rows else array.T)
    rows, columns = np.array([u, left], np.float64), np.array(v, np.float64)

    def add_up(part: slice) -> Array:
        panels = np.zeros((count, gram.HEIGHT, w), dtype)
        total, span = np.zeros((count, count * w, w)), (part.start, part.stop)
        gram.add_gram((0,) * w, stored, by_rows, span, rows, columns, panels, total)
        return total

    # Each part has its own total, so there are no more parts than threads.
    total, *others = in_parallel(add_up, n, n * d * d, thread_count())
    lower = np.empty((d, d), dtype)
    for q, top in enumerate(range(0, d, w)):
        panel = sum((other[q, : top + w] for other in others), total[q, : top + w])
        lower[top : top + w, : top + w] = panel[:d, : d - top].T
    return upper_triangle(lower)


def normal_by_strips(array: Array, x: Array, left: Array, y: Array) -> Array:
    """Do `Matrix.normal` for one vector and a Fortran-ordered array, in one pass."""
    (n, d), height = array.shape, strips.BYTES // array.itemsize
    line, padded = (0,) * (64 // x.itemsize), np.zeros(d + 3, x.dtype)
    padded[:d] = x

    def add_up(part: slice) -> Array:
        total = np.zeros_like(padded)
        span = part.start * height, min(part.stop * height, n)
        strips.add_normal(line, frozen(array.T), span, padded, frozen(left), y, total)
        return total[:d]

    return np.sum(in_parallel(add_up, -(-n // height), array.size), axis=0)
