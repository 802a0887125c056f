"""Deciding whether the pivots that a sparse factor has grounded were really zero.

To *ground* a pivot that looks like zero is to replace it by the diagonal entry of H.
Such pivots were really zero if a gap separates the null space of H from its other
eigenvalues. With no gap, H may be singular, indefinite, or regular but *stiff*, which
means extremely ill-conditioned.
"""

import numpy as np
import scipy.sparse as sp

from ..._backend.matrices.products import fixed_probes
from ..._guarantees import EPS
from ..._hessian import NOT_DEFINITE
from ..._types import Array
from ..factorizations import Factorization
from ..rounding import NULL_GAP, SINGULAR_SHIFT, Rounding
from ..sparse_cholesky.supernodal import Pattern, Supernodal
from .null_space import deflated

# Eigenvalues below this share of the diagonal are near the rounding level of float64.
_STIFF = 1e3 * EPS
# A product with H cannot tell eigenvalues below this share from its null space.
_UNRESOLVED = 2 * EPS
# Over a long, smooth vector the rounding errors mostly cancel, to this share or less.
_UNCANCELLED = 1 / 300


def checked_factor(
    pattern: Pattern, H: sp.csr_array, rounding: Rounding, *, exactly: bool
) -> Supernodal:
    """Factor H: as it is if it is regular, grounded if it has a gap, or else shifted.

    A very stiff H is shifted too, which is safer for CG, unless it is to be factored
    `exactly`. An indefinite H raises a `ValueError`.
    """
    shares = rounding.errors / rounding.diagonal
    tolerated = rounding.margin * shares
    if (factor := pattern.factor(H, rounding)) is not None:
        if not len(factor.grounded):
            return factor
        least, error = _least_eigenvalue(factor, factor.grounded, rounding)
        null = abs(_null_quotient(factor, H, rounding))
        is_null = NULL_GAP * null < min(least, tolerated.min())
        is_safe = exactly or least > _STIFF
        if least < max(_STIFF, NULL_GAP * error):  # that bound may be far too low
            whole = deflated(factor, links(H))
            least, error = _least_eigenvalue(whole, factor.grounded, rounding)
        if exactly and least < _STIFF:
            finer = rounding._replace(errors=_UNCANCELLED * rounding.errors)
            regular = pattern.factor(H, finer)
            if regular is not None and not len(regular.grounded):
                return regular
            error *= _UNCANCELLED
            is_safe = least > _UNRESOLVED
        if is_null and is_safe and least > NULL_GAP * error:
            return factor
    for shift in np.maximum(SINGULAR_SHIFT, 3 * shares), tolerated:
        shifted = H + sp.diags_array(shift * rounding.diagonal, format="csr")
        if (factor := pattern.factor(shifted)) is not None:
            return factor
    raise ValueError(NOT_DEFINITE)


def links(H: sp.csr_array) -> sp.csr_array:
    """Return a copy of H without its stored zeros, which connect no unknowns."""
    H = H.copy()
    H.eliminate_zeros()
    return H


def _least_eigenvalue(
    factor: Factorization, grounded: Array, rounding: Rounding
) -> tuple[float, float]:
    """Estimate the least eigenvalue of H outside its null space, and its error.

    Both are shares of the diagonal. Two steps of inverse iteration find them.
    """
    diagonal = rounding.diagonal
    v = fixed_probes(len(diagonal), 1) / np.sqrt(diagonal)
    for _ in range(2):
        y = factor.root_adjoint(diagonal * v)
        y[:, grounded] = 0
        v = factor.root(y / np.linalg.norm(y))  # so that vᵀHv = 1
    size = diagonal @ v[0] ** 2
    return 1 / size, rounding.errors @ v[0] ** 2 / size


def _null_quotient(factor: Supernodal, H: sp.csr_array, rounding: Rounding) -> float:
    """Return vᵀHv / Σ Hᵢᵢvᵢ² for a random v that the factor takes for a null vector."""
    y = np.zeros((1, H.shape[0]))
    y[:, factor.grounded] = fixed_probes(len(factor.grounded), 1)
    v = factor.root(y)[0]
    return float(v @ (H @ v) / (rounding.diagonal @ v**2))
