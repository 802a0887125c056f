"""Solves with an upper triangular R in CSR form, with sorted indices."""

from .._types import Array
from .jit import strict_kernel
from .sparse import Compressed


@strict_kernel
def back_substitute(R: Compressed, X: Array) -> None:
    """Replace each row x by R⁻¹x."""
    indptr, indices, data = R
    for x in X:
        for i in range(len(x) - 1, -1, -1):
            total = x[i]
            for e in range(indptr[i] + 1, indptr[i + 1]):
                total -= data[e] * x[indices[e]]
            x[i] = total / data[indptr[i]]


@strict_kernel
def forward_substitute(R: Compressed, X: Array) -> None:
    """Replace each row x by R⁻ᵀx."""
    indptr, indices, data = R
    for x in X:
        for i in range(len(x)):
            x[i] /= data[indptr[i]]
            for e in range(indptr[i] + 1, indptr[i + 1]):
                x[indices[e]] -= data[e] * x[i]
