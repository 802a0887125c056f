"""The loop's first round for one column on an exact factor, in scalars.

On a small matrix, the loop's care for columns, forms and scales takes four times as
long as its products. This is the same step, with the plainest of the bounds in
`Primal.examine`. Whatever it cannot certify goes to the loop.
"""

import math
from typing import NamedTuple

import numpy as np

from .._guarantees import EPS, lined_up
from .._matrices import Normalised
from .._matrices.products import fit, row_dots
from .._preconditioners import Preconditioner
from .._types import Array

# Squares of vectors within this factor of unit length neither overflow nor underflow.
_SAFE = 1e50


class Certified(NamedTuple):
    """A solution, as a row, with its bounds."""

    x: Array
    estimate: float
    decrement: float
    size: float
    residual_norm: float


def first_round(
    scaled: Normalised,
    factor: Preconditioner,
    B: Array,
    forces: Array | None,
    rtol: float,
) -> Certified | None:
    """Solve for one weighted target, or force, if one step meets `rtol`."""
    A, penalty = scaled.matrix, factor.penalty
    x = factor.solve(A.apply_adjoint(B) if forces is None else forces, penalty)
    found = fit(A, x, B)
    G = found.gradient + penalty.alpha * x
    if forces is not None:
        G -= forces
    length, slope = (math.sqrt(row_dots(v, v)[0]) for v in (x, G))
    size = math.sqrt(found.fitted_squares[0] + penalty.alpha * length**2)
    misfit, terms = math.sqrt(found.residual_squares[0]), np.abs(x[0]) @ scaled.norms

    # The rounding of Aᵀr, of r and √w·b, and of the penalty.
    in_adjoint = (1 + lined_up(A.T.additions(1))) * misfit * scaled.frobenius_norm
    in_fit = (1 + lined_up(max(A.additions(1), A.is_dense * A.shape[1] / 4))) * terms
    noise = A.epsilon * (in_adjoint / penalty.nu + in_fit + 2 * misfit + size)
    bound = slope / penalty.nu + noise + 2 * EPS * penalty.nu * length
    if not (1 / _SAFE < size < _SAFE and bound <= rtol * (size - bound)):
        return None
    return Certified(
        x, bound / (size - bound), 0.5 * (slope / penalty.nu) ** 2, size, misfit
    )
