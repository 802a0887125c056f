"""The user's L, checked."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from .._matrices import Matrix, Normalised, Scaled, as_matrix
from .._matrices.complex import realified
from .._types import Array
from .._validation import check_non_negative, is_complex, numeric_array

# Scales that differ by more are not folded into A, where they could overflow.
_MAX_RATIO = 1e100


@dataclass(frozen=True)
class Roughness:
    """Positive scales are a change of variables; any other L is a general penalty."""

    #: x = units * u, and the penalty is on ‖u‖.
    units: Array | None = None
    general: Normalised | None = None

    @classmethod
    def checked(cls, L: Any, matrix: Matrix, name: str = "L") -> Self:
        """Check L for the columns of a matrix."""
        if L is None:
            return cls()
        L = L if hasattr(L, "shape") else numeric_array(L, name)
        parts = matrix.parts
        d = matrix.shape[1] // parts
        if len(L.shape) not in (1, 2) or L.shape[-1] != d:
            raise ValueError(
                f"{name} must have shape ({d},) or (p, {d}), not {L.shape}."
            )
        if len(L.shape) == 1:
            scales = check_non_negative(L, name).repeat(parts)
            if scales.min() > max(scales.max(), 1) / _MAX_RATIO:
                return cls(units=1 / scales)
            return cls(
                general=Normalised.of(as_matrix(sp.diags_array(scales)), name=name)
            )
        inner = as_matrix(L, name, may_be_complex=is_complex(L))
        return cls(
            general=Normalised.of(
                realified(inner) if matrix.is_complex else inner, name=name
            )
        )

    def folded_into(self, matrix: Matrix) -> Matrix:
        """Return A in the variables u."""
        if self.units is None:
            return matrix
        return Scaled(matrix, np.ones(matrix.shape[0]), self.units)

    def require_dual(self) -> None:
        """Raise an error unless there is a dual form."""
        if self.general is not None:
            raise ValueError(
                "dual=True needs L to be None or a 1-D array of positive scales."
            )

    @property
    def as_general(self) -> Normalised | None:
        """L as a matrix, in the user's variables."""
        if self.units is None:
            return self.general
        return Normalised.of(as_matrix(sp.diags_array(1 / self.units)))
