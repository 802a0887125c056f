"""The adapters for NumPy arrays.

`Dense` multiplies by compiled kernels or by BLAS. For smaller arrays its constructor
returns a `Small` or a `Modest`, which avoid or delay compilation.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from ..._plan import tuning
from ..._types import Array
from ..._validation import float_type
from .. import double_double
from ..blas import matmul, matmul_in_runs, upper_triangle
from ..jit import Kernel, frozen, strict_kernel
from ..loops import dense, dense_block, sparse_sign, uncompiled
from ..loops.narrow import narrow_gram, normal_by_strips
from ..loops.simd import LANES
from ..loops.sparse import compressed
from ..loops.sparse_sign import add_rows, shares_buckets, sum_buckets
from ..threads import in_parallel, slices, with_serial_blas
from ..vectors import row_dots
from .base import (
    ALL,
    MAX_TILED_COLUMNS,
    TILE_ENTRIES,
    Costs,
    Matrix,
    Rows,
    dense_costs,
    sum_over_tiles,
    weigh,
)
from .stored import Stored

# A converted piece of this many entries is still in cache for the kernel.
_PIECE_ENTRIES, _MIN_PIECE_HEIGHT = 1 << 17, 32
# From this many vectors on, BLAS beats the kernels although it reads A twice. The
# second number applies to a tall matrix with few columns in Fortran order.
BLAS_VECTORS, _FLAT_BLAS_VECTORS = 49, 16
# Optimised BLAS libraries sum at most this many terms in a row, to fit their cache.
_BLAS_RUN = 512
# BLAS divides a product badly among its threads if the result has fewer entries.
_SMALL_RESULT = 1 << 17
# A Gram matrix that takes fewer operations is not worth compiling a kernel for. With
# fewer columns than this, keyed by `_by_rows`, the kernel would mostly be packing.
_MIN_GRAM_WORK, _MIN_GRAM_COLUMNS = 1 << 31, {True: 64, False: 200}
# Up to this many vectors are multiplied one at a time by a matrix that stays in cache,
# such as a sketch. The panel kernels are not worth compiling for them.
_MAX_SINGLE_VECTORS, _CACHED_ENTRIES = 4, 1 << 21
# A smaller array stays in cache between two products, so it has no need of strips.
_MIN_STRIP_BYTES = 1 << 26
# The size of a partial sum over rows: short to limit round-off, yet long enough to hide
# the overhead of a call.
_RUN_ENTRIES, _MIN_RUN_HEIGHT = 1 << 18, 128


class Dense(Stored):
    """An array of any real type and layout, minus an optional broadcast `shift`.

    A contiguous float32 or float64 array with no shift is *native*: it goes to the
    kernels as it is. Any other is converted piece by piece, on every pass.
    """

    _kernels, _block_kernels = dense, dense_block

    def __new__(cls, array: Array | None = None, shift: Array | None = None) -> "Dense":
        if cls is Dense and array is not None:
            is_small = array.size <= tuning.SMALL_ENTRIES
            cls = Small if is_small else Modest if Modest.suits(array) else Dense
        return super().__new__(cls)

    def __init__(self, array: Array, shift: Array | None = None) -> None:
        self._array = frozen(array)
        self._shift = None if shift is None else np.broadcast_to(shift, array.shape)
        self.shape = array.shape
        self.dtype = float_type(array.dtype)
        self._entries = array.size
        flags, strides = array.flags, array.strides
        self._by_rows = flags.c_contiguous or (
            not flags.f_contiguous and abs(strides[0]) >= abs(strides[1])
        )
        # Alignment is not required: Dask delivers unaligned buffers, and the kernels
        # can load from them.
        self._is_native = flags.forc and array.dtype == self.dtype and shift is None

    def fingerprint(self) -> bytes:
        stored = self._array if self._by_rows else self._array.T
        height, width = stored.shape
        return (
            stored[height // 2].tobytes()
            + stored[:: 1 + height // 512, width // 2].tobytes()
        )

    def _run_height(self, vectors: int) -> int:
        height = max(_MIN_RUN_HEIGHT, _RUN_ENTRIES // self._stored_shape[1])
        return height * dense.GROUPS if vectors == 1 else height

    def _suits_blas(self, vectors: int) -> bool:
        """Say whether BLAS multiplies this many vectors faster than the kernels."""
        # With few stored rows, the kernels would spend their time on the result.
        is_flat = not self._by_rows and self.shape[1] <= 4 * _BLAS_RUN < self.shape[0]
        return vectors >= (_FLAT_BLAS_VECTORS if is_flat else BLAS_VECTORS)

    def additions(self, vectors: int) -> float:
        terms = self.shape[1]
        if self._suits_blas(vectors):
            return min(terms, _BLAS_RUN + 2 * terms / _BLAS_RUN)
        if self._by_rows:  # a stretch is summed in at least four lanes, or in quarters
            stretches = terms / dense.STRETCH
            # Strips can be half as long as stretches.
            runs = min(stretches, dense.GROUPS) + 2 * stretches / dense.GROUPS
            return min(terms, dense.STRETCH) / 4 + (
                runs if vectors == 1 else 4 * stretches
            )
        height = min(terms, self._run_height(vectors))
        groups = height / 4
        if vectors == 1:
            groups = min(groups, dense.GROUPS) + groups / dense.GROUPS
        return groups + math.log2(terms)

    @property
    def T(self) -> "Dense":
        return type(self)(self._array.T, None if self._shift is None else self._shift.T)

    @cached_property
    def costs(self) -> Costs:
        costs = dense_costs(*self.shape, self.dtype.itemsize, one_pass=self._is_fused)
        return replace(costs, shared_sign=self._shared_sign_cost(tuning.SHARED_MIXING))

    @property
    def _suits_strips(self) -> bool:
        """Whether `normal_by_strips` pays, as for a large array in Fortran order."""
        by_columns = self._is_native and not self._by_rows
        is_large = self._array.nbytes >= _MIN_STRIP_BYTES
        return by_columns and is_large and self.shape[1] <= MAX_TILED_COLUMNS

    @property
    def _is_fused(self) -> bool:
        """Whether `normal` reads the array from memory only once, for one vector."""
        return self._by_rows or self._suits_strips

    def _shared_sign_cost(self, reads: float) -> float:
        """Return the cost of a `SharedSignSketch` that is as slow as `reads` passes.

        It is infinite unless the array is native and in C order.
        """
        n, d = self.shape
        cost = reads * tuning.READ * n * d + tuning.SIGN_COLUMN * n
        return cost if self._by_rows and self._is_native else math.inf

    def block(self, rows: Rows, columns: slice = ALL) -> "Dense":
        is_by_columns = self._is_native and not self._by_rows and columns is ALL
        if is_by_columns and isinstance(rows, np.ndarray) and rows.dtype != bool:
            return type(self)(self._array.T.take(rows, axis=1).T)  # in storage order
        shift = None if self._shift is None else self._shift[rows, columns]
        return type(self)(self._array[rows, columns], shift)

    @property
    def row_major(self) -> Array | None:
        return self._array if self._is_native and self._by_rows else None

    def submatrix(self, rows: Array, columns: Array) -> Array:
        if self.row_major is None:
            picked = np.ix_(rows, columns)
            shift = 0.0 if self._shift is None else self._shift[picked]
            return np.subtract(self._array[picked], shift, dtype=np.float64)
        _gather(self._array, rows, columns, out := np.empty((len(rows), len(columns))))
        return out

    def shifted(self, shift: Array) -> Matrix:
        if self._shift is not None:  # undo the broadcast, so the sum stays small
            line = tuple(slice(None if step else 1) for step in self._shift.strides)
            shift = shift + self._shift[line]
        return Dense(self._array, shift)

    def toarray(self, dtype: Any = np.float64) -> Array:
        if self._shift is None:
            return self._array.astype(dtype, copy=False)
        return np.subtract(self._array, self._shift, dtype=np.float64).astype(
            dtype, copy=False
        )

    def _pieces(
        self, rows: slice, entries: int = _PIECE_ENTRIES
    ) -> Iterator[tuple[Array, int]]:
        stored = self._array if self._by_rows else self._array.T
        if self._is_native:
            yield stored[rows], rows.start
            return
        shift = self._shift if self._by_rows or self._shift is None else self._shift.T
        height = LANES * max(1, entries // (LANES * stored.shape[1]))
        buffer = np.empty((min(height, rows.stop - rows.start), stored.shape[1]))
        for part in slices(rows.stop, height, rows.start):
            piece = buffer[: part.stop - part.start]
            if shift is None:
                piece[:] = stored[part]
            else:
                np.subtract(stored[part], shift[part], out=piece)
            yield frozen(piece), part.start

    def _for_vectors(self, kernel: Kernel, vectors: int) -> Kernel:
        return kernel if vectors == 1 else _one_vector_at_a_time(kernel)

    def apply(self, X: Array) -> Array:
        k, n = len(X), self.shape[0]
        if not k:
            return np.empty((0, n), X.dtype)
        if k <= (_MAX_SINGLE_VECTORS if self._entries <= _CACHED_ENTRIES else 2):
            return super().apply(X)
        if self._suits_blas(k):
            return self._apply_by_blas(X)
        return self._apply_in_panels(X)

    def _apply_by_blas(self, X: Array) -> Array:
        is_deep = not self._by_rows and self.shape[0] * len(X) <= _SMALL_RESULT
        if self._is_native and X.dtype == self._array.dtype and not is_deep:
            if X.flags.forc:
                return matmul(X, self._array.T)
            if not self._by_rows:
                return matmul_in_runs(X, self._array.T)
        if self.shape[0] < self.shape[1]:  # tiles of the longer side stay small
            return sum_over_tiles(
                self.T, lambda rows, tile: X[:, rows] @ tile, X.dtype, len(X)
            ).astype(X.dtype, copy=False)
        out = np.empty((len(X), self.shape[0]), X.dtype)

        def multiply(rows: slice, tile: Array) -> int:
            out[:, rows] = X @ tile.T
            return 0

        sum_over_tiles(self, multiply, X.dtype, len(X))
        return out

    def _normal_by_blas(self, X: Array, left: Array, Y: Array) -> Array:
        def multiply(rows: slice, tile: Array) -> Array:
            residuals = weigh(X @ tile.T, left[rows])
            residuals -= Y[:, rows]
            Y[:, rows] = residuals
            residuals *= left[rows]
            return residuals @ tile

        return sum_over_tiles(self, multiply, X.dtype, len(X)).astype(
            X.dtype, copy=False
        )

    def normal(self, X: Array, left: Array, Y: Array) -> Array:
        if X.itemsize < (self._array.itemsize if self._is_native else 8):
            return Matrix.normal(self, X, left, Y)  # the kernels only widen entries
        if len(X) == 1 and self._suits_strips:
            return normal_by_strips(self._array, X[0], left, Y[0])[None]
        is_pair = len(X) == 2 and Y.flags.c_contiguous
        if len(X) <= 1 or is_pair or not self._by_rows:
            return super().normal(X, left, Y)
        if self._suits_blas(len(X)):
            return self._normal_by_blas(X, left, Y)
        return self._normal_in_panels(X, left, Y)

    @property
    def is_narrow(self) -> bool:
        """Whether the Gram matrix should be formed by `narrow_gram`, and not BLAS."""
        n, d = self.shape
        fits = _MIN_GRAM_COLUMNS[self._by_rows] <= d <= MAX_TILED_COLUMNS
        return self._is_native and fits and n * d * d >= _MIN_GRAM_WORK

    def gram(self, left: Array, dtype: Any = np.float64) -> Array:
        if not self.is_narrow:
            return super().gram(left, dtype)
        u, v = map(np.zeros, self.shape)
        return narrow_gram(self._array, u, v, left, dtype)

    def premultiply(self, S: csc_array) -> Array:
        return (
            self._sketch_by_rows(S) if self._by_rows else self._sketch_by_columns(S).T
        )

    def _sketch_by_rows(self, S: csc_array) -> Array:
        """Return S A, for an array that is stored by rows."""
        (m, n), d = S.shape, self.shape[1]
        if self._is_native and shares_buckets(S):
            return sum_buckets(S, self._array)
        out = np.zeros((m, d), S.dtype)
        # Each row is read once for each entry in its column of S. Blocks of rows keep
        # those reads in cache, but each block costs a sweep over `out`.
        for rows in slices(n, max(16 * m, (1 << 20) // d)):
            for piece, first in self._pieces(rows, TILE_ENTRIES):
                add_rows(S[:, first : first + len(piece)], piece, out)
        return out

    def _sketch_by_columns(self, S: csc_array) -> Array:
        """Return (S A)ᵀ, for an array that is stored by columns."""
        d = self.shape[1]
        out = np.empty((d, S.shape[0]), S.dtype)
        sketch = compressed(S)

        def run(groups: slice) -> None:
            rows = slice(groups.start * LANES, min(groups.stop * LANES, d))
            for piece, first in self._pieces(rows):
                target = out[first : first + len(piece)]
                if len(piece) >= LANES:
                    sparse_sign.dense_columns(sketch, piece, target)
                else:
                    padded = frozen(np.resize(piece, (LANES, piece.shape[1])))
                    result = np.empty((LANES, S.shape[0]), S.dtype)
                    sparse_sign.dense_columns(sketch, padded, result)
                    target[:] = result[: len(piece)]

        in_parallel(run, -(-d // LANES), self._entries)
        return out


class Modest(Dense):
    """An array of moderate size, which is multiplied by NumPy at first.

    A direct solve takes only a few passes over the array, which would not repay
    compiling the kernels. They take over once the array has been read many times.
    """

    def __init__(self, array: Array, shift: Array | None = None) -> None:
        super().__init__(array, shift)
        self._passes = [0]  # shared with the transpose

    @staticmethod
    def suits(array: Array) -> bool:
        """Say whether an array is small enough to start out with NumPy.

        The limit is eight times higher for a narrow array, which is likely to be solved
        directly.
        """
        # NumPy would convert float32 in each product, and is slow on very short rows.
        is_narrow = array.dtype != np.float32 and 24 <= min(array.shape) <= 512
        return array.size < tuning.MODEST_ENTRIES // (1 if is_narrow else 8)

    @property
    def T(self) -> Dense:
        if isinstance(transpose := super().T, Modest):
            transpose._passes = self._passes
        return transpose

    @property
    def _kernels(self) -> ModuleType:  # type: ignore[override]
        self._passes[0] += 1
        is_repaid = self._passes[0] * self._entries > 8 * tuning.MODEST_ENTRIES
        return dense if is_repaid else uncompiled

    def _run_height(self, vectors: int) -> int:
        return min(super()._run_height(2), uncompiled.RUN**2)

    def _suits_blas(self, vectors: int) -> bool:
        is_light = vectors > 2 and 8 * self._entries < tuning.MODEST_ENTRIES
        return is_light or super()._suits_blas(vectors)

    def additions(self, vectors: int) -> float:
        terms, compiled = self.shape[1], super().additions(vectors)
        if self._by_rows:
            return compiled
        return max(compiled, min(terms, 2 * uncompiled.RUN) + math.log2(terms))


class Small(Dense):
    """An array so small that NumPy multiplies it faster than a kernel would load."""

    def _operand(self, dtype: Any) -> Array:
        is_ready = self._is_native and dtype == self.dtype
        return (
            self._array if is_ready else self.toarray(np.result_type(self.dtype, dtype))
        )

    def additions(self, vectors: int) -> float:
        return self.shape[1]

    @np.errstate(all="ignore")
    def apply(self, X: Array) -> Array:
        return (X @ self._operand(X.dtype).T).astype(X.dtype, copy=False)

    @np.errstate(all="ignore")
    def apply_adjoint(self, Y: Array) -> Array:
        return (Y @ self._operand(Y.dtype)).astype(Y.dtype, copy=False)

    normal = Matrix.normal

    @np.errstate(all="ignore")
    def gram_product(self, X: Array) -> tuple[Array, Array]:
        fitted = X @ (entries := self._operand(X.dtype)).T
        return (fitted @ entries).astype(X.dtype, copy=False), row_dots(fitted, fitted)

    @np.errstate(all="ignore")
    def gram(self, left: Array, dtype: Any = np.float64) -> Array:
        scaled = self.toarray() * left[:, None]
        return upper_triangle(with_serial_blas(lambda: scaled.T @ scaled))

    @np.errstate(all="ignore")
    def squared_norms(self, left: Array) -> Array:
        scaled = self.toarray() * left[:, None]
        return np.einsum("nd,nd->d", scaled, scaled)

    def premultiply(self, S: csc_array) -> Array:
        return (S @ self._operand(S.dtype)).astype(S.dtype, copy=False)

    def precise_adjoint(self, Y: Array) -> Array:
        return double_double.small_adjoint(self.toarray(), Y)


def _one_vector_at_a_time(kernel: Kernel) -> Kernel:
    """Wrap a kernel for one vector so that it takes several.

    It is run for each vector in turn on a few rows, while those rows are in cache. Two
    vectors, as in a complex product, would leave most lanes of a panel empty.
    """

    def run(piece: Array, first: int, *arrays: Array) -> None:
        height = max(_MIN_PIECE_HEIGHT, _PIECE_ENTRIES // piece.shape[1])
        for rows in slices(len(piece), height):
            for c in range(len(arrays[0])):
                own = (a[c : c + 1] if a.ndim == 2 else a for a in arrays)
                kernel(piece[rows], first + rows.start, *own)

    return run


@strict_kernel
def _gather(array: Array, rows: Array, columns: Array, out: Array) -> None:
    """Copy the entries in some rows and columns, with the GIL released."""
    for r in range(len(rows)):
        i = np.uintp(rows[r])
        for c in range(len(columns)):
            out[r, c] = array[i, np.uintp(columns[c])]
