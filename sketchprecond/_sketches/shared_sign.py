"""A sparse sign sketch that reads each row of A once."""

from typing import Any

import numpy as np
from scipy.sparse import csc_array

from .._kernels.sparse_sign import BANDS
from .._matrices import Matrix
from .sparse_sign import SparseSignSketch

_PATTERNS = 1 - 2 * (np.arange(1 << BANDS)[:, None] >> np.arange(BANDS) & 1)


class SharedSignSketch(SparseSignSketch):
    """A sparse sign sketch in which a column takes the same place in every band.

    Rows of A that meet in one band meet in all, and only their signs tell them apart.
    That loses directions which few rows carry, and so takes more steps. It lengthens
    no vector by more than the rows that meet allow, so `sketch_stretch` holds for it.
    """

    def __init__(self, m: int, n: int, *, rng: Any = None) -> None:
        super().__init__(m, n, nnz_per_column=min(BANDS, m), rng=rng)

    def _columns(self, first: int, count: int, dtype: Any = np.float64) -> csc_array:
        m, words = self.shape[0], self._random_words(0, first, count).view(np.int64)
        if m % BANDS:
            return super()._columns(first, count, dtype)
        places = (words >> 32 & 0x7FFFFFFF) * (m // BANDS) >> 31
        index = np.int32 if max(m, count * BANDS) < 1 << 31 else np.int64
        rows = np.add.outer(
            places.astype(index), np.arange(0, m, m // BANDS, dtype=index)
        )
        signs = (_PATTERNS / BANDS**0.5).astype(dtype)
        values = signs.take(words & len(signs) - 1, axis=0)
        indptr = np.arange(0, count * BANDS + 1, BANDS, dtype=index)
        return csc_array((values.ravel(), rows.ravel(), indptr), shape=(m, count))

    @staticmethod
    def _cost(matrix: Matrix, m: int) -> float:
        return min(matrix.costs.shared_sign, 1.5 * matrix.costs.sparse_sign)
