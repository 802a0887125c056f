"""Two products of a tall array A with few columns, on our own threads.

`narrow_gram` forms the Gram matrix. With BLAS, NumPy would first centre, weight and
convert each row, and BLAS would then pack it twice. Here one step does all that, and
the partial sum over each `HEIGHT` rows is added to a total in float64.

`normal_by_strips` forms Aᵀ(A x - y) for A in Fortran order. It works on *strips* of
rows that fit the cache, so that A is read from memory once for both products.
"""

from typing import Any

import numpy as np
from numpy import uintp

from ..._types import Array
from ..blas import upper_triangle
from ..jit import frozen, helper, kernel, strict_helper
from ..threads import in_parallel, thread_count
from .dense import GROUPS, clipped, flush
from .simd import (
    Width,
    broadcast,
    lane_sum,
    load,
    load_as,
    prefetch,
    register_lanes,
    store,
)

#: The number of rows of A in a panel. Two panels stay in the L1 cache.
HEIGHT = 128

#: The height of a strip, in bytes of one column. Shorter runs waste memory bandwidth.
BYTES = 2048
# How many columns ahead to prefetch, since the processor cannot predict those jumps.
_AHEAD = 8


@strict_helper
def _pack_rows(
    width: Width, a: Array, top: int, rows: Array, columns: Array, panels: Array
) -> None:
    """Write rows of A from `top` to `panels`, centred and weighted as in `add_gram`."""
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
    """Do the same as `_pack_rows`, where `a` is the transpose of A."""
    shifts, factors = rows[0, top : top + HEIGHT], rows[1, top : top + HEIGHT]
    for j in range(len(columns)):
        entries, target = a[j, top:], panels[j // len(width), :, j % len(width)]
        for i in range(0, HEIGHT, 8):
            prefetch(a, (j + 4) * a.shape[1] + top + i)
        for i in range(len(shifts)):
            target[i] = (entries[i] - shifts[i] * columns[j]) * factors[i]


@helper
def _add_panel_gram(
    width: Width,
    panels: Array,
    height: int,
    total: Array,
    a: Array,
    ahead: int,
    pace: int,
) -> None:
    """Add the Gram matrix of the first `height` rows of the panels to `total`.

    Meanwhile prefetch `a` from the flat position `ahead`: `pace` entries for each tile
    of 4 by `width` results.
    """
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
    """Add to `total` the Gram matrix of the rows in `span` of diag(f)(A - u vᵀ).

    `a` is A if `by_rows`, and otherwise its transpose. `rows` holds u and f, and
    `columns` is v. `panels` is a buffer of zeros, whose type sets the precision of the
    products. Entry (i, j) with i ≤ j goes to ``total[j // w, i, j % w]``, where w is
    the width.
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
        _add_panel_gram(width, panels, height, total, a, (top + HEIGHT) * d, pace)


@helper
def _multiply_strips(
    line: Width, a: Array, tops: tuple[int, int], x: Array, strips: Array, out: Array
) -> None:
    """Multiply one strip of A = aᵀ by `x`, and the transpose of another by a vector.

    `tops` holds the first rows of the two strips, P and Q. P x is added to
    ``strips[0]``, and Qᵀ ``strips[1]`` to `out`. P is read from memory while Q is still
    in cache. `line` is the width of a cache line.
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
def _add_normal_of_strips(
    line: Width,
    a: Array,
    span: tuple[int, int],
    x: Array,
    scale: Array,
    y: Array,
    out: Array,
) -> None:
    """With B = diag(scale) aᵀ: replace y by r = B x - y, and add Bᵀr to `out`.

    Only the rows of B in `span` take part. `x` and `out` are padded with three zeros,
    and `a` must hold at least one whole strip.
    """
    (start, stop), height = span, BYTES // a.itemsize
    strips, total = np.zeros((2, height), x.dtype), np.zeros(len(out), out.dtype)
    held = min(start, a.shape[1] - height)
    for index, first in enumerate(range(start, stop + height, height)):
        # A short final strip is moved back to overlap rows that are done. The last
        # iteration has no new strip, and only adds the `held` one.
        top = min(first, a.shape[1] - height) if first < stop else held
        _multiply_strips(line, a, (top, held), x, strips, total)
        if index % GROUPS == 0 or first >= stop:
            flush(total, out)
        strips[1] = 0
        for i in range(first, min(first + height, stop)):
            y[i] = (scale[i] * strips[0, i - top] if scale[i] else 0) - y[i]
            strips[1, i - top] = scale[i] * y[i]
        strips[0], held = 0, top


def narrow_gram(array: Array, u: Array, v: Array, left: Array, dtype: Any) -> Array:
    """Return the upper triangle of BᵀB in Fortran order, for B = diag(left)(A - u vᵀ).

    A is the contiguous `array`. The products and the result have the type `dtype`.
    """
    (n, d), by_rows = array.shape, array.flags.c_contiguous
    # Accumulators for four rows of three registers each leave enough registers for the
    # operands, even in AVX2.
    w = 3 * register_lanes() * 8 // np.dtype(dtype).itemsize
    count, stored = -(-d // w), frozen(array if by_rows else array.T)
    rows, columns = np.array([u, left], np.float64), np.array(v, np.float64)

    def add_up(part: slice) -> Array:
        panels = np.zeros((count, HEIGHT, w), dtype)
        total, span = np.zeros((count, count * w, w)), (part.start, part.stop)
        add_gram((0,) * w, stored, by_rows, span, rows, columns, panels, total)
        return total

    # Each part has its own total, so there are no more parts than threads.
    total, *others = in_parallel(add_up, n, n * d * d, thread_count())
    lower = np.empty((d, d), dtype)
    for q, top in enumerate(range(0, d, w)):
        panel = sum((other[q, : top + w] for other in others), total[q, : top + w])
        lower[top : top + w, : top + w] = panel[:d, : d - top].T
    return upper_triangle(lower)


def normal_by_strips(array: Array, x: Array, left: Array, y: Array) -> Array:
    """With B = diag(left) A: replace the vector y by r = B x - y, and return Bᵀr.

    A is `array`, in Fortran order. It is read from memory once.
    """
    (n, d), height = array.shape, BYTES // array.itemsize
    line, padded = (0,) * (64 // x.itemsize), np.zeros(d + 3, x.dtype)
    padded[:d] = x

    def add_up(part: slice) -> Array:
        total = np.zeros_like(padded)
        span = part.start * height, min(part.stop * height, n)
        _add_normal_of_strips(
            line, frozen(array.T), span, padded, frozen(left), y, total
        )
        return total[:d]

    return np.sum(in_parallel(add_up, -(-n // height), array.size), axis=0)
