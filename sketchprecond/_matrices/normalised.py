"""A matrix made safe to square."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import norm

from .._types import Array
from .base import EPS, Matrix
from .products import squared_norms
from .views import Scaled

_RESCUE_EXPONENT = 600
# Data that went through a few operations is off by this many units in the last place.
_ULPS = 4


class RankRule(NamedTuple):
    """When a combination of columns is no more than rounding error."""

    tolerance: float  # relative to the columns' norms
    errors: Array | float = 0.0  # the norm of the errors that each column came with

    def scales(self, norms: Array) -> Array:
        """Return the units in which each column is uncertain by `tolerance`."""
        return np.maximum(norms, self.errors / self.tolerance)


def scale_nu(nu: Array | float, exponent: int) -> Array:
    """Return ν for a normalised matrix: zero if its square is about to underflow."""
    if exponent:
        with np.errstate(all="ignore"):
            nu = np.ldexp(nu, -exponent)
    return np.where(nu < 1e-140, 0.0, nu)


@dataclass(frozen=True)
class Normalised:
    """A checked matrix, multiplied by a power of two to bring it near unit size."""

    matrix: Matrix
    exponent: int  # the user's matrix is matrix * 2**exponent
    squared_norms: Array  # of the columns of `matrix`
    #: The errors that the entries came with are below this outer product.
    uncertainty: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, matrix: Matrix, nu: float = 0.0, name: str = "A") -> "Normalised":
        """Check for NaN and infinity in one pass, and scale [A; nu I]."""
        with np.errstate(all="ignore"):
            squares, measured = squared_norms(matrix), 0
            if not 1e-150 < squares.max() < 1e150:
                measured = -_RESCUE_EXPONENT if squares.max() < 1 else _RESCUE_EXPONENT
                squares = squared_norms(matrix, 2.0**-measured)
        if not np.isfinite(squares).all():
            raise ValueError(f"{name} contains NaN or infinity.")

        exponents = [int(np.frexp(nu)[1])] if nu else []
        if squares.any():
            exponents.append(measured + int(np.frexp(squares.max())[1]) // 2)
        exponent = int(np.clip(max(exponents, default=0), -1000, 1000))
        if abs(exponent) <= 16:
            exponent = 0
        else:
            n, d = matrix.shape
            matrix = Scaled(matrix, np.full(n, 2.0**-exponent), np.ones(d))
        return cls(matrix, exponent, np.ldexp(squares, 2 * (measured - exponent)))

    @cached_property
    def frobenius_norm(self) -> float:
        """The Frobenius norm of `matrix`."""
        return float(np.sqrt(self.squared_norms.sum()))

    def transposed(self) -> "Normalised":
        """Return the transpose, at the same scale."""
        return Normalised(
            self.matrix.T,
            self.exponent,
            squared_norms(self.matrix.T),
            self.uncertainty and self.uncertainty[::-1],
        )

    def after_centring(self, means: Array, weights: Array | None) -> "Normalised":
        """Note that entries are known only as well as the means that were taken off."""
        rows = np.ones(self.matrix.shape[0]) if weights is None else np.sqrt(weights)
        errors = _ULPS * EPS * np.ldexp(np.abs(means), -self.exponent)
        # A constant column has no errors, however large it was.
        errors = np.minimum(errors, 2 * np.sqrt(self.squared_norms) / norm(rows))
        return replace(self, uncertainty=(rows, errors))

    @cached_property
    def rank_rule(self) -> RankRule:
        """What counts as zero at ν = 0."""
        n, d = self.matrix.shape
        tolerance = self.matrix.epsilon * max(8 * d**0.5, n**0.5)
        if self.uncertainty is None:
            return RankRule(tolerance)
        rows, columns = self.uncertainty
        return RankRule(tolerance, norm(rows) * columns)
