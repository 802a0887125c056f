"""The Gram matrix of a tall array with few columns.

BLAS would pack each row twice, after NumPy had centred, weighed and converted it. Here
all that is one step, and each sum of a few rows is added to a total in float64.
"""

import numpy as np
from numpy import uintp

from .._types import Array
from .jit import helper, kernel, strict_helper
from .simd import Width, broadcast, load, load_as, prefetch, store

#: Two panels of this many rows stay in the first level of cache.
HEIGHT = 128


@strict_helper
def _pack_rows(
    width: Width, a: Array, top: int, rows: Array, columns: Array, panels: Array
) -> None:
    w, line = len(width), np.zeros(len(panels) * len(width), panels.dtype)
    for i in range(min(HEIGHT, rows.shape[1] - top)):
        entries, shift, factor = a[top + i], rows[0, top + i], rows[1, top + i]
        for j in range(len(columns)):
            line[j] = (entries[j] - shift * columns[j]) * factor
        for p in range(len(panels)):
            store(panels, (p * HEIGHT + i) * w, load(line, p * w, width))


@strict_helper
def _pack_columns(
    width: Width, a: Array, top: int, rows: Array, columns: Array, panels: Array
) -> None:
    shifts, factors = rows[0, top : top + HEIGHT], rows[1, top : top + HEIGHT]
    for j in range(len(columns)):
        entries, target = a[j, top:], panels[j // len(width), :, j % len(width)]
        for i in range(0, HEIGHT, 8):
            prefetch(a, (j + 4) * a.shape[1] + top + i)
        for i in range(len(shifts)):
            target[i] = (entries[i] - shifts[i] * columns[j]) * factors[i]


@helper
def _add_square(
    width: Width,
    panels: Array,
    height: int,
    total: Array,
    a: Array,
    ahead: int,
    pace: int,
) -> None:
    """Add the panels' Gram matrix, and fetch `pace` entries of `a` for each tile."""
    w = len(width)
    entries = panels.reshape(-1)
    sums = np.empty(4 * len(width), panels.dtype)
    for q in range(len(panels)):
        for i in range(0, (q + 1) * w, 4):
            at = (q * total.shape[1] + i) * w
            for step in range(0, 4 * w, 8):
                prefetch(total, at + step)
            for step in range(0, pace, 8):
                prefetch(a, ahead + step)
            ahead += pace
            left, right = uintp(i // w * HEIGHT * w + i % w), q * HEIGHT * w
            s0 = s1 = s2 = s3 = broadcast(0, load(sums, 0, width))
            for r in range(uintp(0), uintp(height * w), uintp(w)):
                v, e = load(panels, right + r, width), left + r
                s0 = s0 + broadcast(entries[e], v) * v
                s1 = s1 + broadcast(entries[e + uintp(1)], v) * v
                s2 = s2 + broadcast(entries[e + uintp(2)], v) * v
                s3 = s3 + broadcast(entries[e + uintp(3)], v) * v
            store(sums, 0, s0)
            store(sums, w, s1)
            store(sums, 2 * w, s2)
            store(sums, 3 * w, s3)
            for c in range(0, 4 * w, w):
                share = load_as(sums, c, width, total)
                store(total, at + c, load(total, at + c, width) + share)


@kernel
def add_gram(
    width: Width,
    a: Array,
    by_rows: bool,
    span: tuple[int, int],
    rows: Array,
    columns: Array,
    panels: Array,
    total: Array,
) -> None:
    """Add to `total` the Gram matrix of a span of rows of (A - u vᵀ), times factors.

    `a` is A, or else its transpose. `rows` holds u and the factors, and `columns` is v.
    `panels` is a zeroed buffer, in the type to multiply in. Entry (i, j) with i ≤ j
    goes to ``total[j // w, i, j % w]``, where w is the width.
    """
    (start, stop), d = span, len(columns)
    tiles = len(panels) * (len(panels) + 1) * len(width) // 8
    pace = (HEIGHT * d // tiles + 1) * by_rows
    for top in range(start, stop, HEIGHT):
        if by_rows:
            _pack_rows(width, a, top, rows, columns, panels)
        else:
            _pack_columns(width, a, top, rows, columns, panels)
        height = min(HEIGHT, stop - top)
        _add_square(width, panels, height, total, a, (top + HEIGHT) * d, pace)
