"""A symmetric matrix, such as a kernel matrix, whose entries are computed in tiles."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._plan import tuning
from ..._types import Array
from ..threads import in_parallel_with_blas, slices
from .base import ALL, Costs, Matrix, Rows, dense_costs
from .dense import Dense

#: The order of a tile. A tile stays in cache between its product and its transpose's.
TILE = 512

Entries = Callable[[Rows, Rows], Array]


class SymmetricTiles(Matrix):
    """A symmetric n by n matrix whose blocks are ``entries(rows, columns)``.

    Only the tiles of the lower triangle are used. `stored` holds some or all of them by
    index, and the others are computed again for every product.
    """

    def __init__(
        self, entries: Entries, n: int, stored: dict[int, Array] | None = None
    ) -> None:
        self.shape, self.dtype = (n, n), np.dtype(np.float64)
        self._entries, self._stored = entries, stored or {}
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
        stored: dict[int, Array] = {}

        def compute(part: slice) -> None:
            for index in range(part.start, part.stop):
                stored[index] = exact._tile(index).astype(dtype, copy=False)

        in_parallel_with_blas(compute, count, count * TILE**2)
        kept = cls(entries, n, stored)
        return (exact, kept) if is_rough else (kept, None)

    @property
    def T(self) -> "SymmetricTiles":
        return self

    @property
    def stored_bytes(self) -> int:
        """The bytes that the stored tiles take."""
        return sum(tile.nbytes for tile in self._stored.values())

    @cached_property
    def costs(self) -> Costs:
        missing = 1 - len(self._stored) / len(self._tiles)
        costs = dense_costs(*self.shape, itemsize=4, one_pass=True)
        read = costs.read * (0.7 + tuning.KERNEL_ENTRY * missing)
        return replace(
            costs, read=read, computed_entry=tuning.READ * tuning.KERNEL_ENTRY / 2
        )

    def additions(self, vectors: int) -> float:
        return min(self.shape[0], TILE) + self.shape[0] / TILE

    def _tile(self, index: int) -> Array:
        if index in self._stored:
            return self._stored[index]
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
        return Dense(self._entries(rows, columns))

    def submatrix(self, rows: Array, columns: Array) -> Array:
        return self._entries(rows, columns)

    def toarray(self, dtype: Any = np.float64) -> Array:
        out = np.empty(self.shape, dtype)
        for index, (rows, columns) in enumerate(self._tiles):
            out[rows, columns] = self._tile(index)
            out[columns, rows] = out[rows, columns].T
        return out
