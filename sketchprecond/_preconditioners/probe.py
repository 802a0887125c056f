"""Measuring the distortion of a diagonal, where no ν bounds the least eigenvalue.

Scale the unknowns so that the diagonal is the identity, and draw a standard normal t.
Each eigenvector of H has a share of t of at least `PROBE_SHARE`. A probe is a generator
that yields before each product with H, so that several can take turns.
"""

from collections.abc import Callable, Generator, Sequence

import numpy as np

from .._guarantees import NORM_MARGIN, PROBE_SHARE, RESCALINGS, Distortion
from .._kernels.vectors import add_multiples, turn
from .._matrices import Normalised
from .._matrices.products import fit, row_dots, row_norms
from .._systems import Penalty
from .._types import Array

#: It yields how many digits it has gained, and returns None if it has failed.
Probe = Generator[float, None, Distortion | None]

# A round of CG starts afresh once its gradient has fallen by this factor.
_ROUND_DEPTH = 1e-9
# Each digit that a probe has gained earns it so many more steps.
_STEPS_PER_DIGIT = 4


def race(probes: Sequence[Probe], steps: float) -> tuple[int, Distortion] | None:
    """Give each probe about so many steps, in turns; return the first to succeed."""
    running, taken = dict(enumerate(probes)), 0
    while running:
        taken += 1
        for index, probe in list(running.items()):
            try:
                if taken > steps + _STEPS_PER_DIGIT * next(probe):
                    del running[index]
            except StopIteration as end:
                if end.value is not None:
                    return index, end.value
                del running[index]
    return None


def _product(scaled: Normalised, penalty: Penalty, V: Array) -> tuple[Array, Array]:
    """Return Hv and vᵀHv."""
    found = fit(scaled.matrix, V)
    HV = np.ascontiguousarray(found.gradient)
    return HV, found.fitted_squares + penalty.add_curvature(V, HV)


def _inverse(diagonal: Array) -> Array:
    """Where the diagonal is zero, so is the column of Ā, and x stays zero there."""
    return np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)


def by_descent(
    scaled: Normalised, penalty: Penalty, diagonal: Array, rng: np.random.Generator
) -> Probe:
    """Run CG on ½tᵀHt.

    That leaves e = p(H)t for a polynomial p with p(0) = 1 and real positive roots θ.
    Below its roots p is convex, so p(λ) ≥ 1 - λS with S = Σ1/θ. An eigenvector with
    λ < 1/(2S) therefore keeps half of its share. So once ‖e‖ is below that, there is
    none. If e stays while Āe vanishes, they all count as null.
    """
    inverse = _inverse(diagonal)
    e = rng.standard_normal((1, len(diagonal))) * np.sqrt(inverse)

    def norm() -> float:
        return float(row_dots(e * diagonal, e)[0]) ** 0.5

    inverse_roots, last_length = 0.0, np.inf  # S, and ‖Āe‖
    while norm() > PROBE_SHARE / 2:
        yield 0
        g, squares = _product(scaled, penalty, e)
        length = float(np.sqrt(squares[0]))
        # As fine a rank as a factorization finds, unless rounding forbids it.
        null_level = scaled.rank_rule.tolerance * min(norm(), 1)
        is_stuck = not length < 0.5 * last_length
        if length <= null_level or (
            is_stuck and length <= _rounding(scaled, penalty, e)
        ):
            # A huge penalty must not hide that A sees e.
            seen, terms = row_norms(scaled.matrix.apply(e)), row_norms(e * scaled.norms)
            is_null = not penalty.nu or seen[0] <= 1e-9 * terms[0]
            return (
                Distortion(2 * inverse_roots, hides_null_space=True)
                if is_null
                else None
            )
        if is_stuck:
            return None
        last_length, search, at_zero = length, -g * inverse, 1.0
        rho = -row_dots(g, search)
        enough = rho * max(_ROUND_DEPTH, 0.1 * null_level / length) ** 2
        while rho > enough and norm() > PROBE_SHARE / 2:
            yield 0
            change, curvature = _product(scaled, penalty, search)
            alpha = rho / curvature
            add_multiples(e, search, alpha)
            add_multiples(g, change, alpha)
            inverse_roots += float(alpha[0]) * at_zero  # the search polynomial at 0
            direction, before = g * inverse, rho
            rho = row_dots(g, direction)
            turn(search, rho / before, direction)
            at_zero = 1 + float((rho / before)[0]) * at_zero
    return Distortion(2 * inverse_roots)


def _rounding(scaled: Normalised, penalty: Penalty, e: Array) -> float:
    """Measure the rounding error of Āe, as the change when e is rounded anew."""
    A, scale = scaled.matrix, RESCALINGS[0]
    by_data = row_norms(A.apply(scale * e) / scale - A.apply(e))
    by_entries = A.epsilon * np.sqrt(
        row_dots(e * e, scaled.squared_norms + penalty.diagonal())
    )
    return NORM_MARGIN * float((by_data + by_entries)[0])


def by_solving(
    scaled: Normalised,
    penalty: Penalty,
    diagonal: Array,
    precondition: Callable[[Array], Array],
    rng: np.random.Generator,
) -> Probe:
    """Solve Hy = t by CG, with any preconditioner. It fails if H is singular.

    Once the residual is below half of a share, Hy holds half a share of each
    eigenvector. So no eigenvalue is below that over ‖y‖.
    """
    if not diagonal.all():
        return None
    t = rng.standard_normal((1, len(diagonal))) * np.sqrt(diagonal)
    y, search, g = np.zeros_like(t), np.zeros_like(t), -t
    scales, rho, first = diagonal**-0.5, np.ones(1), 0.0
    while row_norms(g * scales)[0] > PROBE_SHARE / 4:
        direction, before = precondition(g), rho
        if not 0 < (rho := row_dots(g, direction))[0] < np.inf:
            return None
        first = first or float(rho[0])
        yield max(0.5 * float(np.log10(first / rho[0])), 0)
        turn(search, rho / before, direction)
        change, curvature = _product(scaled, penalty, search)
        add_multiples(y, search, rho / curvature)
        add_multiples(g, change, rho / curvature)
    residual = row_norms((_product(scaled, penalty, y)[0] - t) * scales)[0]
    stretch = 2 * float(row_norms(y / scales)[0]) / PROBE_SHARE
    return Distortion(stretch) if residual <= PROBE_SHARE / 2 else None
