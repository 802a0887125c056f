"""Views that scale or centre a matrix without copying it, and centring by the means."""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg.blas import dsyr2
from scipy.sparse import csc_array

from ..._types import Array
from .. import double_double
from ..loops.narrow import narrow_gram
from ..threads import slices
from ..vectors import row_dots
from .base import ALL, Costs, Matrix, Result, Rows, SparseEntries, weigh
from .dense import Dense
from .products import precise_product

# NumPy's own pairwise sums start from runs of this length.
_PAIRWISE_RUN = 128

# The largest column mean, in standard deviations, that `Centred` subtracts as a term of
# rank one. The limit is lower for a sparse matrix, since the round-off in its Gram
# matrix grows with the square of the mean.
_MAX_MEAN, _MAX_SPARSE_MEAN = 100.0, 10.0


class _View(Matrix):
    """A `base` matrix modified by two vectors: `rows` of length n, `columns` of d."""

    def __init__(self, base: Matrix, rows: Array, columns: Array) -> None:
        self._base, self._rows, self._columns = base, rows, columns
        self.shape, self.dtype, self.epsilon = base.shape, base.dtype, base.epsilon
        self.has_entries, self.is_sparse = base.has_entries, base.is_sparse
        self.is_local, self.is_complex = base.is_local, base.is_complex
        self.is_read_once, self.grids = base.is_read_once, base.grids
        self.is_complex_linear = base.is_complex_linear
        self.rounds_to_single = base.rounds_to_single

    @cached_property
    def T(self) -> Matrix:
        transpose = type(self)(self._base.T, self._columns, self._rows)
        transpose.epsilon = self.epsilon
        return transpose

    @property
    def costs(self) -> Costs:
        return self._base.costs

    def fingerprint(self) -> bytes:
        return self._base.fingerprint()

    def take_products(self) -> int | None:
        return self._base.take_products()

    def additions(self, vectors: int) -> float:
        return self._base.additions(vectors)

    def block(self, rows: Rows, columns: slice = ALL) -> Matrix:
        base = self._base.block(rows, columns)
        return type(self)(base, self._rows[rows], self._columns[columns])

    def map_blocks(
        self,
        task: Callable[..., Result],
        row_data: Sequence[Array] = (),
        combine: Callable[[Result, Result], Result] = operator.add,
    ) -> Result:
        if self.is_local:
            return task(self, 0, *row_data)
        on_view = partial(_run_on_view, type(self), self._columns, task)
        return self._base.map_blocks(on_view, (self._rows, *row_data), combine)


def _run_on_view(
    view: type[_View],
    columns: Array,
    task: Callable[..., Result],
    block: Matrix,
    first_row: int,
    rows: Array,
    *row_data: Any,
) -> Result:
    """Run a task of `map_blocks` on the view of one block of the base matrix."""
    return task(view(block, rows, columns), first_row, *row_data)


class Scaled(_View):
    """The matrix diag(rows) A diag(columns), where A is `base`."""

    def __init__(self, base: Matrix, rows: Array, columns: Array) -> None:
        # The kernels apply row factors before they square entries, but column factors
        # come after. So a large or tiny scale moves to the rows, against overflow.
        exponent = np.frexp(columns.max())[1] - 1
        if abs(exponent) > 8:
            rows, columns = np.ldexp(rows, exponent), np.ldexp(columns, -exponent)
        super().__init__(base, rows, columns)

    @cached_property
    def _scales_columns(self) -> bool:
        return bool((self._columns != 1).any())

    def _by_columns(self, X: Array) -> Array:
        return X * self._columns.astype(X.dtype) if self._scales_columns else X

    def apply(self, X: Array) -> Array:
        return weigh(self._base.apply(self._by_columns(X)), self._rows)

    def normal(self, X: Array, left: Array, Y: Array) -> Array:
        left = (left * self._rows).astype(X.dtype, copy=False)
        out = self._base.normal(self._by_columns(X), left, Y)
        return (
            weigh(out, self._columns.astype(X.dtype)) if self._scales_columns else out
        )

    def squared_norms(self, left: Array) -> Array:
        squares = self._base.squared_norms(left * self._rows)
        if (is_lost := ~np.isfinite(squares) & (self._columns == 0)).any():
            squares[is_lost] = self._base.squared_norms(0 * left)[is_lost]  # keeps NaN
        return squares * self._columns**2

    def sparse_entries(self) -> SparseEntries:
        return self._base.sparse_entries().scaled(self._rows, self._columns)

    def shifted(self, shift: Array) -> Matrix | None:
        factor = self._rows.max()
        if len(shift) > 1 or not np.isin(self._rows, (0, factor)).all():
            return None
        base = self._base.shifted(shift / (factor * self._columns))
        return base and Scaled(base, self._rows, self._columns)

    def toarray(self, dtype: Any = np.float64) -> Array:
        return self._scale(self._base.toarray(dtype), ALL)

    def submatrix(self, rows: Array, columns: Array) -> Array:
        out = self._base.submatrix(rows, columns)
        weigh(out.T, self._rows[rows])
        return weigh(out, self._columns[columns]) if self._scales_columns else out

    def _scale(self, entries: Array, rows: slice) -> Array:
        out = np.require(entries, requirements="W")
        for view, factors in (out.T, self._rows[rows]), (out, self._columns):
            if (factors != 1).any():
                weigh(view, factors.astype(out.dtype))
        return out

    def tiles(
        self, min_rows: int = 1, dtype: Any = np.float64
    ) -> Iterator[tuple[slice, Array]]:
        for rows, tile in self._base.tiles(min_rows, dtype):
            yield rows, self._scale(tile, rows)

    def premultiply(self, S: csc_array) -> Array:
        data = np.repeat(self._rows.astype(S.dtype), np.diff(S.indptr))
        data *= S.data
        out = self._base.premultiply(csc_array((data, S.indices, S.indptr), S.shape))
        if self._scales_columns:
            weigh(out, self._columns)
        return out

    def gram(self, left: Array, dtype: Any = np.float64) -> Array:
        gram = self._base.gram(left * self._rows, dtype)
        if self._scales_columns:
            weigh(weigh(gram, self._columns).T, self._columns)
        return gram

    def precise_adjoint(self, Y: Array) -> Array:
        image = self._base.precise_adjoint(double_double.scale(Y, self._rows))
        return double_double.scale(image, self._columns)


class WithGram(Scaled):
    """A view of `base` that returns a known Gram matrix instead of forming it again.

    `upper` is the upper triangle of that Gram matrix, in float64.
    """

    def __init__(self, base: Matrix, upper: Array) -> None:
        super().__init__(base, *map(np.ones, base.shape))
        self._upper = upper

    @property
    def T(self) -> Matrix:
        return self._base.T

    @cached_property
    def costs(self) -> Costs:
        return replace(self._base.costs, gram=0.0)

    def block(self, rows: Rows, columns: slice = ALL) -> Matrix:
        return self._base.block(rows, columns)

    def gram(self, left: Array, dtype: Any = np.float64) -> Array:
        if (left != left[0]).any():
            return self._base.gram(left, dtype)
        return self._upper * left[0] ** 2


def _pairwise_dots(X: Array, v: Array) -> Array:
    """Return X v by pairwise summation, whose round-off grows only like log(len(v))."""
    if X.dtype == v.dtype == np.float64 and X.flags.c_contiguous:
        return row_dots(X, v[None], _PAIRWISE_RUN)
    groups = slices(len(X), (1 << 16) // len(v))
    return np.concatenate(
        [np.multiply(X[rows], v, order="C").sum(axis=1) for rows in groups]
    )


def _add_outer(Y: Array, factors: Array, v: Array) -> None:
    """Add ``factors[i] * v`` to each row ``Y[i]``, with no temporary as large as Y."""
    for rows in slices(len(Y), (1 << 16) // len(v)):
        Y[rows] += factors[rows, None] * v


class Centred(_View):
    """The matrix A - u vᵀ, where A is `base`, u is `rows` and v is `columns`.

    The term of rank one is subtracted after each product with A, which may cancel
    digits. The code that builds the view must raise its `epsilon` to match, as `centre`
    does.
    """

    def apply(self, X: Array) -> Array:
        out = self._base.apply(X)
        _add_outer(out, -_pairwise_dots(X, self._columns), self._rows)
        return out

    def normal(self, X: Array, left: Array, Y: Array) -> Array:
        weights = left * self._rows
        _add_outer(Y, _pairwise_dots(X, self._columns), weights)
        out = self._base.normal(X, left, Y)
        _add_outer(out, -_pairwise_dots(Y, weights), self._columns)
        return out

    def sparse_entries(self) -> SparseEntries:
        return self._base.sparse_entries()._replace(shift=(self._rows, self._columns))

    def _cross_terms(self, left: Array) -> tuple[Array, Array]:
        """Return c and v such that centring lowers the Gram matrix by c vᵀ + v cᵀ.

        The Gram matrices are those with the row factors `left`.
        """
        largest = left.max() or 1.0  # c and v each get one factor, against overflow
        relative = left / largest
        u, v = relative * self._rows, largest * self._columns
        c = largest * self._base.apply_adjoint((relative * u)[None])[0]
        return c - 0.5 * np.sum(u * u) * v, v

    def squared_norms(self, left: Array) -> Array:
        uncentred = self._base.squared_norms(left)
        centred = uncentred - 2 * np.multiply(*self._cross_terms(left))
        return np.maximum(centred, self.epsilon * uncentred)

    def toarray(self, dtype: Any = np.float64) -> Array:
        rows, columns = self._rows.astype(dtype)[:, None], self._columns.astype(dtype)
        return self._base.toarray(dtype) - (
            columns if (rows == 1).all() else rows * columns
        )

    def premultiply(self, S: csc_array) -> Array:
        out = self._base.premultiply(S)
        _add_outer(out, -(S @ self._rows), self._columns)
        return out

    def gram(self, left: Array, dtype: Any = np.float64) -> Array:
        if isinstance(self._base, Dense) and self._base.is_narrow:
            return narrow_gram(
                self._base._array, self._rows, self._columns, left, dtype
            )
        cancels_little = self.is_dense and self.epsilon < 1.2 * self._base.epsilon
        if not (self.is_sparse or (cancels_little and dtype == np.float64)):
            return super().gram(left, dtype)
        # Update the base's Gram matrix, since centred tiles would be dense copies.
        # `centre` keeps the cancellation bounded.
        upper = np.asfortranarray(self._base.gram(left))
        return dsyr2(-1.0, *self._cross_terms(left), a=upper, overwrite_a=True)

    def precise_adjoint(self, Y: Array) -> Array:
        factors = Dense(self._rows[:, None]).precise_adjoint(Y)
        taken_off = Dense(self._columns[None]).precise_adjoint(factors)
        return double_double.add(self._base.precise_adjoint(Y), taken_off, -1.0)


def _column_means(matrix: Matrix, weights: Array) -> Array:
    """Return the weighted mean of each column."""
    shares = (weights / weights.sum())[None]
    if matrix.is_sparse:
        # Sparse sums are long, and their rounding errors can all have one sign. The
        # means of one-hot columns would then not add up to 1, and centring would raise
        # the rank. So use double-double arithmetic.
        return precise_product(matrix.T, shares)[0, 0]
    return matrix.apply_adjoint(shares)[0]


def _moments(matrix: Matrix, weights: Array) -> tuple[Array, Array, Array]:
    """Return each column's mean μ, the ratio μ² / s, and its mean square s.

    The means are weighted. A ratio near 1 marks a column whose mean dwarfs its spread.
    """
    means = _column_means(matrix, weights)
    size = np.abs(means).max() or 1.0
    with np.errstate(all="ignore"):
        squares = matrix.squared_norms(np.sqrt(weights / weights.sum()) / size)
        # The ratio is zero for a column of zeros. The solver reports NaN in the data.
        return means, np.nan_to_num((means / size) ** 2 / squares), squares * size**2


def _subtract_large_means(
    matrix: Matrix, weights: Array, means: Array, shares: Array
) -> tuple[Matrix, Array]:
    """Do `without_large_means`, given the `means` and the ratios from `_moments`."""
    largest = _MAX_SPARSE_MEAN if matrix.is_sparse else _MAX_MEAN
    is_large = shares > 1 - largest**-2
    shift = np.where(is_large, means, 0.0)
    if not (is_large.any() and (roughly := matrix.shifted(shift[None]))):
        return matrix, np.zeros(len(means))
    # The second pass finds a constant column's value to the last bit.
    shift += is_large * _column_means(roughly, weights)
    return matrix.shifted(shift[None]) or roughly, shift


def without_large_means(matrix: Matrix, weights: Array) -> tuple[Matrix, Array]:
    """Subtract the mean from each column whose mean dwarfs its standard deviation.

    Return the new matrix and the subtracted vector, which is zero for other columns,
    and for all if the matrix cannot be `shifted`. The subtraction is done entry by
    entry, so it loses no digits. A sparse column with such a mean is almost full
    already, so it hardly grows.
    """
    return _subtract_large_means(matrix, weights, *_moments(matrix, weights)[:2])


def centre(matrix: Matrix, weights: Array) -> tuple[Matrix, Array, Array | None]:
    """Subtract the weighted mean from each column.

    Return the centred matrix, the means, and the weighted squared norms of the centred
    columns. The norms are None if they would take another pass.

    The `Centred` view needs no copy but cancels digits where a mean is large. So large
    means are first subtracted entry by entry, as in `without_large_means`.
    """
    means, shares, mean_squares = _moments(matrix, weights)
    matrix, shift = _subtract_large_means(matrix, weights, means, shares)
    if shift.any():
        means = _column_means(matrix, weights)
    centred = Centred(matrix, np.ones(len(weights)), means)
    spread = 1 - np.max(shares, where=shift == 0, initial=0)
    centred.epsilon *= max(spread, matrix.epsilon) ** -0.5
    with np.errstate(all="ignore"):
        squares = mean_squares * (1 - shares).clip(0) * weights.sum()
    return centred, shift + means, None if shift.any() else squares
