"""The facts that one pass gathers about a square sparse matrix."""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from numpy import int64, uintp

from ..._random import fixed_words
from ..._types import Array
from ..jit import frozen, strict_kernel
from ..loops.sparse import Compressed, compressed
from ..threads import in_parallel

# So many rows stay in cache from one loop over them to the next.
_BAND = 64


class Census(NamedTuple):
    """The diagonal, the row sums, the signs and the symmetry of a square CSR array."""

    diagonal: Array
    #: The sum of each row, and of its magnitudes. Both include the diagonal.
    sums: Array
    absolute_sums: Array
    #: The number of positive entries off the diagonal, and of stored zeros.
    positives: int
    zeros: int
    has_symmetric_pattern: bool
    #: A random estimate of the Frobenius norm of H - Hᵀ, which includes its own
    #: rounding errors. It is 0 if H is symmetric to the last bit.
    asymmetry: float

    @classmethod
    def of(cls, H: sp.csr_array) -> Self:
        """Read an array with no duplicates. Its rows need not be sorted."""
        d = H.shape[0]
        keys = frozen(fixed_words(d).view(int64))
        diagonal, sums, absolute_sums = vectors = np.empty((3, d))

        def read(rows: slice) -> tuple[Array, float]:
            totals = np.empty(4, int64)
            skew = _read_rows(compressed(H, rows), rows.start, keys, vectors, totals)
            return totals, skew

        totals, skews = zip(*in_parallel(read, d, H.nnz), strict=True)
        positives, zeros, pattern_hash, value_hash = np.sum(totals, axis=0).tolist()
        asymmetry = abs(sum(skews)) if value_hash else 0.0
        return cls(
            diagonal, sums, absolute_sums, positives, zeros, not pattern_hash, asymmetry
        )


@strict_kernel
def _read_rows(
    H: Compressed, first: int, keys: Array, vectors: Array, totals: Array
) -> float:
    """Fill in the `vectors` of a `Census` for some rows, and their four `totals`.

    Entry (i, j) has the weight ±kᵢkⱼ, for random integer `keys` k, with a minus below
    the diagonal. So the entries of a symmetric pair cancel in a weighted sum. The two
    hashes are such sums, modulo 2⁶⁴, of ones and of the bits of the entries. The result
    is the sum of the entries themselves, with the keys scaled to about 1.
    """
    indptr, indices, data = H
    positives = zeros = pattern_hash = value_hash = int64(0)
    skew, unit = 0.0, 2.0**-62
    for top in range(0, len(indptr) - 1, _BAND):
        bottom = min(top + _BAND, len(indptr) - 1)
        for e in range(uintp(indptr[top]), uintp(indptr[bottom])):  # it is vectorised
            positives += data[e] > 0
            zeros += data[e] == 0
        for line in range(top, bottom):
            i, row_keys, row_bits = first + line, int64(0), int64(0)
            diagonal = total = size = row_skew = 0.0
            for e in range(uintp(indptr[line]), uintp(indptr[line + 1])):
                j, value = indices[e], np.float64(data[e])
                total, size = total + value, size + abs(value)
                if j == i:
                    diagonal = value
                    continue
                key = keys[uintp(j)] if j > i else -keys[uintp(j)]
                bits = np.float64(value).view(int64)
                row_keys += key
                row_bits += key * (bits ^ (bits >> 32))  # or two signs could cancel
                row_skew += key * value
            positives -= diagonal > 0
            pattern_hash += keys[i] * row_keys
            value_hash += keys[i] * row_bits
            skew += keys[i] * unit * unit * row_skew
            vectors[0, i], vectors[1, i], vectors[2, i] = diagonal, total, size
    totals[0], totals[1] = positives, zeros
    totals[2], totals[3] = pattern_hash, value_hash
    return skew
