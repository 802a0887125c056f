"""Vecchia's factor G, with GᵀG ≈ H⁻¹, from the Cholesky factors of small blocks of H.

Row i of G gives the error of predicting point i from its neighbours, scaled to unit
variance. Among the triangular matrices with its pattern, G brings the Gaussian closest
to that of H. See Vecchia, "Estimation and Model Identification for Continuous Spatial
Processes", 1988, and for sparse H, Kolotilina and Yeremin, "Factorized Sparse
Approximate Inverse Preconditionings I. Theory", 1993.
"""

from functools import cached_property
from threading import Event
from typing import Self

import numpy as np
import scipy.sparse as sp

from ..._backend.jit import kernel
from ..._backend.matrices.base import Matrix
from ..._backend.threads import in_parallel_with_blas
from ..._types import Array
from ..factorizations import Factorization
from .neighbours import Groups


class InverseFactor(Factorization):
    """H⁻¹ = GᵀG for a sparse G. Each row ends with the point that it predicts."""

    def __init__(self, G: sp.csr_array) -> None:
        self.G = G

    @cached_property
    def _columns(self) -> sp.csc_array:
        return self.G.T

    def log_determinant(self) -> float:
        return -2 * float(np.log(self.G.data[self.G.indptr[1:] - 1]).sum())

    def root(self, X: Array) -> Array:
        return (self._columns @ X.T).T

    def root_adjoint(self, G: Array) -> Array:
        return (self.G @ G.T).T

    def shifted(self, shift: float) -> Self:
        """Rescale each row to unit variance under H + `shift`·I."""
        G = self.G
        squares = np.add.reduceat(G.data**2, G.indptr[:-1])
        scales = np.maximum(1 + shift * squares, 1e-8) ** -0.5
        data = G.data * scales.repeat(np.diff(G.indptr))
        return type(self)(sp.csr_array((data, G.indices, G.indptr), G.shape))


def inverse_factors(
    matrix: Matrix, groups: Groups, diagonals: Array, least_pivot: float
) -> list[InverseFactor] | None:
    """Return a factor for each row of `diagonals`, which replaces that of the matrix.

    Return None if a pivot is at most `least_pivot` times its diagonal entry.
    """
    n, sizes = matrix.shape[0], np.diff(groups.starts)
    members = np.flatnonzero(groups.is_member)
    pool_starts = groups.starts[:-1].repeat(sizes)[members]
    indptr = np.append(0, np.cumsum(members - pool_starts + 1))
    first_rows = np.searchsorted(members, groups.starts)
    index_type = np.int32 if indptr[-1] < 2**31 else np.int64
    indices = np.empty(indptr[-1], index_type)
    values, has_failed = np.empty((len(diagonals), indptr[-1])), Event()

    def run(part: slice) -> None:
        for group in range(part.start, part.stop):
            pool, start = groups.pool(group), indptr[first_rows[group]]
            points = groups.points[pool]
            given = matrix.submatrix(points, points), points, groups.is_member[pool]
            out = indices[start:], values, start
            if has_failed.is_set() or not _predict(
                *given, diagonals, least_pivot, *out
            ):
                return has_failed.set()

    in_parallel_with_blas(run, len(sizes), 8 * float(sizes @ sizes.astype(float)))
    if has_failed.is_set():
        return None
    pattern = indices, indptr.astype(index_type)
    return [InverseFactor(sp.csr_array((data, *pattern), (n, n))) for data in values]


@kernel
def _predict(
    block: Array,
    points: Array,
    is_member: Array,
    diagonals: Array,
    least_pivot: float,
    indices: Array,
    values: Array,
    start: int,
) -> bool:
    """Write the rows of G for one group, and say whether all pivots were large enough.

    They are rows of L⁻¹, where LLᵀ is the pool's `block` with each of the diagonals.
    """
    size = len(points)
    # The spare rows let L be computed four rows at a time.
    L, inverses = np.zeros((size + 3, size)), np.empty(size)
    for turn in range(len(diagonals)):
        for top in range(0, size, 4):
            a, b, c, d = L[top], L[top + 1], L[top + 2], L[top + 3]
            rows = min(4, size - top)
            for j in range(top + rows):
                row, sum_a, sum_b, sum_c, sum_d = L[j], 0.0, 0.0, 0.0, 0.0
                for k in range(j):  # four rows share each load of row j
                    sum_a += a[k] * row[k]
                    sum_b += b[k] * row[k]
                    sum_c += c[k] * row[k]
                    sum_d += d[k] * row[k]
                sums = sum_a, sum_b, sum_c, sum_d
                if j >= top:
                    variance = diagonals[turn, points[j]]
                    pivot = variance - sums[j - top]
                    if not pivot > least_pivot * variance:
                        return False
                    inverses[j] = 1 / np.sqrt(pivot)
                for r in range(max(j + 1 - top, 0), rows):
                    L[top + r, j] = (block[top + r, j] - sums[r]) * inverses[j]
        at = 0
        for member in range(size):
            if is_member[member]:
                out = values[turn, start + at :]
                for j in range(member + 1):
                    out[j], indices[at + j] = j == member, points[j]
                for j in range(member, -1, -1):
                    out[j] = weight = out[j] * inverses[j]
                    row = L[j]
                    for k in range(j):
                        out[k] -= weight * row[k]
                at += member + 1
    return True
