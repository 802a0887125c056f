"""Arithmetic in twice the working precision.

A twofold array has a leading axis of length two: the float64 values, and the
rounding errors that they leave out.
"""

from fractions import Fraction
from typing import Any

import numpy as np
from numba import types
from numpy import uintp

from .._types import Array
from .jit import instruction, strict_kernel
from .sparse import Compressed


def _interpreted_fma(a: float, b: float, c: float) -> float:
    if not np.isfinite([a * b + c]).all():
        return a * b + c
    return float(Fraction(float(a)) * Fraction(float(b)) + Fraction(float(c)))


@instruction(_interpreted_fma)
def _fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fma(*args)

    return types.float64(types.float64, types.float64, types.float64), generate


@strict_kernel
def _accumulate(
    total: float, error: float, factor: float, high: float, low: float
) -> tuple[float, float]:
    """Return (total, error) + factor * (high, low)."""
    product = factor * high
    new_total = total + product
    absorbed = new_total - total
    sum_error = (total - (new_total - absorbed)) + (product - absorbed)
    product_error = _fma(factor, high, -product) + factor * low
    return new_total, error + (sum_error + product_error)


@strict_kernel
def add_dense_adjoint(a: Array, y: Array, out: Array) -> None:
    """Add aᵀy to `out`, for twofold vectors in the rows of `y`."""
    for i in range(len(a)):
        for c in range(y.shape[1]):
            high, low, totals, errors = y[0, c, i], y[1, c, i], out[0, c], out[1, c]
            for j in range(len(totals)):
                totals[j], errors[j] = _accumulate(
                    totals[j], errors[j], a[i, j], high, low
                )


@strict_kernel
def add_sparse_adjoint(a: Compressed, first: int, y: Array, out: Array) -> None:
    """Do `add_dense_adjoint` for rows of a CSR matrix, from the position `first`."""
    indptr, indices, data = a
    for c in range(y.shape[1]):
        totals, errors = out[0, c], out[1, c]
        for i in range(len(indptr) - 1):
            high, low = y[0, c, first + i], y[1, c, first + i]
            for e in range(uintp(indptr[i]), uintp(indptr[i + 1])):
                j = uintp(indices[e])
                totals[j], errors[j] = _accumulate(
                    totals[j], errors[j], data[e], high, low
                )


@strict_kernel
def sparse_multiply(a: Compressed, first: int, x: Array, out: Array) -> None:
    """Set `out` to a x, for rows of a CSR matrix and twofold vectors."""
    indptr, indices, data = a
    for c in range(x.shape[1]):
        high, low = x[0, c], x[1, c]
        for i in range(len(indptr) - 1):
            total = error = 0.0
            for e in range(uintp(indptr[i]), uintp(indptr[i + 1])):
                j = uintp(indices[e])
                total, error = _accumulate(total, error, data[e], high[j], low[j])
            out[0, c, first + i], out[1, c, first + i] = total, error


@strict_kernel
def _add_flat(out: Array, factors: Array, x: Array) -> None:
    for j in range(len(factors)):
        total, error = out[0, j], out[1, j]
        if factors[j] != 0:  # zero hides the overflow of a fill value
            total, error = _accumulate(total, error, factors[j], x[0, j], x[1, j])
        # After cancellation the error may be the larger part.
        out[0, j], out[1, j] = _accumulate(total, 0.0, 1.0, error, 0.0)


def widen(x: Array) -> Array:
    """Return `x` as a twofold array."""
    return np.stack([x, np.zeros(x.shape)])


def add(total: Array, x: Array, factors: Array | float = 1.0) -> Array:
    """Return ``total + factors * x``, for twofold `total` and `x`."""
    out = total.copy()
    spread = np.broadcast_to(factors, x.shape[1:]).flatten()
    _add_flat(out.reshape(2, -1), spread, np.ascontiguousarray(x).reshape(2, -1))
    return out


def scale(x: Array, factors: Array | float) -> Array:
    """Return ``factors * x``, for twofold `x`."""
    return add(np.zeros(x.shape), x, factors)
