"""Products with a C-ordered matrix `a`.

Vectors are the rows of `x`, `y` and `out`, and the arithmetic is done in their
type. Rows of `a` are taken four at a time, which is what it takes to reach the
memory bandwidth; a last, short group repeats its final row. Where `a` is part of
a taller matrix, `first` is the position of its first row in `y` and `scale`.
"""

from typing import Any

import numpy as np

from .jit import Array, kernel, strict_kernel

# Four rows of this many columns stay in the first-level cache for all vectors.
_PANEL = 512


@kernel
def _four_rows(a: Array, i: int, j: int, stop: int) -> tuple[Array, ...]:
    last = len(a) - 1
    return (
        a[i, j:stop],
        a[min(i + 1, last), j:stop],
        a[min(i + 2, last), j:stop],
        a[min(i + 3, last), j:stop],
    )


@kernel
def _add_four(dots: Array, c: int, s0: float, s1: float, s2: float, s3: float) -> None:
    dots[c, 0] += s0
    dots[c, 1] += s1
    dots[c, 2] += s2
    dots[c, 3] += s3


@kernel
def _get_four(table: Array, c: int) -> tuple[float, float, float, float]:
    return table[c, 0], table[c, 1], table[c, 2], table[c, 3]


@kernel
def _group_dots(a: Array, i: int, x: Array, dots: Array) -> None:
    """Set ``dots[c, r]`` to the product of row ``i + r`` with ``x[c]``."""
    k, d = x.shape
    zero = x.dtype.type(0)
    dots[:] = zero
    width = _PANEL if k > 2 else d
    for start in range(0, d, width):
        stop = min(start + width, d)
        a0, a1, a2, a3 = _four_rows(a, i, start, stop)
        for c in range(0, k - 1, 2):
            p, q = x[c, start:stop], x[c + 1, start:stop]
            p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = zero
            for j in range(len(p)):
                p0 += a0[j] * p[j]
                p1 += a1[j] * p[j]
                p2 += a2[j] * p[j]
                p3 += a3[j] * p[j]
                q0 += a0[j] * q[j]
                q1 += a1[j] * q[j]
                q2 += a2[j] * q[j]
                q3 += a3[j] * q[j]
            _add_four(dots, c, p0, p1, p2, p3)
            _add_four(dots, c + 1, q0, q1, q2, q3)
        if k % 2:
            p = x[k - 1, start:stop]
            p0 = p1 = p2 = p3 = zero
            for j in range(len(p)):
                p0 += a0[j] * p[j]
                p1 += a1[j] * p[j]
                p2 += a2[j] * p[j]
                p3 += a3[j] * p[j]
            _add_four(dots, k - 1, p0, p1, p2, p3)


@kernel
def _group_updates(a: Array, i: int, factors: Array, out: Array) -> None:
    """Add ``factors[c, r]`` times row ``i + r`` to ``out[c]``."""
    k, d = out.shape
    width = _PANEL if k > 2 else d
    for start in range(0, d, width):
        stop = min(start + width, d)
        a0, a1, a2, a3 = _four_rows(a, i, start, stop)
        for c in range(0, k - 1, 2):
            p, q = out[c, start:stop], out[c + 1, start:stop]
            p0, p1, p2, p3 = _get_four(factors, c)
            q0, q1, q2, q3 = _get_four(factors, c + 1)
            for j in range(len(p)):
                e0, e1, e2, e3 = a0[j], a1[j], a2[j], a3[j]
                p[j] += p0 * e0 + p1 * e1 + p2 * e2 + p3 * e3
                q[j] += q0 * e0 + q1 * e1 + q2 * e2 + q3 * e3
        if k % 2:
            p = out[k - 1, start:stop]
            p0, p1, p2, p3 = _get_four(factors, k - 1)
            for j in range(len(p)):
                p[j] += p0 * a0[j] + p1 * a1[j] + p2 * a2[j] + p3 * a3[j]


@kernel
def multiply(a: Array, first: int, x: Array, y: Array) -> None:
    """Set y = a x."""
    dots = np.empty((len(x), 4), x.dtype)
    for i in range(0, len(a), 4):
        _group_dots(a, i, x, dots)
        for c in range(len(x)):
            for r in range(min(4, len(a) - i)):
                y[c, first + i + r] = dots[c, r]


@kernel
def add_adjoint(a: Array, first: int, y: Array, out: Array) -> None:
    """Add aᵀy to `out`."""
    factors = np.empty((len(y), 4), y.dtype)
    for i in range(0, len(a), 4):
        for c in range(len(y)):
            for r in range(4):
                factors[c, r] = y[c, first + i + r] if i + r < len(a) else 0
        _group_updates(a, i, factors, out)


@kernel
def add_normal(
    a: Array, first: int, x: Array, scale: Array, y: Array, out: Array
) -> None:
    """With B = diag(scale) a: replace y by B x - y, and add Bᵀy to `out`."""
    dots = np.empty((len(x), 4), x.dtype)
    for i in range(0, len(a), 4):
        _group_dots(a, i, x, dots)
        for c in range(len(x)):
            for r in range(4):
                dots[c, r] = _residual(a, first, i + r, dots[c, r], scale, y[c])
        _group_updates(a, i, dots, out)


@kernel
def _residual(a: Array, first: int, i: int, dot: float, scale: Array, y: Array) -> Any:
    """Store the residual of row `i`; return the row's factor in the adjoint."""
    if i >= len(a):
        return y.dtype.type(0)
    y[first + i] = scale[first + i] * dot - y[first + i]
    return scale[first + i] * y[first + i]


@kernel
def add_normal_single(
    a: Array, first: int, x: Array, scale: Array, y: Array, out: Array
) -> None:
    """Do `add_normal` for one vector.

    Each group is added to `out` while the next one streams in from memory.
    """
    p, residual, total = x[0], y[0], out[0]
    zero = x.dtype.type(0)
    f0 = f1 = f2 = f3 = zero
    last = len(a) - 1
    for i in range(0, len(a) + 4, 4):
        i0, i1, i2 = min(i, last), min(i + 1, last), min(i + 2, last)
        i3, h0 = min(i + 3, last), max(i - 4, 0)
        h1, h2, h3 = min(h0 + 1, last), min(h0 + 2, last), min(h0 + 3, last)
        s0 = s1 = s2 = s3 = zero
        for j in range(len(p)):
            s0 += a[i0, j] * p[j]
            s1 += a[i1, j] * p[j]
            s2 += a[i2, j] * p[j]
            s3 += a[i3, j] * p[j]
            total[j] += f0 * a[h0, j] + f1 * a[h1, j] + f2 * a[h2, j] + f3 * a[h3, j]
        f0 = _residual(a, first, i, s0, scale, residual)
        f1 = _residual(a, first, i + 1, s1, scale, residual)
        f2 = _residual(a, first, i + 2, s2, scale, residual)
        f3 = _residual(a, first, i + 3, s3, scale, residual)


@strict_kernel
def add_column_squares(a: Array, first: int, scale: Array, out: Array) -> None:
    """Add the squared column norms of diag(scale) a to `out`."""
    for i in range(0, len(a) - 3, 4):
        s0, s1, s2, s3 = scale[first + i : first + i + 4]
        for j in range(len(out)):
            e0, e1 = s0 * a[i, j], s1 * a[i + 1, j]
            e2, e3 = s2 * a[i + 2, j], s3 * a[i + 3, j]
            out[j] += e0 * e0 + e1 * e1 + e2 * e2 + e3 * e3
    for i in range(len(a) - len(a) % 4, len(a)):
        for j in range(len(out)):
            out[j] += _scaled_square(scale[first + i], a[i, j])


@strict_kernel
def _scaled_square(scale: float, entry: float) -> float:
    # Reordered, this would square first and overflow.
    return (scale * entry) * (scale * entry)


@kernel
def row_squares(a: Array, first: int, scale: Array, out: Array) -> None:
    """Set `out` to the squared row norms of a diag(scale)."""
    for i in range(len(a)):
        total = 0.0
        for j in range(len(scale)):
            total += _scaled_square(scale[j], a[i, j])
        out[first + i] = total
