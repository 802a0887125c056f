"""Rounding the rows of a matrix to 16-bit integers."""

import numpy as np
from numpy import uintp

from .._types import Array
from .jit import kernel, strict_helper
from .simd import prefetch

_LARGEST, _STRETCH = 32767, 128
# Of a float32 number, the bits but the sign, and those of infinity.
_MAGNITUDE, _INFINITY = np.int32(0x7FFFFFFF), np.int32(0x7F800000)


@strict_helper
def _entry(
    a: float, shift: float, row_shift: float, row: float, column: float
) -> float:
    # Reordered, this could overflow where a factor of zero hides a fill value.
    return (a - shift - row_shift) * (row * column)


@kernel
def quantise(
    a: Array,
    first: int,
    rows: Array,
    columns: Array,
    out: Array,
    row_facts: Array,
    squares: Array,
) -> None:
    """Round the entries (a - shifts) * factors / units, a row at a time.

    `rows` holds a shift and a factor for each row, from the position `first`, and
    `columns` those and a unit for each column. A row is scaled to fill the integers.
    Set `row_facts` to that scale, the row's squared norm and that of its errors, and
    add the squared column norms to `squares`: NaN, if float32 cannot hold an entry.
    """
    d = a.shape[1]
    shifts, factors = columns[0], columns[1] / columns[2]
    units, relative = columns[2].astype(np.float32), np.empty(d, np.float32)
    bits = relative.view(np.int32)  # their maximum vectorises, unlike that of floats
    sums = np.zeros(d, np.float32)
    for i in range(len(a)):
        row, target = a[i], out[first + i]
        row_shift, row_factor = rows[0, first + i], rows[1, first + i]
        for j in range(d):
            relative[j] = _entry(row[j], shifts[j], row_shift, row_factor, factors[j])
        largest = np.int32(0)
        for j in range(d):
            largest = np.int32(max(largest, np.int32(bits[j] & _MAGNITUDE)))
        scale = max(np.int32(largest).view(np.float32), np.float32(1e-30)) / np.float32(
            _LARGEST
        )
        inverse, total, errors = np.float32(1) / scale, np.float32(0), np.float32(0)
        if largest >= _INFINITY:
            squares[:] = np.nan
            return
        for start in range(0, d, _STRETCH):
            # The next row streams in meanwhile.
            for j in range(start, start + _STRETCH, 8):
                prefetch(a, (i + 1) * d + j)
            for j in range(uintp(start), uintp(min(start + _STRETCH, d))):
                exact, entry = relative[j] * inverse, relative[j] * units[j]
                rounded = np.rint(exact)
                target[j] = np.int32(rounded)
                error = (exact - rounded) * units[j]
                sums[j] += entry * entry
                total += entry * entry
                errors += error * error
        if i % 256 == 255 or i == len(a) - 1:
            squares += sums
            sums[:] = 0
        row_facts[0, first + i], row_facts[1, first + i] = scale, total
        row_facts[2, first + i] = np.float64(scale) ** 2 * errors
