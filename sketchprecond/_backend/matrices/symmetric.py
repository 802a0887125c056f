"""A symmetric matrix, such as a kernel matrix, whose entries are computed in tiles."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._plan import tuning
from ..._types import Array
from ..jit import strict_kernel
from ..threads import in_parallel_with_blas, slices
from .base import ALL, Costs, Matrix, Rows, dense_costs
from .dense import Dense

#: The order of a tile. A tile stays in cache between its product and its transpose's.
TILE = 512

Entries = Callable[[Rows, Rows], Array]


class SymmetricTiles(Matrix):
    """A symmetric n by n matrix whose blocks are ``entries(rows, columns)``.

    Only the tiles of the lower triangle are used. Those that `within` has not stored
    are computed again for every product.
    """

    def __init__(self, entries: Entries, n: int) -> None:
        self.shape, self.dtype = (n, n), np.dtype(np.float64)
        self._entries = entries
        # The stored tiles lie end to end. Their starts are followed by the last's end.
        self._stored, self._starts = np.empty(0), np.zeros(1, np.intp)
        parts = list(slices(n, TILE))
        self._tiles = [
            (rows, columns)
            for i, rows in enumerate(parts)
            for columns in parts[: i + 1]
        ]

    @classmethod
    def within(
        cls, budget: float, entries: Entries, n: int, may_round: bool
    ) -> tuple["SymmetricTiles", "SymmetricTiles | None"]:
        """Store as many tiles as fit in `budget` bytes; return the matrix and a copy.

        The copy is None, unless `may_round` and the float64 tiles do not all fit. In
        that case the copy stores the tiles in float32, and the exact matrix stores
        none.
        """
        exact = cls(entries, n)
        is_rough = may_round and 4.0 * n * (n + TILE) > budget
        dtype = np.dtype(np.float32 if is_rough else np.float64)
        count = int(min(budget / (dtype.itemsize * TILE**2), len(exact._tiles)))
        kept = cls(entries, n)
        sizes = [math.prod(exact._tile_shape(index)) for index in range(count)]
        kept._starts = np.cumsum([0, *sizes])
        kept._stored = np.empty(kept._starts[-1], dtype)

        def compute(part: slice) -> None:
            for index in range(part.start, part.stop):
                kept._tile(index)[:] = exact._tile(index)

        in_parallel_with_blas(compute, count, count * TILE**2)
        return (exact, kept) if is_rough else (kept, None)

    @property
    def T(self) -> "SymmetricTiles":
        return self

    @property
    def stored_bytes(self) -> int:
        """The bytes that the stored tiles take."""
        return self._stored.nbytes

    @property
    def _stored_tiles(self) -> int:
        return len(self._starts) - 1

    @cached_property
    def costs(self) -> Costs:
        missing = 1 - self._stored_tiles / len(self._tiles)
        costs = dense_costs(*self.shape, itemsize=4, one_pass=True)
        read = costs.read * (0.7 + tuning.KERNEL_ENTRY * missing)
        return replace(
            costs, read=read, computed_entry=tuning.READ * tuning.KERNEL_ENTRY / 2
        )

    def additions(self, vectors: int) -> float:
        return min(self.shape[0], TILE) + self.shape[0] / TILE

    def _tile_shape(self, index: int) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self._tiles[index])

    def _tile(self, index: int) -> Array:
        if index < self._stored_tiles:
            start, stop = self._starts[index : index + 2]
            return self._stored[start:stop].reshape(self._tile_shape(index))
        return self._entries(*self._tiles[index])

    def _sum(self, product: Callable[[Array, slice], Array], k: int) -> Array:
        """Return the (k, n) sum of ``product(tile, rows)`` over both triangles.

        `rows` is the slice of rows that a tile covers. Its result is added to the
        columns that it covers.
        """

        def add_up(part: slice) -> Array:
            total = np.zeros((k, self.shape[0]))
            for index in range(part.start, part.stop):
                rows, columns = self._tiles[index]
                tile = self._tile(index)
                total[:, columns] += product(tile, rows)
                if rows != columns:
                    total[:, rows] += product(tile.T, columns)
            return total

        work = len(self._tiles) * min(self.shape[0], TILE) ** 2
        parts = in_parallel_with_blas(add_up, len(self._tiles), work)
        return sum(parts[1:], parts[0])

    def apply(self, X: Array) -> Array:
        return self._sum(lambda tile, part: X[:, part] @ tile, len(X)).astype(X.dtype)

    def squared_norms(self, left: Array) -> Array:
        return self._sum(
            lambda tile, part: left[part] ** 2 @ np.square(tile, dtype=float), 1
        )[0]

    def block(self, rows: Rows, columns: slice = ALL) -> Matrix:
        return Dense(self._read(rows, columns))

    def submatrix(self, rows: Array, columns: Array) -> Array:
        return self._read(rows, columns)

    def _read(self, rows: Rows, columns: Rows) -> Array:
        """Return a block as a new array, from the stored tiles if none is missing."""
        if self._stored_tiles < len(self._tiles):
            return self._entries(rows, columns)
        if len(self._tiles) == 1:  # too small to compile for
            return self._tile(0)[rows][:, columns].astype(np.float64)
        indices = np.arange(n := self.shape[0])
        places = [np.divmod(indices[part], TILE) for part in (rows, columns)]
        widths = np.minimum(n - indices[::TILE], TILE)
        out = np.empty([len(bands) for bands, _ in places])
        _gather(self._stored, self._starts, widths, *places[0], *places[1], out)
        return out

    def toarray(self, dtype: Any = np.float64) -> Array:
        out = np.empty(self.shape, dtype)
        for index, (rows, columns) in enumerate(self._tiles):
            out[rows, columns] = self._tile(index)
            out[columns, rows] = out[rows, columns].T
        return out


@strict_kernel
def _gather(
    stored: Array,
    starts: Array,
    widths: Array,
    row_bands: Array,
    rows: Array,
    column_bands: Array,
    columns: Array,
    out: Array,
) -> None:
    """Copy entries from the stored tiles, given each index's band and place in it."""
    for r in range(len(rows)):
        for c in range(len(columns)):
            a, i, b, j = row_bands[r], rows[r], column_bands[c], columns[c]
            if a < b:
                a, i, b, j = b, j, a, i
            out[r, c] = stored[starts[a * (a + 1) // 2 + b] + i * widths[b] + j]
