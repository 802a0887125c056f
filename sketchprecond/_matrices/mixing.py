"""Products of a very sparse S with the rows of a C-ordered array."""

import numpy as np
from scipy.sparse import csc_array

from .._kernels import sparse_sign
from .._kernels.jit import frozen
from .._kernels.sparse_sign import BANDS
from .._kernels.threads import in_parallel
from .._types import Array
from .sparse import compressed


def add_rows(S: csc_array, piece: Array, out: Array) -> None:
    """Add the product to `out`. Each row is read once for each entry of its column."""
    by_rows = S.tocsr()

    def run(targets: slice) -> None:
        sparse_sign.add_dense_rows(compressed(by_rows, targets), piece, out[targets])

    in_parallel(run, len(out), piece.size)


def shares_buckets(S: csc_array) -> bool:
    """Say whether each column has an entry at the same place in each band."""
    (m, n), rows = S.shape, S.indices
    if m % BANDS or S.nnz != BANDS * n or np.any(np.diff(S.indptr) != BANDS):
        return False
    return bool(np.count_nonzero(np.diff(rows) == m // BANDS) == (BANDS - 1) * n)


def sum_buckets(S: csc_array, array: Array) -> Array:
    """Return the product with an S that `shares_buckets`, in one pass."""
    (m, n), d = S.shape, array.shape[1]
    places = np.ones(n, bool), S.indices[::BANDS], S.indptr // BANDS
    members = csc_array(places, shape=(m // BANDS, n)).tocsr()
    factors, out = frozen(S.data.reshape(n, BANDS)), np.empty((m, d), S.dtype)
    line = (0,) * (64 // S.dtype.itemsize)
    bands = out.reshape(BANDS, -1, d)

    def run(buckets: slice) -> None:
        rows = compressed(members, buckets)[:2]
        sparse_sign.sum_buckets(
            (line, line * BANDS), rows, factors, array, buckets.start, bands
        )

    in_parallel(run, m // BANDS, array.size)
    return out
