"""A Hessian that the user holds, with no A behind it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._guarantees import INDEFINITE_SHARE
from .._matrices import Normalised, Scaled
from .._matrices.products import fixed_probes
from .._matrices.rows import row_dots
from .._types import Array
from .kernel_matrix import as_symmetric, diagonal_of
from .regulariser import Regulariser

NOT_DEFINITE = "H is indefinite; it must be positive definite, or semi-definite."


@dataclass(frozen=True)
class GivenHessian:
    """The user's H is 4**exponent times `scaled`, in the variables of `regulariser`."""

    scaled: Normalised
    #: For an operator, its typical entry throughout.
    diagonal: Array
    exponent: int
    regulariser: Regulariser

    @classmethod
    def checked(cls, H: Any) -> Self:
        """Check H, and scale it: if it is dense, to a unit diagonal."""
        matrix, regulariser, exponent = as_symmetric(H, "H", True), Regulariser(), 0
        ones = np.ones(d := matrix.shape[0])
        if matrix.is_readable:
            diagonal = diagonal_of(matrix).astype(np.float64)
        else:
            signs = np.sign(fixed_probes(d, 1))
            diagonal = ones * row_dots(signs, matrix.apply(signs) / d)
        if (
            diagonal.min() < -INDEFINITE_SHARE[matrix.dtype] * diagonal.max()
            or diagonal.max() < 0
        ):
            raise ValueError(NOT_DEFINITE)
        diagonal = diagonal.clip(0)
        if matrix.is_dense and diagonal.max() > 2 * diagonal.min():
            units = np.where(diagonal > 0, diagonal, diagonal.max()) ** -0.5
            matrix, regulariser = Scaled(matrix, units, units), Regulariser(units)
            diagonal = diagonal * units * units
        elif abs(power := int(np.frexp(diagonal.max())[1]) // 2) > 8:
            matrix, exponent = Scaled(matrix, ones * 4.0**-power, ones), power
            diagonal = np.ldexp(diagonal, -2 * power)
        # The diagonal bounds the norms of the columns.
        return cls(
            Normalised(matrix, 0, diagonal * diagonal.sum()),
            diagonal,
            exponent,
            regulariser,
        )
