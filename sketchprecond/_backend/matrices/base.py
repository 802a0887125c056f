"""`Matrix`, the interface through which the package reaches A, and what it builds on.

Before the class come the estimated costs of a matrix's operations, the form in which it
hands out sparse entries, and a threaded sum over tiles of its rows.
"""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csc_array

from ..._guarantees import EPS
from ..._plan import tuning
from ..._types import Array
from .. import double_double
from ..blas import upper_gram, upper_triangle
from ..threads import (
    in_parallel,
    in_parallel_with_blas,
    slices,
    thread_count,
    with_serial_blas,
)
from ..vectors import row_dots

# The usual and the largest size of a tile in `sum_over_tiles`.
_TILE_ENTRIES, _MAX_TILE_ENTRIES = 1 << 17, 1 << 21
# Enough rows for BLAS to run at full speed.
_MIN_TILE_HEIGHT, _ROWS_PER_VECTOR = 768, 4
# Beyond this many columns, BLAS shares a Gram matrix well among its threads.
MAX_TILED_COLUMNS = 1280
# Entries of a dense piece of A that may be copied at one time.
TILE_ENTRIES = 1 << 22


@dataclass(frozen=True)
class Costs:
    """The estimated costs of operations on one matrix.

    Times are in the unit of the module `tuning`: one flop of a BLAS 3 routine.
    """

    read: float  # A @ x
    normal: float  # Aᵀ(A @ x)
    vector: float  # A @ X for each vector of a block, once arithmetic dominates
    sparse_sign: float  # reading A for a sparse sign sketch
    sketch_row: float  # producing one row of any sketch
    gram: float  # forming AᵀA
    storage: float  # bytes that A takes in this process
    latency: float = tuning.STEP_OVERHEAD  # the fixed cost of a step
    shared_sign: float = math.inf  # reading A for a sketch whose bands share buckets
    #: The number of stored entries, and of pairs of them in the same row. A sparse
    #: matrix leaves its `long_rows` out of the pairs.
    entries: float = math.inf
    pairs: float = math.inf
    computed_entry: float = 0.0  # an entry of a `submatrix`, unless it is only read

    def _block(self, vectors: int) -> float:
        return max(self.normal, 2 * vectors * self.vector + self.read)

    def suits_block(self, vectors: int) -> bool:
        """Say whether this many vectors cost less as a block than one by one."""
        return vectors > 2 and self._block(vectors) < vectors * self.normal

    def step(self, vectors: int) -> float:
        """Return the cost of Aᵀ(A @ X) for this many vectors, latency included."""
        return self.latency + min(self._block(vectors), vectors * self.normal)


def dense_costs(n: int, d: int, itemsize: int, one_pass: bool) -> Costs:
    """Return the costs of a dense n by d matrix with `itemsize` bytes per entry.

    `one_pass` says whether Aᵀ(A @ x) reads the matrix from memory only once.
    """
    read = tuning.READ * n * d
    return Costs(
        read=read,
        normal=(tuning.FUSED_PRODUCT if one_pass else 2) * read,
        vector=tuning.BLOCK_ENTRY * n * d,
        sparse_sign=tuning.DENSE_MIXING * read + tuning.SIGN_COLUMN * n,
        sketch_row=tuning.SKETCH_ENTRY * d,
        gram=float(n) * d * d + read,
        storage=float(itemsize) * n * d,
        entries=float(n) * d,
        pairs=float(n) * d,  # a guess, in case most entries turn out to be zero
    )


def long_rows(lengths: Array) -> Array:
    """Return the indices of the few rows that would fill in a sparse Gram matrix.

    `lengths` holds the number of entries in each row. A row is long if it has over 64
    entries, and more pairs of entries than the whole matrix has entries. If over 64
    rows are long, none is returned.
    """
    rows = np.flatnonzero(lengths > max(lengths.sum() ** 0.5, 64))
    return rows if len(rows) <= 64 else rows[:0]


def sparse_costs(lengths: Array, d: int, entries: int, storage: int) -> Costs:
    """Return the costs of a sparse matrix with d columns that takes `storage` bytes.

    `lengths` holds the number of entries in each row, and `entries` is their sum.
    """
    n, long = len(lengths), lengths[long_rows(lengths)]
    pairs = float(np.einsum("n,n->", lengths, lengths, dtype=float))
    read = tuning.SPARSE_ENTRY * entries + tuning.SPARSE_LINE * (n + d)
    return Costs(
        read=read,
        normal=2 * read,
        vector=tuning.SPARSE_BLOCK_ENTRY * entries + tuning.SPARSE_BLOCK_LINE * (n + d),
        sparse_sign=tuning.SPARSE_MIXING * read + tuning.SIGN_COLUMN * n,
        sketch_row=tuning.SKETCH_ENTRY * d,
        gram=tuning.SPARSE_GRAM_PRODUCT * pairs + tuning.SPARSE_GRAM_ENTRY * d * d,
        storage=storage,
        entries=entries,
        pairs=pairs - float(np.square(long, dtype=float).sum()),
    )


def operator_costs(n: int, d: int) -> Costs:
    """Return the assumed costs of an n by d operator, which offers only products."""
    product = tuning.OPERATOR_LINE * (n + d) + tuning.STEP_OVERHEAD / 4
    return Costs(
        read=product,
        normal=2 * product,
        vector=product,
        sparse_sign=0.0,
        sketch_row=product,
        gram=d * product + float(n) * d * d,
        storage=0.0,
        latency=0.0,
    )


class SparseEntries(NamedTuple):
    """A sparse matrix in the form diag(rows) `array` diag(columns) - u vᵀ.

    `shift` is the pair (u, v), or None if nothing is subtracted.
    """

    array: sp.csr_array
    rows: Array
    columns: Array
    shift: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, array: Any) -> "SparseEntries":
        """Return the entries of a dense or sparse array."""
        n, d = array.shape
        return cls(sp.csr_array(array), np.ones(n), np.ones(d))

    def scaled(self, rows: Array, columns: Array) -> "SparseEntries":
        """Return the entries of diag(rows) A diag(columns)."""
        shift = self.shift and (rows * self.shift[0], columns * self.shift[1])
        return SparseEntries(
            self.array, rows * self.rows, columns * self.columns, shift
        )

    def scaled_rows(self, rows: Any = slice(None)) -> sp.csr_array:
        """Return the given `rows`, or all, as a scaled float64 copy with no shift."""
        part = (self.array if isinstance(rows, slice) else self.array[rows]).astype(
            np.float64
        )
        if (self.rows != 1).any() or (self.columns != 1).any():
            part.data *= self.rows[rows].repeat(np.diff(part.indptr))
            part.data *= self.columns[part.indices]
        return part

    @property
    def mean(self) -> Array | None:
        """The vector m such that subtracting u vᵀ lowers the Gram matrix by m mᵀ.

        It is ‖u‖ v if v holds the weighted column means. For any other shift, or with
        no shift, it is None.
        """
        if self.shift is None:
            return None
        left, right = self.shift
        squares = float(np.sum(left * left))
        sums = self.columns * (self.array.T @ (self.rows * left))
        is_mean = np.abs(sums - squares * right).max() <= 1e-6 * np.abs(sums).max()
        return squares**0.5 * right if is_mean else None


class Tiled(Protocol):
    """A matrix whose blocks of rows can be read."""

    shape: tuple[int, int]
    dtype: np.dtype[Any]

    def block(self, rows: slice) -> Any:
        """Return some rows, as an object with `toarray`."""


def sum_over_tiles(
    matrix: Tiled, task: Callable[[slice, Array], Any], dtype: Any, vectors: int
) -> Any:
    """Return the sum of ``task(rows, entries)`` over tiles of rows, in float64.

    `rows` is a slice, and `entries` holds those rows as a dense array of type `dtype`.
    `vectors` is the number of vectors that the task multiplies, which sizes the tiles.

    BLAS divides a product with a long inner dimension badly among its threads. Here
    each of our threads weights, centres and converts its own tiles while they are in
    cache. The tasks use NumPy's BLAS, which releases the GIL, limited to one thread.
    """
    n, d = matrix.shape
    height = max(_MIN_TILE_HEIGHT, _TILE_ENTRIES // d)
    # With many vectors, taller tiles save time in adding results to the total.
    if dtype == matrix.dtype == np.float64:
        height = max(height, min(_ROWS_PER_VECTOR * vectors, _MAX_TILE_ENTRIES // d))

    def add_up(part: slice) -> Any:
        total = None
        for rows in slices(part.stop, height, part.start):
            share = task(rows, matrix.block(rows).toarray(dtype))
            if total is None:
                total = np.array(share, np.float64)
            else:
                total += share
        return total

    work = n * d * (1 + vectors / 8)
    if work < 1 << 20:
        # Serial here too, or the rounding would depend on whether another thread has
        # limited BLAS at that moment.
        return with_serial_blas(lambda: add_up(slice(0, n)))
    # Each part has its own total, so there are no more parts than threads.
    parts = in_parallel_with_blas(add_up, n, work, thread_count())
    return sum(parts[1:], parts[0])


Result = TypeVar("Result")

Rows = slice | Array
ALL = slice(None)


def weigh(X: Array, factors: Array) -> Array:
    """Multiply X in place by `factors` along its last axis, and return X.

    A factor of zero gives zero even where X is not finite, as it may be when a row of
    weight zero holds a huge fill value.
    """
    if not factors.all():
        X[..., factors == 0] = 0
    if X.dtype != factors.dtype and len(X) > 1:  # mixed types take NumPy's slow path
        with np.errstate(over="ignore"):
            rounded = factors.astype(X.dtype)
        factors = rounded if np.allclose(rounded, factors, 1e-6, 0) else factors
    X *= factors
    return X


class Matrix(ABC):
    """A real n by d matrix A, which is never written to.

    Vectors are the *rows* of C-ordered 2-D arrays, and products are computed in the
    vectors' type. An argument `left` is a vector of n row factors: the method then
    works on diag(left) A in place of A. Results are new arrays, unless stated
    otherwise.
    """

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    #: Relative rounding error of a product with float64 vectors.
    epsilon = EPS
    #: Whether such products were seen to round as in float32, whatever `dtype` says.
    rounds_to_single = False
    #: Whether there are entries to read, as opposed to products alone.
    has_entries = True
    is_sparse = False
    #: Whether it represents a complex matrix of half the size. See the module
    #: `complex`.
    is_complex = False
    #: Whether such a matrix also commutes with multiplication by i. Some operators on
    #: complex vectors are only linear over ℝ.
    is_complex_linear = False
    #: Whether it maps real unknowns to complex data. Its rows are then interleaved real
    #: and imaginary parts, but `is_complex` is False.
    has_real_unknowns = False
    #: Whether it is an operator from real unknowns to real data that does not extend to
    #: complex vectors, such as PyLops's plain `toreal()`.
    is_real_only = False
    #: Whether the matrix is in this process, as a single block.
    is_local = True
    #: Whether `normal` costs less than two products.
    is_read_once = True
    #: The shapes of the grids on which the rows and the columns lie, where an operator
    #: declares them.
    grids: tuple[tuple[int, ...] | None, tuple[int, ...] | None] = None, None
    #: The shapes in which the user may give b and x: an operator's `dimsd` and `dims`.
    b_dims: tuple[int, ...] | None = None
    x_dims: tuple[int, ...] | None = None

    @property
    def is_dense(self) -> bool:
        """Whether all entries are stored."""
        return self.has_entries and not self.is_sparse

    @property
    def overstates_precision(self) -> bool:
        """Whether this is an operator that declares float64 and computes in float32."""
        return self.rounds_to_single and self.dtype == np.float64

    @property
    def is_readable(self) -> bool:
        """Whether the entries are in this process, as `block` needs them."""
        return self.has_entries and self.is_local

    @property
    def bytes_to_read(self) -> float:
        """The bytes needed to form an operator's entries. Zero for other matrices."""
        return 0.0 if self.has_entries else 8.0 * self.shape[0] * self.shape[1]

    @property
    def parts(self) -> int:
        """The real rows, or columns, for each of the user's: 2 if complex, else 1."""
        return 2 if self.is_complex else 1

    @property
    def row_parts(self) -> int:
        """The real rows for each of the user's: 2 if the data are complex, else 1."""
        return 2 if self.has_real_unknowns else self.parts

    @property
    @abstractmethod
    def T(self) -> "Matrix":
        """The transpose, with no copy."""

    @property
    @abstractmethod
    def costs(self) -> Costs:
        """The estimated costs of operations on this matrix."""

    @abstractmethod
    def apply(self, X: Array) -> Array:
        """Return A x for each row x of X."""

    @abstractmethod
    def squared_norms(self, left: Array) -> Array:
        """Return the squared column norms of diag(left) A, in float64."""

    @abstractmethod
    def additions(self, vectors: int) -> float:
        """Return the most additions that any term of A x passes through in its sum.

        This bounds the round-off of a product with this many vectors. The rounding
        errors can all have one sign, as they do when the terms are sorted.
        """

    def apply_adjoint(self, Y: Array) -> Array:
        """Return Aᵀy for each row y of Y."""
        return self.T.apply(Y)

    def normal(self, X: Array, left: Array, Y: Array) -> Array:
        """With B = diag(left) A: overwrite each y with r = B x - y, and return Bᵀr."""
        np.subtract(weigh(self.apply(X), left), Y, out=Y)
        return self.apply_adjoint(left * Y)

    def image_and_gram_product(self, X: Array) -> tuple[Array, Array]:
        """Return A x and AᵀA x for each row x of X, in one pass over A if possible."""
        if not self.is_read_once:
            return (Y := self.apply(X)), self.apply_adjoint(Y)
        Y = np.zeros((len(X), self.shape[0]), X.dtype)
        return Y, self.normal(X, np.ones(self.shape[0], X.dtype), Y)

    def gram_product(self, X: Array) -> tuple[Array, Array]:
        """Return AᵀA x and ‖A x‖² for each row x of X."""
        fitted, product = self.image_and_gram_product(X)
        return product, row_dots(fitted, fitted)

    def fingerprint(self) -> bytes:
        """Return the bytes of a few entries, to detect that the user has changed A.

        They show most changes to whole rows or columns. The default is empty.
        """
        return b""

    def take_products(self) -> int | None:
        """Return and reset this thread's count of products with the user's operator.

        Return None if the matrix is not an operator.
        """
        return None

    def columns(self, columns: slice) -> Array:
        """Return a range of columns, as a dense array."""
        if not self.is_readable:
            count = columns.stop - columns.start
            return self.apply(np.eye(count, self.shape[1], columns.start)).T
        return np.array(self.block(ALL, columns).toarray())

    def rows(self, indices: Array) -> Array:
        """Return some rows, as a dense array in C order."""
        if self.is_readable:
            return np.ascontiguousarray(self.block(indices).toarray())
        return self.apply_adjoint(1.0 * (indices[:, None] == np.arange(self.shape[0])))

    def map_blocks(
        self,
        task: Callable[..., Result],
        row_data: Sequence[Array] = (),
        combine: Callable[[Result, Result], Result] = operator.add,
    ) -> Result:
        """Run `task` on each block of rows, where it is stored; `combine` the results.

        The call is ``task(block, first_row, *row_data)``, with the last axis of each
        array in `row_data` cut to the block's rows. Results are combined in the order
        of the rows. A matrix in memory is a single block. `block`, `premultiply`,
        `tiles`, `gram` and `precise_adjoint` need such a local block.
        """
        return task(self, 0, *row_data)

    def block(self, rows: Rows, columns: slice = ALL) -> "Matrix":
        """Return a submatrix."""
        raise NotImplementedError

    @property
    def row_major(self) -> Array | None:
        """The entries, if they are stored as a float array in C order."""
        return None

    def submatrix(self, rows: Array, columns: Array) -> Array:
        """Return the entries in some rows and columns, as a new float64 array."""
        return self.block(rows).toarray().take(columns, axis=1)

    @abstractmethod
    def toarray(self, dtype: Any = np.float64) -> Array:
        """Return the entries: a new array, or else a read-only view."""

    def premultiply(self, S: csc_array) -> Array:
        """Return S A in the type of S, which has a few entries in each column."""
        raise NotImplementedError

    def sparse_entries(self) -> SparseEntries:
        """Return the entries of a local matrix as CSR, with no copy if possible."""
        if self.is_sparse:
            return self.block(ALL).sparse_entries()
        return SparseEntries.of(self.toarray())

    def shifted(self, shift: Array) -> "Matrix | None":
        """Return A - shift, for `shift` of shape (1, d) or (n, 1).

        The shift is subtracted from each entry before any product, which avoids
        cancellation. Return None if the matrix cannot do that. Rows that a view has
        multiplied by zero stay zero.
        """
        return None

    def tiles(
        self, min_rows: int = 1, dtype: Any = np.float64
    ) -> Iterator[tuple[slice, Array]]:
        """Yield consecutive slices of rows, each with its entries as a dense array.

        Every tile but the last has at least `min_rows` rows.
        """
        n, d = self.shape
        for rows in slices(n, max(min_rows, TILE_ENTRIES // d)):
            yield rows, self.block(rows).toarray(dtype)

    def gram(self, left: Array, dtype: Any = np.float64) -> Array:
        """Return the upper triangle of BᵀB in Fortran order, for B = diag(left) A.

        The result has the type `dtype`, or a more precise one.
        """
        d, is_scaled = self.shape[1], (left != 1).any()

        def scaled(rows: slice, entries: Array) -> Array:
            if not is_scaled:
                return entries
            return weigh(
                np.require(entries, requirements="W").T, left[rows].astype(dtype)
            ).T

        def square(rows: slice, entries: Array) -> Array:
            tile = scaled(rows, entries)
            return tile.T @ tile

        if self.has_entries and d <= MAX_TILED_COLUMNS:
            total = sum_over_tiles(self, square, dtype, d)
            return upper_triangle(np.ascontiguousarray(total, dtype))
        gram = np.zeros((d, d), dtype, order="F")
        for rows, entries in self.tiles(1024, dtype):
            gram = upper_gram(scaled(rows, entries), gram)
        return gram

    def precise_adjoint(self, Y: Array) -> Array:
        """Return Aᵀy for each double-double vector y in Y, also as double-double."""
        n, d = self.shape

        def multiply(part: slice) -> Array:
            panels = []
            # The tiles are small because those of a transpose are copied to C order.
            for columns in slices(d, 512):
                out = np.zeros((2, Y.shape[1], columns.stop - columns.start))
                for rows in slices(part.stop, (1 << 16) // out.shape[2], part.start):
                    tile = np.array(self.block(rows, columns).toarray(), order="C")
                    double_double.add_dense_adjoint(tile, Y[:, :, rows].copy(), out)
                panels.append(out)
            return np.concatenate(panels, axis=2)

        total, *others = in_parallel(multiply, n, n * d)
        for other in others:
            total = double_double.add(total, other)
        return total
