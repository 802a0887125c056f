"""Choosing a sketch size without a right-hand side."""

import numpy as np

from .._matrices import Dense, Normalised
from .._matrices.products import row_dots
from .approximations import Approximation, Root, exact, is_singular
from .calibration import ROWS_PER_RANK, calibrate, calibration_cost, calibration_rank
from .dimension import DimensionCurve
from .factorizations import Factorization
from .rank import keeps_rank
from .supply import SketchSupply, divisors, next_pilot_size

# With m = 6 d_e the condition number is about ((√6 + 1) / (√6 - 1))² = 5.7.
_ROWS_PER_DIMENSION = 6
# Small sketches fluctuate more.
_EXTRA_ROWS = 8
_MAX_PILOT = 1024
# Calibration saves a solve at least this many steps.
_CALIBRATION_STEPS = 10


def factor_exactly(
    scaled: Normalised, nu: float
) -> tuple[Approximation, Factorization]:
    """Factor H itself: by Cholesky if that is sound, and otherwise by QR."""
    matrix = scaled.matrix
    rule = scaled.rank_rule
    approximation = exact(matrix)
    factorization = approximation.factor(nu, rule)
    if factorization is None:
        approximation = exact(matrix, stable=True)
        factorization = approximation.factor(nu, rule)
    assert factorization is not None
    return approximation, factorization


def _pilot(supply: SketchSupply, nu: float, reserve: int) -> DimensionCurve:
    """Double a pilot sketch until it shows the effective dimension."""
    m = min((size for size in divisors(reserve) if size >= 24), default=reserve)
    while True:
        curve = supply.pilot(m, nu, reserve)
        is_accurate = curve.is_resolved and curve.effective_dimension <= 0.7 * m
        if is_accurate or 2 * m > _MAX_PILOT or not supply.can_double(m):
            return curve
        m = next_pilot_size(m, reserve)


def _own_dimension(SA: Dense, factorization: Factorization) -> float:
    """Estimate tr(SA H_S⁻¹ SAᵀ) from a few random vectors."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (8, SA.shape[0]))
    probes = SA.apply_adjoint(signs)
    return float(row_dots(probes, factorization.solve(probes)).mean())


def _calibration_pays(supply: SketchSupply, m: int, rank: int) -> bool:
    cost, step = calibration_cost(supply.matrix, m, rank), supply.costs.step(1)
    return m >= ROWS_PER_RANK * rank and cost < _CALIBRATION_STEPS * step


def find_sketch(
    scaled: Normalised, nu: float, supply: SketchSupply
) -> tuple[Root, Factorization] | None:
    """Return a sketch that preconditions well, or None if that takes all the rows."""
    matrix = scaled.matrix
    if supply.max_size < 1:
        return None
    reserve = supply.generous_size(40 * supply.costs.step(1))
    curve = None if is_singular(scaled, nu) else _pilot(supply, nu, reserve)
    dimension = curve.effective_dimension if curve else matrix.shape[1]
    rank = calibration_rank(scaled, nu, curve)
    wanted = int(_ROWS_PER_DIMENSION * dimension) + _EXTRA_ROWS
    m = min(
        (k for k in divisors(reserve) if wanted <= k <= 1.7 * wanted), default=wanted
    )
    while m <= supply.max_size or not supply.allows_exact:
        m = min(m, supply.max_size)
        root = Root(supply.take(m))
        supply.release()
        if rank and _calibration_pays(supply, m, rank):
            calibrate(matrix, root.array, rank, supply.rng)
        factorization = root.factor(nu, scaled.rank_rule)
        if m == supply.max_size and not supply.allows_exact:
            return root, factorization
        # The estimate may have been an extrapolation.
        is_large_enough = _own_dimension(Dense(root.array), factorization) <= m / 4.5
        if is_large_enough and keeps_rank(factorization, scaled):
            return root, factorization
        m *= 2
    return None
