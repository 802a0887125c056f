"""Arithmetic on the small dense blocks of a block sparse matrix, for use in kernels.

Blocks lie in flat arrays, row by row. A `View` names one as ``(array, start,
row_stride, column_stride)``, so its transpose needs no copy.

A kernel gets the order of its blocks as a `Size`. For the common orders that is a
compile-time constant, and LLVM unrolls every loop over a block.
"""

from numpy import float64, sqrt, uintp

from ..._types import Array
from ..jit import inlined

View = tuple[Array, int, int, int]
#: A tuple whose entries are all the order. Its length is the order if that is compiled
#: in, and otherwise `_ANY`.
Size = tuple[int, ...]

#: Scalars, the unknowns of a node in two and three dimensions, and rigid motions.
COMMON_ORDERS = 1, 2, 3, 6
_ANY = 4


def size_of(order: int) -> Size:
    """Return the `Size` to pass to a kernel, for blocks of this order."""
    return (order,) * (order if order in COMMON_ORDERS else _ANY)


@inlined
def order_of(size: Size) -> int:
    """Undo `size_of`, inside a kernel."""
    return size[0] if len(size) == _ANY else len(size)


@inlined
def add_product(
    out: Array,
    start: int,
    factor: float,
    left: View,
    right: View,
    shape: tuple[int, int, int],
) -> None:
    """Add `factor` times `left` times `right` to the block of `out` at `start`.

    `shape` is (m, n, p), where `left` is m by n and `right` is n by p.
    """
    a, a_start, a_down, a_across = left
    b, b_start, b_down, b_across = right
    m, n, p = shape
    for r in range(m):
        for c in range(p):
            total = 0.0
            for s in range(n):
                term = float64(a[uintp(a_start + r * a_down + s * a_across)])
                term *= b[uintp(b_start + s * b_down + c * b_across)]
                total = total + term if s else term
            out[uintp(start + r * p + c)] += factor * total


@inlined
def clear(out: Array, start: int, count: int) -> None:
    """Set `count` entries of `out` to zero, from `start` on."""
    for k in range(count):
        out[uintp(start + k)] = 0


@inlined
def move(out: Array, start: int, source: Array, origin: int, count: int) -> None:
    """Copy `count` entries of `source` to `out`, and leave zeros in their place."""
    for k in range(count):
        out[uintp(start + k)] = source[uintp(origin + k)]
        source[uintp(origin + k)] = 0


@inlined
def invert_cholesky(
    block: Array, order: int, reference: Array, tolerance: float
) -> float:
    """Replace a symmetric block by the inverse W of its lower Cholesky factor.

    A pivot that is at most `tolerance` times its entry of `reference` is replaced by
    that entry. Return the least such ratio among the pivots, before any replacement.
    """
    least = 1.0
    for r in range(order):
        row = r * order
        pivot = block[row + r]
        # Row r of the factor is W times the part of column r above the diagonal.
        for c in range(r - 1, -1, -1):
            total = 0.0
            for s in range(c + 1):
                total += block[c * order + s] * block[row + s]
            block[row + c] = total
            pivot -= total * total
        least = min(least, pivot / reference[r])
        if not pivot > tolerance * reference[r]:
            pivot = reference[r]
        scale = 1 / sqrt(pivot)
        for c in range(r):
            total = 0.0
            for s in range(c, r):
                total += block[row + s] * block[s * order + c]
            block[row + c] = -scale * total
        block[row + r] = scale
        for c in range(r + 1, order):
            block[row + c] = 0
    return least
