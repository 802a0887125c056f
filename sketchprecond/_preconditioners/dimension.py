"""The effective dimension d(λ) = Σ σ²/(σ² + λ) of A, read off a sketch of it."""

import numpy as np

from .._types import Array


def plain_dimension(eigenvalues: Array, shift: Array | float) -> Array:
    """Return d(λ) of the matrix with these eigenvalues, for each λ in `shift`."""
    positive = eigenvalues[eigenvalues > 0]
    return np.sum(positive / (positive + np.expand_dims(shift, -1)), axis=-1)


def sketched_dimension(eigenvalues: Array, m: int, alpha: float) -> float:
    """Estimate d(ν²) of A from the eigenvalues of a sketch of m rows.

    Sketching acts like extra regularisation: the sketch's own dimension at μ is
    that of A at λ = μ / (1 - d/m). Where no μ gives ν², m is a lower bound.
    """

    def excess(share: float) -> float:
        return float(plain_dimension(eigenvalues, alpha * (1 - share))) / m - share

    if excess(0.0) <= 0:
        return 0.0
    from scipy.optimize import brentq  # slow to import, and no solve needs it

    almost_all = 1 - 1e-9
    if excess(almost_all) >= 0:
        return float(m)
    return m * float(brentq(excess, 0.0, almost_all, xtol=1e-14))
