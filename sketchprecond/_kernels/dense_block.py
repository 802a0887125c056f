"""The products of `dense`, for several vectors at once.

BLAS spends as long repacking `a` as multiplying it by a dozen vectors. Here the
vectors are repacked instead: into panels of shape (length, width), so that each
entry of `a` multiplies a whole vector register.
"""

from typing import Any

import numpy as np

from .dense import clipped
from .jit import Array, kernel
from .simd import Width, broadcast, load, store

# Four rows by twelve float64 vectors fill the registers of AVX2.
_MAX_WIDTH = 12


def pack(X: Array) -> tuple[Array, Width]:
    """Return the rows of X as panels, padded with zeros, and their width."""
    k, length = X.shape
    count = -(-k // _MAX_WIDTH)
    width = 4 * -(-k // (4 * count))
    panels = np.zeros((count, length, width), X.dtype)
    for index, panel in enumerate(panels):
        vectors = X[index * width : (index + 1) * width]
        panel[:, : len(vectors)] = vectors.T
    return panels, (0,) * width


def unpack(panels: Array, k: int) -> Array:
    """Undo `pack`."""
    return np.ascontiguousarray(panels.transpose(0, 2, 1)).reshape(-1, panels.shape[1])[
        :k
    ]


@kernel
def _dots(a: Array, i: int, x: Array, width: Width) -> tuple[Any, ...]:
    i0, i1, i2, i3 = clipped(a, (i, i + 1, i + 2, i + 3))
    s0 = s1 = s2 = s3 = broadcast(0.0, load(x, 0, width))
    for j in range(a.shape[1]):
        p = load(x, j * len(width), width)
        s0 = s0 + broadcast(a[i0, j], p) * p
        s1 = s1 + broadcast(a[i1, j], p) * p
        s2 = s2 + broadcast(a[i2, j], p) * p
        s3 = s3 + broadcast(a[i3, j], p) * p
    return s0, s1, s2, s3


@kernel
def _add_rows(a: Array, i: int, factors: Array, out: Array, width: Width) -> None:
    i0, i1, i2, i3 = clipped(a, (i, i + 1, i + 2, i + 3))
    w = len(width)
    f0, f1 = load(factors, 0, width), load(factors, w, width)
    f2, f3 = load(factors, 2 * w, width), load(factors, 3 * w, width)
    for j in range(a.shape[1]):
        total = load(out, j * w, width) + broadcast(a[i0, j], f0) * f0
        total = total + broadcast(a[i1, j], f1) * f1
        total = total + broadcast(a[i2, j], f2) * f2
        store(out, j * w, total + broadcast(a[i3, j], f3) * f3)


@kernel
def multiply(width: Width, a: Array, first: int, x: Array, y: Array) -> None:
    """Set y = a x."""
    for i in range(0, len(a), 4):
        for panel in range(len(x)):
            dots = _dots(a, i, x[panel], width)
            for r in range(min(4, len(a) - i)):
                store(y[panel], (first + i + r) * len(width), dots[r])


@kernel
def add_adjoint(width: Width, a: Array, first: int, y: Array, out: Array) -> None:
    """Add aᵀy to `out`."""
    factors = np.empty((4, len(width)), y.dtype)
    for i in range(0, len(a), 4):
        for panel in range(len(y)):
            for r in range(4):
                for c in range(len(width)):
                    factors[r, c] = y[panel, first + i + r, c] if i + r < len(a) else 0
            _add_rows(a, i, factors, out[panel], width)


@kernel
def add_normal(
    width: Width, a: Array, first: int, x: Array, scale: Array, y: Array, out: Array
) -> None:
    """With B = diag(scale) a: replace y by B x - y, and add Bᵀy to `out`."""
    factors = np.empty((4, len(width)), y.dtype)
    for i in range(0, len(a), 4):
        for panel in range(len(x)):
            dots = _dots(a, i, x[panel], width)
            factors[:] = 0
            for r in range(min(4, len(a) - i)):
                at = (first + i + r) * len(width)
                row_scale = broadcast(scale[first + i + r], dots[r])
                residual = row_scale * dots[r] - load(y[panel], at, width)
                store(y[panel], at, residual)
                store(factors, r * len(width), row_scale * residual)
            _add_rows(a, i, factors, out[panel], width)
