"""`dense.add_normal` for a matrix with few columns that is stored column by column.

A strip of its rows fits the cache, so it is read from memory once for both products.
"""

import numpy as np

from .._types import Array
from .dense import GROUPS, clipped, flush
from .jit import helper, kernel
from .simd import Width, broadcast, lane_sum, load, load_as, prefetch, store

#: So many bytes of each column make a strip. Shorter runs waste the memory's bandwidth.
BYTES = 2048
# The processor cannot foresee the jumps between columns, so it is told this far ahead.
_AHEAD = 8


@helper
def _cross(
    line: Width, a: Array, tops: tuple[int, int], x: Array, strips: Array, out: Array
) -> None:
    """Add the products of two strips: one by `x`, and one transposed to `out`.

    The first streams in from memory, while the second is still in cache.
    """
    (d, n), (top, held), (fitted, factors) = a.shape, tops, (strips[0], strips[1])
    zero, ahead = broadcast(0, load(fitted, 0, line)), _AHEAD * n
    for j in range(0, d, 4):
        j0, j1, j2, j3 = clipped(a, (j, j + 1, j + 2, j + 3))
        x0, x1 = broadcast(x[j], zero), broadcast(x[j + 1], zero)
        x2, x3 = broadcast(x[j + 2], zero), broadcast(x[j + 3], zero)
        s0 = s1 = s2 = s3 = zero
        for i in range(0, len(fitted), len(line)):
            e0, e1, e2, e3 = j0 * n + i, j1 * n + i, j2 * n + i, j3 * n + i
            for e in e0, e1, e2, e3:
                prefetch(a, e + top + ahead)
            share = x0 * load_as(a, e0 + top, line, x)
            share = share + x1 * load_as(a, e1 + top, line, x)
            share = share + x2 * load_as(a, e2 + top, line, x)
            share = share + x3 * load_as(a, e3 + top, line, x)
            store(fitted, i, load(fitted, i, line) + share)
            f = load(factors, i, line)
            s0 = s0 + f * load_as(a, e0 + held, line, x)
            s1 = s1 + f * load_as(a, e1 + held, line, x)
            s2 = s2 + f * load_as(a, e2 + held, line, x)
            s3 = s3 + f * load_as(a, e3 + held, line, x)
        out[j] += lane_sum(s0)
        out[j + 1] += lane_sum(s1)
        out[j + 2] += lane_sum(s2)
        out[j + 3] += lane_sum(s3)


@kernel
def add_normal(
    line: Width,
    a: Array,
    span: tuple[int, int],
    x: Array,
    scale: Array,
    y: Array,
    out: Array,
) -> None:
    """With B = diag(scale) aᵀ on a span of rows: replace y by B x - y, and add Bᵀy.

    `x` and `out` are padded with three zeros. `a` holds at least one whole strip.
    """
    (start, stop), height = span, BYTES // a.itemsize
    strips, total = np.zeros((2, height), x.dtype), np.zeros_like(out)
    held = min(start, a.shape[1] - height)
    for turn, first in enumerate(range(start, stop + height, height)):
        # A short strip reaches back over rows that are done. The last turn has none.
        top = min(first, a.shape[1] - height) if first < stop else held
        _cross(line, a, (top, held), x, strips, total)
        if turn % GROUPS == 0 or first >= stop:
            flush(total, out)
        strips[1] = 0
        for i in range(first, min(first + height, stop)):
            y[i] = (scale[i] * strips[0, i - top] if scale[i] else 0) - y[i]
            strips[1, i - top] = scale[i] * y[i]
        strips[0], held = 0, top
