"""Measuring the distortion of a diagonal, where no ν bounds the least eigenvalue.

Scale the unknowns so that the diagonal is the identity. CG on ½tᵀHt, from a standard
normal t, leaves e = p(H)t for a polynomial p with p(0) = 1 and real positive roots θ.
Below its roots p is convex, so p(λ) ≥ 1 - λS with S = Σ1/θ. An eigenvector with
λ < 1/(2S) therefore keeps half of its share of t, which is at least `PROBE_SHARE`.

So once ‖e‖ is below half of that share, there is no such eigenvector. If e stays and
Āe falls to rounding level, each has a singular value below 2‖Āe‖/share, and counts as
null. That is a coarser rank than a factorization finds.
"""

import numpy as np

from .._guarantees import PROBE_ROUNDING, PROBE_SHARE, Distortion
from .._kernels.vectors import add_multiples, turn
from .._matrices import Matrix
from .._matrices.products import fit, row_dots
from .._systems import Penalty
from .._types import Array

# A round of CG starts afresh once its gradient has fallen by this factor.
_ROUND_DEPTH = 1e-9


def probe(
    matrix: Matrix,
    penalty: Penalty,
    diagonal: Array,
    steps: float,
    rng: np.random.Generator,
) -> Distortion | None:
    """Return the distortion of `diagonal` for one ν, if so many steps show it.

    Where the diagonal is zero, so is the column of Ā, and x stays zero there.
    """
    inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
    e = rng.standard_normal((1, len(diagonal))) * np.sqrt(inverse)
    null_level = PROBE_ROUNDING * matrix.epsilon * len(diagonal) ** 0.5

    def product(V: Array) -> tuple[Array, Array]:
        found = fit(matrix, V)
        HV = np.ascontiguousarray(found.gradient)
        return HV, found.fitted_squares + penalty.add_curvature(V, HV)

    def is_gone() -> bool:
        return row_dots(e * diagonal, e)[0] < (PROBE_SHARE / 2) ** 2

    inverse_roots, last_length = 0.0, np.inf  # S, and ‖Āe‖
    while not is_gone():
        g, squares = product(e)
        length = float(np.sqrt(squares[0]))
        if length <= null_level:
            return Distortion(2 * inverse_roots, hides_null_space=True)
        if not length < 0.5 * last_length:
            return None
        last_length, search, at_zero = length, -g * inverse, 1.0
        rho = -row_dots(g, search)
        enough = rho * max(_ROUND_DEPTH, 0.03 * null_level / length) ** 2
        while rho > enough and not is_gone():
            if (steps := steps - 1) < 0:
                return None
            change, curvature = product(search)
            alpha = rho / curvature
            add_multiples(e, search, alpha)
            add_multiples(g, change, alpha)
            inverse_roots += float(alpha[0]) * at_zero  # the search polynomial at 0
            direction, before = g * inverse, rho
            rho = row_dots(g, direction)
            turn(search, rho / before, direction)
            at_zero = 1 + float((rho / before)[0]) * at_zero
    return Distortion(2 * inverse_roots)
