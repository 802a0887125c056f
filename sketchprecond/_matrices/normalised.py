"""A matrix made safe to square."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Array
from .base import Matrix
from .products import squared_norms
from .views import Scaled

_RESCUE_EXPONENT = 600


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
        return Normalised(self.matrix.T, self.exponent, squared_norms(self.matrix.T))
