"""The size of a preconditioner that must suit any solver, with no steps to go by."""

import numpy as np

from .. import _tuning as tuning
from .._matrices import Dense
from .._matrices.products import row_dots
from .._preconditioners import Preconditioner
from .cost_model import CostModel, divisors, twice
from .ladder import Ladder
from .pilot import DimensionCurve


def standalone(ladder: Ladder) -> Preconditioner:
    """Return a rung with several rows for each effective dimension."""
    costs, curve, sizes = CostModel(ladder), None, []
    if ladder.max_size >= 1 and not ladder.is_singular:
        reserve = costs.reserve(tuning.STANDALONE_RESERVE_STEPS * costs.exact_step)
        curve, sizes = _pilot(ladder, reserve), divisors(reserve)
    dimension = curve.effective_dimension if curve else ladder.matrix.shape[1]
    wanted = int(tuning.ROWS_PER_DIMENSION * dimension) + tuning.EXTRA_ROWS
    m = min((size for size in sizes if wanted <= size <= 1.7 * wanted), default=wanted)
    rank, largest = ladder.calibration_rank(curve), ladder.max_size
    while True:
        pays = costs.calibration(m, rank) < tuning.CALIBRATION_STEPS * costs.exact_step
        is_deep = min(m, largest) >= tuning.ROWS_PER_RANK * rank
        rung = ladder.at_least(m, rank=rank if pays and is_deep else 0)
        if rung is None:  # it lost rank at the cap, which the caller reports
            return ladder.sketched(largest) if largest else ladder.exact()
        m = rung.drawn_rows
        is_last = not m or (m == largest and not ladder.allows_exact)
        if is_last or _has_rows_to_spare(rung):  # the pilot may have extrapolated
            return rung
        m *= 2


def _pilot(ladder: Ladder, reserve: int) -> DimensionCurve:
    """Double a pilot until it shows the effective dimension, or is too large."""
    m = min((m for m in divisors(reserve) if m >= tuning.MIN_PILOT), default=reserve)
    while True:
        curve = ladder.pilot(m, reserve)
        has_room = curve.effective_dimension <= tuning.PILOT_FILL * m
        is_last = 2 * m > min(tuning.MAX_PILOT, ladder.max_size)
        if is_last or (curve.is_resolved and has_room):
            return curve
        m = twice(m, reserve)


def _has_rows_to_spare(sketch: Preconditioner) -> bool:
    """Compare them with tr(SA H_S⁻¹ SAᵀ), from a few random vectors."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (8, len(sketch.array)))
    probes = Dense(sketch.array).apply_adjoint(signs)
    dimension = row_dots(probes, sketch.solve(probes, sketch.penalty)).mean()
    return bool(tuning.MIN_ROWS_PER_DIMENSION * dimension <= len(sketch.array))
