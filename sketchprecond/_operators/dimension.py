"""The effective dimension d(λ) = Σ σ²/(σ² + λ) of A, read off a sketch of it."""

import numpy as np

from .._types import Array

# A sketch of m rows tells d(λ) where that is below this share of m.
_RESOLVED_SHARE = 0.8


def plain_dimension(eigenvalues: Array, shift: Array | float) -> Array:
    """Return d(λ) of the matrix with these eigenvalues, for each λ in `shift`."""
    positive = eigenvalues[eigenvalues > 0]
    return np.sum(positive / (positive + np.expand_dims(shift, -1)), axis=-1)


def sketched_dimension(eigenvalues: Array, m: int, nu: float) -> float:
    """Estimate d(ν²) of A from the eigenvalues of a sketch of m rows.

    Sketching acts like extra regularisation: the sketch's own dimension at μ is
    that of A at λ = μ / (1 - d/m). Where no μ gives ν², m is a lower bound.
    """

    def excess(share: float) -> float:
        return float(plain_dimension(eigenvalues, nu**2 * (1 - share))) / m - share

    if excess(0.0) <= 0:
        return 0.0
    from scipy.optimize import brentq  # slow to import, and no solve needs it

    almost_all = 1 - 1e-9
    if excess(almost_all) >= 0:
        return float(m)
    return m * float(brentq(excess, 0.0, almost_all, xtol=1e-14))


class DimensionCurve:
    """d(λ) for λ from ν² up, extrapolated where a pilot sketch is too small to tell."""

    def __init__(self, eigenvalues: Array, m: int, rank: int, nu: float) -> None:
        self.m, self.eigenvalues = m, np.sort(eigenvalues)[::-1]
        top = 10 * max(self.eigenvalues[0], nu**2)
        shifts = np.geomspace(nu**2 / 8, top, 96)
        known = plain_dimension(eigenvalues, shifts)
        is_told = known <= _RESOLVED_SHARE * m
        known, shifts = known[is_told], shifts[is_told]
        positions = np.log(shifts / (1 - known / m))
        # In these coordinates both flat and power-law spectra are straight lines.
        shares = np.clip(known / rank, 1e-12, 1 - 1e-12)
        heights = np.log(shares / (1 - shares))

        #: Values of λ / ν², from 1 up, and d(λ) at each.
        self.ratios = np.geomspace(1, top / nu**2, 96)
        wanted = np.log(self.ratios * nu**2)
        other = min(int(np.searchsorted(-known, -0.7 * known[0])), len(known) - 1)
        run = max(positions[other] - positions[0], 1e-3)
        slope = np.clip((heights[0] - heights[other]) / run, 0, 1)
        beyond = slope * np.maximum(positions[0] - wanted, 0)
        self.dimensions = rank / (
            1 + np.exp(-np.interp(wanted, positions, heights) - beyond)
        )
        #: The dimension that sets the rate of convergence. Directions that ν damps
        #: count for less, as in Σ (σ²/(σ² + λ))², which is d + λd'.
        second_moment = self.dimensions + np.gradient(self.dimensions, wanted)
        self.rate_dimensions = 0.3 * self.dimensions + 0.7 * second_moment
        self.is_resolved = bool(positions[0] <= wanted[0])

    @property
    def effective_dimension(self) -> float:
        """The estimate of d(ν²)."""
        return float(self.dimensions[0])
