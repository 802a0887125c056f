"""Triangular solves with a supernodal factor. `factor_loops` describes its layout."""

from numba import uintp

from ..._backend.jit import kernel, strict_helper
from ..._types import Array
from .factor_loops import Layout

# The rows of a narrower panel are too short for vector instructions.
_NARROW = 8


@strict_helper
def _less_product(total: float, a: float, b: float) -> float:
    return total - a * b  # a short sum is slower as a vector


@kernel
def forward(layout: Layout, L: Array, y: Array) -> None:
    """Replace y by L⁻¹y."""
    firsts, starts, rows, offsets = layout
    for s in range(len(firsts) - 1):
        first, width = uintp(firsts[s]), uintp(firsts[s + 1] - firsts[s])
        start, stop, top = uintp(starts[s]), uintp(starts[s + 1]), uintp(offsets[s])
        if width == 1:  # most levels of a one-hot factor
            value = y[first] = y[first] / L[top]
            for e in range(uintp(1), stop - start):
                y[uintp(rows[start + e])] = _less_product(
                    y[uintp(rows[start + e])], L[top + e], value
                )
            continue
        if width < _NARROW:  # column by column
            for k in range(width):
                at = top + k * width + k
                value = y[first + k] = y[first + k] / L[at]
                for e in range(start + k + uintp(1), stop):
                    at += width
                    y[uintp(rows[e])] -= L[at] * value
            continue
        for i in range(stop - start):
            total, row, at = 0.0, uintp(rows[start + i]), top + i * width
            for k in range(min(i, width)):
                total += L[at + k] * y[first + k]
            y[row] = (y[row] - total) / L[at + i] if i < width else y[row] - total


@kernel
def backward(layout: Layout, L: Array, y: Array) -> None:
    """Replace y by L⁻ᵀy."""
    firsts, starts, rows, offsets = layout
    for s in range(len(firsts) - 2, -1, -1):
        first, width = uintp(firsts[s]), uintp(firsts[s + 1] - firsts[s])
        start, stop, top = uintp(starts[s]), uintp(starts[s + 1]), uintp(offsets[s])
        if width == 1:
            total, e = y[first], uintp(1)
            while start + e < stop:
                total = _less_product(total, L[top + e], y[uintp(rows[start + e])])
                e += uintp(1)
            y[first] = total / L[top]
            continue
        if width < _NARROW:
            for done in range(width):
                k = width - done - uintp(1)
                pivot = top + k * width + k
                total, at, e = y[first + k], pivot, start + k + uintp(1)
                while e < stop:
                    at += width
                    total = _less_product(total, L[at], y[uintp(rows[e])])
                    e += uintp(1)
                y[first + k] = total / L[pivot]
            continue
        for done in range(stop - start):
            i = stop - start - done - uintp(1)
            row, at = uintp(rows[start + i]), top + i * width
            if i < width:
                y[row] /= L[at + i]
            value = y[row]
            for k in range(min(i, width)):
                y[first + k] -= L[at + k] * value
