"""The Gram matrix of a sparse array as a sparse array, if that stays small."""

from itertools import chain

import numpy as np
import scipy.sparse as sp

from .._kernels.sparse import product_rows
from .._kernels.threads import in_parallel
from .._types import Array
from .sparse import compressed

# The size of a Gram matrix is predicted from one in so many of its rows, and checked
# after about so many entries.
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
        first, last = np.searchsorted(columns.indptr[:-1], [part.start, part.stop])
        blocks, room = [], _PIECE + 2 * d
        while first < last and sum(taken) <= limit:
            out = np.zeros(d + 1, np.int32), np.empty(room, np.int32), np.empty(room)
            left = compressed(columns, slice(first, last))
            count = product_rows(left, compressed(rows), np.full(d, -1, np.int32), out)
            blocks.append(
                sp.csr_array((out[2], out[1], out[0][: count + 1]), (count, d))
            )
            blocks[-1].eliminate_zeros()
            taken.append(blocks[-1].nnz)
            first += count
        return blocks

    parts = in_parallel(multiply, total, 2 * total)
    return sp.vstack(list(chain(*parts)), "csr") if sum(taken) <= limit else None
