"""The entries of H⁻¹ in the pattern of a supernodal factor, by calls to BLAS.

`factor_loops` describes the layout. Panels are in C order, so BLAS sees their
transposes.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from ..._backend.jit import helper, kernel
from ..._backend.loops.sparse import Compressed
from ..._types import Array
from .factor_loops import Layout

_N, _T, _U, _L = b"NTUL"


@cache
def _routine(module: str, name: str, arguments: int) -> Any:
    address = get_cython_function_address(f"scipy.linalg.cython_{module}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


def blas() -> tuple[Any, Any, Array, Array, Array]:
    """Return SciPy's routines, and room for their arguments, for one thread.

    Kernels take them as arguments, since one that held an address could not be cached.
    """
    gemm, trsm = _routine("blas", "dgemm", 13), _routine("blas", "dtrsm", 11)
    # These integers serve a BLAS with 32-bit ones too: it reads the low half, which
    # comes first on the processors that Numba supports.
    ints = np.zeros(3, np.int64)
    return gemm, trsm, np.zeros(4, np.uint8), ints, np.zeros(2)


@helper
def _address(array: Array, index: int) -> int:
    """Return the address of an entry of a contiguous array."""
    return int(array.ctypes.data) + index * array.itemsize


@helper
def _multiply(
    lib: Any,
    flags: tuple[int, int],
    sizes: Any,
    alpha: float,
    A: Array,
    B: Array,
    beta: float,
    C: Array,
) -> None:
    """Set C = αAB + βC by gemm. `flags` say which of A and B are transposed.

    `sizes` are gemm's m, n and k. All arrays are contiguous.
    """
    gemm, _, chars, ints, reals = lib
    chars[0], chars[1], reals[0], reals[1] = flags[0], flags[1], alpha, beta
    ints[0], ints[1], ints[2] = sizes
    m, n, k = _address(ints, 0), _address(ints, 1), _address(ints, 2)
    lda, ldb = (m if flags[0] == _N else k), (k if flags[1] == _N else n)
    gemm(
        _address(chars, 0),
        _address(chars, 1),
        m,
        n,
        k,
        _address(reals, 0),
        A.ctypes.data,
        lda,
        B.ctypes.data,
        ldb,
        _address(reals, 1),
        C.ctypes.data,
        m,
    )


@helper
def _divide(
    lib: Any, flag: int, width: int, count: int, panel: Array, X: Array
) -> None:
    """Solve for rows of X with a panel's triangle: L₁₁ for `_T`, or else L₁₁ᵀ."""
    _, trsm, chars, ints, reals = lib
    chars[0], chars[1], chars[2], chars[3] = _L, _U, flag, _N
    ints[0], ints[1], reals[0] = width, count, 1.0
    side, triangle = _address(chars, 0), _address(chars, 1)
    flags = side, triangle, _address(chars, 2), _address(chars, 3)
    m, n = _address(ints, 0), _address(ints, 1)
    trsm(*flags, m, n, reals.ctypes.data, panel.ctypes.data, m, X.ctypes.data, m)


@helper
def _entry(layout: Layout, owners: Array, row: int, column: int) -> int:
    """Return where the panels hold an entry of the lower triangle, or else -1."""
    firsts, starts, rows, offsets = layout
    s = owners[column]
    low, high = starts[s], starts[s + 1] - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if rows[middle] < row else (low, middle)
    if rows[low] != row:
        return -1
    return (
        offsets[s]
        + (low - starts[s]) * (firsts[s + 1] - firsts[s])
        + column
        - firsts[s]
    )


@kernel
def invert(
    lib: Any, layout: Layout, owners: Array, todo: Array, L: Array, Z: Array
) -> None:
    """Compute the entries of Z = H⁻¹ in the pattern of L, for the panels `todo`.

    Z starts as zeros, and each panel needs its ancestors to be done. The recurrence is
    Z₂₁ = -Z₂₂U and Z₁₁ = (L₁₁L₁₁ᵀ)⁻¹ - UᵀZ₂₁, where U = L₂₁L₁₁⁻¹. See Takahashi, Fagan
    and Chen, "Formation of a Sparse Bus Impedance Matrix and Its Application to Short
    Circuit Study", 1973.
    """
    firsts, starts, rows, offsets = layout
    for s in todo:
        width, panel = firsts[s + 1] - firsts[s], L[offsets[s] : offsets[s + 1]]
        below, out = rows[starts[s] + width : starts[s + 1]], Z[offsets[s] :]
        for i in range(width):
            out[i * width + i] = 1.0
        _divide(lib, _T, width, width, panel, out)
        _divide(lib, _N, width, width, panel, out)
        height = len(below)
        if not height:
            continue
        U, known = panel[width * width :].copy(), np.empty(height * height)
        _divide(lib, _N, width, height, panel, U)
        start = 0
        while start < height:  # the columns of one later supernode at a time
            stop = start + 1
            while stop < height and owners[below[stop]] == owners[below[start]]:
                stop += 1
            for i in range(start, height):
                at = _entry(layout, owners, below[i], below[start]) - below[start]
                for j in range(start, min(i + 1, stop)):
                    known[i * height + j] = known[j * height + i] = Z[at + below[j]]
            start = stop
        rest = out[width * width :]
        _multiply(lib, (_N, _N), (width, height, height), -1.0, U, known, 0.0, rest)
        _multiply(lib, (_N, _T), (width, width, height), -1.0, rest, U, 1.0, out)


@kernel
def forms(
    layout: Layout, owners: Array, Z: Array, V: Compressed, places: Array, out: Array
) -> None:
    """For each row v of V, put vᵀZv and the sum of its terms' magnitudes in `out`.

    Both are NaN if the panels lack one of those entries.
    """
    indptr, indices, data = V
    for r in range(len(out)):
        total = size = 0.0
        for e in range(indptr[r], indptr[r + 1]):
            for f in range(indptr[r], e + 1):
                i, j = places[indices[e]], places[indices[f]]
                at = _entry(layout, owners, max(i, j), min(i, j))
                term = (1 + (e != f)) * data[e] * data[f] * Z[at] if at >= 0 else np.nan
                total, size = total + term, size + abs(term)
            if np.isnan(total):
                break
        out[r, 0], out[r, 1] = total, size
