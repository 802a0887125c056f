"""The Gram matrix of a sparse array as a sparse array, if that stays small."""

import numpy as np
import scipy.sparse as sp

from .._kernels.threads import in_parallel, slices
from .._types import Array

# The size of a Gram matrix is predicted from one in so many of its rows, and checked
# after the columns of so many entries.
_SAMPLING, _PIECE = 61, 1 << 18


def weighted_gram(
    rows: sp.csr_array, weights: Array, limit: float
) -> sp.csr_array | None:
    """Return Sᵀ diag(weights) S with unsorted indices, unless over `limit` entries."""
    columns, d = rows.T.tocsr().astype(np.float64, copy=False), rows.shape[1]
    if (weights != 1).any():
        columns.data *= weights[columns.indices]
        columns.eliminate_zeros()  # those rows may be long
    rows = rows.astype(np.float64, copy=False)
    total = columns.nnz + 1
    taken = list[int]()
    if d > 16 * _SAMPLING:  # the longest may stand for itself alone
        lengths = np.diff((columns[::_SAMPLING] @ rows).indptr)
        if _SAMPLING * (lengths.sum() - lengths.max()) > 1.2 * limit:
            return None

    def multiply(part: slice) -> list[sp.csr_array]:
        blocks = []
        for piece in slices(part.stop, _PIECE, part.start):
            if sum(taken) <= limit:
                start, stop = np.searchsorted(columns.indptr, [piece.start, piece.stop])
                blocks.append(columns[start : stop if piece.stop < total else d] @ rows)
                taken.append(blocks[-1].nnz)
        return blocks

    blocks = [
        block for part in in_parallel(multiply, total, 2 * total) for block in part
    ]
    return sp.vstack(blocks, "csr") if sum(taken) <= limit else None
