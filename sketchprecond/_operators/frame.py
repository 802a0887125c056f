"""The H that a public operator is for."""

from typing import Any, NamedTuple, Self

import numpy as np

from .._matrices import Matrix, Normalised
from .._matrices.convert import weighted
from .._matrices.linear_operator import operator_type
from .._systems import Penalty, Regulariser
from .._systems.model import check_model
from .._systems.penalty import GeneralPenalty
from .._validation import check_flag, check_number


def oriented(A: Any, weights: Any, L: Any, dual: bool) -> tuple[Matrix, Regulariser]:
    """Return the matrix whose rows get sketched, and L unless it is folded in."""
    matrix, weights, regulariser = check_model(A, weights, L)
    matrix = weighted(matrix, weights)
    if not check_flag(dual, "dual"):
        return matrix, regulariser.in_x
    regulariser.require_dual()
    return regulariser.folded_into(matrix).T, Regulariser()


class Frame(NamedTuple):
    """A checked F, the user's ν, the form, and L with its change of variables."""

    scaled: Normalised
    nu: float
    dual: bool = False
    regulariser: Regulariser = Regulariser()

    @classmethod
    def checked(cls, A: Any, nu: Any, weights: Any, L: Any, dual: Any) -> Self:
        """Check the user's arguments, and the entries of A last."""
        nu = check_number(nu, "nu")
        matrix, regulariser = oriented(A, weights, L, dual)
        scaled = Normalised.of(matrix, regulariser.floor(nu))
        return cls(scaled, nu, bool(dual), regulariser)

    @property
    def penalty(self) -> Penalty:
        """The penalty that goes with F."""
        return self.regulariser.penalty(np.array([self.nu]), self.scaled.exponent)

    @property
    def lasting_penalty(self) -> Penalty:
        """The same, but with L even at ν = 0, since `with_nu` will need it."""
        R = self.regulariser.R
        return GeneralPenalty(self.penalty.nus, R) if R else self.penalty

    def state(self) -> dict[str, Any]:
        """Return plain values, for a pickle."""
        R = self.regulariser.R
        return {
            "exponent": self.scaled.exponent,
            "exponent_of_L": R.exponent if R else 0,
            "units": self.regulariser.units,
            "dtype": operator_type(self.scaled.matrix).name,
            "nu": self.nu,
            "dual": self.dual,
        }
