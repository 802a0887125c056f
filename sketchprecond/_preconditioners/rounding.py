"""Rounding errors of Cholesky pivots, which tell a zero pivot from a small one.

A pivot equals vᵀHv, where v is the vector that its elimination step makes. Rounding
errors in H and in the factor change the pivot by up to about Σ eᵢvᵢ², where eᵢ is a few
ε times Hᵢᵢ. On a large graph this is far more than a few ε times the pivot's own
diagonal entry.
"""

from typing import NamedTuple

import numpy as np

from .._guarantees import EPS, lined_up
from .._random import fixed_words
from .._types import Array
from .sparse_cholesky.factor_loops import PROBES

# H is indefinite if vᵀHv is below zero by both of these: a multiple of its rounding
# error, and a share of Σ Hᵢᵢvᵢ², which allows for entries that were once in float32.
_NEGATIVE_ERRORS, _NEGATIVE_SHARE = 30.0, 1e-6
#: If the eigenvalues of H fall to rounding level with no gap, a preconditioner shifts H
#: by this share of its norm. With a smaller shift, CG diverges on a slightly noisy
#: right-hand side.
SINGULAR_SHIFT = 1e-9
#: The null space counts as distinct if the other eigenvalues exceed their rounding
#: errors by this factor.
NULL_GAP = 10.0


def error_shares(lengths: Array, epsilon: float) -> Array:
    """Return eᵢ / Hᵢᵢ for rows of `lengths` entries, each rounded to `epsilon`."""
    return epsilon * (2 + np.sqrt(lengths)) + EPS * lined_up(1) * lengths


def negative_margin(epsilon: float) -> float:
    """Return the multiple of its rounding error by which a pivot may be negative."""
    return max(_NEGATIVE_ERRORS, _NEGATIVE_SHARE / (4 * epsilon))


class Rounding(NamedTuple):
    """The rounding errors of a positive semi-definite H."""

    #: The diagonal of H, which must be positive, and the eᵢ.
    diagonal: Array
    errors: Array
    #: See `negative_margin`.
    margin: float
    #: 2 if the unknowns are the real and imaginary parts of complex ones, or else 1.
    parts: int

    def probes(self) -> Array:
        """Return random columns y such that (vᵀy)² has the mean Σ eᵢvᵢ²."""
        draws, scales = self.packed_probes()
        return (draws + 0.5) * scales[:, None]

    def packed_probes(self) -> tuple[Array, Array]:
        """Return the random bytes of the `probes`, and the scale of each row."""
        words = fixed_words(len(self.errors))
        draws = words.view(np.int8).reshape(-1, PROBES)
        if self.parts == 2:  # with iy beside y, both parts get the same estimate
            half = PROBES // 2
            draws[::2, half:], draws[1::2, half:] = (
                ~draws[1::2, :half],
                draws[::2, :half],
            )
        return draws, np.sqrt(12 / 256**2 * self.errors)
