"""Loops over a CSR matrix: checks of its indices, products, norms and Gram matrices.

A matrix is given as ``(indptr, indices, data)``, where `indptr` may be a slice that
selects a range of rows. The products and norms take the same arguments as those in the
module `dense`, except that `x`, `y` and `out` may hold several vectors as rows. Indices
are cast to unsigned integers, which spares Numba a test for negative ones.
"""

from typing import Any

import numpy as np
from numpy import uintp

from ..._types import Array
from ..jit import frozen, helper, kernel, strict_kernel
from .simd import prefetch

# `product_rows` returns after about this many multiplications, so that Python can
# handle Ctrl-C.
_MAX_WORK_PER_CALL = 1 << 27


Compressed = tuple[Array, Array, Array]

CANONICAL, DUPLICATES, CORRUPT = range(3)
_ONE = uintp(1)


@kernel
def inspect_indices(indptr: Array, indices: Array, width: int) -> int:
    """Check the indices of a CSR matrix with `width` columns.

    Return `CORRUPT` if an index is out of range, `DUPLICATES` if a row lists a column
    twice, and otherwise `CANONICAL`, even if the rows are unsorted. The other kernels
    check no bounds, so they rely on this check.
    """
    for i in range(len(indptr) - 1):
        if not 0 <= indptr[i] <= indptr[i + 1] <= len(indices):
            return CORRUPT
    start, stop = uintp(indptr[0]), uintp(indptr[-1])
    if start == stop:
        return CANONICAL
    # One vectorised loop settles it if the indices fall only where a row begins.
    least = most = indices[start]
    falls = 0
    for e in range(start + _ONE, stop):
        least, most = min(least, indices[e]), max(most, indices[e])
        falls += indices[e] <= indices[e - _ONE]
    if least < 0 or most >= width:
        return CORRUPT
    for i in range(1, len(indptr) - 1):
        if indptr[0] < indptr[i] < indptr[i + 1]:
            falls -= indices[uintp(indptr[i])] <= indices[uintp(indptr[i]) - _ONE]
    if not falls:
        return CANONICAL
    last_row = np.full(width, -1, np.intp)
    for i in range(len(indptr) - 1):
        for e in range(uintp(indptr[i]), uintp(indptr[i + 1])):
            if last_row[uintp(indices[e])] == i:
                return DUPLICATES
            last_row[uintp(indices[e])] = i
    return CANONICAL


@kernel
def count_indices(indices: Array, width: int) -> Array:
    """Return how often each of ``range(width)`` occurs. `np.bincount` would copy."""
    counts = np.zeros(width, np.int64)
    for index in indices:
        counts[uintp(index)] += 1
    return counts


# The next four kernels are strict, because LLVM would otherwise vectorise them with
# gather instructions, which are slower than plain loads. They call no helper, whose
# arguments would be reference counted for every row.
@strict_kernel
def multiply(a: Compressed, first: int, x: Array, y: Array) -> None:
    """Set y = a x."""
    indptr, indices, data = a
    for c in range(len(x)):
        vector, out = x[c], y[c, first:]
        for i in range(len(indptr) - 1):
            e, stop = uintp(indptr[i]), uintp(indptr[i + 1])
            even = odd = x.dtype.type(0)
            while e + _ONE < stop:
                even += data[e] * vector[uintp(indices[e])]
                odd += data[e + _ONE] * vector[uintp(indices[e + _ONE])]
                e += _ONE + _ONE
            if e < stop:
                even += data[e] * vector[uintp(indices[e])]
            out[i] = even + odd


@strict_kernel
def add_adjoint(a: Compressed, first: int, y: Array, out: Array) -> None:
    """Add aᵀy to `out`."""
    indptr, indices, data = a
    for c in range(len(y)):
        factors, total = y[c, first:], out[c]
        for i in range(len(indptr) - 1):
            factor = factors[i]
            for e in range(uintp(indptr[i]), uintp(indptr[i + 1])):
                total[uintp(indices[e])] += factor * data[e]


@strict_kernel
def add_normal(
    a: Compressed, first: int, x: Array, scale: Array, y: Array, out: Array
) -> None:
    """With B = diag(scale) a: replace y by r = B x - y, and add Bᵀr to `out`."""
    (indptr, indices, data), scales = a, scale[first:]
    for c in range(len(x)):
        vector, residuals, total = x[c], y[c, first:], out[c]
        for i in range(len(indptr) - 1):
            start, s, dot = uintp(indptr[i]), scales[i], x.dtype.type(0)
            # A row of weight zero may hold a fill value, whose product overflows.
            stop = uintp(indptr[i + 1]) if s else start
            for e in range(start, stop):
                dot += data[e] * vector[uintp(indices[e])]
            residuals[i] = s * dot - residuals[i]
            factor = s * residuals[i]
            for e in range(start, stop):
                total[uintp(indices[e])] += factor * data[e]


@strict_kernel
def add_gram_product(a: Compressed, first: int, x: Array, y: Array, out: Array) -> None:
    """Set y = a x, and add aᵀy to `out`."""
    indptr, indices, data = a
    for c in range(len(x)):
        vector, image, total = x[c], y[c, first:], out[c]
        for i in range(len(indptr) - 1):
            start, stop, dot = uintp(indptr[i]), uintp(indptr[i + 1]), x.dtype.type(0)
            for e in range(start, stop):
                dot += data[e] * vector[uintp(indices[e])]
            image[i] = dot
            for e in range(start, stop):
                total[uintp(indices[e])] += dot * data[e]


@strict_kernel
def add_column_squares(a: Compressed, first: int, scale: Array, out: Array) -> None:
    """Add the squared column norms of diag(scale) a to `out`."""
    indptr, indices, data = a
    for i in range(len(indptr) - 1):
        for e in range(uintp(indptr[i]), uintp(indptr[i + 1])):
            out[uintp(indices[e])] += (scale[first + i] * data[e]) ** 2


@strict_kernel
def row_squares(a: Compressed, first: int, scale: Array, out: Array) -> None:
    """Set `out` to the squared row norms of a diag(scale)."""
    indptr, indices, data = a
    for i in range(len(indptr) - 1):
        total = 0.0
        for e in range(uintp(indptr[i]), uintp(indptr[i + 1])):
            total += (scale[uintp(indices[e])] * data[e]) ** 2
        out[first + i] = total


@helper
def _rows_by_first_column(indptr: Array, indices: Array, width: int) -> Array:
    """Return the indices of the non-empty rows, sorted by their first stored column.

    In this order, consecutive rows tend to update the same part of a Gram matrix, which
    then stays in cache. The method is a counting sort.
    """
    starts = np.zeros(width + 1, np.intp)
    for i in range(len(indptr) - 1):
        if indptr[i] < indptr[i + 1]:
            starts[indices[indptr[i]] + 1] += 1
    for j in range(width):
        starts[j + 1] += starts[j]
    order = np.empty(starts[width], np.intp)
    for i in range(len(indptr) - 1):
        if indptr[i] < indptr[i + 1]:
            order[starts[indices[indptr[i]]]] = i
            starts[indices[indptr[i]]] += 1
    return order


@helper
def prefetch_rows(a: Compressed, order: Array, position: int) -> None:
    """Prefetch rows of `a` that come a few places after `position` in `order`.

    The processor cannot predict an indirect order by itself.
    """
    indptr, indices, data = a
    last = len(order) - 1
    prefetch(indptr, order[min(position + 8, last)])
    i = order[min(position + 3, last)]
    for e in range(indptr[i], indptr[i + 1] + 7, 8):
        prefetch(indices, e)
        prefetch(data, e)


@strict_kernel
def add_half_gram(a: Compressed, first: int, scale: Array, out: Array) -> None:
    """With B = diag(scale) a: add to `out` a matrix G such that G + Gᵀ = BᵀB."""
    indptr, indices, data = a
    order = _rows_by_first_column(indptr, indices, len(out))
    for position, i in enumerate(order):
        prefetch_rows(a, order, position)
        stop, s = uintp(indptr[i + 1]), scale[first + i]
        # Entries are taken in pairs, so that each later entry is loaded once for both.
        for e in range(uintp(indptr[i]), stop, uintp(2)):
            j, factor = uintp(indices[e]), s * data[e] * s
            out[j, j] += 0.5 * factor * data[e]
            other = e + uintp(1)
            if other == stop:
                break
            k, second_factor = uintp(indices[other]), s * data[other] * s
            out[j, k] += factor * data[other]
            out[k, k] += 0.5 * second_factor * data[other]
            for f in range(other + uintp(1), stop):
                column, entry = uintp(indices[f]), data[f]
                out[j, column] += factor * entry
                out[k, column] += second_factor * entry


@kernel
def product_rows(
    left: Compressed, right: Compressed, places: Array, out: Compressed
) -> int:
    """Write the leading rows of ``left @ right`` to `out`, and return their number.

    The loop stops early if the next row might not fit in `out`, or after
    `_MAX_WORK_PER_CALL` multiplications. `places` is a work array that must start at -1
    for each column of the product. The column indices of a row come out unsorted.

    This is the algorithm of Gustavson, "Two Fast Algorithms for Sparse Matrices:
    Multiplication and Permuted Transposition" (1978).
    """
    (starts, inner, factors), (indptr, indices, data) = left, right
    (ends, columns, values), used, work = out, 0, 0
    for j in range(len(starts) - 1):
        if used + len(places) > len(values) or work > _MAX_WORK_PER_CALL:
            return j
        first = used
        for e in range(uintp(starts[j]), uintp(starts[j + 1])):
            i = uintp(inner[e])
            for f in range(uintp(indptr[i]), uintp(indptr[i + uintp(1)])):
                k, term = uintp(indices[f]), factors[e] * data[f]
                if places[k] < first:
                    places[k], columns[used], values[used] = used, indices[f], term
                    used += 1
                else:
                    values[uintp(places[k])] += term
                work += 1
        ends[j + 1] = used
    return len(starts) - 1


def compressed(array: Any, lines: slice | None = None) -> Compressed:
    """Return read-only ``(indptr, indices, data)`` of a CSR or CSC array.

    `lines` selects a range of rows of a CSR array, or of columns of a CSC array.
    """
    indptr = array.indptr[lines.start : lines.stop + 1] if lines else array.indptr
    return frozen(indptr), frozen(array.indices), frozen(array.data)
